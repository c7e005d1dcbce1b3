//! Reading the catalogue from the ring, and writing to it.
//!
//! A shard is a chain of *pages*, because a topic holds a limited number of records. A *link* record
//! in a page says that the next page is in use. The *stamp* is one small record that changes after
//! every change of the catalogue, so that nodes need to poll nothing else.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use chordfs_blockstore::{BlockHash, Item, ItemId, Record, Topic, encode, offload};
use futures::future::try_join_all;

use super::{Catalogue, CatalogueEntry, SHARDS, Series, copy::Stamp};
use crate::{Error, Files, error::BestEffort};

/// New entries go to the next page once a page has this many. The rest of the page is for homes that
/// write at the same time, and for the link.
pub(super) const ENTRIES_PER_PAGE: usize = Topic::MAX_RECORDS - 100;
/// Bounds the memory that a shard takes.
pub(super) const MAX_PAGES: u8 = 64;
pub(super) const FULL: Error =
    Error::Contested("another publication: the publisher's catalogue is full");
/// The slot of a link, and of the stamp.
const FIXED_SLOT: [u8; 32] = [0; 32];

/// Which hosts are asked for a page.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Asking {
    Holders,
    /// Every host that a release would reach.
    Everyone,
}

/// What came of reading one shard.
pub(super) struct Pulled {
    /// The shard, merged with the home's copy.
    pub entries: Vec<CatalogueEntry>,
    /// Whether the ring lacked something that the home has, and has now been given it.
    pub has_put_back: bool,
    /// Whether the ring had an entry that the home should have known before it made its own.
    has_found_fork: bool,
}

impl Catalogue {
    /// Brings the home's copy and the ring up to date with each other. Returns whether it has read
    /// the entries, which it skips while the stamp is unchanged unless it `is_forced`.
    pub async fn sync(&self, files: &Files, is_forced: bool) -> Result<bool, Error> {
        // The stamp is read first, so that it never stands for entries that this sync has missed.
        let (stamp, known) = (self.stamp(files).await?, self.run(|copy| copy.stamp()).await?);
        if !is_forced && known == Some(stamp) {
            return Ok(false);
        }
        let pulled =
            try_join_all((0..SHARDS).map(|shard| self.pull(files, shard, Asking::Holders))).await?;
        // After a partition, the stamp of the other side may have displaced the stamp of this side.
        // The homes there would then see no change.
        let was_displaced = known.is_some_and(|known| known != stamp && known.0 >= stamp.0);
        if was_displaced || pulled.iter().any(|shard| shard.has_put_back || shard.has_found_fork) {
            self.announce(files).await;
        }
        if known != Some(stamp) {
            self.run(move |copy| copy.set_stamp(stamp)).await?;
        }
        Ok(true)
    }

    /// Tells the other homes' nodes that the catalogue has changed. If that fails, they find the
    /// change when they next read the whole catalogue.
    pub async fn announce(&self, files: &Files) {
        let announce = async {
            let sequence = self.stamp(files).await?.0.saturating_add(1);
            let value = encode(&fastrand::u64(..)).into();
            self.put(
                files,
                vec![Record::new(&self.lease_key, self.topic(None), FIXED_SLOT, sequence, value)],
            )
            .await
        };
        announce.await.or_log("announce a change of the catalogue");
    }

    /// Stores `entries` in the ring.
    pub async fn push(&self, files: &Files, entries: Vec<CatalogueEntry>) -> Result<(), Error> {
        let catalogue = self.clone();
        self.put(files, offload(move || catalogue.records_of(&entries)).await).await
    }

    /// Extends the leases of the catalogue's records, and of the heads of its names, to ten years.
    pub async fn renew(&self, files: &Files) -> Result<(), Error> {
        let (entries, catalogue) = (self.run(|copy| copy.own()).await?, self.clone());
        let ids = offload(move || {
            let names = entries.iter().filter_map(|entry| entry.publication.name());
            let names: BTreeMap<_, _> = names.map(|name| (name.to_string(), name)).collect();
            let heads = names.into_values().map(|name| name.head_id(&catalogue.author));
            Vec::from_iter(catalogue.records_of(&entries).iter().map(ItemId::from).chain(heads))
        });
        let (files, lease) = self.lasting(files);
        Ok(files.client.renew_items(&ids.await, lease).await.map(drop)?)
    }

    /// Reads the series `name` from the ring.
    pub(crate) async fn pull_series(&self, files: &Files, name: &str) -> Result<Series, Error> {
        Ok(Series::among(
            name,
            self.pull(files, self.shard_of(name), Asking::Holders).await?.entries,
        ))
    }

