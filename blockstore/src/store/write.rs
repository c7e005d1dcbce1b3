//! Adding items, renewing their leases, pinning them and dropping them.

use std::{
    io,
    sync::{Arc, OnceLock, atomic::Ordering},
};

use super::{
    Store,
    index::Entry,
    log::{Appending, Log, Written},
};
use crate::{Item, Lease, StoreError, Topic, item::Key, span::Span, wire::Holding};

/// A renewal that adds less than this part of its length is not worth a write.
const RENEWAL_GRAIN: u32 = 256;

impl Store {
    /// Stores `items`, and returns once they would survive a power cut. What does not fit
    /// is an error, though the items before it are stored.
    pub fn put(&self, items: Vec<Item>, lease: Lease) -> Result<(), StoreError> {
        let items: Vec<_> = items.into_iter().map(|item| (item, lease)).collect();
        let is_stored = self.insert(&items)?.iter().all(|holding| *holding == Holding::Has);
        if is_stored { Ok(()) } else { Err(StoreError::Full) }
    }

    /// Like [`put`](Self::put), and says what became of each item.
    pub(crate) fn insert(&self, items: &[(Item, Lease)]) -> Result<Vec<Holding>, StoreError> {
        let keys: Vec<_> = items.iter().map(|(item, lease)| (item.key(), *lease)).collect();
        let mut holdings = self.renew(&keys)?;
        let mut log = self.0.log.lock();
        let (mut room, mut fresh) = (self.room(&log), Vec::new());
        for (at, (item, lease)) in items.iter().enumerate() {
            if holdings[at] == Holding::Has {
                continue;
            }
            holdings[at] = if !self.take_room(&mut room, &keys[at].0, item.bytes().len())? {
                Holding::Full
            } else if self.is_crowded(&keys[at].0, &keys[..at])? {
                Holding::Crowded
            } else {
                fresh.push(Appending { item, lease: *lease, moved_from: None });
                Holding::Has
            };
        }
        if !fresh.is_empty() {
            let is_safe = self.append(&mut log, &fresh)?;
            drop(log);
            self.commit(&is_safe)?;
        }
        Ok(holdings)
    }

    /// Says which of `keys` it has, and makes those last for at least their lease. It returns
    /// once the new leases would survive a power cut.
    pub(crate) fn renew(&self, keys: &[(Key, Lease)]) -> Result<Vec<Holding>, StoreError> {
        let (now, mut has_promised) = (self.0.clock.now(), false);
        let holdings = self.edit(false, |index, edit| {
            let mut holdings = vec![Holding::Lacks; keys.len()];
            for ((key, lease), holding) in keys.iter().zip(&mut holdings) {
                index.plan(edit, key, |entry| {
                    let entry = entry?;
                    if entry.key.version() < key.version() {
                        return Some(entry);
                    }
                    has_promised |= *lease > Lease::OVER;
                    if self.is_readable(&entry) {
                        *holding = Holding::Has;
                    }
                    Some(self.renewed(entry, *lease, now))
                })?;
            }
            Ok(holdings)
        })?;
        // Even if nothing changed here: the same renewal by another caller may not be synced yet.
        if has_promised {
            self.sync_renewals()?;
        }
        Ok(holdings)
    }

    fn renewed(&self, entry: Entry, lease: Lease, now: u32) -> Entry {
        if lease.0 - lease.0 / RENEWAL_GRAIN <= entry.expires.saturating_sub(now) {
            return entry;
        }
        self.0.renewals.fetch_add(1, Ordering::Relaxed);
        if entry.expires <= now {
            // Repair has passed it over while it was expired, and must look again.
            self.change_epoch();
        }
        Entry { expires: now.saturating_add(lease.0), ..entry }
    }

    /// Group commit: one sync of the index serves every renewal that came before it.
    fn sync_renewals(&self) -> Result<(), StoreError> {
        let needed = self.0.renewals.load(Ordering::Relaxed);
        let mut synced = self.0.synced_renewals.lock();
        if *synced < needed {
            let covered = self.0.renewals.load(Ordering::Relaxed);
            self.sync_index()?;
            *synced = covered;
        }
        Ok(())
    }

    pub(super) fn append(
        &self,
        log: &mut Log,
        items: &[Appending<'_>],
    ) -> io::Result<Arc<OnceLock<bool>>> {
        log.append(&*self.0.disk, items).inspect_err(|error| {
            // A segment with the next number has turned up, and must be scanned first.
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
            // After a failed sync, a later one of the same file proves nothing.
            self.0.log.lock().close_segment();
        }
        let now = self.0.clock.now();
        let outcome = synced.map_err(StoreError::from).and_then(|()| {
            self.edit(true, |index, edit| {
                for frame in &group.frames {
                    index.plan(edit, &frame.key, |entry| merged(entry, frame, now))?;
                    index.meta.checkpoint = (frame.location.segment, frame.location.end() as u32);
                }
                Ok(())
            })
        });
        group.is_safe.get_or_init(|| outcome.is_ok());
        outcome
    }

    /// Drops those of `keys` that are not pinned and, if `only_expired`, whose lease is over.
    /// Returns how many those were. Their space comes back with compaction.
    pub(crate) fn drop_items(&self, keys: &[Key], only_expired: bool) -> Result<u64, StoreError> {
        let (now, mut dropped) = (self.0.clock.now(), 0);
        self.edit(false, |index, edit| {
            let lapsed = index.meta.lapsed_pins;
            let stays = |entry: &Entry| entry.pin > lapsed || (only_expired && entry.expires > now);
            keys.iter().try_for_each(|key| {
                index.plan(edit, key, |entry| {
                    let kept = entry.filter(|entry| entry.key != *key || stays(entry));
                    dropped += u64::from(kept != entry);
                    kept
                })
            })
        })?;
        self.0.epoch.fetch_add(dropped, Ordering::Relaxed);
        Ok(dropped)
    }

    /// Whether it holds an earlier version of the record `key`.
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
            self.0.epoch.fetch_add((!edit.is_empty()).into(), Ordering::Relaxed);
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

    /// Keeps `keys` whatever their leases, until a later round ends that does not name them.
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

    /// Whether `key` would take a new slot in a topic that has none, even after its expired
    /// records have made way. `earlier` are the keys that are being stored with it.
    fn is_crowded(&self, key: &Key, earlier: &[(Key, Lease)]) -> Result<bool, StoreError> {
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

/// What the index should say once `frame` is safe, given what it says now.
pub(super) fn merged(present: Option<Entry>, frame: &Written, now: u32) -> Option<Entry> {
    let expires = now.saturating_add(frame.lease.0);
    let fresh = Entry { key: frame.key, location: frame.location, expires, pin: 0 };
    match (present, frame.moved_from) {
        (Some(entry), Some(from)) if entry.location == from => {
            Some(Entry { location: frame.location, ..entry })
        }
        // It was dropped or replaced while it was being moved.
        (_, Some(_)) => present,
        (Some(entry), None) if entry.key.version() > frame.key.version() => present,
        (Some(entry), None) => {
            Some(Entry { expires: expires.max(entry.expires), pin: entry.pin, ..fresh })
        }
        (None, None) => Some(fresh),
    }
}
