//! Ends the leases of lease sets, except on items that another lease set still needs.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use chordfs_blockstore::{BlockHash, ItemId, Released};

use super::{
    Ledger, Wanted,
    disk::{LedgerDisk, Series, State},
    item_file::{Line, Reader},
    renew::unlisted,
    shared::is_shared,
};
use crate::{Error, Files, error::BestEffort};

/// The delays, in seconds, after which a release is repeated, because a host that was away may
/// bring old leases back.
const REPEAT_AFTER: [u64; 5] = [600, 6 * 3600, 86_400, 7 * 86_400, 30 * 86_400];
/// How many items are checked against the whole ledger in one go.
const ITEMS_AT_ONCE: usize = 1 << 17;

/// The lease sets of one series, split into those that are due for release and those whose items
/// are still needed.
pub(super) struct Sorted {
    pub name: String,
    pub due: BTreeMap<u32, State>,
    pub needed: BTreeMap<u32, ()>,
}

/// Items that their series no longer needs.
struct Unneeded {
    /// No other series needs these either.
    anywhere: Vec<ItemId>,
    /// Another series needs these.
    here_only: Vec<ItemId>,
}

impl State {
    /// How often the leases of a lease set in this state have been ended.
    pub(super) fn releases(self) -> u8 {
        if let Self::Ended { times, .. } = self { times } else { 0 }
    }

    /// When the leases of a lease set in this state are next due to be ended. `None` if it is
    /// filed.
    pub(super) fn release_due(self, now: u64) -> Option<u64> {
        let longest = REPEAT_AFTER[REPEAT_AFTER.len() - 1];
        match self {
            Self::Filed { .. } => None,
            // A due time beyond the longest delay means that the clock was set back, so release at
            // once.
            Self::Pending { until: due } | Self::Ended { due, .. } => {
                Some(if due > now + longest { now } else { due })
            }
        }
    }
}

impl Ledger {
    /// Marks lease sets so that the next [`release`](Self::release) ends their leases. A lease set
    /// is marked if the home owns it, `chosen` accepts its series and id, and it is not `wanted`.
    /// Returns how many lease sets were marked.
    pub async fn end(
        &self,
        wanted: &Wanted,
        chosen: impl Fn(&str, BlockHash) -> bool + Send + 'static,
    ) -> Result<usize, Error> {
        let wanted = wanted.clone();
        let end_in = move |series: &mut Series| {
            let is_wanted = |id| wanted.get(&series.name).is_some_and(|ids| ids.contains_key(&id));
            let ending = series.lease_sets.values_mut().filter(|(id, state)| {
                !matches!(state, State::Ended { .. })
                    && !is_wanted(*id)
                    && chosen(&series.name, *id)
            });
            ending.map(|(_, state)| *state = State::ENDED).count()
        };
        let end = move |disk: &LedgerDisk| {
            let mut affected = own_series(disk)?;
            affected.retain_mut(|series| end_in(series) > 0);
            affected.iter().map(|series| disk.edit(&series.name, &end_in)).sum()
        };
        self.run(end).await
    }

    /// Ends the home's own leases that are due to be ended.
    ///
    /// # Errors
    /// [`Error::Unlisted`] if the ledger does not list all items of a `wanted` lease set, and so
    /// cannot tell which items are still needed.
    pub async fn release(&self, files: &Files, wanted: &Wanted) -> Result<Released, Error> {
        let (now, mut wanted) = (self.now(), wanted.clone());
        wanted.retain(|series, _| !is_shared(series));
        let begin = move |disk: &LedgerDisk| {
            let sort = |all: Vec<Series>| all.into_iter().map(|series| Sorted::of(series, now));
            let due = sort(own_series(disk)?).map(|series| series.fewest_releases());
            let Some(times) = due.flatten().min() else { return Ok(None) };
            // A repeat starts no generation. Otherwise a home that was restored from a backup would
            // end the leases that the original took after the backup.
            let generation =
                if times == 0 { disk.next_generation(now)? } else { disk.generation()? };
            let all = own_series(disk)?;
            if let Some((_, id)) = unlisted(&all, &wanted).first() {
                return Err(Error::Unlisted(*id));
            }
            let mut all: Vec<_> = sort(all).collect();
            // A lease set that has been ended since the first look needs a new generation.
            all.iter_mut()
                .for_each(|series| series.due.retain(|_, state| state.releases() >= times));
            Ok(Some((generation, all)))
        };
        match self.run(begin).await? {
            Some((generation, all)) => self.release_sorted(files, all.into(), generation).await,
            None => Ok(Released::default()),
        }
    }

