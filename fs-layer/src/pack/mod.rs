//! Turning a file, a folder or a stream into blocks. Everything here blocks.

mod builder;
mod chunker;
mod exclude;
mod gitignore;
mod input;
mod tree;

use std::{
    fmt, fs,
    io::Read,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use chordfs_blockstore::Block;

pub(crate) use self::input::Sources;
pub use self::input::{Input, Source};
use self::{
    builder::{Builder, OpenFile, OpenFolder},
    chunker::Chunker,
    exclude::{Filter, Patterns},
    gitignore::GitRules,
    input::Top,
    tree::{Event, Tree},
};
use crate::{
    Checksum, Entry, Error, File, Node, ParseError, Progress, Root, Secret, Totals,
    checksum::Summer, error::Doing, node::Part,
};

/// The most that is read of a file which the kernel makes up as it is read.
const MAX_VIRTUAL_LEN: u64 = 256 << 20;

/// What decides the id, beyond the content.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PackOptions {
    patterns: Patterns,
    /// Leaves out `.git`, and what `.gitignore` files name.
    pub honours_gitignore: bool,
    /// A folder that is left out wherever it turns up.
    pub secret_folder: Option<PathBuf>,
    /// Encrypts with keys derived from this.
    pub secret: Option<Secret>,
    /// Is told of each thing that is left out other than by a glob.
    pub on_skip: Option<fn(&Path, Skipped)>,
    /// Counts the bytes of files as they are dealt with.
    pub progress: Progress,
}

/// Why something in a folder was left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Skipped {
    /// It is a FIFO, a socket or a device.
    Special,
    /// It is the [`PackOptions::secret_folder`].
    Secrets,
    /// It is one of several paths that were named, and git ignores it.
    Ignored,
}

/// What a source came to.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Packed {
    /// Its id, and its key if it is encrypted.
    pub root: Root,
    /// How much it holds.
    pub totals: Totals,
    /// Whether it is one executable file. The id does not cover that, so a link carries it.
    pub is_executable: bool,
}

/// Which files get their checksums worked out.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Summing {
    None,
    SingleFile,
    EveryFile,
}

pub(crate) enum Output {
    /// A block, and how many bytes of a file it stands for.
    Block(Block, u64),
    Zeros(u64),
    Checksums([Checksum; 2], Part),
}

pub(crate) trait Sink {
    fn accept(&mut self, output: Output) -> Result<(), Error>;
}

impl PackOptions {
    /// Leaves out whatever one of `globs` matches: by its name, by its path inside the folder, or
    /// by any path that leads to it from the working folder.
    pub fn exclude(&mut self, globs: &[impl AsRef<str>]) -> Result<(), ParseError> {
        self.patterns.set_globs(globs)
    }

    /// Also leaves out what the lines of `text` name, in the syntax of `.gitignore` or as paths.
    pub fn exclude_lines(&mut self, text: &str) -> Result<(), ParseError> {
        self.patterns.add_lines(text)
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Special => "it is a FIFO, a socket or a device",
            Self::Secrets => "it is the chordfs home, which holds secrets",
            Self::Ignored => "git ignores it",
        })
    }
}

impl Sink for Progress {
    fn accept(&mut self, output: Output) -> Result<(), Error> {
        if let Output::Block(_, bytes) | Output::Zeros(bytes) = output {
            self.advance(bytes);
        }
        Ok(())
    }
}

/// Works out the id of `source`, and stores nothing.
pub fn hash(source: impl Into<Input>, options: &PackOptions) -> Result<Packed, Error> {
    Ok(pack(source.into(), options, Summing::None, &mut options.progress.clone())?.1)
}

/// The bytes in the files at `path`, as far as they can be seen, without reading any.
pub fn measure(path: &Path, options: &PackOptions) -> u64 {
    Input::from(Source::Path(path.to_owned())).measure(options)
}

