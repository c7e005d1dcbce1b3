//! Keeps the home's ledger in step with what the home publishes and mirrors, and renews the leases
//! that the ledger lists.

use std::collections::BTreeSet;

use chordfs_blockstore::{BlockHash, Lease, Record, Released};
use chordfs_chord::Membership;
use chordfs_fs_layer::{
    Agenda, Catalogue, Error as FileError, Files, KeptContent, Ledger, Link, Name, Pointer,
    Publication, SearchKey, Terms, Wanted, Words, publication::former_name,
};

use super::adoption;
use crate::{
    error::{Error, Result},
    home::{Held, Home, Mirror},
    text::report,
};

/// The ledger, and a snapshot of the home's publications and mirrors taken when it was loaded.
pub struct Leases {
    home: Home,
    ring: Membership,
    pub ledger: Ledger,
    /// `None` if the home has never been a publisher.
    pub catalogue: Option<Catalogue>,
    pub wanted: Wanted,
    /// Whether some publications have yet to move into the catalogue.
    pub has_old_publications: bool,
    publications: Vec<Publication>,
    mirrors: Vec<Mirror>,
}

impl Leases {
    pub async fn load(home: &Home, ring: &Membership) -> Result<Self> {
        let own_ring = ring.clone();
        let read = |home: &Home| {
            Result::<_>::Ok((
                home.ledger()?,
                home.catalogue_if_any(own_ring)?,
                home.old_publications()?,
                home.mirrors()?,
            ))
        };
        let (mut ledger, catalogue, old, mirrors) = home.run(read).await?;
        let (mut wanted, mut publications, mut has_old_publications) =
            (Wanted::new(), Vec::new(), !old.is_empty());
        if let Some(catalogue) = &catalogue {
            let view = catalogue.view().await?;
            (ledger, wanted, publications) =
                (catalogue.ledger().clone(), view.wanted(), view.publications());
            has_old_publications |= catalogue.has_other_keys().await?;
        }
        let old = old.iter().map(|own| (former_name(&own.series()).to_owned(), own.id, own.lease));
        let held = mirrors
            .iter()
            .filter_map(|mirror| Some((mirror.series(), mirror.held?.id, Lease::YEAR)));
        for (series, id, lease) in old.chain(held) {
            let terms = wanted.entry(series).or_default().entry(id).or_default();
            *terms = terms.max(Terms::from(lease));
        }
        let (home, ring) = (home.clone(), ring.clone());
        Ok(Self {
            home,
            ring,
            ledger,
            catalogue,
            wanted,
            has_old_publications,
            publications,
            mirrors,
        })
    }

    /// Like [`load`](Self::load), but first brings the catalogue up to date. The home's copy serves
    /// if that fails, so that the renewals go on.
    pub async fn load_current(home: &Home, ring: &Membership, files: &Files) -> Result<Self> {
        let own_ring = ring.clone();
        if let Some(catalogue) = home.run(|home| home.catalogue_if_any(own_ring)).await?
            && let Err(error) = catalogue.sync(files, false).await
        {
            tracing::debug!(error = report(&error), "cannot read the catalogue");
        }
        Self::load(home, ring).await
    }

    /// Moves the home's old publications into the catalogue, and returns a new snapshot.
    pub async fn adopt_old(self, files: &Files) -> Result<Self> {
        let Some(catalogue) = self.catalogue.as_ref().filter(|_| self.has_old_publications) else {
            return Ok(self);
        };
        if let Err(error) = adoption::complete(&self.home, catalogue, files).await {
            tracing::debug!(
                error = report(&error),
                "cannot move all publications into the catalogue"
            );
        }
        self.reload().await
    }

    /// Whether the ring has at least as many hosts as the home remembers, besides its own node.
    pub async fn reaches_known_hosts(&self, files: &Files) -> bool {
        let (known, live) = tokio::join!(self.home.run(Home::peers), files.client().ring().hosts());
        known.is_ok_and(|known| live.is_ok_and(|live| live.len() > known.hosts.len()))
    }

    /// Ends all leases that are due to be ended, those of the publisher key and the home's own.
    pub async fn release_all(&self, files: &Files) -> Result<Released> {
        let shared = match &self.catalogue {
            Some(catalogue) => catalogue.free_due(files).await,
            None => Ok(Released::default()),
        };
        let mut released = self.release(files).await?;
        released += shared?;
        Ok(released)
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

    async fn list(&self, files: &Files, mirror: &Mirror, held: Held) -> Result<()> {
        let lease_set = self.ledger.begin(&mirror.series(), held.id).await?;
        let what = mirror.selection(held.root());
        let is_whole = lease_set.add_tree(files, what.clone()).await?;
        // File the lease set as incomplete first, so that its blocks are renewed even if a later
        // step fails.
        lease_set.file(Lease::YEAR, false).await?;
        let mut records = version_records(files, mirror.name().zip(held.version)).await?;
        records.extend(keyword_records(files, &self.ring, &mirror.link, held.id).await?);
        lease_set.add_records(&records).await?;
        if is_whole {
            if held.has_parity {
                lease_set.add_parity(files, held.id).await?;
            }
            unless_lost(lease_set.add_checksums(files, what).await)?;
        }
        Ok(lease_set.file(Lease::YEAR, is_whole).await?)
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
    /// missing if another home published it or if the ledger was damaged. A failure is only logged,
    /// because one publication must not hold up the others.
    async fn list_missing(&self, files: &Files, agenda: &Agenda) {
        for (mirror, held) in self.mirrors.iter().filter_map(|one| Some((one, one.held?))) {
            if agenda.unlisted.contains(&(mirror.series(), held.id)) {
                if let Err(error) = self.list(files, mirror, held).await {
                    tracing::debug!(id = %held.id, error = report(&error), "cannot list its items");
                }
                self.renew(files, &mirror.series()).await;
            }
        }
        if let Some(catalogue) = self.catalogue.as_ref().filter(|_| !agenda.unlisted.is_empty())
            && let Err(error) = catalogue.list_missing(files, &agenda.unlisted).await
        {
            tracing::debug!(error = report(&error), "cannot list the publications' items");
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
    Ok(files.version_records(name, number, true).await?)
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
