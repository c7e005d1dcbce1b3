//! Keeps the home's ledger in step with what the home publishes and mirrors, and renews the leases
//! that the ledger lists.

use std::collections::BTreeSet;

use chordfs_blockstore::{BlockHash, Lease, Record, offload};
use chordfs_chord::Membership;
use chordfs_fs_layer::{
    Agenda, Error as FileError, Files, KeptContent, LeaseSet, Ledger, Link, Name, Pointer,
    Publication, Root, SearchKey, Wanted, Words,
};

use crate::{
    error::{Error, Result},
    home::{Home, Mirror},
    text::report,
};

const RECORDS_AT_ONCE: usize = 1 << 14;

/// The ledger, and a snapshot of the home's publications and mirrors taken when it was loaded.
pub struct Leases {
    home: Home,
    ring: Membership,
    pub ledger: Ledger,
    pub wanted: Wanted,
    publications: Vec<Publication>,
    mirrors: Vec<Mirror>,
}

impl Leases {
    pub async fn load(home: &Home, ring: &Membership) -> Result<Self> {
        let read =
            |home: &Home| Result::<_>::Ok((home.ledger()?, home.publications()?, home.mirrors()?));
        let (ledger, publications, mirrors) = home.run(read).await?;
        let mut wanted = Wanted::new();
        let held = mirrors
            .iter()
            .filter_map(|mirror| Some((mirror.series(), mirror.held?.id, Lease::YEAR)));
        for (series, id, lease) in
            publications.iter().map(|own| (own.series(), own.id, own.lease)).chain(held)
        {
            let longest = wanted.entry(series).or_default().entry(id).or_default();
            *longest = lease.max(*longest);
        }
        Ok(Self { home: home.clone(), ring: ring.clone(), ledger, wanted, publications, mirrors })
    }

    /// The series and id of each wanted lease set that has parity.
    pub fn with_parity(&self) -> BTreeSet<(String, BlockHash)> {
        let own =
            self.publications.iter().filter(|own| own.has_parity).map(|own| (own.series(), own.id));
        let held = |mirror: &Mirror| {
            Some((mirror.series(), mirror.held.filter(|held| held.has_parity)?.id))
        };
        own.chain(self.mirrors.iter().filter_map(held)).collect()
    }

    pub async fn review(&self) -> Result<Agenda> {
        Ok(self.ledger.review(&self.wanted).await?)
    }

    /// Renews every wanted lease set, whether or not its renewal is due.
    pub async fn renew_all(&self, files: &Files) -> Result<()> {
        self.list_missing(files, &self.review().await?).await;
        for series in self.wanted.keys() {
            self.renew(files, series).await;
        }
        Ok(())
    }

    async fn renew(&self, files: &Files, series: &str) {
        if let Err(error) = self.ledger.renew(files, series, &self.wanted[series]).await {
            tracing::debug!(series, error = report(&error), "a renewal failed");
        }
    }

    async fn list(&self, files: &Files, series: &str, id: BlockHash) -> Result<()> {
        let lease_set = self.ledger.begin(series, id).await?;
        let files = &Files::new(files.client().on_behalf_of(lease_set.lessee()).with_min_copies(1));
        let own: Vec<_> =
            self.publications.iter().filter(|own| own.id == id && own.series() == series).collect();
        let mirror = self.mirrors.iter().find(|mirror| mirror.series() == series);
        let mirror = mirror.and_then(|mirror| Some((mirror, mirror.held?)));
        let what =
            mirror.map_or(Root::plain(id).into(), |(mirror, held)| mirror.selection(held.root()));
        let is_whole = lease_set.add_tree(files, what.clone()).await?;
        let mut has_checksums = false;
        for own in &own {
            has_checksums |= self.add_old_records(&lease_set, own).await?;
        }
        // File the lease set as incomplete first, so that its blocks are renewed even if a later
        // step fails.
        let lease = self.wanted[series][&id];
        lease_set.file(lease, false).await?;
        let mut records = Vec::new();
        for own in &own {
            records.extend(version_records(files, own.name().zip(own.version)).await?);
            match self.index(files, own).await {
                Ok(listed) => records.extend(listed),
                Err(error) => tracing::debug!(error = report(&error), "cannot list its keywords"),
            }
        }
        if let Some((mirror, held)) = mirror {
            records.extend(version_records(files, mirror.name().zip(held.version)).await?);
            records.extend(keyword_records(files, &self.ring, &mirror.link, id).await?);
        }
        lease_set.add_records(&records).await?;
        if is_whole && self.with_parity().contains(&(series.into(), id)) {
            lease_set.add_parity(files, id).await?;
        }
        if is_whole && !has_checksums {
            unless_lost(lease_set.add_checksums(files, what).await)?;
        }
        // Delete the record files of release 0.1 before filing the lease set as whole. The ledger
        // has their records at this point, and a whole lease set is never listed again, so the
        // files would otherwise stay for ever.
        let keys: Vec<_> = own.iter().map(|own| own.key()).filter(|_| is_whole).collect();
        self.home
            .run(move |home| keys.iter().try_for_each(|key| home.remove_old_records(key)))
            .await?;
        Ok(lease_set.file(lease, is_whole).await?)
    }