/// The patterns of `options` that leave nothing of `input` out, which is likely a mistake.
pub fn unmatched_patterns(input: &Input, options: &PackOptions) -> Result<Vec<String>, Error> {
    let tops = input.tops();
    let mut filter = options.patterns.for_tops(&tops)?;
    for top in &tops {
        if filter.unmatched().next().is_some() && !top.is_excluded(&mut filter) && top.path.is_dir()
        {
            let mut tree = Tree::new(top, options, &mut filter)?;
            while tree.has_unmatched_patterns() && tree.next_event()?.is_some() {}
        }
    }
    Ok(filter.unmatched().cloned().collect())
}

impl Input {
    /// The bytes in its files, as far as they can be seen, without reading any.
    pub fn measure(&self, options: &PackOptions) -> u64 {
        let tops = self.tops();
        let Ok(mut filter) = options.patterns.for_tops(&tops) else { return 0 };
        let measure = |top: &Top| {
            let status = fs::metadata(&top.path).ok().filter(|_| !top.is_excluded(&mut filter))?;
            if !status.is_dir() {
                return Some(status.len());
            }
            let mut tree = Tree::new(top, options, &mut filter).ok()?;
            let sizes = std::iter::from_fn(|| tree.next_event().ok()?).map(|event| match event {
                Event::File(_, file) => file.metadata().map_or(0, |status| status.len()),
                _ => 0,
            });
            Some(sizes.fold(0, u64::saturating_add))
        };
        tops.iter().filter_map(measure).fold(0, u64::saturating_add)
    }
}

impl Top {
    /// Only one of several paths can be, since a single one is the content itself.
    fn is_excluded(&self, filter: &mut Filter) -> bool {
        !self.name.is_empty() && filter.excludes(&self.name, &self.name, self.path.is_dir())
    }
}

/// Hands every block but the root to `sink`, and returns the root.
pub(crate) fn pack(
    input: Input,
    options: &PackOptions,
    summing: Summing,
    sink: &mut dyn Sink,
) -> Result<(Block, Packed), Error> {
    let builder = Builder { secret: options.secret.clone(), sink };
    let mut packer = Packer { builder, summing, is_summing: summing != Summing::None };
    let (tops, shown) = (input.tops(), || PathBuf::from("the input"));
    let mut filter = options.patterns.for_tops(&tops)?;
    let mut node = match input.0 {
        Sources::One(Source::Bytes(bytes)) => {
            plain_file(packer.stream(&bytes[..], Some(bytes.len() as u64), shown)?)
        }
        Sources::One(Source::Reader(reader)) => plain_file(packer.stream(reader, None, shown)?),
        Sources::One(Source::Path(_)) => packer.top(&tops[0], options, &mut filter)?,
        Sources::Several(_) => packer.several(&tops, options, &mut filter)?,
    };
    let totals = node.totals();
    let is_executable = match &mut node {
        Node::File(file) => std::mem::take(&mut file.is_executable),
        _ => false,
    };
    let (block, root) = packer.builder.root(node);
    Ok((block, Packed { root, totals, is_executable }))
}

struct Packer<'a> {
    builder: Builder<'a>,
    summing: Summing,
    is_summing: bool,
}

fn plain_file(content: Part) -> Node {
    Node::File(File { content, is_executable: false })
}

