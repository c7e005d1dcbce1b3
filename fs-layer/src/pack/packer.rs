//! Reading the files of an input, and feeding them to the builder.

use std::{fs, io::Read, os::unix::fs::MetadataExt, path::PathBuf};

use chordfs_blockstore::Block;

use super::{
    Chunker, Extras, Input, Output, PackOptions, Packed, Sink, Skipped, Source, Sources, Summing,
    builder::{Builder, OpenFile, OpenFolder},
    exclude::Filter,
    gitignore::GitRules,
    input::Top,
    stat_cache::{Known, StatCache},
    tree::{Event, Tree},
};
use crate::{Entry, Error, File, Node, Secret, checksum::Summer, error::Doing};

/// The most that is read of a file which the kernel makes up as it is read.
const MAX_VIRTUAL_LEN: u64 = 256 << 20;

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
    let mut packer = Packer { builder, cache, summing, is_summing: summing != Summing::None };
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
    if let Some(cache) = packer.cache.take() {
        cache.finish();
    }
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
    cache: Option<StatCache>,
    summing: Summing,
    is_summing: bool,
}

fn plain_file(Known { content, .. }: Known) -> Node {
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
        let status = file.metadata().doing("read", &shown)?;
        let stamp = self.cache.as_ref().and_then(|cache| cache.stamp(file, &status));
        let cached = self.cache.as_ref().zip(stamp).and_then(|(cache, stamp)| cache.get(&stamp));
        let known = match cached.filter(|known| !self.is_summing || known.checksums().is_some()) {
            Some(known) => {
                self.builder.sink.accept(Output::Unchanged(known.content))?;
                if let Some(checksums) = known.checksums().filter(|_| self.is_summing) {
                    self.builder.sink.accept(Output::Checksums(checksums, known.content))?;
                }
                known
            }
            None => self.read_file(file, &status, shown)?,
        };
        if let Some((cache, stamp)) = self.cache.as_mut().zip(stamp) {
            cache.insert(&stamp, &known);
        }
        Ok(File { content: known.content, is_executable: status.mode() & 0o100 != 0 })
    }

    fn read_file(
        &mut self,
        file: &fs::File,
        before: &fs::Metadata,
        shown: impl Fn() -> PathBuf,
    ) -> Result<Known, Error> {
        // Files in `/proc` and `/sys` take no room, on a disk that has none, and misstate their length.
        let is_virtual =
            before.blocks() == 0 && rustix::fs::fstatvfs(file).is_ok_and(|disk| disk.f_blocks == 0);
        let most = if is_virtual { before.len().max(MAX_VIRTUAL_LEN) } else { before.len() };
        // One byte more shows that it has grown, without following it for ever.
        let known = self.stream(file.take(most + 1), Some(before.len()), &shown)?;
        let is_whole =
            if is_virtual { known.content.size <= most } else { known.content.size == most };
        let after = file.metadata().doing("read", &shown)?;
        let stamp = |status: &fs::Metadata| (status.len(), status.mtime(), status.mtime_nsec());
        if !before.is_file() || !is_whole || stamp(before) != stamp(&after) {
            return Err(Error::Changed(shown()));
        }
        Ok(known)
    }

    fn stream(
        &mut self,
        reader: impl Read,
        expected: Option<u64>,
        shown: impl Fn() -> PathBuf,
    ) -> Result<Known, Error> {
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
        let checksums = summer.and_then(Summer::finish);
        if let Some(checksums) = checksums {
            self.builder.sink.accept(Output::Checksums(checksums, content))?;
        }
        Ok(Known::new(content, checksums))
    }
}
