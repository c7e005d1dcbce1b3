//! One host's share of the ring's items, on its disk.
//!
//! Items are stored in append-only segments, which are the source of truth, and an index points
//! into them. A frame is indexed only after it has been synced, so every item that the store
//! reports as present survives a power cut. Every method here blocks.

mod clock;
mod compact;
mod coverage;
mod disk;
mod entry;
mod expiries;
mod held;
mod index;
mod index_cache;
mod index_summary;
pub(crate) mod journal;
mod leases;
mod log;
mod memory;
mod read;
mod recover;
mod room;
mod segment;
mod segment_file;
#[cfg(test)]
mod tests;
mod write;

use std::{
    collections::BTreeMap,
    fmt,
    ops::Range,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};
use tokio::sync::Notify;

pub use self::memory::MemoryDisk;
use self::{
    clock::{Clock, Downtime},
    disk::{BALLAST_LEN, Disk, Folder, SegmentFile},
    entry::Location,
    expiries::Void,
    index::{Edit, Index},
    log::Log,
    recover::recover,
};
pub(crate) use self::{disk::unix_seconds, index_summary::BUCKETS, read::Listed};
use crate::{StoreError, item::Key, offload};

/// The disk space that the store leaves free, for its index and for other programs.
const MIN_FREE_BYTES: u64 = 2 << 20;

/// A host's store. Cheap to clone.
#[derive(Clone)]
pub struct Store(Arc<Inner>);

/// Locks are taken in the order of the fields.
struct Inner {
    /// The value of `renewals` up to which changes have been synced, and so would survive a power
    /// cut.
    synced_renewals: Mutex<u64>,
    compacting: Mutex<()>,
    syncing: Mutex<()>,
    log: Mutex<Log>,
    /// `None` if the index failed and could not be opened again.
    index: RwLock<Option<Index>>,
    void: RwLock<Void>,
    readers: Mutex<BTreeMap<u32, Arc<dyn SegmentFile>>>,
    /// The frames that the disk has failed to read.
    unreadable: Mutex<BTreeMap<Key, Location>>,
    /// Items that were found damaged and have not been replaced.
    damaged: Mutex<Vec<Listed>>,
    /// Signalled when an item is found damaged, or when the index has failed.
    trouble: Notify,
    downtime: Mutex<Downtime>,
    must_reopen: AtomicBool,
    /// Counts lease extensions and other changes that only the index records, and that therefore
    /// need a sync of the index.
    renewals: AtomicU64,
    releases: AtomicU64,
    /// The bytes that the smallest refused item needs, or `u64::MAX` if no item was refused.
    least_refused: AtomicU64,
    revision: AtomicU64,
    /// Starts at a random value, since a restart may have lost items too.
    losses: AtomicU64,
    may_have_lost: bool,
    clock: Clock,
    quota: AtomicU64,
    /// This field is dropped last, so that the folder stays locked until the index is closed.
    disk: Box<dyn Disk>,
}

/// How much a store holds.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Usage {
    /// The number of blocks.
    pub blocks: u64,
    /// The number of records.
    pub records: u64,
    /// The bytes in the blocks.
    pub stored_bytes: u64,
    /// The store's size on disk, including the index and space that compaction has yet to free.
    pub disk_bytes: u64,
    /// The limit on `disk_bytes`.
    pub quota: u64,
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").finish_non_exhaustive()
    }
}

impl Store {
    /// The least quota that leaves room for any blocks.
    pub const MIN_QUOTA: u64 = 8 << 20;

    /// Opens or creates the store in `folder`, which will never take more than `quota` bytes.
    pub fn open(folder: &Path, quota: u64) -> Result<Self, StoreError> {
        Self::on(Box::new(Folder::open(folder)?), quota)
    }

    /// Declares that this process is about to be ended on purpose, possibly while it is opening the
    /// store in `folder`. Without this call, repeated exits during opening are taken as a sign of a
    /// damaged index. The index would then be rebuilt, which loses its leases.
    #[doc(hidden)]
    pub fn excuse_unfinished_opening(folder: &Path) {
        Folder::excuse_opening(folder);
    }

    /// Opens the store on a simulated disk.
    pub fn in_memory(disk: MemoryDisk, quota: u64) -> Result<Self, StoreError> {
        Self::on(Box::new(disk), quota)
    }

