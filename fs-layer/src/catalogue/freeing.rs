//! Ending the leases of what has been withdrawn, from any home with the key.
//!
//! A release reaches only up to the series' [horizon](Series::horizon). The hosts themselves spare
//! the blocks of later entries, so a home needs to know only the entries up to the horizon. It must
//! know all of those, and the blocks of each that stays. Where it does not, it releases nothing.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use chordfs_blockstore::{BlockHash, Released};

use super::{Catalogue, CatalogueEntry, EntryState, Retention, Series, sync::Asking};
use crate::{Error, Files, error::BestEffort, ledger::Listed};

/// A publish that has not completed its claim within this many seconds is taken to be dead.
const CLAIM_SECONDS: u64 = 30 * 60;

impl Catalogue {
    /// Withdraws those of `entries` that are not withdrawn yet, in the home's copy. With `ends_leases`
    /// the next [`free`](Self::free) ends their leases, and otherwise the leases run out. Returns the
    /// entries that have changed.
    pub async fn withdraw(
        &self,
        mut entries: Vec<CatalogueEntry>,
        ends_leases: bool,
    ) -> Result<Vec<CatalogueEntry>, Error> {
        let now = self.ledger.now();
        let published = entries.iter().filter(|entry| entry.was_published());
        let last: BTreeMap<_, _> = published.map(|entry| (entry.series(), entry.serial)).collect();
        entries.retain(|entry| match entry.state {
            EntryState::Live => true,
            EntryState::Lapsing { .. } => ends_leases,
            // A recent claim may be a publish that is running. It is spared, unless it began before a
            // publish that is being withdrawn too.
            EntryState::Claimed => {
                let is_old = entry.publication.leased_at < Some(now.saturating_sub(CLAIM_SECONDS));
                ends_leases && (is_old || last.get(&entry.series()) > Some(&entry.serial))
            }
            EntryState::Abandoned | EntryState::Ending | EntryState::Ended => false,
        });
        let since = now.try_into().unwrap_or(u32::MAX);
        self.mark(
            entries,
            if ends_leases { EntryState::Ending } else { EntryState::Lapsing { since } },
        )
        .await
    }

    /// Withdraws the entries of the series that its settings no longer keep.
    ///
    /// # Errors
    /// [`Error::IncompleteCatalogue`] if some would go, but a missing entry may have other settings.
    pub async fn prune(&self, files: &Files, name: &str) -> Result<(), Error> {
        let mut series = self.series(name).await?;
        if self.confirm_claims(files, &series).await? {
            series = self.series(name).await?;
        }
        let old = series.no_longer_kept(self.ledger.now());
        if old.is_empty() {
            return Ok(());
        }
        if !series.is_complete() {
            return Err(Error::IncompleteCatalogue);
        }
        self.push(files, self.mark(old, EntryState::Ending).await?)
            .await
            .or_log("store withdrawn entries");
        Ok(())
    }

    /// Withdraws the versions that have become too old to be kept since their name's last publish.
    pub async fn prune_aged(&self, files: &Files) -> Result<(), Error> {
        let (view, now) = (self.view().await?, self.ledger.now());
        let ages = |series: &&Series| {
            let rule = series.settings().map(|settings| settings.keep);
            matches!(rule, Some(Retention::For(_) | Retention::Thinned))
                && series
                    .no_longer_kept(now)
                    .iter()
                    .any(|entry| entry.publication.version.is_some())
        };
        for series in view.0.values().filter(ages) {
            self.prune(files, &series.name).await?;
            self.announce(files).await;
        }
        Ok(())
    }

    /// For each series that has leases to end, how long it is until [`free`](Self::free) should run.
    pub async fn releases(&self) -> Result<BTreeMap<String, Duration>, Error> {
        let (view, listed, now) =
            (self.view().await?, self.ledger.all_listed().await?, self.ledger.now());
        let until = |series: &Series| {
            let due =
                release_due(series, listed.get(&series.name).unwrap_or(&BTreeMap::new()), now)?;
            Some((series.name.clone(), Duration::from_secs(due.saturating_sub(now))))
        };
        Ok(view.0.values().filter_map(until).collect())
    }

    /// Runs [`free`](Self::free) for each series in which it is due. It goes on after a failure, and
    /// then returns the first.
    pub async fn free_due(&self, files: &Files) -> Result<Released, Error> {
        let (mut released, mut outcome) = (Released::default(), Ok(()));
        for (series, _) in self.releases().await?.iter().filter(|(_, until)| until.is_zero()) {
            outcome = outcome.and(self.free(files, series).await.map(|more| released += more));
        }
        outcome.map(|()| released)
    }

