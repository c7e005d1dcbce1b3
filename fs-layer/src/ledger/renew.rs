//! Renewing the leases of a series.

use std::{collections::BTreeMap, time::Duration};

use chordfs_blockstore::{BlockHash, Count, Lease};

use super::{
    Ledger, Wanted,
    disk::{LedgerDisk, Series, State},
};
use crate::{Error, Files, leased};

/// A lease is renewed this many times within its length. For a short lease that would be too often,
/// so it is renewed hourly, but at least four times within its length.
const RENEWALS_PER_LEASE: u32 = 64;
const FEWEST_RENEWALS: u32 = 4;
const HOUR: Duration = Duration::from_secs(3600);

/// The work that a ledger still has to do for the wanted content.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Agenda {
    /// The series and id of each wanted lease set whose items are not all listed.
    pub unlisted: Vec<(String, BlockHash)>,
    /// For each wanted series, how long it is until it should be renewed.
    pub renewals: BTreeMap<String, Duration>,
    /// How long it is until the next [release](Ledger::release).
    pub release: Option<Duration>,
}

impl Ledger {
    /// The time between two renewals of `lease_sets`.
    pub fn renewal_period(lease_sets: &BTreeMap<BlockHash, Lease>) -> Duration {
        let shortest = lease_sets.values().min().unwrap_or(&Lease::YEAR).duration();
        (shortest / RENEWALS_PER_LEASE).max(HOUR.min(shortest / FEWEST_RENEWALS))
    }

    /// Records which lease sets are wanted, forgets unwanted lease sets whose leases have run out,
    /// and returns the work that is due.
    pub async fn review(&self, wanted: &Wanted) -> Result<Agenda, Error> {
        let (wanted, now) = (wanted.clone(), self.now());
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
                // A renewal that lies in the future shows that the clock has been set back.
                let passed = now.checked_sub(series.renewed_at).map_or(period, Duration::from_secs);
                Some((series.name.clone(), period.saturating_sub(passed)))
            };
            let states = all.iter().flat_map(|series| series.lease_sets.values());
            Ok(Agenda {
                unlisted: unlisted(&all, &wanted),
                renewals: all.iter().filter_map(renewal).collect(),
                release: states.filter_map(|(_, state)| state.release_due(now)).min().map(until),
            })
        };
        self.run(review).await
    }

    /// Renews each item of `lease_sets` once, with the longest lease among the lease sets that
    /// contain the item. Returns, for each lease set, the fewest copies that any of its blocks has.
    pub async fn renew(
        &self,
        files: &Files,
        series: &str,
        lease_sets: &BTreeMap<BlockHash, Lease>,
    ) -> Result<BTreeMap<BlockHash, u8>, Error> {
        self.renew_some(files, series, lease_sets, true).await
    }

    pub(super) async fn renew_some(
        &self,
        files: &Files,
        name: &str,
        lease_sets: &BTreeMap<BlockHash, Lease>,
        is_all_wanted: bool,
    ) -> Result<BTreeMap<BlockHash, u8>, Error> {
        // Read the generation before the series. Otherwise a lease set that is ended in between
        // could be renewed in a later generation, which its release would not end.
        let (client, started) = (files.client.on_behalf_of(self.lessee().await?), self.now());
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
                fewest.insert(*number, if *is_whole { client.replicas() } else { 0 });
            }
        }
        let longest = leases.values().max().copied();
        loop {
            let name = series.name.clone();
            let page;
            (page, items) = self.run(move |disk| (disk.next_page(&name, &mut items), items)).await;
            let Some(page) = page? else { break };
            let mut by_lease = BTreeMap::<Lease, Vec<_>>::new();
            for line in &page {
                let of_line = || line.among(&leases).map(|(_, lease)| *lease);
                // Usually all lease sets have the same lease, and then the search stops at the
                // first.
                let lease =
                    of_line().find(|lease| Some(*lease) == longest).or_else(|| of_line().max());
                lease.into_iter().for_each(|lease| by_lease.entry(lease).or_default().push(line));
            }
            for (lease, lines) in by_lease {
                let items: Vec<_> = lines.iter().map(|line| line.item.clone()).collect();
                for (line, Count { copies, .. }) in
                    lines.into_iter().zip(leased::renew(&client, &items, lease).await?)
                {
                    if copies < client.replicas() && line.item.record.is_none() {
                        for (number, _) in line.among(&leases) {
                            fewest
                                .entry(*number)
                                .and_modify(|fewest| *fewest = copies.min(*fewest));
                        }
                    }
                }
            }
        }
        // Blocks that are on no live host were not renewed. In that case the renewal is not
        // recorded, so that it is retried soon.
        if is_all_wanted && fewest.values().all(|copies| *copies > 0) {
            let name = series.name.clone();
            self.run(move |disk| disk.edit(&name, |series| series.renewed_at = started)).await?;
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
        for (id, state) in series.lease_sets.values() {
            if let (State::Filed { is_whole: true, .. }, Some(ids)) =
                (state, unlisted.get_mut(&series.name))
            {
                ids.remove(id);
            }
        }
    }
    let pairs = unlisted.iter().flat_map(|(name, ids)| ids.keys().map(|id| (name.clone(), *id)));
    pairs.collect()
}