    fn on(disk: Box<dyn Disk>, quota: u64) -> Result<Self, StoreError> {
        let recovered = recover(&*disk, true)?;
        Ok(Self(Arc::new(Inner {
            synced_renewals: Mutex::new(0),
            compacting: Mutex::default(),
            syncing: Mutex::default(),
            log: Mutex::new(recovered.log),
            void: RwLock::new(recovered.index.void()),
            index: RwLock::new(Some(recovered.index)),
            readers: Mutex::default(),
            unreadable: Mutex::default(),
            damaged: Mutex::default(),
            trouble: Notify::new(),
            downtime: Mutex::new(Downtime::since(recovered.last_ran, disk.wall_clock())),
            must_reopen: AtomicBool::new(false),
            // Start at 1 to force a first sync, because a killed process can leave renewals that
            // are only in the page cache.
            renewals: AtomicU64::new(1),
            releases: AtomicU64::new(0),
            least_refused: AtomicU64::new(u64::MAX),
            // Setting the top bit gives these random numbers a fixed length on the wire, which
            // keeps simulations deterministic.
            revision: AtomicU64::new(fastrand::u64(..1 << 62) | 1 << 63),
            losses: AtomicU64::new(fastrand::u64(..1 << 62) | 1 << 63),
            may_have_lost: recovered.may_have_lost,
            clock: recovered.clock,
            quota: quota.into(),
            disk,
        })))
    }

    /// How much the store holds.
    pub fn usage(&self) -> Usage {
        let disk_bytes = self.segment_bytes() + self.0.disk.index_bytes() + BALLAST_LEN;
        let mut usage = Usage { disk_bytes, quota: self.quota(), ..Usage::default() };
        if let Ok(index) = self.index() {
            let items: u64 = index.summary.live.values().map(|count| count.items).sum();
            (usage.blocks, usage.stored_bytes) =
                (index.summary.blocks.items, index.summary.blocks.bytes);
            usage.records = items.saturating_sub(usage.blocks);
        }
        usage
    }

    /// Writes the index out, so that the next start has nothing to catch up on.
    pub fn flush(&self) -> Result<(), StoreError> {
        self.save_state()?;
        self.sync_index()
    }

    /// Flushes the index, unless the disk is too full for that.
    pub(crate) fn tend(&self) -> Result<(), StoreError> {
        if self.has_room_for_index() { self.flush() } else { Ok(()) }
    }

    /// Saves the clock and the index summary, unless the disk is too full for that.
    fn save_state(&self) -> Result<(), StoreError> {
        let (lens, has_room) = (self.0.log.lock().lens.clone(), self.has_room_for_index());
        self.edit(has_room, |index, _| if has_room { index.save_tally(&lens) } else { Ok(()) })
    }

    fn has_room_for_index(&self) -> bool {
        self.0.disk.free_bytes() >= MIN_FREE_BYTES / 2
    }

    fn sync_index(&self) -> Result<(), StoreError> {
        let flush = self.index()?.flusher();
        self.watch(flush())?;
        match self.0.disk.sync_index().map_err(StoreError::from) {
            // The file could not even be opened, so no write has failed and the index need not be
            // reopened.
            Err(error) if error.is_exhaustion() => Err(error),
            synced => self.watch(synced),
        }
    }

    /// Whether this host was off for over an hour within the last day, and so may well be again.
    pub(crate) fn is_intermittent(&self) -> bool {
        self.0.downtime.lock().is_recent(self.0.disk.wall_clock())
    }

