//! Reading items, each verified before it leaves, and listing what is there.

use std::{
    io,
    sync::{Arc, atomic::Ordering},
};

use super::{Store, disk::SegmentFile, index::Entry, segment::HEADER_LEN};
use crate::{
    Block, BlockHash, Item, Lease, StoreError,
    item::Key,
    span::{Fingerprint, Span},
};

const MAX_OPEN_SEGMENTS: usize = 64;
/// Damaged items beyond these are left to repair, which is slower to notice.
const MAX_DAMAGED: usize = 1 << 16;

/// What the index says about an item.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Listed {
    pub key: Key,
    pub len: usize,
    /// What is left of its lease.
    pub lease: Lease,
}

impl Store {
    /// The block named `hash`, if it is here and sound.
    pub fn get(&self, hash: BlockHash) -> Result<Option<Block>, StoreError> {
        match self.read(&Key::Block(hash))? {
            Some(Item::Block(block)) => Ok(Some(block)),
            _ => Ok(None),
        }
    }

    /// The item in the seat of `key`. One that turns out damaged is struck from the index,
    /// so that it no longer counts as a copy, and is noted for replacement.
    pub(crate) fn read(&self, key: &Key) -> Result<Option<Item>, StoreError> {
        // Only compaction moving the frame meanwhile makes this go round again.
        loop {
            let Some(entry) = self.watch(self.index()?.get(key))? else { return Ok(None) };
            if let Some(item) = self.read_frame(&entry)? {
                return Ok(Some(item));
            }
            self.strike(&entry)?;
        }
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

    pub(crate) fn fingerprints(&self, spans: &[Span]) -> Result<Vec<Fingerprint>, StoreError> {
        let index = self.index()?;
        self.watch(spans.iter().map(|span| index.fingerprint(*span)).collect())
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

    /// `None` if the frame is gone, unreadable or not what the index says.
    pub(super) fn read_frame(&self, entry: &Entry) -> Result<Option<Item>, StoreError> {
        let file = match self.reader(entry.place.segment) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            // Running out of file handles, say, is no reason to give an item up.
            opened => opened?,
        };
        let len = Block::MAX_LEN.min(entry.place.len as usize);
        let bytes = file.read_at(u64::from(entry.place.offset) + u64::from(HEADER_LEN), len).ok();
        let item = bytes.and_then(|bytes| Item::decode(entry.key.kind(), bytes));
        Ok(item.filter(|item| item.key() == entry.key))
    }

    /// Removes `bad` from the index, unless its frame has moved.
    pub(super) fn strike(&self, bad: &Entry) -> Result<(), StoreError> {
        let is_struck = self.edit(false, |index, edit| {
            index.plan(edit, &bad.key, |entry| entry.filter(|entry| entry.place != bad.place))?;
            Ok(!edit.is_empty())
        })?;
        if is_struck {
            tracing::warn!(
                segment = bad.place.segment,
                offset = bad.place.offset,
                "found a damaged item"
            );
            self.0.epoch.fetch_add(1, Ordering::Relaxed);
            let mut damaged = self.0.damaged.lock();
            if damaged.len() < MAX_DAMAGED {
                damaged.push(self.listed(bad));
            }
            self.0.trouble.notify_one();
        }
        Ok(())
    }

    pub(super) fn listed(&self, entry: &Entry) -> Listed {
        let lease = Lease(entry.expires.saturating_sub(self.0.clock.now()));
        Listed { key: entry.key, len: entry.place.len as usize, lease }
    }

    pub(super) fn reader(&self, segment: u32) -> io::Result<Arc<dyn SegmentFile>> {
        let mut readers = self.0.readers.lock();
        if let Some(file) = readers.get(&segment) {
            return Ok(file.clone());
        }
        if readers.len() >= MAX_OPEN_SEGMENTS {
            readers.pop_first();
        }
        let file = self.0.disk.open_segment(segment)?;
        readers.insert(segment, file.clone());
        Ok(file)
    }
}