    /// Ends the leases of the due lease sets in `all`. An item that another series needs keeps its
    /// lease if the two series have one owner, and does not count as released in any case.
    pub(super) async fn release_sorted(
        &self,
        files: &Files,
        all: Arc<[Sorted]>,
        generation: u32,
    ) -> Result<Released, Error> {
        let (now, mut released) = (self.now(), Released::default());
        // A host that has joined since the last lookup has leases too.
        files.client.ring().clear_cache();
        for at in (0..all.len()).filter(|at| !all[*at].due.is_empty()) {
            let (name, has_own_owner) = (all[at].name.clone(), is_shared(&all[at].name));
            let client = files.client.on_behalf_of(self.lessee_of(&name, generation));
            let mut items = self.run(move |disk| disk.items(&name)).await?;
            loop {
                let all = all.clone();
                let unneeded;
                (unneeded, items) =
                    self.run(move |disk| (next_unneeded(disk, &all, at, &mut items), items)).await;
                let Some(unneeded) = unneeded? else { break };
                released += client.release(&unneeded.anywhere).await?;
                if has_own_owner {
                    let kept = client.release(&unneeded.here_only).await?;
                    released.has_missed_hosts |= kept.has_missed_hosts;
                }
            }
            let sorted = all.clone();
            self.edit(&all[at].name, move |series| sorted[at].note_released(series, now)).await?;
        }
        Ok(released)
    }
}

fn own_series(disk: &LedgerDisk) -> Result<Vec<Series>, Error> {
    let mut all = disk.all_series()?;
    all.retain(|series| !is_shared(&series.name));
    Ok(all)
}

impl Sorted {
    /// The fewest times that a due lease set has been released. `None` if none is due.
    fn fewest_releases(&self) -> Option<u8> {
        self.due.values().map(|state| state.releases()).min()
    }

    /// `series` as a release in another series sees it, which is with nothing due.
    pub(super) fn bystander(series: Series, now: u64) -> Self {
        Self { due: BTreeMap::new(), ..Self::of(series, now) }
    }

    fn of(series: Series, now: u64) -> Self {
        let mut sorted = Self { name: series.name, due: BTreeMap::new(), needed: BTreeMap::new() };
        for (number, (_, state)) in series.lease_sets {
            match state {
                _ if state.release_due(now).is_some_and(|due| due <= now) => {
                    _ = sorted.due.insert(number, state)
                }
                State::Ended { .. } => {}
                State::Pending { .. } | State::Filed { .. } => _ = sorted.needed.insert(number, ()),
            }
        }
        sorted
    }

    /// Schedules the next repeat of the release for each released lease set, or removes the lease
    /// set after its last repeat. A lease set whose state has changed in the meantime is left
    /// alone.
    fn note_released(&self, series: &mut Series, now: u64) {
        series.lease_sets.retain(|number, (_, state)| {
            if self.due.get(number) != Some(state) {
                return true;
            }
            let times = state.releases();
            let pause = REPEAT_AFTER.get(usize::from(times));
            pause
                .map(|pause| *state = State::Ended { due: now + pause, times: times + 1 })
                .is_some()
        });
    }
}

/// The next batch of items of the due lease sets in `all[at]`, without the items that another lease
/// set of that series still needs. Returns `None` when no items are left.
fn next_unneeded(
    disk: &LedgerDisk,
    all: &[Sorted],
    at: usize,
    items: &mut Reader,
) -> Result<Option<Unneeded>, Error> {
    let (own, mut unneeded) = (&all[at], BTreeSet::new());
    while unneeded.len() < ITEMS_AT_ONCE
        && let Some(page) = disk.next_page(&own.name, items)?
    {
        let is_free = |line: &&Line| {
            line.among(&own.due).next().is_some() && line.among(&own.needed).next().is_none()
        };
        unneeded.extend(page.iter().filter(is_free).map(|line| line.item.id.slot()));
    }
    if unneeded.is_empty() {
        return Ok(None);
    }
    let mut here_only = Vec::new();
    for other in all.iter().filter(|other| other.name != own.name && !other.needed.is_empty()) {
        let mut take_needed = || {
            let mut items = disk.items(&other.name)?;
            while let Some(page) = disk.next_page(&other.name, &mut items)? {
                for line in page.iter().filter(|line| line.among(&other.needed).next().is_some()) {
                    here_only.extend(unneeded.take(&line.item.id.slot()));
                }
            }
            Ok::<_, Error>(())
        };
        // For a series with an owner of its own, only the count of released bytes depends on this.
        if is_shared(&own.name) {
            take_needed().or_log("read the items of another series");
        } else {
            take_needed()?;
        }
    }
    Ok(Some(Unneeded { anywhere: unneeded.into_iter().collect(), here_only }))
}