    /// Makes the next [`reopen`](Self::reopen) scan the segments that have reappeared or grown
    /// since the store was opened. With `is_thorough`, it also scans the segments that could not be
    /// read at that time.
    pub(crate) fn look_for_segments(&self, is_thorough: bool) -> Result<(), StoreError> {
        let (_alone, log) = (self.0.compacting.lock(), self.0.log.lock());
        let is_news = |(number, len): &(u32, u64)| {
            *len > log.lens.get(number).copied().unwrap_or(segment::PREAMBLE_LEN.into())
        };
        if self.0.disk.segments()?.iter().any(is_news) || (is_thorough && !log.unscanned.is_empty())
        {
            self.0.must_reopen.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Checks some of the index's [`BUCKETS`] buckets against the summary, if the index was loaded
    /// without a full scan. An index that has lost entries is marked for [`reopen`](Self::reopen).
    pub(crate) fn audit(&self, mut buckets: Range<usize>) -> Result<(), StoreError> {
        let index = self.index()?;
        if index.is_taken_on_trust {
            self.watch(buckets.try_for_each(|at| index.audit(at)))
        } else {
            Ok(())
        }
    }

    pub(crate) fn clock_reading(&self) -> u32 {
        self.0.clock.now()
    }

    pub(crate) fn segment_bytes(&self) -> u64 {
        self.0.log.lock().lens.values().sum()
    }

    /// Runs `work` where it may block.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let store = self.clone();
        offload(move || work(&store)).await
    }

    /// A number that changes whenever repair's earlier findings about this store may be out of
    /// date, for example when an item is dropped.
    pub(crate) fn revision(&self) -> u64 {
        self.0.revision.load(Ordering::Relaxed)
    }

    pub(crate) fn change_revision(&self) {
        self.0.revision.fetch_add(1, Ordering::Relaxed);
    }

    /// A number that changes whenever an item may have been lost. Dropping an item on purpose does
    /// not change it.
    pub(crate) fn losses(&self) -> u64 {
        self.0.losses.load(Ordering::Relaxed)
    }

    fn note_loss(&self) {
        self.0.losses.fetch_add(1, Ordering::Relaxed);
        self.change_revision();
    }

    /// Whether the store was new or damaged when it was opened, and so may have lost items.
    pub(crate) fn may_have_lost(&self) -> bool {
        self.0.may_have_lost
    }

    /// Waits until the store needs a [`reopen`](Self::reopen), or has damaged items to replace.
    pub(crate) async fn trouble(&self) {
        self.0.trouble.notified().await;
    }

    /// Opens the index again if there are segments that it has not seen, or if it has failed. A
    /// failed index must be reopened because sled accepts no more writes after an error.
    pub(crate) fn reopen(&self) -> Result<(), StoreError> {
        if !self.0.must_reopen.load(Ordering::Relaxed) {
            return Ok(());
        }
        // Keep a failed index until the disk has room to reopen it, because it still answers reads.
        if self.0.disk.free_bytes() < MIN_FREE_BYTES && self.0.index.read().is_some() {
            self.0.disk.set_ballast(false)?;
            if self.0.disk.free_bytes() < MIN_FREE_BYTES / 2 {
                return Err(StoreError::Full);
            }
        }
        let _alone = (self.0.compacting.lock(), self.0.syncing.lock());
        let (mut log, mut index) = (self.0.log.lock(), self.0.index.write());
        log.take_unsynced().is_safe.get_or_init(|| false);
        *index = None;
        let recovered = recover(&*self.0.disk, false)?;
        (*log, *index) = (recovered.log, Some(recovered.index));
        self.0.readers.lock().clear();
        self.0.renewals.fetch_add(1, Ordering::Relaxed);
        self.0.must_reopen.store(false, Ordering::Relaxed);
        self.note_loss();
        Ok(())
    }

    /// The bytes that [`set_note`](Self::set_note) saved, unless the index has been rebuilt since.
    pub(crate) fn note(&self) -> Option<Vec<u8>> {
        self.index().ok()?.note()
    }

    /// Saves `note` in the index, and returns once it would survive a power cut.
    pub(crate) fn set_note(&self, note: Vec<u8>) -> Result<(), StoreError> {
        self.watch(self.index()?.set_note(note))?;
        self.sync_changes()
    }

    fn index(&self) -> Result<MappedRwLockReadGuard<'_, Index>, StoreError> {
        RwLockReadGuard::try_map(self.0.index.read(), Option::as_ref).map_err(|_| closed())
    }

    /// Lets `plan` collect changes to the index, and then applies them. If there are no changes,
    /// the index's metadata is written only if `always` is set.
    fn edit<T>(
        &self,
        always: bool,
        plan: impl FnOnce(&mut Index, &mut Edit) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let mut index = self.0.index.write();
        let (index, mut edit) = (index.as_mut().ok_or_else(closed)?, Edit::default());
        let planned = self.watch(plan(index, &mut edit))?;
        if always || !edit.is_empty() {
            index.meta.clock = (self.0.clock.now(), self.0.disk.wall_clock());
            self.watch(index.apply(edit))?;
        }
        Ok(planned)
    }

    /// Returns the result of an index operation unchanged. If it is an error, also marks the index
    /// for reopening.
    fn watch<T>(&self, answer: Result<T, StoreError>) -> Result<T, StoreError> {
        answer.inspect_err(|_| self.ask_for_reopening())
    }

    fn ask_for_reopening(&self) {
        self.0.must_reopen.store(true, Ordering::Relaxed);
        self.0.trouble.notify_one();
    }
}

fn closed() -> StoreError {
    StoreError::Index("it could not be opened again".into())
}
