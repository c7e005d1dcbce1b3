//! A member's ledger: the list of items that the member leases for each thing that it publishes or
//! mirrors.
//!
//! With the ledger, a renewal handles each distinct item only once, and a release can tell which
//! items nothing else still needs. Neither has to read the content from the ring. Things that are
//! likely to share items, such as the versions of a name, are *lease sets* of one *series*, and a
//! series lists each item once.
//!
//! Several processes use a ledger at once, and none waits for another's work in the ring. A release
//! first starts a new *generation*, then reads which items are still needed, and ends only leases
//! of earlier generations. A process that takes leases first lists the items in the ledger, and
//! afterwards takes the leases again if a new generation has begun in the meantime. So each item is
//! either spared by the release, or leased again after the release.

mod attachments;
mod census;
mod disk;
mod item_file;
mod kept;
mod parity;
mod release;
mod renew;

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use chordfs_blockstore::{BlockHash, Identity, Lease, Lessee, Record, Want, offload};
use parking_lot::Mutex;
use tokio::time::Instant;

use self::disk::{LedgerDisk, State};
use crate::{Error, Files, Selection, leased::Leased};

pub(crate) use self::census::Tally;
pub use self::{kept::KeptContent, renew::Agenda};

/// Each addition rewrites the whole item file of the series, so items are added in batches of this
/// size.
pub(crate) const ITEMS_AT_ONCE: usize = 1 << 17;
/// A lease set that is not filed within this time is assumed to be left over from a killed process.
const PENDING_SECONDS: u64 = 30 * 60;

/// The content that a home keeps alive: for each series, the id and the lease of each lease set.
pub type Wanted = BTreeMap<String, BTreeMap<BlockHash, Lease>>;

/// The ledger in one folder. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Ledger {
    disk: Arc<LedgerDisk>,
    key: Identity,
    account: u32,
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
            opened: (unix_time, Instant::now()),
        }
    }

    /// The lessee under which leases are taken in the current generation.
    pub async fn lessee(&self) -> Result<Lessee, Error> {
        Ok(self.lessee_of(self.run(LedgerDisk::generation).await?))
    }

    /// Starts a lease set that lists the items of `id`. Unless the lease set is
    /// [filed](LeaseSet::file) within half an hour, its leases are ended.
    pub async fn begin(&self, series: &str, id: BlockHash) -> Result<LeaseSet, Error> {
        let (name, now) = (series.to_owned(), self.now());
        let begin = move |disk: &LedgerDisk| {
            let generation = disk.generation()?;
            disk.edit(&name, |series| {
                let (number, state) = series.get_or_add(id, now);
                let was_filed = matches!(state, State::Filed { .. });
                if !was_filed {
                    *state = State::Pending { until: now + PENDING_SECONDS };
                }
                (generation, number, was_filed)
            })
        };
        let (generation, number, was_filed) = self.run(begin).await?;
        Ok(LeaseSet {
            ledger: self.clone(),
            series: series.into(),
            id,
            number,
            generation,
            was_filed,
        })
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
        Ok(all.into_iter().map(|series| (series.name, series.renewed_at)).collect())
    }

    fn lessee_of(&self, generation: u32) -> Lessee {
        Lessee::new(&self.key, self.account, generation)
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
        self.ledger.lessee_of(self.generation)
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
        let is_whole = files.tree(what.root).list_blocks(&what.path, gather).await?;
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
        self.edit(move |state| {
            let (lease, is_whole) = match *state {
                State::Filed { lease: old, is_whole: was_whole, .. } => {
                    (lease.max(old), is_whole || was_whole)
                }
                _ => (lease, is_whole),
            };
            *state = State::Filed { lease, is_whole, unwanted_since: None };
        })
        .await
    }

    /// Marks the lease set so that the next [release](Ledger::release) ends its leases. Does
    /// nothing if the lease set was already filed when this handle was created.
    pub async fn abandon(&self) -> Result<(), Error> {
        if self.was_filed { Ok(()) } else { self.edit(|state| *state = State::ENDED).await }
    }

    /// The last step, after the lease set is filed and all its leases are taken. Takes the leases
    /// again if a release has started in the meantime, because that release may have ended them.
    pub async fn settle(&self, files: &Files, lease: Lease) -> Result<(), Error> {
        if self.ledger.run(LedgerDisk::generation).await? != self.generation {
            self.renew(files, lease).await?;
        }
        Ok(())
    }

    /// Takes the leases of all listed items. The lease set must be filed first, and does not need
    /// `settle` afterwards.
    pub async fn renew(&self, files: &Files, lease: Lease) -> Result<(), Error> {
        self.ledger
            .renew_some(files, &self.series, &[(self.id, lease)].into(), false)
            .await
            .map(drop)
    }

    pub(crate) async fn add(&self, items: Vec<Leased>) -> Result<(), Error> {
        if items.is_empty() {
            return Ok(());
        }
        let (series, number, id) = (self.series.clone(), self.number, self.id);
        self.ledger.run(move |disk| disk.add(&series, (number, id), items)).await
    }

    async fn edit(&self, edit: impl FnOnce(&mut State) + Send + 'static) -> Result<(), Error> {
        let (series, number, id) = (self.series.clone(), self.number, self.id);
        let edit = move |disk: &LedgerDisk| {
            disk.edit(&series, |series| series.get_mut(number, id).map(edit))
        };
        // The lease set can only be missing if its series was found damaged and forgotten in the
        // meantime.
        self.ledger.run(edit).await?.ok_or(Error::Unlisted(id))
    }
}
