//! Turning a file, a folder or a stream into blocks. Everything here blocks.

mod builder;
mod chunker;
mod tree;

use std::{
    fmt, fs,
    io::Read,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use chordfs_blockstore::Block;
use globset::{GlobBuilder, GlobSet};

use self::{
    builder::{Builder, OpenFile, OpenFolder},
    chunker::Chunker,
    tree::{Event, Tree},
};
use crate::{
    Checksum, Entry, Error, File, Node, ParseError, Progress, Root, Secret, Totals,
    checksum::Summer, error::Doing, node::Part,
};

/// What to publish.
pub enum Source {
    /// A file, a folder or a pipe. A symlink here is followed, and none inside a folder is.
    Path(PathBuf),
    /// A stream, which becomes a file.
    Reader(Box<dyn Read + Send>),
    /// The contents of a file.
    Bytes(Bytes),
}

/// What decides the id, beyond the content.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PackOptions {
    exclude: GlobSet,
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
    /// Leaves out whatever one of `globs` matches by its name or by its path inside the folder.
    pub fn exclude(&mut self, globs: &[impl AsRef<str>]) -> Result<(), ParseError> {
        let invalid = |error: globset::Error| ParseError(error.to_string());
        let mut set = GlobSet::builder();
        for glob in globs {
            let glob = glob.as_ref().trim_start_matches("./").trim_end_matches('/');
            set.add(GlobBuilder::new(glob).literal_separator(true).build().map_err(invalid)?);
        }
        self.exclude = set.build().map_err(invalid)?;
        Ok(())
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Special => "it is a FIFO, a socket or a device",
            Self::Secrets => "it is the chordfs home, which holds secrets",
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
pub fn hash(source: Source, options: &PackOptions) -> Result<Packed, Error> {
    Ok(pack(source, options, Summing::None, &mut options.progress.clone())?.1)
}

/// The bytes in the files at `path`, as far as they can be seen, without reading any.
pub fn measure(path: &Path, options: &PackOptions) -> u64 {
    let in_folder = || {
        let mut tree = Tree::new(path, fs::File::open(path).ok()?.into(), options).ok()?;
        let sizes = std::iter::from_fn(|| tree.next_event().ok()?).map(|event| match event {
            Event::File(_, file) => file.metadata().map_or(0, |status| status.len()),
            _ => 0,
        });
        Some(sizes.fold(0, u64::saturating_add))
    };
    fs::metadata(path)
        .map_or(0, |status| if status.is_dir() { in_folder().unwrap_or(0) } else { status.len() })
}

/// Hands every block but the root to `sink`, and returns the root.
pub(crate) fn pack(
    source: Source,
    options: &PackOptions,
    summing: Summing,
    sink: &mut dyn Sink,
) -> Result<(Block, Packed), Error> {
    let is_summing = summing != Summing::None;
    let mut packer =
        Packer { builder: Builder { secret: options.secret.clone(), sink }, is_summing };
    let input = || PathBuf::from("the input");
    let stream = |content| Node::File(File { content, is_executable: false });
    let mut node = match source {
        Source::Bytes(bytes) => {
            stream(packer.stream(&bytes[..], Some(bytes.len() as u64), input)?)
        }
        Source::Reader(reader) => stream(packer.stream(reader, None, input)?),
        Source::Path(path) => {
            let file = fs::File::open(&path).doing("read", || &path)?;
            let status = file.metadata().doing("read", || &path)?;
            if status.is_dir() {
                packer.is_summing = summing == Summing::EveryFile;
                packer.folder(Tree::new(&path, file.into(), options)?, options)?
            } else if status.is_file() {
                Node::File(packer.file(&file, || path.clone())?)
            } else {
                stream(packer.stream(file, None, || path.clone())?)
            }
        }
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
    is_summing: bool,
}

impl Packer<'_> {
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
        // One byte more shows that it has grown, without following it for ever.
        let content = self.stream(file.take(before.len() + 1), Some(before.len()), &shown)?;
        let after = file.metadata().doing("read", &shown)?;
        let stamp = |status: &fs::Metadata| (status.len(), status.mtime(), status.mtime_nsec());
        if !before.is_file() || content.size != before.len() || stamp(&before) != stamp(&after) {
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
