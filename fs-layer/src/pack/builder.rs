//! Building manifests from the bottom up, and passing each block to the sink as soon as it is made.

use bytes::Bytes;
use chordfs_blockstore::Block;

use super::{Output, Sink};
use crate::{
    Entry, Error, Folder, Root, Secret, Totals, TreeNode,
    format::{
        manifest::{MAX_FAN_OUT, Manifest, Page},
        tree_node::{Part, PartKind, Ref},
    },
};

/// Once a page has this many entries, it ends after a name whose hash starts with a zero byte,
/// which is one name in 256. The boundaries depend on the names so that adding a file to a huge
/// folder changes one page, not all the pages that follow it.
const MIN_PAGE_ENTRIES: usize = 32;
/// Keeps a page of long names well within a block.
const MAX_PAGE_NAME_BYTES: usize = 256 << 10;
const RUNS_PER_PAGE: usize = 256;

pub(crate) struct Builder<'a> {
    pub secret: Option<Secret>,
    pub sink: &'a mut dyn Sink,
}

/// The parts of a file that no index lists yet, by height.
#[derive(Default)]
pub(crate) struct OpenFile(Vec<Vec<Part>>);

/// A folder under construction. Its entries are added in order of name.
#[derive(Default)]
pub(crate) struct OpenFolder {
    entries: Vec<Entry>,
    name_bytes: usize,
    runs: Vec<(Vec<u8>, Folder)>,
}

impl Builder<'_> {
    pub fn add_chunk(&mut self, file: &mut OpenFile, chunk: Bytes) -> Result<(), Error> {
        let size = chunk.len() as u64;
        // Test for zeros 4 KiB at a time with no early exit, so that the compiler can vectorize the
        // inner loop.
        let kind =
            if chunk.chunks(4096).all(|page| page.iter().fold(0, |any, byte| any | byte) == 0) {
                self.sink.accept(Output::Zeros(size))?;
                PartKind::Zeros
            } else {
                let key = self.secret.as_ref().map(|secret| secret.key_for(&chunk));
                let block =
                    Block::new(key.map_or_else(|| chunk.clone(), |key| key.seal(&chunk).into()));
                let named = Ref::to(&block, key);
                self.sink.accept(Output::Block(block, size))?;
                PartKind::Chunk(named)
            };
        self.add_part(file, 0, Part { size, kind })
    }

    pub fn close_file(&mut self, mut file: OpenFile) -> Result<Part, Error> {
        let mut last = None;
        for mut parts in file.0.drain(..) {
            parts.extend(last);
            last = if parts.len() > 1 { Some(self.index(parts)?) } else { parts.pop() };
        }
        Ok(last.unwrap_or(Part { size: 0, kind: PartKind::Zeros }))
    }

    pub fn add_entry(&mut self, folder: &mut OpenFolder, entry: Entry) -> Result<(), Error> {
        let is_boundary = folder.entries.len() >= MIN_PAGE_ENTRIES && self.ends_page(&entry.name);
        folder.name_bytes += entry.name.len()
            + if let TreeNode::Symlink(target) = &entry.node { target.len() } else { 0 };
        folder.entries.push(entry);
        if is_boundary
            || folder.entries.len() == MAX_FAN_OUT
            || folder.name_bytes >= MAX_PAGE_NAME_BYTES
        {
            self.end_page(folder)?;
        }
        Ok(())
    }

    pub fn close_folder(&mut self, mut folder: OpenFolder) -> Result<Folder, Error> {
        if !folder.entries.is_empty() || folder.runs.is_empty() {
            self.end_page(&mut folder)?;
        }
        let mut runs = folder.runs;
        while runs.len() > 1 {
            let above = runs.chunks(RUNS_PER_PAGE).map(|runs| {
                let totals = sum(runs.iter().map(|(_, run)| run.totals))?;
                let page = self.store(Manifest::Page(Page::Runs(runs.to_vec())))?;
                Ok((runs[0].0.clone(), Folder { totals, height: runs[0].1.height + 1, page }))
            });
            runs = above.collect::<Result<_, Error>>()?;
        }
        Ok(runs[0].1)
    }

    /// Builds the root block. It is not passed to the sink, because it must be stored last, once
    /// everything beneath it is safely stored.
    pub fn root(&self, node: TreeNode) -> (Block, Root) {
        let (block, named) = Manifest::Root(node).into_block(self.secret.as_ref());
        (block, Root { id: named.hash, key: named.key })
    }

    fn add_part(&mut self, file: &mut OpenFile, level: usize, part: Part) -> Result<(), Error> {
        if file.0.len() == level {
            file.0.push(Vec::new());
        }
        file.0[level].push(part);
        if file.0[level].len() < MAX_FAN_OUT {
            return Ok(());
        }
        let index = self.index(std::mem::take(&mut file.0[level]))?;
        self.add_part(file, level + 1, index)
    }

    fn index(&mut self, parts: Vec<Part>) -> Result<Part, Error> {
        let size = parts.iter().map(|part| part.size).sum();
        let height = parts.iter().map(Part::height).max().unwrap_or(0) + 1;
        Ok(Part { size, kind: PartKind::Index(height, self.store(Manifest::Index(parts))?) })
    }

    fn ends_page(&self, name: &[u8]) -> bool {
        let seed = self.secret.as_ref().map_or(0, Secret::chunking_seed);
        blake3::Hasher::new().update(&seed.to_be_bytes()).update(name).finalize().as_bytes()[0] == 0
    }

    fn end_page(&mut self, folder: &mut OpenFolder) -> Result<(), Error> {
        let entries = std::mem::take(&mut folder.entries);
        let first = entries.first().map(|entry| entry.name.clone()).unwrap_or_default();
        let totals = sum(entries.iter().map(|entry| entry.node.totals()))?;
        let page = self.store(Manifest::Page(Page::Entries(entries)))?;
        folder.runs.push((first, Folder { totals, height: 0, page }));
        folder.name_bytes = 0;
        Ok(())
    }

    fn store(&mut self, manifest: Manifest) -> Result<Ref, Error> {
        let (block, named) = manifest.into_block(self.secret.as_ref());
        self.sink.accept(Output::Block(block, 0)).map(|()| named)
    }
}

fn sum(totals: impl Iterator<Item = Totals>) -> Result<Totals, Error> {
    Totals::sum(totals).ok_or(Error::Malformed("it is too large to count"))
}