impl Packer<'_> {
    fn several(
        &mut self,
        tops: &[Top],
        options: &PackOptions,
        filter: &mut Filter,
    ) -> Result<Node, Error> {
        // A mistyped last path should not show only after the others have been uploaded.
        tops.iter()
            .try_for_each(|top| fs::metadata(&top.path).map(drop).doing("read", || &top.path))?;
        let mut folder = OpenFolder::default();
        self.is_summing = self.summing == Summing::EveryFile;
        for top in tops {
            if options.honours_gitignore && GitRules::ignore(&top.path)? {
                options.on_skip.inspect(|report| report(&top.path, Skipped::Ignored));
            } else if !top.is_excluded(filter) {
                let node = self.top(top, options, filter)?;
                self.builder.add_entry(&mut folder, Entry { name: top.name.clone(), node })?;
            }
        }
        self.builder.close_folder(folder).map(Node::Folder)
    }

    fn top(
        &mut self,
        top: &Top,
        options: &PackOptions,
        filter: &mut Filter,
    ) -> Result<Node, Error> {
        let shown = || top.path.clone();
        if top.path.is_dir() {
            self.is_summing = self.summing == Summing::EveryFile;
            return self.folder(Tree::new(top, options, filter)?, options);
        }
        let file = fs::File::open(&top.path).doing("read", shown)?;
        if file.metadata().doing("read", shown)?.is_file() {
            self.file(&file, shown).map(Node::File)
        } else {
            self.stream(file, None, shown).map(plain_file)
        }
    }

    fn folder(&mut self, mut tree: Tree<'_>, options: &PackOptions) -> Result<Node, Error> {
        let (mut current, mut above) = (OpenFolder::default(), Vec::new());
        while let Some(event) = tree.next_event()? {
            let (name, node) = match event {
                Event::File(name, file) => {
                    let file = self.file(&file, || tree.shown(&name))?;
                    (name, Node::File(file))
                }
                Event::Symlink(name, target) => (name, Node::Symlink(target)),
                Event::Enter => {
                    above.push(std::mem::take(&mut current));
                    continue;
                }
                Event::Leave(name) => {
                    let Some(parent) = above.pop() else { break };
                    (
                        name,
                        Node::Folder(
                            self.builder.close_folder(std::mem::replace(&mut current, parent))?,
                        ),
                    )
                }
                Event::Skip(path, why) => {
                    options.on_skip.inspect(|report| report(&path, why));
                    continue;
                }
            };
            self.builder.add_entry(&mut current, Entry { name, node })?;
        }
        self.builder.close_folder(current).map(Node::Folder)
    }

    fn file(&mut self, file: &fs::File, shown: impl Fn() -> PathBuf) -> Result<File, Error> {
        let before = file.metadata().doing("read", &shown)?;
        // Files in `/proc` and `/sys` take no room, on a disk that has none, and misstate their length.
        let is_virtual =
            before.blocks() == 0 && rustix::fs::fstatvfs(file).is_ok_and(|disk| disk.f_blocks == 0);
        let most = if is_virtual { before.len().max(MAX_VIRTUAL_LEN) } else { before.len() };
        // One byte more shows that it has grown, without following it for ever.
        let content = self.stream(file.take(most + 1), Some(before.len()), &shown)?;
        let is_whole = if is_virtual { content.size <= most } else { content.size == most };
        let after = file.metadata().doing("read", &shown)?;
        let stamp = |status: &fs::Metadata| (status.len(), status.mtime(), status.mtime_nsec());
        if !before.is_file() || !is_whole || stamp(&before) != stamp(&after) {
            return Err(Error::Changed(shown()));
        }
        Ok(File { content, is_executable: before.mode() & 0o100 != 0 })
    }

    fn stream(
        &mut self,
        reader: impl Read,
        expected: Option<u64>,
        shown: impl Fn() -> PathBuf,
    ) -> Result<Part, Error> {
        let seed = self.builder.secret.as_ref().map_or(0, Secret::chunking_seed);
        let (mut chunker, mut file) = (Chunker::new(reader, seed, expected), OpenFile::default());
        let mut summer = self.is_summing.then(|| Summer::for_len(expected));
        while let Some(chunk) = chunker.next_chunk().doing("read", &shown)? {
            if let Some(summer) = &mut summer {
                summer.add(chunk.clone());
            }
            self.builder.add_chunk(&mut file, chunk)?;
        }
        let content = self.builder.close_file(file)?;
        if let Some(checksums) = summer.and_then(Summer::finish) {
            self.builder.sink.accept(Output::Checksums(checksums, content))?;
        }
        Ok(content)
    }
}
