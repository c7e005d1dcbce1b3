//! Reading and verifying items, and listing what is there.

use std::{collections::HashMap, io, sync::Arc};

use bytes::Bytes;

use super::{Store, disk::SegmentFile, entry::Entry, segment::HEADER_LEN};
use crate::{
    Batch, Block, BlockHash, Item, ItemId, StoreError,
    error::is_exhaustion,
    item::Key,
    lease::Leases,
    span::{Digest, Span},
};

const MAX_OPEN_SEGMENTS: usize = 64;
/// The most damaged items that are queued for replacement. Any more are left to repair, which takes
/// longer to notice them.
const MAX_DAMAGED: usize = 1 << 16;

/// What the index says about an item.
#[derive(Clone, Debug)]
pub(crate) struct Listed {
    pub key: Key,
    pub len: usize,
    /// The remaining time of the leases that are still running.
    pub leases: Leases,
    /// False while the disk fails to read it.
    pub is_readable: bool,
}

impl Store {
    /// The block named `hash`, if it is here and sound.
    pub fn get(&self, hash: BlockHash) -> Result<Option<Block>, StoreError> {
        match self.read(&Key::Block(hash))? {
            Some(Item::Block(block)) => Ok(Some(block)),
            _ => Ok(None),
        }
    }

    /// Whether `item` is here and sound. A later version of a record will do.
    #[doc(hidden)]
    pub fn has(&self, item: ItemId) -> Result<bool, StoreError> {
        Ok(self.read(&item.0)?.is_some_and(|found| found.key().version() >= item.0.version()))
    }

    /// The stored bytes of the blocks `hashes`, as far as they fill one [`Batch`], without verifying them.
    /// This is for a reader who checks the hashes itself. Blocks that lie side by side, as those of one
    /// file mostly do, take a single read. Use [`get`](Self::get) to learn why a block is left out.
    pub(crate) fn get_unverified(
        &self,
        hashes: impl Iterator<Item = BlockHash>,
    ) -> Result<HashMap<BlockHash, Bytes>, StoreError> {
        let (index, mut found, mut bytes) = (self.index()?, Vec::new(), 0);
        for hash in hashes {
            let is_sound = |entry: &Entry| {
                self.is_readable(entry) && entry.location.len as usize <= Block::MAX_LEN
            };
            let Some(entry) = self.watch(index.get(&Key::Block(hash)))?.filter(is_sound) else {
                continue;
            };
            found.push((entry.location, hash));
            bytes += entry.location.len as usize;
            if bytes >= Batch::<()>::BYTES {
                break;
            }
        }
        drop(index);
        found.sort_unstable();
        let mut blocks = HashMap::with_capacity(found.len());
        for run in
            found.chunk_by(|(a, _), (b, _)| (a.segment, a.end()) == (b.segment, b.offset.into()))
        {
            let (first, last) = (run[0].0, run[run.len() - 1].0);
            let start = u64::from(first.offset) + u64::from(HEADER_LEN);
            let len = (last.end() - start) as usize;
            let read = |file: Arc<dyn SegmentFile>| file.read_items(start, len, len / run.len());
            let Ok(all) = self.reader(first.segment).and_then(read) else { continue };
            for (location, hash) in run {
                let at = (location.offset - first.offset) as usize;
                blocks.insert(*hash, all.slice(at..at + location.len as usize));
            }
        }
        Ok(blocks)
    }

    /// Reads and verifies the item in the slot of `key`. A damaged item is removed from the index,
    /// and an item that the disk fails to read is set aside. In both cases the item stops counting
    /// as a copy, and is queued for replacement.
    pub(crate) fn read(&self, key: &Key) -> Result<Option<Item>, StoreError> {
        let find = || self.watch(self.index()?.get(key));
        // The loop repeats if the entry has changed during the read, as when compaction moves the
        // frame.
        loop {
            let Some(entry) = find()? else { return Ok(None) };
            match self.read_frame(&entry) {
                Ok(Some(item)) => {
                    self.0.unreadable.lock().remove(&entry.key);
                    return Ok(Some(item));
                }
                Ok(None) => self.strike(&entry)?,
                Err(error) if is_exhaustion(&error) => return Err(error.into()),
                Err(error) if find()?.is_some_and(|now| now.location == entry.location) => {
                    self.set_aside(&entry, &error);
                    return Ok(None);
                }
                Err(_) => {}
            }
        }
    }

    /// Retries reading the items that were set aside. Returns whether any are still unreadable.
    pub(crate) fn retry_unreadable(&self) -> Result<bool, StoreError> {
        let keys: Vec<_> = self.0.unreadable.lock().keys().copied().collect();
        for key in keys {
            self.read(&key)?;
            let entry = self.watch(self.index()?.get(&key))?;
            if entry.is_none_or(|entry| entry.key != key || self.is_readable(&entry)) {
                self.0.unreadable.lock().remove(&key);
            }
        }
        Ok(!self.0.unreadable.lock().is_empty())
    }