    /// Adds the records that release 0.1 saved for `own` to `lease_set`. Returns whether there were
    /// any.
    async fn add_old_records(&self, lease_set: &LeaseSet, own: &Publication) -> Result<bool> {
        let key = own.key();
        let (mut records, mut has_any) =
            (self.home.run(move |home| home.old_records(&key)).await, false);
        loop {
            let read =
                move || (records.by_ref().take(RECORDS_AT_ONCE).collect::<Vec<_>>(), records);
            let batch;
            (batch, records) = offload(read).await;
            if batch.is_empty() {
                return Ok(has_any);
            }
            lease_set.add_records(&batch).await?;
            has_any = true;
        }
    }

    /// Lists `own` under its keywords again, and returns the records.
    async fn index(&self, files: &Files, own: &Publication) -> Result<Vec<Record>> {
        let author = self.home.run(Home::publisher).await?;
        Ok(own.index(files, &author, &self.ring).await?.0)
    }
}

impl KeptContent for Leases {
    type Error = Error;

    fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    fn wanted(&self) -> &Wanted {
        &self.wanted
    }

    async fn reload(&self) -> Result<Self> {
        Self::load(&self.home, &self.ring).await
    }

    /// Lists the items of each lease set that the ledger lacks, and renews them. A lease set is
    /// missing if an earlier release published it or if the ledger was damaged. A failure is only
    /// logged, because one publication must not hold up the others.
    async fn list_missing(&self, files: &Files, agenda: &Agenda) {
        let mut affected = BTreeSet::new();
        for (series, id) in &agenda.unlisted {
            if let Err(error) = self.list(files, series, *id).await {
                tracing::debug!(%id, error = report(&error), "cannot list its items");
            }
            affected.insert(series);
        }
        for series in affected {
            self.renew(files, series).await;
        }
    }
}

/// Treats content that the ring has lost as empty. Lost items cannot be renewed, and must not keep
/// the remaining items from being listed.
pub fn unless_lost<T: Default>(found: Result<T, FileError>) -> Result<T> {
    match found {
        Err(FileError::NotFound(_) | FileError::Incomplete(_)) => Ok(T::default()),
        found => found.map_err(Error::from),
    }
}

/// The records of the given version of a name and of its newest version, with the spare records of
/// both.
pub async fn version_records(files: &Files, version: Option<(&Name, u64)>) -> Result<Vec<Record>> {
    let Some((name, number)) = version else { return Ok(Vec::new()) };
    let mut records = Vec::new();
    for found in [files.version(name, number).await, files.newest_version(name, None).await] {
        records.extend(unless_lost(found.map(|version| Some(version.record().clone())))?);
    }
    for number in [Some(number), None] {
        records
            .extend(files.spares(name, number).await?.iter().map(|spare| spare.record().clone()));
    }
    Ok(records)
}

/// The keyword records of the content `id`, which someone else may have published as `link`.
pub async fn keyword_records(
    files: &Files,
    ring: &Membership,
    link: &Link,
    id: BlockHash,
) -> Result<Vec<Record>> {
    let mut likely = vec![String::from_utf8_lossy(&link.file_name).into_owned()];
    if let Pointer::Name(name) = &link.pointer {
        likely.push(name.label.as_str().into());
    }
    Ok(files.keyword_records(&SearchKey::of(ring), id, Words::new(&likely).ok()).await?)
}
