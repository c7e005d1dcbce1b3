//! Turning a file, a folder or a stream into blocks. All functions here do blocking I/O.

mod builder;
mod exclude;
mod gitignore;
mod in_place;
mod input;
mod links;
mod packer;
mod rules;
mod scan;
mod stat_cache;
mod times;
mod tree;
mod wildcard;

use std::{
    collections::BTreeMap,
    fmt, fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use chordfs_blockstore::Block;
use chordfs_platform::ipc::SharedMemory;

pub(crate) use self::{
    builder::{Builder, OpenFolder},
    exclude::{glob, in_both_forms, literally},
    input::Sources,
    packer::pack,
};
use self::{
    exclude::Filter,
    input::Top,
    tree::{Event, Tree},
};
pub use self::{
    exclude::Patterns,
    in_place::InPlace,
    input::{Input, Source},
    scan::{Scan, scan},
};
use crate::{
    Attributes, Checksum, Error, File, ParseError, Progress, Root, Secret, Totals,
    format::tree_node::Part,
};

/// Options for turning content into blocks. Together with the content, they determine its id.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PackOptions {
    /// What is left out.
    #[doc(hidden)]
    pub patterns: Patterns,
    /// Leaves out `.git`, and what `.gitignore` files name.
    pub honours_gitignore: bool,
    /// Follows the symlinks in a folder, and stores their targets in their place.
    pub follows_links: bool,
    /// Accepts a file that grows while it is read, and stores it up to the length that it had when
    /// it was opened.
    pub is_live: bool,
    /// A folder of secrets, which is left out wherever it appears.
    pub secret_folder: Option<PathBuf>,
    /// The names of files that together mark any folder inside the content as another folder of secrets.
    #[doc(hidden)]
    pub secret_marks: &'static [&'static str],
    /// Whether the file with this name is a secret, and so is left out. It must not move the file's offset.
    #[doc(hidden)]
    pub is_secret_file: Option<fn(&[u8], &std::fs::File) -> bool>,
    /// Encrypts with keys derived from this.
    pub secret: Option<Secret>,
    /// Called for each entry that is left out for one of the reasons in `Skipped`. Entries that an
    /// exclude pattern matches are not reported.
    pub on_skip: Option<fn(&Path, Skipped)>,
    /// Called for each symlink that is stored as a symlink and that readers cannot follow, or that
    /// forms a loop.
    pub on_unfollowed: Option<fn(&Path, Unfollowed)>,
    /// Counts the bytes of files as they are dealt with.
    pub progress: Progress,
    /// Also records modification times and modes, in a tree of their own. The id stays the same.
    pub keeps_times: bool,
    /// The files that are not read, because they are being written to.
    #[doc(hidden)]
    pub held_back: HeldBack,
}

/// By its path, what stands in for each file that is held back: its last version, or nothing.
#[derive(Clone, Debug, Default)]
pub struct HeldBack(pub Arc<BTreeMap<Vec<u8>, StandIn>>);

type StandIn = Option<(File, Option<Attributes>)>;

impl HeldBack {
    fn at(&self, path: impl FnOnce() -> Vec<u8>) -> Option<StandIn> {
        if self.0.is_empty() { None } else { self.0.get(&path()).copied() }
    }
}

/// Why something in a folder was left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Skipped {
    /// It is a FIFO, a socket or a device.
    Special,
    /// It is the [`PackOptions::secret_folder`], or another folder like it.
    Secrets,
    /// It is one of several paths that were named, and git ignores it.
    Ignored,
    /// It was removed after its folder had been listed.
    Vanished,
    /// It is a folder that contains the symlink through which it was reached.
    Loop,
    /// It holds a key, a backup kit or a token.
    SecretFile,
}

/// Why the target of a symlink is not stored with the symlink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unfollowed {
    /// Its target is absolute, or passes through a folder above the content.
    LeadsOut,
    /// Its target is left out.
    Excluded,
    /// Symlinks are being followed, but this one's target does not exist.
    Dangling,
    /// Symlinks are being followed, but this one leads to a folder that contains it.
    Loops,
}

/// The result of turning a source into blocks.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Packed {
    /// Its id, and its key if it is encrypted.
    pub root: Root,
    /// How much it holds.
    pub totals: Totals,
    /// Whether the content is a single executable file. The id does not cover this flag, so a link
    /// carries it.
    pub is_executable: bool,
    /// The root of its times and modes, if they were [kept](PackOptions::keeps_times).
    pub times: Option<Root>,
}

/// Which files get their checksums worked out.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Summing {
    None,
    SingleFile,
    EveryFile,
}