    /// Up to `limit` items in `span`, in ring order, from the one after `after`.
    pub(crate) fn list(
        &self,
        span: Span,
        after: Option<Key>,
        limit: usize,
    ) -> Result<Vec<Listed>, StoreError> {
        Ok(self.entries(span, after, limit)?.iter().map(|entry| self.listed(entry)).collect())
    }

    /// The digest of each span. Unreadable items are left out, so that other hosts send them again.
    pub(crate) fn digests(&self, spans: &[Span]) -> Result<Vec<Digest>, StoreError> {
        let index = self.index()?;
        let unreadable = self.0.unreadable.lock().clone();
        let of_span = |span: &Span| {
            let mut sum = index.digest(*span)?;
            for (key, location) in &unreadable {
                if span.contains(key.position())
                    && let Some(entry) = index.get(key)?.filter(|entry| entry.location == *location)
                {
                    sum -= entry.digest();
                }
            }
            Ok(sum)
        };
        self.watch(spans.iter().map(of_span).collect())
    }

    /// The items found damaged since the last call.
    pub(crate) fn take_damaged(&self) -> Vec<Listed> {
        std::mem::take(&mut self.0.damaged.lock())
    }

    pub(super) fn entries(
        &self,
        span: Span,
        after: Option<Key>,
        limit: usize,
    ) -> Result<Vec<Entry>, StoreError> {
        let index = self.index()?;
        self.watch(index.scan(span, after).take(limit).collect())
    }

    /// Reads the item of `entry`. Returns `None` if the bytes do not match the entry's key.
    pub(super) fn read_frame(&self, entry: &Entry) -> io::Result<Option<Item>> {
        let item = Item::decode(entry.key.kind(), self.read_bytes(entry)?);
        Ok(item.filter(|item| item.key() == entry.key))
    }

    fn read_bytes(&self, entry: &Entry) -> io::Result<Bytes> {
        let (segment, len) =
            (entry.location.segment, Block::MAX_LEN.min(entry.location.len as usize));
        let start = u64::from(entry.location.offset) + u64::from(HEADER_LEN);
        self.reader(segment)?.read_items(start, len, len).inspect_err(|_| {
            // Close the handle, because it would stay broken even if the drive came back or the
            // file were restored.
            self.0.readers.lock().remove(&segment);
        })
    }

    /// Stops counting `entry` as a copy until it can be read. The error may be temporary, so the
    /// item's bytes and leases are kept.
    pub(super) fn set_aside(&self, entry: &Entry, error: &io::Error) {
        let mut unreadable = self.0.unreadable.lock();
        if unreadable.is_empty() {
            tracing::warn!(segment = entry.location.segment, %error, "the disk failed a read");
        }
        let is_news = unreadable.len() < MAX_DAMAGED
            && unreadable.insert(entry.key, entry.location) != Some(entry.location);
        drop(unreadable);
        if is_news {
            self.ask_for_replacement(entry);
        }
    }

    pub(super) fn is_readable(&self, entry: &Entry) -> bool {
        self.0.unreadable.lock().get(&entry.key) != Some(&entry.location)
    }

    /// Removes `bad` from the index, unless its frame has moved.
    pub(super) fn strike(&self, bad: &Entry) -> Result<(), StoreError> {
        let is_struck = self.edit(false, |index, edit| {
            index.plan(edit, &bad.key, |entry| {
                entry.filter(|entry| entry.location != bad.location)
            })?;
            Ok(!edit.is_empty())
        })?;
        if is_struck {
            tracing::warn!(
                segment = bad.location.segment,
                offset = bad.location.offset,
                "found a damaged item"
            );
            self.ask_for_replacement(bad);
        }
        Ok(())
    }

    fn ask_for_replacement(&self, entry: &Entry) {
        self.note_loss();
        let (listed, mut damaged) = (self.listed(entry), self.0.damaged.lock());
        if damaged.len() < MAX_DAMAGED {
            damaged.push(listed);
        }
        self.0.trouble.notify_one();
    }

    pub(super) fn listed(&self, entry: &Entry) -> Listed {
        let leases = entry.expiries.left(self.0.clock.now(), &self.0.void.read());
        Listed {
            key: entry.key,
            len: entry.location.len as usize,
            leases,
            is_readable: self.is_readable(entry),
        }
    }

    pub(super) fn reader(&self, segment: u32) -> io::Result<Arc<dyn SegmentFile>> {
        let mut readers = self.0.readers.lock();
        if let Some(file) = readers.get(&segment) {
            return Ok(file.clone());
        }
        if readers.len() >= chordfs_platform::process::share_of_descriptors(MAX_OPEN_SEGMENTS) {
            readers.pop_first();
        }
        let file = self.0.disk.open_segment(segment)?;
        readers.insert(segment, file.clone());
        Ok(file)
    }
}
