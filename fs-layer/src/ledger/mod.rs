//! A member's ledger: the list of items that the member leases for each thing that it publishes or
//! mirrors.
//!
//! With the ledger, a renewal handles each distinct item only once, and a release can tell which
//! items nothing else still needs. Neither has to read the content from the ring. Things that are
//! likely to share items, such as the versions of a name, are *lease sets* of one *series*, and a
//! series lists each item once.
//!
//! A release ends only the leases of earlier *generations*. How generations are counted depends on
//! who owns the series:
//!
//! - The series of mirrors belong to the home, and share one owner and one counter. A release first
//!   starts a new generation, and then reads which items are still needed. A process that takes
//!   leases first lists the items in the ledger, and afterwards takes the leases in the generation
//!   that is current by then. So each item is either spared by the release, or leased again after it.
//! - The series of publications are *shared* by all homes with the publisher key. Each is an owner of
//!   its own, and takes its generations from the catalogue. See `shared.rs`.

mod attachments;
mod census;
mod disk;
mod item_file;
mod kept;
mod parity;
mod release;
mod renew;
mod shared;

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use chordfs_blockstore::{BlockHash, Identity, Lease, Lessee, Record, Want, encode, offload};
use parking_lot::Mutex;
use tokio::time::Instant;

use self::disk::{LedgerDisk, State};
use crate::{Error, Files, Secret, Selection, leased::Leased};

pub use self::shared::former_name;
pub(crate) use self::{
    census::Tally,
    shared::{Listed, SHARED_PREFIX},
};
pub use self::{kept::KeptContent, renew::Agenda};

/// Each addition rewrites the whole item file of the series, so items are added in batches of this
/// size.
pub(crate) const ITEMS_AT_ONCE: usize = 1 << 17;
/// A lease set that is not filed within this time is assumed to be left over from a killed process.
const PENDING_SECONDS: u64 = 30 * 60;

/// The content that a home keeps alive: for each series, the id and the terms of each lease set.
pub type Wanted = BTreeMap<String, BTreeMap<BlockHash, Terms>>;

/// How a lease set is leased.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// How long each renewal lasts.
    pub lease: Lease,
    /// In a shared series, the serial number of its newest entry in the catalogue. Otherwise 0.
    pub serial: u32,
}

impl Terms {
    /// Terms that satisfy both `self` and `other`.
    #[must_use]
    pub fn max(self, other: Self) -> Self {
        Self { lease: self.lease.max(other.lease), serial: self.serial.max(other.serial) }
    }
}

impl From<Lease> for Terms {
    fn from(lease: Lease) -> Self {
        Self { lease, serial: 0 }
    }
}

/// The ledger in one folder. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Ledger {
    disk: Arc<LedgerDisk>,
    key: Identity,
    account: u32,
    /// The key that owns the leases of the shared series.
    lease_key: Option<Identity>,
    /// When the ledger was opened, as Unix time and on the monotonic clock.
    opened: (Duration, Instant),
}

/// A handle on one id in a series, used while the leases of its items are being taken.
#[derive(Clone, Debug)]
pub struct LeaseSet {
    ledger: Ledger,
    series: String,
    id: BlockHash,
    number: u32,
    generation: u32,
    /// In a shared series, the serial number under which the leases are taken.
    serial: u32,
    /// Whether the lease set was already filed when this handle was created.
    was_filed: bool,
}

impl Ledger {
    /// Opens the ledger for the leases of one [account](Lessee::new), without creating anything on
    /// disk yet. `unix_time` is the current time. A wrong time only makes renewals and releases
    /// happen early or late.
    pub fn new(folder: PathBuf, key: Identity, account: u32, unix_time: Duration) -> Self {
        Self {
            disk: Arc::new(LedgerDisk::new(folder)),
            key,
            account,
            lease_key: None,
            opened: (unix_time, Instant::now()),
        }
    }

    /// The same ledger, whose shared series belong to `publisher`.
    #[must_use]
    pub fn with_publisher(self, publisher: &Identity) -> Self {
        Self { lease_key: Some(Secret::of(publisher).lease_key()), ..self }
    }

