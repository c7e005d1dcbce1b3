//! The catalogue: the list of all that a publisher key has published, with each name's settings.
//!
//! The catalogue is in the ring, and each home with the key has a copy. Each publish adds an
//! [entry](CatalogueEntry) in a slot of its own, and an entry's state only ever moves forward. Copies
//! therefore merge in any order, and a home puts back whatever the ring has lost. An entry that
//! cannot be found proves nothing: only an entry's own state says that it is withdrawn.
//!
//! The entries of a series have consecutive *serial numbers*. A gap shows that a view is incomplete,
//! and the ledger takes the generations of the series' leases from these numbers.

mod adoption;
mod claim;
mod copy;
mod directory;
mod entry;
mod freeing;
mod listing;
pub mod publication;
mod retention;
mod series;
mod sync;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use chordfs_blockstore::{Identity, Lease, Lessee, Membership, offload};

use self::copy::LocalCopy;
pub use self::{
    adoption::Handover,
    directory::Sponsor,
    entry::{CatalogueEntry, EntryState},
    retention::Retention,
    series::{NameSettings, View},
};
pub(crate) use self::{claim::Floor, series::Series};
use crate::{Error, Files, Ledger, Secret};

/// The lease of the catalogue and of each name's head. It is long so that a name's numbers never
/// start again, which would lock out every reader who has seen a higher number.
pub(crate) const TEN_YEARS: Duration = Duration::from_secs(3653 * 86_400);
/// The entries are spread over this many shards by their series, so that a publish reads only a
/// part of the catalogue.
const SHARDS: u8 = 8;

/// One home's handle on the catalogue of its publisher key. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Catalogue {
    copy: Arc<LocalCopy>,
    pub(crate) author: Identity,
    secret: Secret,
    lease_key: Identity,
    pub(crate) ring: Membership,
    ledger: Ledger,
}

impl Catalogue {
    /// Opens the catalogue of `author`, whose copy is in `folder`. It creates nothing on disk yet.
    pub fn new(folder: PathBuf, author: Identity, ring: Membership, ledger: Ledger) -> Self {
        let secret = Secret::of(&author);
        Self {
            copy: Arc::new(LocalCopy::new(folder, author.peer_id())),
            ledger: ledger.with_publisher(&author),
            lease_key: secret.lease_key(),
            author,
            secret,
            ring,
        }
    }

    /// All entries in the copy in `folder`, whichever key they belong to. Blocks on disk I/O.
    pub fn view_in(folder: &Path) -> Result<View, Error> {
        Ok(View::of(LocalCopy::all_in(folder)?))
    }

    /// The entries in the home's copy.
    pub async fn view(&self) -> Result<View, Error> {
        Ok(View::of(self.run(LocalCopy::own).await?))
    }

    /// The home's ledger.
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// The ring that holds the catalogue.
    pub fn ring(&self) -> &Membership {
        &self.ring
    }

    /// The key that has published what the catalogue lists.
    pub fn author(&self) -> &Identity {
        &self.author
    }

    /// Moves `entries` on to `state` in the home's copy. The ring hears of it at the next
    /// [`push`](Self::push) or [`sync`](Self::sync). Returns the entries in their new state.
    pub async fn mark(
        &self,
        mut entries: Vec<CatalogueEntry>,
        state: EntryState,
    ) -> Result<Vec<CatalogueEntry>, Error> {
        entries.iter_mut().for_each(|entry| entry.state = entry.state.max(state));
        for shard in 0..SHARDS {
            let in_shard = entries.iter().filter(|entry| self.shard_of(&entry.series()) == shard);
            let in_shard: Vec<_> = in_shard.cloned().collect();
            if !in_shard.is_empty() {
                self.run(move |copy| copy.merge(shard, in_shard)).await?;
            }
        }
        Ok(entries)
    }

    /// A handle on `files` for records that last [ten years](TEN_YEARS), under leases that no
    /// release ends.
    pub(crate) fn lasting(&self, files: &Files) -> (Files, Lease) {
        let lessee = Lessee::new(&self.lease_key, 0, 0);
        (Files::new(files.client.on_behalf_of(lessee)), TEN_YEARS.into())
    }

    /// One series, as the home's copy has it.
    pub(crate) async fn series(&self, name: &str) -> Result<Series, Error> {
        let shard = self.shard_of(name);
        Ok(Series::among(name, self.run(move |copy| copy.read(shard)).await?))
    }

    fn shard_of(&self, series: &str) -> u8 {
        self.secret.digest("chordfs catalogue shard v1", series.as_bytes())[0] % SHARDS
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&LocalCopy) -> T + Send + 'static,
    ) -> T {
        let copy = self.copy.clone();
        offload(move || work(&copy)).await
    }
}
