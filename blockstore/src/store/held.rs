//! New index entries that wait in memory, so that a publish need not wait for the database.
//!
//! A publish stores each block under the short lease of its upload, and leases it in full at its end.
//! The block's frame already records the short lease, and the full one goes to the
//! [`Journal`](super::journal::Journal). The saved checkpoint stays before the first held frame, and so a
//! start after a crash finds them all again.

use std::{collections::BTreeMap, ops::Bound};

use super::{
    entry::{Entry, decode},
    log::MAX_OWNED_FRAME_LEASE,
};
use crate::{StoreError, item::Key, span::Fingerprint};

/// This many entries take about 5 MiB.
const MAX_ENTRIES: usize = if cfg!(test) { 64 } else { 32 << 10 };
/// Bounds what a start after a crash has to read, at 1 GiB.
const MAX_SEGMENTS: u32 = 8;

/// New values by their database keys. `None` removes the key.
pub(super) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

pub(super) struct Held {
    /// Encoded as in the database, which has none of these keys.
    entries: BTreeMap<Vec<u8>, Vec<u8>>,
    total: Fingerprint,
    /// The checkpoint that the database has.
    checkpoint: (u32, u32),
}

impl Held {
    pub fn after(checkpoint: (u32, u32)) -> Self {
        Self { entries: BTreeMap::new(), total: Fingerprint::default(), checkpoint }
    }

    /// Whether a new entry promises no more than its frame does.
    pub fn suits(entry: &Entry, now: u32) -> bool {
        entry.expiries.are_uploads_until(now.saturating_add(MAX_OWNED_FRAME_LEASE.0))
    }

    /// Whether `more` entries may wait, with the log indexed up to `checkpoint`.
    pub fn has_room(&self, more: usize, checkpoint: (u32, u32)) -> bool {
        // An index with no checkpoint passes for a lost one, whose leases have to be guessed.
        self.checkpoint != (0, 0)
            && self.entries.len() + more <= MAX_ENTRIES
            && checkpoint.0.saturating_sub(self.checkpoint.0) < MAX_SEGMENTS
    }

    /// The checkpoint to save, given that all frames before `indexed` are written or held.
    pub fn checkpoint(&mut self, indexed: (u32, u32)) -> (u32, u32) {
        if self.entries.is_empty() {
            self.checkpoint = indexed;
        }
        self.checkpoint
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn total(&self) -> Fingerprint {
        self.total
    }

    pub fn get(&self, db_key: &[u8]) -> Option<&[u8]> {
        self.entries.get(db_key).map(Vec::as_slice)
    }

    /// Adds an entry, or replaces the held one of `key`.
    pub fn insert(&mut self, key: &Key, db_key: Vec<u8>, value: Vec<u8>) {
        if self.entries.insert(db_key, value).is_none() {
            self.total += key.into();
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = Result<Entry, StoreError>> {
        self.entries.iter().map(|(db_key, value)| decode(db_key, value))
    }

    pub fn remove(&mut self, key: &Key, db_key: &[u8]) {
        if self.entries.remove(db_key).is_some() {
            self.total -= key.into();
        }
    }

    /// Gives the first `count` entries up, as changes to write.
    pub fn take(&mut self, count: usize) -> Result<Changes, StoreError> {
        let mut changes = Changes::new();
        while changes.len() < count
            && let Some((db_key, value)) = self.entries.pop_first()
        {
            self.total -= (&decode(&db_key, &value)?.key).into();
            changes.insert(db_key, Some(value));
        }
        Ok(changes)
    }

    /// The `written` entries and the held ones, in order. Both begin at `start`.
    pub fn merged_with(
        &self,
        written: sled::Iter,
        start: Bound<Vec<u8>>,
    ) -> impl Iterator<Item = Result<Entry, StoreError>> {
        let (mut written, mut held) =
            (written.peekable(), self.entries.range((start, Bound::Unbounded)).peekable());
        std::iter::from_fn(move || {
            let comes_first = |(db_key, _): &(&Vec<u8>, _)| match written.peek() {
                Some(Ok((other, _))) => db_key[..] < other[..],
                Some(Err(_)) => false,
                None => true,
            };
            Some(match held.next_if(comes_first) {
                Some((db_key, value)) => decode(db_key, value),
                None => (written.next()?.map_err(StoreError::from_sled))
                    .and_then(|(db_key, value)| decode(&db_key, &value)),
            })
        })
    }
}
