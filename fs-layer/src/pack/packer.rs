//! Reading the files of an input, and feeding them to the builder.

use std::{
    fs,
    io::{Read, Seek},
    path::PathBuf,
    time::Duration,
};

use chordfs_blockstore::Block;
use chordfs_platform::ipc::SharedMemory;
use chordfs_platform::posix::{MetadataExt, fstat, fstatvfs};

use super::{
    Extras, Input, Output, PackOptions, Packed, Sink, Skipped, Source, Sources, Summing,
    builder::{Builder, OpenFile, OpenFolder},
    exclude::Filter,
    gitignore::GitRules,
    input::Top,
    stat_cache::{Known, StatCache},
    times::OpenTimes,
    tree::{Event, Tree},
};
use crate::{
    Attributes, Entry, Error, File, Secret, TreeNode,
    error::Doing,
    format::{checksum::Summer, chunker::Chunker},
};

/// The most bytes that are read from a virtual file, whose content the kernel generates on demand.
const MAX_VIRTUAL_LEN: u64 = 256 << 20;
/// A file that changes while it is read is read again, up to this many times in total.
const MAX_READS: u32 = 3;
/// A changed file is read again only after it has stayed the same for this long. The packer waits
/// for that up to `CHANCES_TO_REST` times.
const REST: Duration = Duration::from_millis(250);
const CHANCES_TO_REST: u32 = 8;

/// Hands every block but the root to `sink`, and returns the root.
pub(crate) fn pack(
    input: Input,
    options: &PackOptions,
    extras: &Extras,
    sink: &mut dyn Sink,
) -> Result<(Block, Packed), Error> {
    let builder = Builder { secret: options.secret.clone(), sink };
    let open = |path: &PathBuf| StatCache::open(path, options.secret.as_ref(), !extras.rereads);
    let (cache, summing) = (
        extras.stat_cache.as_ref().map(open).map(|cache| cache.with_writes(!extras.is_dry_run)),
        extras.summing,
    );
    let has_times =
        options.keeps_times && input.paths().iter().any(|path| path.is_file() || path.is_dir());
    let mut packer = Packer {
        builder,
        times: has_times.then(OpenTimes::default),
        cache,
        summing,
        is_summing: summing != Summing::None,
        is_live: options.is_live,
        // The plain text of encrypted content is never sent, so the node must not see it.
        memory: extras.memory.clone().filter(|_| options.secret.is_none()),
    };
    let (tops, shown) = (input.tops(), || PathBuf::from("the input"));
    let mut filter = options.patterns.for_tops(&tops)?;
    let mut node = match input.0 {
        Sources::One(Source::Bytes(bytes)) => {
            packer.stream(&bytes[..], Some(bytes.len() as u64), shown)?
        }
        Sources::One(Source::Reader(reader)) => packer.stream(reader, None, shown)?,
        Sources::One(Source::Path(_)) => packer.top(&tops[0], options, &mut filter)?,
        Sources::Several(_) => packer.several(&tops, options, &mut filter)?,
    };
    if let Some(cache) = packer.cache.take() {
        cache.finish();
    }
    let totals = node.totals();
    let is_executable = match &mut node {
        TreeNode::File(file) => std::mem::take(&mut file.is_executable),
        _ => false,
    };
    let times = packer.times.map(|times| times.finish(&mut packer.builder)).transpose()?;
    let (block, root) = packer.builder.root(node);
    Ok((block, Packed { root, totals, is_executable, times }))
}

struct Packer<'a> {
    builder: Builder<'a>,
    times: Option<OpenTimes>,
    cache: Option<StatCache>,
    summing: Summing,
    is_summing: bool,
    is_live: bool,
    memory: Option<SharedMemory>,
}

