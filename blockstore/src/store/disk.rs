//! The `Disk` trait that the store runs on, and its implementation for a real folder.
//!
//! A store's folder holds `segments/`, `index/` (sled), `lock` and `ballast`.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use chordfs_platform::{
    fs::{free_bytes, sync_file, sync_folder},
    posix::MetadataExt,
};

use super::{segment::PREAMBLE_LEN, segment_file::Segment};
use crate::StoreError;

/// Space that is set aside, so that compaction can work when the quota or the disk is full.
pub(super) const BALLAST_LEN: u64 = 2 << 20;
/// The capacity of sled's own cache, which writes go through. When full, that cache really takes
/// several times this much memory.
const INDEX_CACHE_BYTES: u64 = 20 << 20;
/// The interval of sled's background sync. It is long because sled syncs even with nothing to
/// write, and a sync delays all other writes to the disk. No item depends on this sync, because the
/// index catches up from the segments at the next start.
const INDEX_SYNC_MILLIS: u64 = 10_000;
/// The most disk space that one entry takes in sled's file, including the garbage that renewals
/// leave there.
const INDEX_BYTES_PER_ENTRY: u64 = 512;
/// A damaged index can crash the process. The index is discarded once this many starts in a row
/// have ended while opening it. After a single such start, it is more likely that the process was
/// killed.
const MAX_UNFINISHED_OPENINGS: u64 = 2;
/// A file that exists while the index is being opened. Its length is the number of unfinished
/// openings that came before the current one.
const OPENING_MARKER: &str = "opening";
/// How long to wait for the background threads of a closed index to release its file lock.
const INDEX_RELEASE: Duration = Duration::from_secs(5);

pub(super) trait Disk: Send + Sync {
    /// The number and length of every segment.
    fn segments(&self) -> io::Result<Vec<(u32, u64)>>;
    fn open_segment(&self, number: u32) -> io::Result<Arc<dyn SegmentFile>>;
    /// Creates an empty segment whose directory entry survives a power cut. An existing segment
    /// that has frames is not replaced.
    fn create_segment(&self, number: u32) -> io::Result<Arc<dyn SegmentFile>>;
    fn remove_segment(&self, number: u32) -> io::Result<()>;
    fn free_bytes(&self) -> u64;
    fn set_ballast(&self, is_held: bool) -> io::Result<()>;

    /// The store works without ballast, so a failure is only logged.
    fn try_set_ballast(&self, is_held: bool) {
        if let Err(error) = self.set_ballast(is_held) {
            tracing::debug!(%error, is_held, "cannot set the ballast");
        }
    }
    /// Opens the index. If opening it has repeatedly ended the process, starts a new index instead.
    fn open_index(&self) -> sled::Result<sled::Db>;
    /// Records that the process survived opening the index.
    fn vouch_for_index(&self);
    fn discard_index(&self) -> io::Result<()>;
    /// Makes what the index has flushed survive a power cut.
    fn sync_index(&self) -> io::Result<()>;
    fn index_bytes(&self) -> u64;
    fn index_bytes_per_entry(&self) -> u64;
    /// The time of day, in seconds.
    fn wall_clock(&self) -> u64;
}

pub(super) trait SegmentFile: Send + Sync {
    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes>;
    /// Like [`read_at`](Self::read_at), for whole items that are this long on average.
    fn read_items(&self, offset: u64, len: usize, _item_len: usize) -> io::Result<Bytes> {
        self.read_at(offset, len)
    }
    fn write_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()>;
    fn truncate(&self, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

pub(super) struct Folder {
    path: PathBuf,
    /// The lock on the folder. The kernel releases it when the process dies, so it is never stale.
    _lock: File,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        if !path.join("segments").is_dir() {
            fs::create_dir_all(path.join("segments"))?;
            for folder in path.ancestors().take(2).filter(|folder| folder.is_dir()) {
                sync_folder(folder)?;
            }
        }
        let lock = File::options().read(true).append(true).create(true).open(path.join("lock"))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.to_owned(), _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(StoreError::InUse),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }

    fn segment_path(&self, number: u32) -> PathBuf {
        self.path.join(format!("segments/{number:08}.seg"))
    }

    /// Removes the opening marker in `path`, so that an opening in progress does not count towards
    /// `MAX_UNFINISHED_OPENINGS`.
    pub fn excuse_opening(path: &Path) {
        if let Err(error) = fs::remove_file(path.join(OPENING_MARKER)) {
            tracing::debug!(%error, "there is no mark of an opening to remove");
        }
    }

    fn index_files(&self) -> io::Result<Vec<fs::DirEntry>> {
        let mut files = Vec::new();
        for name in ["index", "index/blobs"] {
            match fs::read_dir(self.path.join(name)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                listed => files.extend(listed?.flatten()),
            }
        }
        Ok(files)
    }
}

impl Disk for Folder {
    fn segments(&self) -> io::Result<Vec<(u32, u64)>> {
        let mut segments = Vec::new();
        for entry in fs::read_dir(self.path.join("segments"))? {
            let entry = entry?;
            let name = entry.file_name();
            let number = name.to_str().and_then(|name| name.strip_suffix(".seg")?.parse().ok());
            if let Some(number) = number.filter(|n| self.segment_path(*n) == entry.path()) {
                segments.push((number, entry.metadata()?.len()));
            }
        }
        Ok(segments)
    }