    /// The lessee under which the home takes its own leases in the current generation.
    pub async fn lessee(&self) -> Result<Lessee, Error> {
        Ok(Lessee::new(&self.key, self.account, self.run(LedgerDisk::generation).await?))
    }

    /// The lessee under which a lease set of `series` is leased on these `terms`.
    pub async fn lessee_for(&self, series: &str, terms: Terms) -> Result<Lessee, Error> {
        match shared::is_shared(series) {
            true => Ok(self.lessee_of(series, shared::generation_of(terms.serial))),
            false => self.lessee().await,
        }
    }

    /// Starts a lease set that lists the items of `id`, in a series that the home owns. Unless the
    /// lease set is [filed](LeaseSet::file) within half an hour, its leases are ended.
    pub async fn begin(&self, series: &str, id: BlockHash) -> Result<LeaseSet, Error> {
        let generation = self.run(LedgerDisk::generation).await?;
        Ok(LeaseSet { generation, ..self.begin_claim(series, id, 0).await? })
    }

    /// Like [`begin`](Self::begin), for the entry of a shared series that has this `serial` number.
    pub(crate) async fn begin_claim(
        &self,
        series: &str,
        id: BlockHash,
        serial: u32,
    ) -> Result<LeaseSet, Error> {
        let (now, owner) = (self.now(), self.owner_of(series));
        let begin = move |series: &mut disk::Series| {
            if series.lease_sets.is_empty() {
                (series.renewed_at, series.tail.owner) = (now, owner);
            }
            let (number, state) = series.get_or_add(id);
            let was_filed = matches!(state, State::Filed { .. });
            if !was_filed {
                *state = State::Pending { until: now + PENDING_SECONDS };
            }
            series.note_leased(number, serial);
            (number, was_filed)
        };
        let (number, was_filed) = self.edit(series, begin).await?;
        Ok(LeaseSet { was_filed, ..self.handle(series, (number, id), serial) })
    }

    fn handle(&self, series: &str, (number, id): (u32, BlockHash), serial: u32) -> LeaseSet {
        let (ledger, generation) = (self.clone(), shared::generation_of(serial));
        LeaseSet { ledger, series: series.into(), id, number, generation, serial, was_filed: true }
    }

    /// Whether `id` is, or lately was, a lease set of a `chosen` series.
    pub async fn remembers(
        &self,
        id: BlockHash,
        chosen: impl Fn(&str) -> bool,
    ) -> Result<bool, Error> {
        let has_it =
            |series: &disk::Series| series.lease_sets.values().any(|(other, _)| *other == id);
        Ok(self
            .run(LedgerDisk::all_series)
            .await?
            .iter()
            .any(|series| chosen(&series.name) && has_it(series)))
    }

    /// For each series, when all its leases were last taken, in Unix seconds.
    pub async fn renewal_times(&self) -> Result<BTreeMap<String, u64>, Error> {
        let all = self.run(LedgerDisk::all_series).await?;
        let mut times = BTreeMap::new();
        for series in all {
            // Until a series has moved to the publisher key, it is renewed under its former name.
            times.entry(format!("{SHARED_PREFIX}{}", series.name)).or_insert(series.renewed_at);
            times.insert(series.name, series.renewed_at);
        }
        Ok(times)
    }

    fn lessee_of(&self, series: &str, generation: u32) -> Lessee {
        let (key, account) = self.key_and_account(series);
        Lessee::new(key, account, generation)
    }

    /// A fingerprint of the owner of the leases of `series`.
    fn owner_of(&self, series: &str) -> [u8; 8] {
        let (key, account) = self.key_and_account(series);
        let hash = blake3::hash(&encode(&(key.peer_id(), account)));
        std::array::from_fn(|at| hash.as_bytes()[at])
    }

    fn key_and_account(&self, series: &str) -> (&Identity, u32) {
        match self.lease_key.as_ref().filter(|_| shared::is_shared(series)) {
            Some(key) => (key, shared::account_of(key, series)),
            None => (&self.key, self.account),
        }
    }

