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
};
use crate::{Error, Files};

/// The delays, in seconds, after which a release is repeated, because a host that was away may
/// bring old leases back.
const REPEAT_AFTER: [u64; 5] = [600, 6 * 3600, 86_400, 7 * 86_400, 30 * 86_400];
/// How many items are checked against the whole ledger in one go.
const ITEMS_AT_ONCE: usize = 1 << 17;

/// The lease sets of one series, split into those that are due for release and those whose items
/// are still needed.
struct Sorted {
    name: String,
    due: BTreeMap<u32, State>,
    needed: BTreeMap<u32, ()>,
}

impl State {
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
    /// is marked if `chosen` accepts its series and id, and it is not `wanted`. Returns how many
    /// lease sets were marked.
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
            let mut affected = disk.all_series()?;
            affected.retain_mut(|series| end_in(series) > 0);
            affected.iter().map(|series| disk.edit(&series.name, &end_in)).sum()
        };
        self.run(end).await
    }

    /// Ends the leases that are due to be ended.
    ///
    /// # Errors
    /// [`Error::Unlisted`] if the ledger does not list all items of a `wanted` lease set, and so
    /// cannot tell which items are still needed.
    pub async fn release(&self, files: &Files, wanted: &Wanted) -> Result<Released, Error> {
        let (now, wanted, mut released) = (self.now(), wanted.clone(), Released::default());
        let begin = move |disk: &LedgerDisk| {
            let sort = |all: Vec<Series>| all.into_iter().map(|series| Sorted::of(series, now));
            if sort(disk.all_series()?).all(|series| series.due.is_empty()) {
                return Ok(None);
            }
            let generation = disk.next_generation(now)?;
            let all = disk.all_series()?;
            match unlisted(&all, &wanted).first() {
                Some((_, id)) => Err(Error::Unlisted(*id)),
                None => Ok(Some((generation, sort(all).collect::<Arc<[_]>>()))),
            }
        };
        let Some((generation, all)) = self.run(begin).await? else { return Ok(released) };
        let client = files.client.on_behalf_of(self.lessee_of(generation));
        // A host that has joined since the last lookup has leases too.
        client.ring().clear_cache();
        for at in (0..all.len()).filter(|at| !all[*at].due.is_empty()) {
            let name = all[at].name.clone();
            let mut items = self.run(move |disk| disk.items(&name)).await?;
            loop {
                let all = all.clone();
                let unneeded;
                (unneeded, items) =
                    self.run(move |disk| (next_unneeded(disk, &all, at, &mut items), items)).await;
                let Some(unneeded) = unneeded? else { break };
                let more = client.release(&unneeded).await?;
                released.bytes += more.bytes;
                released.has_missed_hosts |= more.has_missed_hosts;
            }
            let all = all.clone();
            self.run(move |disk| {
                disk.edit(&all[at].name, |series| all[at].note_released(series, now))
            })
            .await?;
        }
        Ok(released)
    }
}

impl Sorted {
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
            let times = if let State::Ended { times, .. } = state { *times } else { 0 };
            let pause = REPEAT_AFTER.get(usize::from(times));
            pause
                .map(|pause| *state = State::Ended { due: now + pause, times: times + 1 })
                .is_some()
        });
    }
}

/// The next batch of items of the due lease sets in `all[at]`, without the items that a lease set
/// of any series still needs. Returns `None` when no items are left.
fn next_unneeded(
    disk: &LedgerDisk,
    all: &[Sorted],
    at: usize,
    items: &mut Reader,
) -> Result<Option<Vec<ItemId>>, Error> {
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
    for other in all.iter().filter(|other| other.name != own.name && !other.needed.is_empty()) {
        let mut items = disk.items(&other.name)?;
        while let Some(page) = disk.next_page(&other.name, &mut items)? {
            for line in page.iter().filter(|line| line.among(&other.needed).next().is_some()) {
                unneeded.remove(&line.item.id.slot());
            }
        }
    }
    Ok(Some(unneeded.into_iter().collect()))
}
