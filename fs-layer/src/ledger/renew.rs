//! Renewing the leases of a series.

use std::{collections::BTreeMap, time::Duration};

use chordfs_blockstore::{BlockHash, Count, Lease};
use futures::{StreamExt, TryStreamExt, stream};

use super::{
    Ledger, Terms, Wanted,
    disk::{LedgerDisk, Series, State},
    item_file::Line,
    shared::{generation_of, is_shared},
};
use crate::{Error, Files, leased};

/// A lease is renewed this many times within its length. For a short lease that would be too often,
/// so it is renewed hourly, but at least four times within its length.
const RENEWALS_PER_LEASE: u32 = 64;
const FEWEST_RENEWALS: u32 = 4;
const HOUR: Duration = Duration::from_secs(3600);
/// How many groups of items with different terms are renewed at once.
const GROUPS_AT_ONCE: usize = 16;

/// The work that a ledger still has to do for the wanted content.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Agenda {
    /// The series and id of each wanted lease set whose items are not all listed.
    pub unlisted: Vec<(String, BlockHash)>,
    /// For each wanted series, how long it is until it should be renewed.
    pub renewals: BTreeMap<String, Duration>,
    /// How long it is until the next [release](Ledger::release) of leases that the home owns.
    pub release: Option<Duration>,
}

impl Ledger {
    /// The time between two renewals of `lease_sets`.
    pub fn renewal_period(lease_sets: &BTreeMap<BlockHash, Terms>) -> Duration {
        let shortest =
            lease_sets.values().map(|terms| terms.lease).min().unwrap_or(Lease::YEAR).duration();
        (shortest / RENEWALS_PER_LEASE).max(HOUR.min(shortest / FEWEST_RENEWALS))
    }

    /// Records which lease sets are wanted, forgets unwanted lease sets whose leases have run out,
    /// and returns the work that is due.
    pub async fn review(&self, wanted: &Wanted) -> Result<Agenda, Error> {
        let (wanted, now, ledger) = (wanted.clone(), self.now(), self.clone());
        let review = move |disk: &LedgerDisk| {
            let mut all = disk.all_series()?;
            for series in &mut all {
                let before = series.clone();
                if note_wanted(series, &wanted, now) != before {
                    *series =
                        disk.edit(&before.name, |series| note_wanted(series, &wanted, now))?;
                }
            }
            let until = |time: u64| Duration::from_secs(time.saturating_sub(now));
            let renewal = |series: &Series| {
                let period = Self::renewal_period(wanted.get(&series.name)?);
                // A renewal that lies in the future shows that the clock has been set back. A renewal
                // under another owner, as before the home got a new node key, does not count.
                let passed = now.checked_sub(series.renewed_at);
                let passed = passed.filter(|_| series.tail.owner == ledger.owner_of(&series.name));
                let passed = passed.map_or(period, Duration::from_secs);
                Some((series.name.clone(), period.saturating_sub(passed)))
            };
            let own = all.iter().filter(|series| !is_shared(&series.name));
            let states = own.flat_map(|series| series.lease_sets.values());
            Ok(Agenda {
                unlisted: unlisted(&all, &wanted),
                renewals: all.iter().filter_map(renewal).collect(),
                release: states.filter_map(|(_, state)| state.release_due(now)).min().map(until),
            })
        };
        self.run(review).await
    }

    /// Renews each item of `lease_sets` once, on terms that satisfy all the lease sets that
    /// contain the item. Returns, for each lease set, the fewest copies that any of its blocks has.
    pub async fn renew(
        &self,
        files: &Files,
        series: &str,
        lease_sets: &BTreeMap<BlockHash, Terms>,
    ) -> Result<BTreeMap<BlockHash, u8>, Error> {
        self.renew_some(files, series, lease_sets, true).await
    }