/// The packer settings of a publish that do not affect the id.
#[derive(Clone)]
pub(crate) struct Extras {
    pub summing: Summing,
    /// The path of the stat cache, which remembers the result for each file.
    pub stat_cache: Option<PathBuf>,
    /// Whether files are read even if the stat cache says that they have not changed.
    pub rereads: bool,
    pub has_parity: bool,
    /// Whether this is a dry run. A dry run stores nothing, so it must not update the stat cache.
    pub is_dry_run: bool,
    /// The memory from which the home's node can take chunks.
    pub memory: Option<SharedMemory>,
}

impl Extras {
    /// Reads every file, and works out nothing but its blocks.
    pub const ONLY_BLOCKS: Self = Self {
        summing: Summing::None,
        stat_cache: None,
        rereads: true,
        has_parity: false,
        is_dry_run: true,
        memory: None,
    };
}

pub(crate) enum Output {
    /// A block, and how many bytes of a file it stands for.
    Block(Block, u64),
    Zeros(u64),
    /// A file that was not read, because the stat cache shows that it has not changed.
    Unchanged(Part),
    Checksums([Checksum; 2], Part),
}

pub(crate) trait Sink {
    fn accept(&mut self, output: Output) -> Result<(), Error>;

    /// Says that the chunks which follow are those of the file at `path`, from its start.
    fn begin_file(&mut self, _path: &dyn Fn() -> PathBuf, _status: &fs::Metadata) {}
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
            Self::Secrets => "it is a chordfs home, which holds secrets",
            Self::Ignored => "git ignores it",
            Self::Vanished => "it was removed before it could be read",
            Self::Loop => "a symlink inside it leads back to it",
            Self::SecretFile => "it holds a secret of chordfs (a key, a backup kit or a token)",
        })
    }
}

impl fmt::Display for Unfollowed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::LeadsOut => "leads out of the content",
            Self::Excluded => "leads to something that is left out",
            Self::Dangling => "leads nowhere",
            Self::Loops => "leads to a folder that holds it",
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
    Ok(pack(source.into(), options, &Extras::ONLY_BLOCKS, &mut options.progress.clone())?.1)
}

/// The total size of the accessible files at `path`. No file is read.
pub fn measure(path: &Path, options: &PackOptions) -> u64 {
    Input::from(Source::Path(path.to_owned())).measure(options)
}

/// The patterns of `options` that exclude nothing from `input`. Such a pattern is likely a mistake.
pub fn unmatched_patterns(input: &Input, options: &PackOptions) -> Result<Vec<String>, Error> {
    let tops = input.tops();
    let mut filter = options.patterns.for_tops(&tops)?;
    for top in &tops {
        if filter.has_unmatched() && !top.is_excluded(&mut filter) && top.path.is_dir() {
            let mut tree = Tree::new(top, options, &mut filter)?;
            while tree.has_unmatched_patterns() && tree.next_event()?.is_some() {}
        }
    }
    Ok(filter.unmatched().cloned().collect())
}

impl Input {
    /// The total size of the input's accessible files. No file is read.
    pub fn measure(&self, options: &PackOptions) -> u64 {
        self.measure_some(options, usize::MAX).0
    }

    /// Like `measure`, but stops after `entries` entries. Also returns whether the whole input was
    /// measured.
    pub fn measure_some(&self, options: &PackOptions, mut entries: usize) -> (u64, bool) {
        let tops = self.tops();
        let Ok(mut filter) = options.patterns.for_tops(&tops) else { return (0, true) };
        let measure = |top: &Top| {
            let status = fs::metadata(&top.path).ok().filter(|_| !top.is_excluded(&mut filter))?;
            if !status.is_dir() {
                return Some(status.len());
            }
            let mut tree = Tree::new(top, options, &mut filter).ok()?;
            let next = || {
                entries = entries.checked_sub(1)?;
                tree.next_event().ok()?
            };
            let sizes = std::iter::from_fn(next).map(|event| match event {
                Event::File(_, file) => file.metadata().map_or(0, |status| status.len()),
                _ => 0,
            });
            Some(sizes.fold(0, u64::saturating_add))
        };
        let bytes = tops.iter().filter_map(measure).fold(0, u64::saturating_add);
        (bytes, entries > 0)
    }
}

impl Top {
    /// Only one of several named paths can be excluded, because a single path is the content
    /// itself.
    fn is_excluded(&self, filter: &mut Filter) -> bool {
        !self.name.is_empty() && filter.excludes(&self.name, &self.name, self.path.is_dir())
    }
}
