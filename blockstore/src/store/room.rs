//! How much more fits within the quota and on the disk.

use std::sync::atomic::Ordering;

use super::{
    MIN_FREE_BYTES, Store, compact::WASTE_PARTS, disk::BALLAST_LEN, log::Log, segment::HEADER_LEN,
};
use crate::{StoreError, item::Key};

/// The index's file grows in steps. This much of the quota is reserved for its next steps.
const INDEX_HEADROOM: u64 = 1 << 20;
/// A record's new version may exceed the free room by this much, because it turns the old version
/// into waste that compaction can free. Otherwise a full host would keep serving an old version of
/// a name.
const UPDATE_OVERDRAFT: i64 = 256 << 10;

/// The free room, which shrinks as the items of one request are accepted.
pub(super) struct Room {
    /// Negative if record updates have used the overdraft, or if the quota has been lowered.
    bytes: i64,
    per_entry: u64,
}

impl Room {
    pub fn bytes(&self) -> u64 {
        self.bytes.max(0).unsigned_abs()
    }
}

impl Store {
    /// How many more bytes fit within the quota and on the disk, without dropping anything.
    pub fn free_bytes(&self) -> u64 {
        self.room(&self.0.log.lock()).bytes()
    }

    /// Changes the quota. A server must be [told](crate::Server::set_quota), so that it hands over what no longer fits.
    #[doc(hidden)]
    pub fn set_quota(&self, bytes: u64) {
        self.0.quota.store(bytes, Ordering::Relaxed);
        self.notice_room();
    }

    pub(crate) fn quota(&self) -> u64 {
        self.0.quota.load(Ordering::Relaxed)
    }

    /// How many bytes of frames must go before compaction brings the store within its quota.
    pub(crate) fn excess_bytes(&self) -> Result<u64, StoreError> {
        let live: u64 = self.index()?.summary.live.values().map(|count| count.bytes).sum();
        let taken = live + live / WASTE_PARTS + self.0.disk.index_bytes() + BALLAST_LEN;
        Ok((taken + INDEX_HEADROOM).saturating_sub(self.quota()))
    }

    /// Which of these items, each with its length, would fit now.
    pub(crate) fn would_fit(&self, items: &[(Key, usize)]) -> Result<Vec<bool>, StoreError> {
        let mut room = self.room(&self.0.log.lock());
        items.iter().map(|(key, len)| self.take_room(&mut room, key, *len)).collect()
    }

    /// Changes the revision if a refused item would fit now, so that its holders offer it again.
    /// They have no other way to learn that another program has freed disk space.
    pub(crate) fn notice_room(&self) {
        let refused = self.0.least_refused.load(Ordering::Relaxed);
        if refused < u64::MAX && self.room(&self.0.log.lock()).bytes() >= refused {
            self.0.least_refused.store(u64::MAX, Ordering::Relaxed);
            self.change_revision();
        }
    }

    pub(super) fn room(&self, log: &Log) -> Room {
        let indexed = self.index().map_or(0, |index| index.summary.total.count);
        let (index, per_entry) = (self.0.disk.index_bytes(), self.0.disk.index_bytes_per_entry());
        // Reserve more than the index's current size, because its file lags behind its entries and
        // keeps growing as they are renewed.
        let for_index = (index + index / 2).max((indexed + log.unindexed()) * per_entry);
        let taken = log.lens.values().sum::<u64>() + BALLAST_LEN + for_index + INDEX_HEADROOM;
        let bytes = difference(self.quota(), taken)
            .min(difference(self.0.disk.free_bytes(), MIN_FREE_BYTES));
        Room { bytes, per_entry }
    }

    /// Takes what an item needs out of `room`, if it fits.
    pub(super) fn take_room(
        &self,
        room: &mut Room,
        key: &Key,
        len: usize,
    ) -> Result<bool, StoreError> {
        let needed = u64::from(HEADER_LEN) + len as u64 + room.per_entry;
        let left = room.bytes.saturating_sub_unsigned(needed);
        let fits = left >= 0 || (left >= -UPDATE_OVERDRAFT && self.has_older_version(key)?);
        if fits {
            room.bytes = left;
        } else {
            self.0.least_refused.fetch_min(needed, Ordering::Relaxed);
        }
        Ok(fits)
    }
}

fn difference(more: u64, less: u64) -> i64 {
    i64::try_from(more).unwrap_or(i64::MAX).saturating_sub_unsigned(less)
}
