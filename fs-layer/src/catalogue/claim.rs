//! Reserving a serial number and a version number for a publish.
//!
//! A home writes its claim, and then reads the series. If two homes claim at once and reach a common
//! holder, at least one of them therefore sees the other's claim, and gives way.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{
    Catalogue, CatalogueEntry, EntryState, NameSettings, Series,
    publication::{Publication, series_of},
    sync::{ENTRIES_PER_PAGE, FULL, MAX_PAGES},
};
use crate::{Error, Files, Name, Version, error::BestEffort, index::versions::NUMBERS_TAKEN};

const MAX_TRIES: u32 = 16;
/// After giving way, a home waits for a random time of up to this, which doubles with each try. The limit
/// is at least twice as long as the try took, because a shorter wait would not let one home finish first.
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(10);

/// The numbers that are known to be taken, although the catalogue may not show them.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Floor {
    pub version: u64,
    pub serial: u32,
}

impl Catalogue {
    /// Reads from the ring what the next version of `name` inherits.
    pub async fn settings_of(
        &self,
        files: &Files,
        name: &Name,
    ) -> Result<Option<NameSettings>, Error> {
        Ok(self.pull_series(files, &series_of(Some(name), &[])).await?.settings())
    }

    /// Enters `publication` as claimed, with the next numbers above `floor` that the home's copy
    /// leaves free. It gets a version number if its link has a name.
    pub(crate) async fn claim(
        &self,
        files: &Files,
        mut publication: Publication,
        floor: Floor,
    ) -> Result<CatalogueEntry, Error> {
        let (name, mut backoff) = (publication.series(), FIRST_BACKOFF);
        for _ in 0..MAX_TRIES {
            let (shard, series) = (self.shard_of(&name), name.clone());
            let add = move |entries: &mut Vec<CatalogueEntry>| {
                let known = Series::among(&series, entries.clone());
                // A second try keeps its version number if that is still free, so as to leave no gap.
                let is_free = |number: &u64| known.versions().all(|taken| taken != *number);
                let next = || known.versions().fold(floor.version, u64::max).saturating_add(1);
                publication.version = publication
                    .name()
                    .map(|_| publication.version.filter(is_free).unwrap_or_else(next));
                let serial = known.last_serial().max(floor.serial).saturating_add(1);
                add_entry(entries, serial, EntryState::Claimed, publication).cloned()
            };
            let claim = self.run(move |copy| copy.edit(shard, add)).await??;
            let started = Instant::now();
            let check = async {
                self.push(files, vec![claim.clone()]).await?;
                self.pull_series(files, &name).await
            };
            let checked =
                check.await.map(|series| series.entries.iter().any(|other| claim.yields_to(other)));
            if matches!(checked, Ok(false)) {
                return Ok(claim);
            }
            publication = claim.publication.clone();
            self.abandon(files, claim).await?;
            checked?;
            backoff = backoff.max(started.elapsed() * 2).min(LONGEST_BACKOFF);
            sleep(backoff.mul_f64(fastrand::f64())).await;
            backoff *= 2;
            self.pull_series(files, &name).await?;
        }
        Err(NUMBERS_TAKEN)
    }

    /// Gives up a claim, so that its version number is free again.
    pub(crate) async fn abandon(&self, files: &Files, claim: CatalogueEntry) -> Result<(), Error> {
        let abandoned = self.mark(vec![claim], EntryState::Abandoned).await?;
        self.push(files, abandoned).await.or_log("give up a claim");
        Ok(())
    }

    /// Makes live each claim whose version has been signed, as when a publish was killed just after
    /// signing. Returns whether there was such a claim.
    pub(crate) async fn confirm_claims(
        &self,
        files: &Files,
        series: &Series,
    ) -> Result<bool, Error> {
        let mut signed = Vec::new();
        for claim in series.in_state(EntryState::Claimed) {
            let own = &claim.publication;
            let Some((name, number)) = own.name().zip(own.version) else { continue };
            let is_claimed = |version: Version| {
                version.root(None).id == own.id && version.serial() == Some(claim.serial)
            };
            let is_signed = match files.version(name, number).await {
                Err(Error::NotFound(_)) => false,
                found => is_claimed(found?),
            };
            if is_signed
                && files.last_version(name, None).await?.is_some_and(|head| head.number() >= number)
            {
                signed.push(claim.clone());
            }
        }
        let has_any = !signed.is_empty();
        if has_any {
            self.push(files, self.mark(signed, EntryState::Live).await?).await?;
        }
        Ok(has_any)
    }

    /// Confirms the signed claims of all series.
    pub async fn confirm_all_claims(&self, files: &Files) -> Result<(), Error> {
        for series in self.view().await?.0.values() {
            self.confirm_claims(files, series).await?;
        }
        Ok(())
    }
}

impl CatalogueEntry {
    /// Whether this claim must give way to `other`. It must if `other` has its version number. It
    /// must also if `other` could be the horizon of a release that has not seen this claim.
    fn yields_to(&self, other: &Self) -> bool {
        let version = self.publication.version;
        let has_version = version.is_some()
            && other.publication.version == version
            && other.state != EntryState::Abandoned;
        let may_be_horizon = other.serial >= self.serial && other.state != EntryState::Claimed;
        other.id() != self.id() && (has_version || may_be_horizon)
    }
}

/// Adds an entry to the last page of the shard that has these `entries`.
pub(super) fn add_entry(
    entries: &mut Vec<CatalogueEntry>,
    serial: u32,
    state: EntryState,
    publication: Publication,
) -> Result<&mut CatalogueEntry, Error> {
    let last = entries.iter().map(|entry| entry.page).max().unwrap_or(0);
    let is_full = entries.iter().filter(|entry| entry.page == last).count() >= ENTRIES_PER_PAGE;
    let page =
        Some(last.saturating_add(is_full.into())).filter(|page| *page < MAX_PAGES).ok_or(FULL)?;
    Ok(entries.push_mut(CatalogueEntry {
        nonce: fastrand::u64(..),
        serial,
        page,
        is_inherited: false,
        state,
        publication,
    }))
}
