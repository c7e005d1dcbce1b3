//! Adding items, pinning them and dropping them.

use std::{
    io,
    sync::{Arc, OnceLock, atomic::Ordering},
};

use super::{
    Store,
    entry::Entry,
    expiries::Void,
    log::{Appending, Log, Written},
};
use crate::{Item, Lease, StoreError, Topic, item::Key, lease::Leases, span::Span, wire::Holding};

impl Store {
    /// Stores `items`, and returns once they would survive a power cut. Fails if an item does not
    /// fit, but the items that do fit are still stored.
    pub fn put(&self, items: Vec<Item>, lease: Lease) -> Result<(), StoreError> {
        let items: Vec<_> = items.into_iter().map(|item| (item, lease.into())).collect();
        let is_stored = self.insert(&items)?.iter().all(|holding| *holding == Holding::Has);
        if is_stored { Ok(()) } else { Err(StoreError::Full) }
    }

    /// Like [`put`](Self::put), and says what became of each item.
    pub(crate) fn insert(&self, items: &[(Item, Leases)]) -> Result<Vec<Holding>, StoreError> {
        let keys: Vec<_> =
            items.iter().map(|(item, leases)| (item.key(), leases.clone())).collect();
        let mut holdings = self.renew(&keys)?;
        let mut log = self.0.log.lock();
        let (mut room, mut fresh) = (self.room(&log), Vec::new());
        for (at, (item, leases)) in items.iter().enumerate() {
            if holdings[at] == Holding::Has {
                continue;
            }
            holdings[at] = if !self.take_room(&mut room, &keys[at].0, item.bytes().len())? {
                Holding::Full
            } else if self.is_crowded(&keys[at].0, &keys[..at])? {
                Holding::Crowded
            } else {
                fresh.push(Appending { item, leases: leases.clone(), moved_from: None });
                Holding::Has
            };
        }
        if !fresh.is_empty() {
            let is_safe = self.append(&mut log, &fresh)?;
            drop(log);
            self.commit(&is_safe)?;
            // If a lease is longer than its frame records, only the index has the full length, so
            // the index must be synced too.
            if fresh.iter().any(|one| one.frame_lease() < one.leases.longest()) {
                self.sync_changes()?;
            }
        }
        Ok(holdings)
    }

