//! Moving into the catalogue what a home has published without it: with release 0.1 or 0.2, or with
//! another publisher key.

use std::collections::{BTreeMap, BTreeSet};

use chordfs_blockstore::Record;

use super::{
    Catalogue, CatalogueEntry, EntryState, Series, View, claim::add_entry, publication::Publication,
};
use crate::{Error, Files, Terms, error::BestEffort};

/// What may become of the leases that a home took for a publication before it was adopted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handover {
    /// They are still needed, because some of its blocks could not be leased anew.
    Waiting,
    /// They should run out by themselves.
    Lapsing,
    /// They may be ended.
    Done,
}

impl Catalogue {
    /// Whether the home's copy has entries of a publisher key that the home had before.
    pub async fn has_other_keys(&self) -> Result<bool, Error> {
        Ok(!self.run(|copy| copy.of_other_keys()).await?.is_empty())
    }

    /// Enters in the home's copy those of `publications` that have no entry yet, and what the home has
    /// published under other keys. It should follow a [`sync`](Self::sync), because another copy of
    /// the home may have entered them.
    pub async fn adopt(&self, publications: Vec<Publication>) -> Result<(), Error> {
        self.enter(publications, false).await?;
        let mut entries = self.run(|copy| copy.of_other_keys()).await?;
        entries.retain(|entry| entry.state == EntryState::Live);
        // The ledger's serial numbers for these series are those of the other catalogue.
        for series in BTreeSet::from_iter(entries.iter().map(CatalogueEntry::series)) {
            self.ledger.forget(&series).await?;
        }
        self.enter(entries.into_iter().map(|entry| entry.publication).collect(), true).await?;
        self.run(|copy| copy.remove_other_keys()).await
    }

    /// Adds `records` to the ledger's items for the adopted `publication`.
    pub async fn adopt_records(
        &self,
        publication: &Publication,
        records: &[Record],
    ) -> Result<(), Error> {
        let series = self.series(&publication.series()).await?;
        let Some(entry) = series.entry_of(publication) else { return Ok(()) };
        let terms = Terms { lease: publication.lease, serial: entry.serial };
        self.ledger
            .begin_listing(&series.name, publication.id, terms, true)
            .await?
            .0
            .add_records(records)
            .await
    }

    /// Leases the adopted `publications` of one series under the publisher key. With
    /// `has_records`, [`adopt_records`](Self::adopt_records) has been given all their records.
    pub async fn take_over(
        &self,
        files: &Files,
        publications: &[Publication],
        has_records: bool,
    ) -> Result<Vec<Handover>, Error> {
        let Some(first) = publications.first() else { return Ok(Vec::new()) };
        let series = self.series(&first.series()).await?;
        let mut wanted = series.wanted();
        wanted.retain(|id, _| publications.iter().any(|own| own.id == *id));
        self.ledger
            .inherit(&series.name, wanted.clone())
            .await
            .or_log("copy a series of the ledger");
        let listed = self.ledger.listed(&series.name).await?;
        for (id, terms) in &wanted {
            if listed.get(id).is_none_or(|own| !own.is_whole || own.serial < terms.serial) {
                self.list(files, &series, *id, !has_records).await?;
            }
        }
        let copies = self.renew_listed(files, &series, &wanted.into_keys().collect()).await?;
        let handover = |own: &Publication| match series.entry_of(own).map(|entry| entry.state) {
            Some(EntryState::Live) if copies.get(&own.id) > Some(&0) => Handover::Done,
            Some(EntryState::Ending | EntryState::Ended) => Handover::Done,
            Some(EntryState::Lapsing { .. }) => Handover::Lapsing,
            _ => Handover::Waiting,
        };
        Ok(publications.iter().map(handover).collect())
    }

    async fn enter(
        &self,
        mut publications: Vec<Publication>,
        is_of_other_key: bool,
    ) -> Result<(), Error> {
        publications.sort_by_key(|own| (own.version, own.leased_at));
        let mut by_shard = BTreeMap::<_, BTreeMap<_, Vec<_>>>::new();
        for own in publications {
            let series = own.series();
            by_shard
                .entry(self.shard_of(&series))
                .or_default()
                .entry(series)
                .or_default()
                .push(own);
        }
        let publisher = self.author.peer_id();
        for (shard, by_series) in by_shard {
            let add = move |entries: &mut Vec<CatalogueEntry>| {
                let view = View::of(entries.clone());
                for (name, publications) in by_series {
                    let mut serial = view.0.get(&name).map_or(0, Series::last_serial);
                    for own in publications.into_iter().filter(|own| !view.knows(own)) {
                        let is_inherited = is_of_other_key
                            || own.name().is_some_and(|name| name.publisher != publisher);
                        serial = serial.saturating_add(1);
                        add_entry(entries, serial, EntryState::Live, own)?.is_inherited =
                            is_inherited;
                    }
                }
                Ok::<_, Error>(())
            };
            self.run(move |copy| copy.edit(shard, add)).await??;
        }
        Ok(())
    }
}
