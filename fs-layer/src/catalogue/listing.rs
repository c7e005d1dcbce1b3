//! Finding the blocks and records of a publication that the home's ledger does not list, because
//! another home has published it or the ledger was damaged.

use std::collections::{BTreeMap, BTreeSet};

use chordfs_blockstore::BlockHash;

use super::{Catalogue, CatalogueEntry, EntryState, Series, publication::Checksums};
use crate::{Checksum, Error, Files, LeaseSet, Root, SearchKey, Terms, error::BestEffort};

impl Catalogue {
    /// Lists the `unlisted` lease sets that the catalogue wants, and renews them. A failure is only
    /// logged, because one publication must not hold up the others.
    pub async fn list_missing(
        &self,
        files: &Files,
        unlisted: &[(String, BlockHash)],
    ) -> Result<(), Error> {
        let mut by_series = BTreeMap::<_, BTreeSet<_>>::new();
        unlisted
            .iter()
            .for_each(|(series, id)| _ = by_series.entry(series).or_default().insert(*id));
        for series in self.view().await?.0.values() {
            let Some(ids) = by_series.get(&series.name) else { continue };
            for id in ids {
                self.list(files, series, *id, true).await.or_log("list a publication's items");
            }
            self.renew_listed(files, series, ids).await.or_log("renew a publication");
        }
        Ok(())
    }

    /// Renews those of `ids` that are live. Returns the fewest copies that a block of each has.
    pub(crate) async fn renew_listed(
        &self,
        files: &Files,
        series: &Series,
        ids: &BTreeSet<BlockHash>,
    ) -> Result<BTreeMap<BlockHash, u8>, Error> {
        let mut wanted = series.wanted();
        let is_all = wanted.extract_if(.., |id, _| !ids.contains(id)).count() == 0;
        if wanted.is_empty() {
            return Ok(BTreeMap::new());
        }
        self.ledger.renew_some(files, &series.name, &wanted, is_all).await
    }

    /// Adds the items of the content `id` to the ledger, and returns whether it has found all its
    /// blocks. Unless it `may_read_files`, it leaves out the checksum records that only reading finds.
    pub(crate) async fn list(
        &self,
        files: &Files,
        series: &Series,
        id: BlockHash,
        may_read_files: bool,
    ) -> Result<bool, Error> {
        let entries = || series.entries.iter().filter(|entry| entry.publication.id == id);
        let terms =
            entries().map(|entry| Terms { lease: entry.publication.lease, serial: entry.serial });
        let is_live = entries().any(|entry| entry.state == EntryState::Live);
        let (lease_set, listed) = self
            .ledger
            .begin_listing(&series.name, id, terms.fold(Terms::default(), Terms::max), is_live)
            .await?;
        let mut is_whole = listed > 0 || lease_set.add_tree(files, Root::plain(id).into()).await?;
        let is_new =
            |entry: &&CatalogueEntry| entry.serial > listed && entry.state != EntryState::Abandoned;
        let new: Vec<_> = entries().filter(is_new).collect();
        for entry in &new {
            self.list_records(files, &lease_set, entry).await?;
            if let Some(times) = entry.publication.times {
                // The times of a withdrawn entry may have been freed, and nothing needs them.
                is_whole &= lease_set.add_tree(files, Root::plain(times.id).into()).await?
                    || !matches!(entry.state, EntryState::Live | EntryState::Claimed);
            }
        }
        if !is_whole {
            return Ok(false);
        }
        if new.iter().any(|entry| entry.publication.has_parity) {
            lease_set.add_parity_by(files, id, Some(&self.author)).await?;
        }
        if may_read_files
            && new.iter().any(|entry| entry.publication.checksums == Checksums::Unknown)
        {
            match lease_set.add_checksums(files, Root::plain(id).into()).await {
                // The records of a file that is lost must not keep the other items from being listed.
                Err(Error::NotFound(_) | Error::Incomplete(_)) => {}
                added => _ = added?,
            }
        }
        lease_set.note_listed().await.map(|()| true)
    }

    async fn list_records(
        &self,
        files: &Files,
        lease_set: &LeaseSet,
        entry: &CatalogueEntry,
    ) -> Result<(), Error> {
        let (own, mut records) = (&entry.publication, Vec::new());
        if let Some((name, number)) = own.name().zip(own.version) {
            records.extend(files.version_records(name, number, own.has_parity).await?);
        }
        if let Checksums::OfOneFile { sha256, blake3 } = own.checksums {
            for checksum in [Checksum::Sha256(sha256), Checksum::Blake3(blake3)] {
                records.extend(files.hint_records(&checksum).await?);
            }
        }
        if entry.state == EntryState::Live {
            // Indexing again also restores the keywords that the ring has lost.
            let lessee = self
                .ledger
                .lessee_for(&entry.series(), Terms { lease: own.lease, serial: entry.serial })
                .await?;
            let files = Files::new(files.client.on_behalf_of(lessee).with_min_copies(1));
            let indexed = own.index(&files, &self.author, &self.ring).await;
            indexed
                .map(|(listed, _)| records.extend(listed))
                .or_log("list a publication's keywords");
        } else if !own.keywords.is_empty() {
            records.extend(files.keyword_records(&SearchKey::of(&self.ring), own.id, None).await?);
        }
        let publisher = own.name().map(|name| name.publisher);
        records.retain(|record| {
            record.author() == self.author.peer_id() || Some(record.author()) == publisher
        });
        lease_set.add_records(&records).await
    }
}