    fn open_segment(&self, number: u32) -> io::Result<Arc<dyn SegmentFile>> {
        Ok(Arc::new(Segment::open(self.segment_path(number))?))
    }

    fn create_segment(&self, number: u32) -> io::Result<Arc<dyn SegmentFile>> {
        let file = File::options().create(true).append(true).open(self.segment_path(number))?;
        if file.metadata()?.len() > PREAMBLE_LEN.into() {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        sync_folder(&self.path.join("segments"))?;
        self.open_segment(number)
    }

    fn remove_segment(&self, number: u32) -> io::Result<()> {
        match fs::remove_file(self.segment_path(number)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    fn free_bytes(&self) -> u64 {
        free_bytes(&self.path).unwrap_or(u64::MAX)
    }

    fn set_ballast(&self, is_held: bool) -> io::Result<()> {
        let file = File::options()
            .create(true)
            .write(true)
            .truncate(!is_held)
            .open(self.path.join("ballast"))?;
        if is_held && file.metadata()?.len() < BALLAST_LEN {
            chordfs_platform::fs::reserve(&file, BALLAST_LEN)?;
        }
        Ok(())
    }

    fn open_index(&self) -> sled::Result<sled::Db> {
        let marker = self.path.join(OPENING_MARKER);
        let mut unfinished = fs::metadata(&marker).map_or(0, |marker| marker.len() + 1);
        if unfinished >= MAX_UNFINISHED_OPENINGS {
            tracing::warn!("rebuilding the index, because opening it keeps ending the process");
            self.discard_index()?;
            unfinished = 0;
        }
        File::create(marker)?.set_len(unfinished)?;
        let config = sled::Config::new()
            .path(self.path.join("index"))
            .cache_capacity(INDEX_CACHE_BYTES)
            .flush_every_ms(Some(INDEX_SYNC_MILLIS));
        let started = std::time::Instant::now();
        loop {
            match config.open() {
                Err(error)
                    if error.to_string().contains("could not acquire lock")
                        && started.elapsed() < INDEX_RELEASE =>
                {
                    std::thread::sleep(Duration::from_millis(10));
                }
                opened => return opened,
            }
        }
    }

    fn vouch_for_index(&self) {
        Self::excuse_opening(&self.path);
    }

    fn discard_index(&self) -> io::Result<()> {
        let path = self.path.join("index");
        if path.exists() {
            fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path))
        } else {
            Ok(())
        }
    }

    /// Syncs sled's files directly, because sled's flush is not durable. On Linux it uses
    /// `sync_file_range`, which neither syncs the file's length nor flushes the drive's cache. sled
    /// also never syncs the large values that it keeps in `blobs/`.
    fn sync_index(&self) -> io::Result<()> {
        // sled may have replaced a file since the folder was listed.
        let unless_gone = |synced: io::Result<()>| match synced {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            synced => synced,
        };
        for path in self.index_files()?.iter().map(fs::DirEntry::path) {
            unless_gone(if path.is_dir() { sync_folder(&path) } else { sync_file(&path) })?;
        }
        unless_gone(sync_folder(&self.path.join("index")))
    }

    fn index_bytes_per_entry(&self) -> u64 {
        INDEX_BYTES_PER_ENTRY
    }

    fn index_bytes(&self) -> u64 {
        let files = self.index_files().into_iter().flatten().flat_map(|entry| entry.metadata());
        // sled's file is sparse, but sled fills the holes later, so count at least its full length.
        files.map(|file| file.len().max(file.blocks() * 512)).sum()
    }

    fn wall_clock(&self) -> u64 {
        unix_seconds()
    }
}

pub(crate) fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs())
}