    /// Merges a shard into the home's copy, and puts back what the ring lacks of it.
    pub(super) async fn pull(
        &self,
        files: &Files,
        shard: u8,
        asking: Asking,
    ) -> Result<Pulled, Error> {
        let before = self.run(move |copy| copy.read(shard)).await?;
        let last_known_page = before.iter().map(|entry| entry.page).max().unwrap_or(0);
        let (mut found, mut unlinked) = (Vec::new(), BTreeSet::new());
        for page in 0..MAX_PAGES {
            let topic = self.topic(Some((shard, page)));
            let records = match asking {
                Asking::Holders => files.client.records(topic).await?.records,
                Asking::Everyone => files.client.records_everywhere(topic).await?.records,
            };
            let open = |record: &Record| CatalogueEntry::open(&self.secret, record.value());
            found.extend(records.iter().filter_map(open).filter(|entry| entry.page == page));
            if records.iter().all(|record| !record.value().is_empty()) {
                if page >= last_known_page {
                    break;
                }
                unlinked.insert(page);
            }
        }
        let in_ring: BTreeMap<_, _> = found.iter().map(|entry| (entry.id(), entry.state)).collect();
        let known: BTreeMap<_, _> = before.iter().map(|entry| (entry.id(), entry.state)).collect();
        found.retain(|entry| known.get(&entry.id()) < Some(&entry.state));
        let last_serials: BTreeMap<_, _> =
            match found.iter().any(|entry| !known.contains_key(&entry.id())) {
                true => before.iter().map(|entry| (entry.series(), entry.serial)).collect(),
                false => BTreeMap::new(),
            };
        let has_found_fork = found.iter().any(|entry| {
            !known.contains_key(&entry.id())
                && last_serials.get(&entry.series()) >= Some(&entry.serial)
        });
        let entries = self.run(move |copy| copy.merge(shard, found)).await?;

        let is_lacking = |entry: &CatalogueEntry| {
            in_ring.get(&entry.id()) < Some(&entry.state)
                || unlinked.first().is_some_and(|page| *page < entry.page)
        };
        let lacking: Vec<_> = before.into_iter().filter(is_lacking).collect();
        // Reading must work in a ring that is full, because that is how room is made.
        let has_put_back = !lacking.is_empty()
            && self
                .push(files, lacking)
                .await
                .inspect_err(|error| tracing::debug!(%error, "cannot put entries back"))
                .is_ok();
        Ok(Pulled { entries, has_put_back, has_found_fork })
    }

    /// The records of `entries`, and the links that lead to their pages.
    fn records_of(&self, entries: &[CatalogueEntry]) -> Vec<Record> {
        let (mut records, mut links) = (Vec::new(), BTreeSet::new());
        for entry in entries {
            let shard = self.shard_of(&entry.series());
            links.extend((0..entry.page).map(|page| (shard, page)));
            let (topic, value) =
                (self.topic(Some((shard, entry.page))), entry.seal(&self.secret).into());
            records.push(Record::new(
                &self.lease_key,
                topic,
                entry.slot(&self.secret),
                entry.state.sequence(),
                value,
            ));
        }
        let link = |page| {
            Record::new(&self.lease_key, self.topic(Some(page)), FIXED_SLOT, 0, Bytes::new())
        };
        links.into_iter().map(link).chain(records).collect()
    }

    async fn put(&self, files: &Files, records: Vec<Record>) -> Result<(), Error> {
        let (files, lease) = self.lasting(files);
        let items = records.into_iter().map(Item::from).collect();
        let stored = files.client.with_min_copies(1).put(items, lease).await?;
        if stored.crowded_out.is_empty() { Ok(()) } else { Err(FULL) }
    }

    /// The stamp that the ring has. A catalogue that has never changed has the sequence number 0.
    async fn stamp(&self, files: &Files) -> Result<Stamp, Error> {
        let found = files.client.records(self.topic(None)).await?.records.pop();
        let (sequence, value) =
            found.map(|stamp| (stamp.sequence(), stamp.value().clone())).unwrap_or_default();
        Ok((sequence, BlockHash::of(&value)))
    }

    /// The topic of one page of one shard, or of the stamp.
    fn topic(&self, page: Option<(u8, u8)>) -> Topic {
        Topic::owned(
            self.lease_key.peer_id(),
            self.secret.digest("chordfs catalogue topic v1", &encode(&page)),
        )
    }
}