impl Packer<'_> {
    fn several(
        &mut self,
        tops: &[Top],
        options: &PackOptions,
        filter: &mut Filter,
    ) -> Result<TreeNode, Error> {
        // Check every path first, so that a mistyped path fails before the others have been
        // uploaded.
        tops.iter()
            .try_for_each(|top| fs::metadata(&top.path).map(drop).doing("read", || &top.path))?;
        let mut folder = OpenFolder::default();
        self.enter_times();
        self.is_summing = self.summing == Summing::EveryFile;
        for top in tops {
            if options.honours_gitignore && GitRules::ignore(&top.path)? {
                options.on_skip.inspect(|report| report(&top.path, Skipped::Ignored));
            } else if !top.is_excluded(filter) {
                let node = self.top(top, options, filter)?;
                self.builder.add_entry(&mut folder, Entry { name: top.name.clone(), node })?;
            }
        }
        self.leave_times(b"", None)?;
        self.builder.close_folder(folder).map(TreeNode::Folder)
    }

    fn top(
        &mut self,
        top: &Top,
        options: &PackOptions,
        filter: &mut Filter,
    ) -> Result<TreeNode, Error> {
        let shown = || top.path.clone();
        if top.path.is_dir() {
            self.is_summing = self.summing == Summing::EveryFile;
            let tree = Tree::new(top, options, filter)?;
            let own = tree.attributes_here()?;
            self.enter_times();
            let folder = self.folder(tree, options)?;
            return self.leave_times(&top.name, Some(own)).map(|()| folder);
        }
        let file = fs::File::open(&top.path).doing("read", shown)?;
        if file.metadata().doing("read", shown)?.is_file() {
            self.note_file(&top.name, &file, shown)?;
            self.file(&file, shown).map(TreeNode::File)
        } else {
            self.stream(file, None, shown)
        }
    }

    fn folder(&mut self, mut tree: Tree<'_>, options: &PackOptions) -> Result<TreeNode, Error> {
        let (mut current, mut above) = (OpenFolder::default(), Vec::new());
        while let Some(event) = tree.next_event()? {
            let (name, node) = match event {
                Event::File(name, _)
                    if let Some(earlier) = options.held_back.at(|| tree.path_of(&name)) =>
                {
                    let Some((file, attributes)) = earlier else { continue };
                    self.builder.sink.accept(Output::Unchanged(file.content))?;
                    self.note_times(&name, attributes)?;
                    (name, TreeNode::File(file))
                }
                Event::File(name, file) => {
                    self.note_file(&name, &file, || tree.shown(&name))?;
                    let file = self.file(&file, || tree.shown(&name))?;
                    (name, TreeNode::File(file))
                }
                Event::Unopened(..) => continue,
                Event::Symlink(name, target, flaw) => {
                    flaw.zip(options.on_unfollowed)
                        .inspect(|(why, report)| report(&tree.shown(&name), *why));
                    let own = self.times.as_ref().and_then(|_| tree.attributes_of_symlink(&name));
                    self.note_times(&name, own)?;
                    (name, TreeNode::Symlink(target))
                }
                Event::Enter => {
                    let own = self.times.as_ref().map(|_| tree.attributes_here()).transpose()?;
                    above.push((std::mem::take(&mut current), own));
                    self.enter_times();
                    continue;
                }
                Event::Leave(name) => {
                    let Some((parent, own)) = above.pop() else { break };
                    self.leave_times(&name, own)?;
                    let folder =
                        self.builder.close_folder(std::mem::replace(&mut current, parent))?;
                    (name, TreeNode::Folder(folder))
                }
                Event::Skip(path, why) => {
                    options.on_skip.inspect(|report| report(&path, why));
                    continue;
                }
            };
            self.builder.add_entry(&mut current, Entry { name, node })?;
        }
        self.builder.close_folder(current).map(TreeNode::Folder)
    }

    fn note_file(
        &mut self,
        name: &[u8],
        file: &fs::File,
        shown: impl Fn() -> PathBuf,
    ) -> Result<(), Error> {
        let status = self.times.as_ref().map(|_| fstat(file).doing("read", shown));
        self.note_times(name, status.transpose()?.as_ref().map(Attributes::of))
    }

    fn note_times(&mut self, name: &[u8], own: Option<Attributes>) -> Result<(), Error> {
        let both = self.times.as_mut().zip(own);
        both.map_or(Ok(()), |(times, own)| times.add(&mut self.builder, name, own))
    }

    fn enter_times(&mut self) {
        self.times.iter_mut().for_each(OpenTimes::enter);
    }

    fn leave_times(&mut self, name: &[u8], own: Option<Attributes>) -> Result<(), Error> {
        self.times.iter_mut().try_for_each(|times| times.leave(&mut self.builder, name))?;
        self.note_times(name, own)
    }

    fn file(&mut self, mut file: &fs::File, shown: impl Fn() -> PathBuf) -> Result<File, Error> {
        let first = file.metadata().doing("read", &shown)?;
        let mut status = first.clone();
        for _ in 0..MAX_READS {
            if let Some(known) = self.file_at_rest(file, &status, &shown)? {
                self.add_checksums(&known)?;
                return Ok(File {
                    content: known.content,
                    is_executable: status.mode() & 0o100 != 0,
                });
            }
            let may_go_on = self.is_live || comes_to_rest(file).doing("read", &shown)?;
            status = file.metadata().doing("read", &shown)?;
            if !may_go_on || !status.is_file() {
                break;
            }
            file.rewind().doing("read", &shown)?;
        }
        let is_growing = status.len() > first.len() && !self.is_live;
        Err(if is_growing { Error::Growing(shown()) } else { Error::Changed(shown()) })
    }

    /// Packs `file`, or takes its result from the stat cache. Returns `None` if the file stops
    /// matching `status` while it is read.
    fn file_at_rest(
        &mut self,
        file: &fs::File,
        status: &fs::Metadata,
        shown: impl Fn() -> PathBuf,
    ) -> Result<Option<Known>, Error> {
        let stamp = self.cache.as_ref().and_then(|cache| cache.stamp(file, status));
        let cached = self.cache.as_ref().zip(stamp).and_then(|(cache, stamp)| cache.get(&stamp));
        let known = match cached.filter(|known| !self.is_summing || known.checksums().is_some()) {
            Some(known) => {
                self.builder.sink.accept(Output::Unchanged(known.content)).map(|()| Some(known))?
            }
            None => self.read_file(file, status, shown)?,
        };
        if let (Some(cache), Some(stamp), Some(known)) = (&mut self.cache, stamp, &known) {
            cache.insert(&stamp, known);
        }
        Ok(known)
    }

    fn read_file(
        &mut self,
        file: &fs::File,
        before: &fs::Metadata,
        shown: impl Fn() -> PathBuf,
    ) -> Result<Option<Known>, Error> {
        // Files in `/proc` and `/sys` report a wrong length. They are recognized by using no blocks
        // on a file system that has no blocks.
        let is_virtual =
            before.blocks() == 0 && fstatvfs(file).is_ok_and(|disk| disk.f_blocks == 0);
        let most = if is_virtual { before.len().max(MAX_VIRTUAL_LEN) } else { before.len() };
        // Read one extra byte to detect that the file has grown, without following its growth for
        // ever.
        let spare = u64::from(is_virtual || !self.is_live);
        self.builder.sink.begin_file(&shown, before);
        let known = self.chunk(file.take(most + spare), Some(before.len()), &shown)?;
        let is_whole =
            if is_virtual { known.content.size <= most } else { known.content.size == most };
        let after = file.metadata().doing("read", &shown)?;
        let is_sound =
            stamp(before) == stamp(&after) || (self.is_live && after.len() > before.len());
        Ok((before.is_file() && is_whole && is_sound).then_some(known))
    }

    fn stream(
        &mut self,
        reader: impl Read,
        expected: Option<u64>,
        shown: impl Fn() -> PathBuf,
    ) -> Result<TreeNode, Error> {
        let known = self.chunk(reader, expected, shown)?;
        self.add_checksums(&known)?;
        Ok(TreeNode::File(File { content: known.content, is_executable: false }))
    }

    fn add_checksums(&mut self, known: &Known) -> Result<(), Error> {
        let checksums = known.checksums().filter(|_| self.is_summing);
        checksums
            .map_or(Ok(()), |both| self.builder.sink.accept(Output::Checksums(both, known.content)))
    }

    fn chunk(
        &mut self,
        reader: impl Read,
        expected: Option<u64>,
        shown: impl Fn() -> PathBuf,
    ) -> Result<Known, Error> {
        let seed = self.builder.secret.as_ref().map_or(0, Secret::chunking_seed);
        let mut chunker = Chunker::new(reader, seed, expected).reading_into(self.memory.clone());
        let (mut summer, mut file) =
            (self.is_summing.then(|| Summer::for_len(expected)), OpenFile::default());
        let mut sum = |read| summer.as_mut().map_or((), |summer| summer.add(read));
        while let Some(chunk) = chunker.next_chunk_showing(&mut sum).doing("read", &shown)? {
            self.builder.add_chunk(&mut file, chunk)?;
        }
        Ok(Known::new(self.builder.close_file(file)?, summer.and_then(Summer::finish)))
    }
}

pub(super) fn stamp(status: &fs::Metadata) -> (u64, i64, i64) {
    (status.len(), status.mtime(), status.mtime_nsec())
}

/// Waits briefly for writes to `file` to stop, and returns whether they did.
fn comes_to_rest(file: &fs::File) -> std::io::Result<bool> {
    for _ in 0..CHANCES_TO_REST {
        let before = stamp(&file.metadata()?);
        std::thread::sleep(REST);
        if stamp(&file.metadata()?) == before {
            return Ok(true);
        }
    }
    Ok(false)
}
