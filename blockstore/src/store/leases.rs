//! Renewing leases, ending them, and adding up how much each member leases.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::atomic::Ordering,
};

use super::{Store, entry::Entry, index::Index};
use crate::{
    Lease, MemberTag, StoreError,
    item::Key,
    lease::{Leases, Owner},
    span::Span,
    wire::Holding,
};

/// How long an ended upload is remembered, in seconds. This is longer than an upload's leases last.
const REMEMBER_UPLOADS_FOR: u32 = 2 * 3600;
/// The most ended uploads that are remembered. The leases of any further uploads are left to
/// expire.
const MAX_ENDED_UPLOADS: usize = 4096;
const PAGE: usize = 4096;

impl Store {
    /// Treats all leases of `members` as ended, for as long as this store is open. The set replaces
    /// that of any earlier call, so the leases of all other members count.
    pub fn void_leases_of(&self, members: impl IntoIterator<Item = MemberTag>) {
        let members = members.into_iter().collect();
        if self.0.void.read().members != members {
            self.0.void.write().members = members;
            self.note_releases();
        }
    }

    /// The bytes that each member leases in this store. Items with an unowned or guessed lease are
    /// counted under `None`. This reads the whole index.
    pub fn leased_bytes(&self) -> Result<BTreeMap<Option<MemberTag>, u64>, StoreError> {
        let (mut sums, mut after) = (BTreeMap::new(), None);
        while let page @ [.., last] = &self.list(Span::ALL, after, PAGE)?[..] {
            after = Some(last.key);
            for listed in page {
                for member in BTreeSet::from_iter(listed.leases.members()) {
                    *sums.entry(member).or_default() += listed.len as u64;
                }
            }
        }
        Ok(sums)
    }

    /// For each of `keys`, the remaining time of its longest lease, or `None` if the store lacks
    /// the item.
    pub(crate) fn leases_left(&self, keys: &[Key]) -> Result<Vec<Option<Lease>>, StoreError> {
        let (now, index) = (self.0.clock.now(), self.index()?);
        let left = |key: &Key| {
            let entry = self.watch(index.get(key))?;
            let entry = entry
                .filter(|entry| entry.key.version() >= key.version() && self.is_readable(entry));
            Ok(entry.map(|entry| entry.expiries.left(now, &self.0.void.read()).longest()))
        };
        keys.iter().map(left).collect()
    }

    /// Reports which of `keys` the store has, and extends their leases to at least the given ones.
    /// Returns once the new leases would survive a power cut.
    pub(crate) fn renew(&self, keys: &[(Key, Leases)]) -> Result<Vec<Holding>, StoreError> {
        let (now, mut has_promised) = (self.0.clock.now(), false);
        let holdings = self.edit(false, |index, edit| {
            let mut holdings = vec![Holding::Lacks; keys.len()];
            for ((key, leases), holding) in keys.iter().zip(&mut holdings) {
                index.plan(edit, key, |entry| {
                    let entry = entry?;
                    if entry.key.version() < key.version() {
                        return Some(entry);
                    }
                    has_promised |= leases.longest() > Lease::OVER;
                    if self.is_readable(&entry) {
                        *holding = Holding::Has;
                    }
                    Some(self.renewed(entry, leases, now))
                })?;
            }
            Ok(holdings)
        })?;
        // Sync even if this call changed nothing, because another caller may have made the same
        // renewal and not synced it yet.
        if has_promised {
            self.sync_renewals()?;
        }
        Ok(holdings)
    }

    fn renewed(&self, mut entry: Entry, leases: &Leases, now: u32) -> Entry {
        let void = self.0.void.read();
        let was_leased = entry.expiries.is_leased(now, &void);
        if entry.expiries.extend(leases, now, &void) {
            self.0.renewals.fetch_add(1, Ordering::Relaxed);
            if !was_leased {
                // Repair skipped the item while it was expired, and must look at it again.
                self.change_revision();
            }
        }
        entry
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

    /// Returns once what has just been written to the index would survive a power cut.
    pub(super) fn sync_changes(&self) -> Result<(), StoreError> {
        self.0.renewals.fetch_add(1, Ordering::Relaxed);
        self.sync_renewals()
    }

    /// Ends the leases of `owner` whose generation is earlier than `generation`. Returns for each
    /// key the item's length if a running lease was ended, and otherwise 0.
    pub(crate) fn release(
        &self,
        owner: Owner,
        generation: u32,
        keys: &[Key],
    ) -> Result<Vec<u32>, StoreError> {
        let (now, mut lens) = (self.0.clock.now(), vec![0; keys.len()]);
        self.edit(false, |index, edit| {
            keys.iter().zip(&mut lens).try_for_each(|(key, len)| {
                index.plan(edit, key, |entry| {
                    let mut entry = entry?;
                    if entry.expiries.release(owner, generation, now) {
                        *len = entry.location.len;
                    }
                    Some(entry)
                })
            })
        })?;
        if lens.iter().any(|len| *len > 0) {
            self.note_releases();
            self.sync_changes()?;
        }
        Ok(lens)
    }

    /// Ends all leases of one upload, including leases on items that have not arrived yet.
    pub(crate) fn end_upload(&self, upload: Owner) -> Result<(), StoreError> {
        let now = self.0.clock.now();
        self.edit(false, |index, _| {
            index.save_owners()?;
            let mut void = self.0.void.write();
            void.uploads.retain(|_, until| *until > now);
            if void.uploads.len() < MAX_ENDED_UPLOADS {
                void.uploads.insert(upload, now.saturating_add(REMEMBER_UPLOADS_FOR));
            }
            index.set_void(&void)
        })?;
        self.0.releases.fetch_add(1, Ordering::Relaxed);
        self.sync_changes()
    }

    /// Ends all unowned and guessed leases, and for a year refuses such leases from other hosts.
    pub(crate) fn end_unowned_leases(&self) -> Result<(), StoreError> {
        self.edit(false, |index, _| {
            let mut void = self.0.void.write();
            void.unowned_until = self.0.clock.now().saturating_add(Lease::YEAR.0);
            index.set_void(&void)
        })?;
        let mut after = None;
        while let page @ [.., last] = &self.entries(Span::ALL, after, PAGE)?[..] {
            after = Some(last.key);
            let end = |index: &mut Index, edit: &mut _| {
                page.iter().try_for_each(|Entry { key, .. }| {
                    index.plan(edit, key, |mut entry| {
                        entry.iter_mut().for_each(|entry| entry.expiries.end_unowned());
                        entry
                    })
                })
            };
            self.edit(false, end)?;
        }
        self.note_releases();
        self.sync_changes()
    }

    pub(crate) fn refuses_unowned_leases(&self) -> bool {
        self.0.void.read().unowned_until > self.0.clock.now()
    }

    /// A counter that changes whenever leases are ended, which means that a new search for room may
    /// free something that the last search could not.
    pub(crate) fn releases(&self) -> u64 {
        self.0.releases.load(Ordering::Relaxed)
    }

    fn note_releases(&self) {
        self.0.releases.fetch_add(1, Ordering::Relaxed);
        // A host that was refused for lack of room should ask again.
        self.change_revision();
    }
}