    async fn edit<T: Send + 'static>(
        &self,
        series: &str,
        edit: impl FnOnce(&mut disk::Series) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let name = series.to_owned();
        self.run(move |disk| disk.edit(&name, edit)).await
    }

    /// The current time, in Unix seconds.
    pub(crate) fn now(&self) -> u64 {
        (self.opened.0 + self.opened.1.elapsed()).as_secs()
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&LedgerDisk) -> T + Send + 'static,
    ) -> T {
        let disk = self.disk.clone();
        offload(move || work(&disk)).await
    }
}

impl LeaseSet {
    /// The lessee under which the leases of this lease set must be taken.
    pub fn lessee(&self) -> Lessee {
        self.ledger.lessee_of(&self.series, self.generation)
    }

    /// Adds the blocks of `what` to this lease set, as far as its manifests can be fetched. Returns
    /// whether every block was added.
    pub async fn add_tree(&self, files: &Files, what: Selection) -> Result<bool, Error> {
        let gathered = Mutex::new(Vec::new());
        let gather = |wants: Vec<Want>| {
            let mut gathered = gathered.lock();
            gathered.extend(wants.iter().map(|want| Leased::from(want.hash)));
            let is_full = gathered.len() >= ITEMS_AT_ONCE;
            self.add(if is_full { std::mem::take(&mut gathered) } else { Vec::new() })
        };
        let is_whole = files.tree(what.root).list_blocks(&what.path, &what.subset, gather).await?;
        self.add(gathered.into_inner()).await?;
        Ok(is_whole)
    }

    /// Adds `records` to this lease set.
    pub async fn add_records(&self, records: &[Record]) -> Result<(), Error> {
        self.add(records.iter().map(Leased::from).collect()).await
    }

    /// Files the lease set, which protects its leases from releases until it is
    /// [ended](Ledger::end) or has been unwanted for the length of `lease`.
    ///
    /// `is_whole` says whether all of its items are listed. While an incomplete lease set is
    /// wanted, the ledger releases nothing, because it cannot tell which items that lease set
    /// needs.
    pub async fn file(&self, lease: Lease, is_whole: bool) -> Result<(), Error> {
        self.edit(move |state| state.file(lease, is_whole)).await
    }

    /// Marks the lease set so that the next [release](Ledger::release) ends its leases. Does
    /// nothing if the lease set was already filed when this handle was created.
    pub async fn abandon(&self) -> Result<(), Error> {
        if self.was_filed { Ok(()) } else { self.edit(|state| *state = State::ENDED).await }
    }

    /// Takes the leases of all listed items, in the current generation. The lease set must be filed
    /// first.
    pub async fn renew(&self, files: &Files, lease: Lease) -> Result<(), Error> {
        let terms = Terms { lease, serial: self.serial };
        self.ledger
            .renew_some(files, &self.series, &[(self.id, terms)].into(), false)
            .await
            .map(drop)
    }

    /// Whether the ledger has found the series damaged and has forgotten it, so that it must be begun anew.
    pub(crate) async fn is_forgotten(&self) -> bool {
        matches!(self.edit(|_| ()).await, Err(Error::Unlisted(_)))
    }

    pub(crate) async fn add(&self, items: Vec<Leased>) -> Result<(), Error> {
        if items.is_empty() {
            return Ok(());
        }
        let (series, number, id) = (self.series.clone(), self.number, self.id);
        self.ledger.run(move |disk| disk.add(&series, (number, id), items)).await
    }

    async fn edit<T: Send + 'static>(
        &self,
        edit: impl FnOnce(&mut State) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (number, id) = (self.number, self.id);
        let edited =
            self.ledger.edit(&self.series, move |series| series.get_mut(number, id).map(edit));
        // The lease set can only be missing if its series was found damaged and forgotten in the
        // meantime.
        edited.await?.ok_or(Error::Unlisted(id))
    }
}