    pub(super) fn append(
        &self,
        log: &mut Log,
        items: &[Appending<'_>],
    ) -> io::Result<Arc<OnceLock<bool>>> {
        log.append(&*self.0.disk, items).inspect_err(|error| {
            // A segment file with the next number has appeared. It must be scanned before the log
            // can continue.
            if error.kind() == io::ErrorKind::AlreadyExists {
                self.ask_for_reopening();
            }
        })
    }

    /// Syncs what has been appended, together with the frames of other writers, and then
    /// indexes it.
    pub(super) fn commit(&self, is_safe: &OnceLock<bool>) -> Result<(), StoreError> {
        let _turn = self.0.syncing.lock();
        match is_safe.get() {
            Some(true) => return Ok(()),
            Some(false) => return Err(io::Error::other("a sync failed").into()),
            None => {}
        }
        let group = self.0.log.lock().take_unsynced();
        let synced = group.files.iter().try_for_each(|file| file.sync());
        if synced.is_err() {
            // Start a new segment, because after a failed sync a later successful sync of the same
            // file does not prove that the data is on disk.
            self.0.log.lock().close_segment();
        }
        let now = self.0.clock.now();
        let outcome = synced.map_err(StoreError::from).and_then(|()| {
            self.edit(true, |index, edit| {
                let void = self.0.void.read();
                for frame in &group.frames {
                    index.plan(edit, &frame.key, |entry| merged(entry, frame, now, &void))?;
                    index.meta.checkpoint = (frame.location.segment, frame.location.end() as u32);
                }
                Ok(())
            })
        });
        group.is_safe.get_or_init(|| outcome.is_ok());
        outcome
    }

    /// Drops the items in `keys` that are not pinned. With `only_expired`, also keeps the items
    /// that are still leased. Returns how many were dropped. Compaction frees their space later.
    pub(crate) fn drop_items(&self, keys: &[Key], only_expired: bool) -> Result<u64, StoreError> {
        let (now, mut dropped) = (self.0.clock.now(), 0);
        self.edit(false, |index, edit| {
            let (lapsed, void) = (index.meta.lapsed_pins, self.0.void.read());
            let stays = |entry: &Entry| {
                entry.pin > lapsed || (only_expired && entry.expiries.is_leased(now, &void))
            };
            keys.iter().try_for_each(|key| {
                index.plan(edit, key, |entry| {
                    let kept = Some(entry?).filter(|entry| entry.key != *key || stays(entry));
                    dropped += u64::from(kept.is_none());
                    kept
                })
            })
        })?;
        self.0.revision.fetch_add(dropped, Ordering::Relaxed);
        Ok(dropped)
    }

    /// Whether the store holds an earlier version of the record `key`.
    pub(crate) fn has_older_version(&self, key: &Key) -> Result<bool, StoreError> {
        let entry = self.watch(self.index()?.get(key))?;
        Ok(entry.is_some_and(|entry| entry.key.version() < key.version()))
    }

    /// Drops the earlier versions of `keys`, pinned or not.
    pub(crate) fn drop_older_versions(&self, keys: &[Key]) -> Result<(), StoreError> {
        self.edit(false, |index, edit| {
            for key in keys {
                let is_current = |entry: &Entry| entry.key.version() >= key.version();
                index.plan(edit, key, |entry| entry.filter(is_current))?;
            }
            self.0.revision.fetch_add((!edit.is_empty()).into(), Ordering::Relaxed);
            Ok(())
        })
    }

    /// Starts a round of pinning, and returns its number.
    pub(crate) fn begin_pins(&self) -> Result<u32, StoreError> {
        self.edit(true, |index, _| {
            index.meta.last_pin = index.meta.last_pin.saturating_add(1);
            Ok(index.meta.last_pin)
        })
    }

    /// Keeps `keys` regardless of their leases, until a later round ends without having pinned
    /// them.
    pub(crate) fn pin(&self, keys: &[Key]) -> Result<(), StoreError> {
        self.edit(false, |index, edit| {
            let pin = index.meta.last_pin.max(index.meta.lapsed_pins.saturating_add(1));
            keys.iter()
                .try_for_each(|key| index.plan(edit, key, |entry| Some(Entry { pin, ..entry? })))
        })
    }

    /// Lets the pins from before `round` lapse.
    pub(crate) fn end_pins(&self, round: u32) -> Result<(), StoreError> {
        self.edit(true, |index, _| {
            index.meta.lapsed_pins = index.meta.lapsed_pins.max(round - 1);
            Ok(())
        })
    }

    /// Whether `key` needs a new slot in a topic that is full. A full topic's expired records are
    /// dropped first, to make room. `earlier` are the keys that come before `key` in the same
    /// batch.
    fn is_crowded(&self, key: &Key, earlier: &[(Key, Leases)]) -> Result<bool, StoreError> {
        let Key::Record(id) = key else { return Ok(false) };
        if self.watch(self.index()?.get(key))?.is_some() {
            return Ok(false);
        }
        let present = self.list(Span::at(id.topic), None, Topic::MAX_RECORDS)?;
        let taken =
            present.len() + earlier.iter().filter(|(key, _)| key.position() == id.topic).count();
        if taken < Topic::MAX_RECORDS {
            return Ok(false);
        }
        let keys: Vec<_> = present.iter().map(|listed| listed.key).collect();
        Ok(taken - self.drop_items(&keys, true)? as usize >= Topic::MAX_RECORDS)
    }
}

/// The index entry for an item once `frame` has been synced, given its `present` entry.
pub(super) fn merged(
    present: Option<Entry>,
    frame: &Written,
    now: u32,
    void: &Void,
) -> Option<Entry> {
    let (pin, mut expiries) = match (present, frame.moved_from) {
        (Some(entry), Some(from)) if entry.location == from => {
            return Some(Entry { location: frame.location, ..entry });
        }
        // The item was dropped or replaced while compaction was moving it.
        (present, Some(_)) => return present,
        (Some(entry), None) if entry.key.version() > frame.key.version() => return Some(entry),
        (Some(entry), None) => (entry.pin, entry.expiries),
        (None, None) => Default::default(),
    };
    expiries.extend(&frame.leases, now, void);
    Some(Entry { key: frame.key, location: frame.location, expiries, pin })
}