    /// Like `renew`. The series counts as renewed only with `is_all_wanted`.
    pub(crate) async fn renew_some(
        &self,
        files: &Files,
        name: &str,
        lease_sets: &BTreeMap<BlockHash, Terms>,
        is_all_wanted: bool,
    ) -> Result<BTreeMap<BlockHash, u8>, Error> {
        // Read the generation before the series. Otherwise a lease set that is ended in between
        // could be renewed in a later generation, which its release would not end.
        let (current, started) = (self.run(LedgerDisk::generation).await?, self.now());
        let client_for = |terms: Terms| {
            let generation = if is_shared(name) { generation_of(terms.serial) } else { current };
            files.client.on_behalf_of(self.lessee_of(name, generation))
        };
        let replicas = files.client.replicas();
        let owned_name = name.to_owned();
        let open = move |disk: &LedgerDisk| {
            disk.series(&owned_name)?
                .map(|series| Ok((disk.items(&series.name)?, series)))
                .transpose()
        };
        let opened: Result<_, Error> = self.run(open).await;
        let Some((mut items, series)) = opened? else { return Ok(BTreeMap::new()) };
        let (mut leases, mut fewest) = (BTreeMap::new(), BTreeMap::new());
        for (number, (id, state)) in &series.lease_sets {
            if let (State::Filed { is_whole, .. }, Some(lease)) = (state, lease_sets.get(id)) {
                leases.insert(*number, *lease);
                fewest.insert(*number, if *is_whole { replicas } else { 0 });
            }
        }
        loop {
            let name = series.name.clone();
            let page;
            (page, items) = self.run(move |disk| (disk.next_page(&name, &mut items), items)).await;
            let Some(page) = page? else { break };
            // Most items of a series belong to the same lease sets, and so have the same terms.
            let (mut known, mut by_terms) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
            for line in &page {
                let of_line = || line.among(&leases).map(|(_, terms)| *terms).reduce(Terms::max);
                if let Some(terms) = *known.entry(&line.lease_sets).or_insert_with(of_line) {
                    by_terms.entry((terms.lease, terms.serial)).or_default().push(line);
                }
            }
            let renew = |((lease, serial), lines): (_, Vec<&Line>)| {
                let client = client_for(Terms { lease, serial });
                let items: Vec<_> = lines.iter().map(|line| line.item.clone()).collect();
                async move { leased::renew(&client, &items, lease).await }
            };
            let renewals: Vec<_> = by_terms.clone().into_iter().map(renew).collect();
            let counts: Vec<_> =
                stream::iter(renewals).buffered(GROUPS_AT_ONCE).try_collect().await?;
            for (line, Count { copies, .. }) in
                by_terms.into_values().flatten().zip(counts.concat())
            {
                if copies < replicas && line.item.record.is_none() {
                    for (number, _) in line.among(&leases) {
                        fewest.entry(*number).and_modify(|fewest| *fewest = copies.min(*fewest));
                    }
                }
            }
        }
        // Blocks that are on no live host were not renewed. In that case the renewal is not
        // recorded, so that it is retried soon.
        if is_all_wanted && fewest.values().all(|copies| *copies > 0) {
            let renewal = (started, self.owner_of(name));
            self.edit(name, move |series| (series.renewed_at, series.tail.owner) = renewal).await?;
        }
        Ok(fewest
            .into_iter()
            .map(|(number, copies)| (series.lease_sets[&number].0, copies))
            .collect())
    }
}

/// Records since when each filed lease set has been unwanted, and removes the lease sets whose
/// leases have run out since then. Returns a copy of the updated `series`.
fn note_wanted(series: &mut Series, wanted: &Wanted, now: u64) -> Series {
    let wanted = wanted.get(&series.name);
    series.lease_sets.retain(|_, (id, state)| {
        let State::Filed { lease, unwanted_since, .. } = state else { return true };
        if wanted.is_some_and(|ids| ids.contains_key(id)) {
            *unwanted_since = None;
            return true;
        }
        now < unwanted_since
            .get_or_insert(now)
            .saturating_add(lease.duration().as_secs().max(HOUR.as_secs()))
    });
    series.clone()
}

pub(super) fn unlisted(all: &[Series], wanted: &Wanted) -> Vec<(String, BlockHash)> {
    let mut unlisted = wanted.clone();
    for series in all {
        for (number, (id, state)) in &series.lease_sets {
            if let (State::Filed { is_whole: true, .. }, Some(ids)) =
                (state, unlisted.get_mut(&series.name))
                && ids.get(id).is_some_and(|terms| terms.serial <= series.serials(*number).listed)
            {
                ids.remove(id);
            }
        }
    }
    let pairs = unlisted.iter().flat_map(|(name, ids)| ids.keys().map(|id| (name.clone(), *id)));
    pairs.collect()
}