    /// Ends the leases of the series that are due to be ended.
    ///
    /// # Errors
    /// [`Error::IncompleteCatalogue`] and [`Error::Unlisted`] if it cannot tell what is still needed.
    pub async fn free(&self, files: &Files, name: &str) -> Result<Released, Error> {
        let (known, listed) = (self.series(name).await?, self.ledger.listed(name).await?);
        if release_due(&known, &listed, self.ledger.now()).is_none_or(|due| due > self.ledger.now())
        {
            return Ok(Released::default());
        }
        for (id, serial) in self.ledger.give_up_pending(name).await? {
            let claims = known.in_state(EntryState::Claimed);
            for claim in claims.filter(|claim| (claim.publication.id, claim.serial) == (id, serial))
            {
                self.abandon(files, claim.clone()).await?;
            }
        }
        let series = self.read_for_release(files, name).await?;
        match self.release(files, &series).await {
            // The ledger forgets a series that it finds damaged, so a retry lists that series again.
            Err(Error::Io { .. }) => self.release(files, &series).await,
            released => released,
        }
    }

    /// Reads the series after the ring has all that the home knows of it. A publish that this read
    /// misses therefore sees the horizon, and takes a serial number beyond it.
    async fn read_for_release(&self, files: &Files, name: &str) -> Result<Series, Error> {
        files.client.ring().clear_cache();
        let mut pulled = self.pull(files, self.shard_of(name), Asking::Everyone).await?;
        if pulled.has_put_back {
            pulled = self.pull(files, self.shard_of(name), Asking::Everyone).await?;
        }
        Ok(Series::among(name, pulled.entries))
    }

    async fn release(&self, files: &Files, series: &Series) -> Result<Released, Error> {
        let (now, listed) = (self.ledger.now(), self.ledger.listed(&series.name).await?);
        let (horizon, spared) = (series.horizon(now), series.spared(now));
        let is_listed = |entry: &CatalogueEntry| {
            listed
                .get(&entry.publication.id)
                .is_some_and(|own| own.is_whole && own.serial >= entry.serial)
        };
        let mut ending: Vec<_> = series.in_state(EntryState::Ending).cloned().collect();
        let has_blocks_to_free = ending
            .iter()
            .map(|entry| &entry.publication.id)
            .chain(listed.keys())
            .any(|id| !spared.contains(id));
        let mut released = Released::default();
        if has_blocks_to_free {
            let mut found = BTreeMap::new();
            for entry in
                series.entries.iter().filter(|entry| entry.serial <= horizon && !is_listed(entry))
            {
                let id = entry.publication.id;
                let is_freed = entry.state == EntryState::Ending && !spared.contains(&id);
                // A lease set that has been ended has kept its items, even if the ring has not.
                let was_ended =
                    listed.get(&id).is_some_and(|own| own.release_due.is_some() && !own.is_pending);
                if (entry.is_spared(now) || (is_freed && !was_ended)) && !found.contains_key(&id) {
                    found.insert(id, self.list(files, series, id, true).await?);
                }
                if matches!(entry.state, EntryState::Live | EntryState::Claimed) && !found[&id] {
                    return Err(Error::Unlisted(id));
                }
            }
            // A release on the other side of a partition may have ended some of these leases.
            self.renew_listed(files, series, &found.keys().copied().collect()).await?;
            released = self.ledger.release_up_to(files, &series.name, horizon, spared).await?;
            // Another home may be able to find the blocks that this one could not.
            ending.retain(|entry| {
                found.get(&entry.publication.id) != Some(&false) || has_run_out(entry, now)
            });
        }
        if !series.is_complete() {
            return Err(Error::IncompleteCatalogue);
        }
        if !released.has_missed_hosts && !ending.is_empty() {
            self.push(files, self.mark(ending, EntryState::Ended).await?)
                .await
                .or_log("store ended entries");
        }
        Ok(released)
    }
}

/// Whether the lease that the entry's publish took is over.
fn has_run_out(CatalogueEntry { publication, .. }: &CatalogueEntry, now: u64) -> bool {
    publication.leased_at.unwrap_or(0).saturating_add(publication.lease.duration().as_secs()) < now
}

/// When a release in `series` is next due, in Unix seconds.
fn release_due(series: &Series, listed: &BTreeMap<BlockHash, Listed>, now: u64) -> Option<u64> {
    let spared = series.spared(now);
    let known: BTreeSet<_> = series.entries.iter().map(|entry| entry.publication.id).collect();
    let of_ledger = listed.iter().filter_map(|(id, own)| match own.is_pending {
        true => own.release_due,
        false => {
            (known.contains(id) && !spared.contains(id)).then(|| own.release_due.unwrap_or(now))
        }
    });
    of_ledger.chain(series.in_state(EntryState::Ending).map(|_| now)).min()
}
