//! A ledger's files on disk: `generation`, and for each series an `.editions` file with its lease
//! sets and an `.items` file with its items. Every method does blocking I/O.
//!
//! Each file is replaced atomically, under a lock on the folder. A damaged series is forgotten, so
//! that its wanted lease sets are listed again from scratch.

use std::{
    collections::BTreeMap,
    fs::{self, DirBuilder, File},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown},
    path::{Path, PathBuf},
};

use chordfs_blockstore::{BlockHash, Lease, word};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::item_file::{Line, Reader, Writer};
use crate::{
    Error,
    error::{BestEffort, Doing},
    leased::Leased,
};

const GENERATION: &str = "generation";
const LEASE_SETS: &str = "editions";
const ITEMS: &str = "items";
/// The temporary file that is written and then renamed into place. Every write uses this one name,
/// so killed processes leave at most one stray file.
const NEXT: &str = "next";
const WORD_KIND: &str = "ledger";

#[derive(Debug)]
pub(super) struct LedgerDisk {
    folder: PathBuf,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Series {
    pub name: String,
    /// When the leases of all wanted lease sets in this series were last taken, in Unix seconds.
    pub renewed_at: u64,
    /// The highest number given to a lease set so far. Numbers are never reused.
    last_number: u32,
    pub lease_sets: BTreeMap<u32, (BlockHash, State)>,
}

/// The state of one lease set. Times are in Unix seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum State {
    Pending {
        until: u64,
    },
    Filed {
        lease: Lease,
        is_whole: bool,
        unwanted_since: Option<u64>,
    },
    /// The leases are to be ended at the time `due`. The release is repeated later, and `times`
    /// counts how often it has run.
    Ended {
        due: u64,
        times: u8,
    },
}

impl State {
    pub const ENDED: Self = Self::Ended { due: 0, times: 0 };
}

impl Series {
    pub fn get_or_add(&mut self, id: BlockHash, now: u64) -> (u32, &mut State) {
        if self.lease_sets.is_empty() {
            self.renewed_at = now;
        }
        let found = self.lease_sets.iter().find(|(_, (other, _))| *other == id);
        let number = found.map_or(self.last_number.saturating_add(1), |(number, _)| *number);
        self.last_number = self.last_number.max(number);
        (number, &mut self.lease_sets.entry(number).or_insert((id, State::ENDED)).1)
    }

    pub fn get_mut(&mut self, number: u32, id: BlockHash) -> Option<&mut State> {
        self.lease_sets.get_mut(&number).filter(|(other, _)| *other == id).map(|(_, state)| state)
    }
}

impl LedgerDisk {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder }
    }

    pub fn generation(&self) -> Result<u32, Error> {
        Ok(read(&self.folder.join(GENERATION))?.unwrap_or(0))
    }

    /// Starts a new generation and returns its number. The number is at least the current Unix
    /// time, so that a home restored from a backup catches up with the generations that it used
    /// after the backup.
    pub fn next_generation(&self, now: u64) -> Result<u32, Error> {
        let _lock = self.lock()?;
        let next = self
            .generation()?
            .saturating_add(1)
            .max(now.min(u64::from(u32::MAX - (1 << 24))) as u32);
        self.write(&self.folder.join(GENERATION), &next).map(|()| next)
    }

    pub fn series(&self, name: &str) -> Result<Option<Series>, Error> {
        read(&self.path(name, LEASE_SETS))
    }

    pub fn all_series(&self) -> Result<Vec<Series>, Error> {
        let entries = match fs::read_dir(&self.folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.and_then(Iterator::collect::<io::Result<Vec<_>>>),
        };
        let mut paths: Vec<_> =
            entries.doing("read", || &self.folder)?.iter().map(fs::DirEntry::path).collect();
        paths.retain(|path| path.extension().is_some_and(|kind| kind == LEASE_SETS));
        paths.sort();
        paths.iter().filter_map(|path| read(path).transpose()).collect()
    }

    /// Applies `edit` to the series and saves the result. An item is removed when its last lease
    /// set is removed, and the series is deleted when it has no lease sets left.
    pub fn edit<T>(&self, name: &str, edit: impl FnOnce(&mut Series) -> T) -> Result<T, Error> {
        let _lock = self.lock()?;
        let before = self.series(name)?;
        let mut series =
            before.clone().unwrap_or(Series { name: name.into(), ..Series::default() });
        let edited = edit(&mut series);
        if series.lease_sets.is_empty() {
            self.forget(name)?;
        } else if before.as_ref() != Some(&series) {
            let Some(before) = before else {
                // Start with an empty item file, because any items on disk belong to lease sets
                // whose list was lost.
                self.write_items(&series, Reader::EMPTY, 0, Vec::new())?;
                return self.write(&self.path(name, LEASE_SETS), &series).map(|()| edited);
            };
            self.write(&self.path(name, LEASE_SETS), &series)?;
            if series.lease_sets.len() < before.lease_sets.len() {
                self.write_items(&series, self.items(name)?, 0, Vec::new())?;
            }
        }
        Ok(edited)
    }

    pub fn add(
        &self,
        name: &str,
        (number, id): (u32, BlockHash),
        mut items: Vec<Leased>,
    ) -> Result<(), Error> {
        // Sort the newest version of each record first, so that deduplication keeps that version.
        items.sort_unstable_by(|a, b| a.id.slot().cmp(&b.id.slot()).then(b.id.cmp(&a.id)));
        items.dedup_by_key(|item| item.id.slot());
        let _lock = self.lock()?;
        let mut series = self.series(name)?.unwrap_or_default();
        series.get_mut(number, id).ok_or(Error::Unlisted(id))?;
        self.write_items(&series, self.items(name)?, number, items)
    }

    pub fn items(&self, name: &str) -> Result<Reader, Error> {
        self.unless_damaged(name, Reader::open(&self.path(name, ITEMS)))
    }

    pub fn next_page(&self, name: &str, items: &mut Reader) -> Result<Option<Vec<Line>>, Error> {
        self.unless_damaged(name, items.next_page())
    }

    fn unless_damaged<T>(&self, name: &str, read: io::Result<T>) -> Result<T, Error> {
        use io::ErrorKind::{InvalidData, NotFound};
        if read.as_ref().is_err_and(|error| matches!(error.kind(), InvalidData | NotFound)) {
            self.forget(name)?;
        }
        read.doing("read", || self.path(name, ITEMS))
    }

    /// Merges the `old` lines with the `new` items of lease set `number`.
    fn write_items(
        &self,
        series: &Series,
        mut old: Reader,
        number: u32,
        new: Vec<Leased>,
    ) -> Result<(), Error> {
        let path = self.path(&series.name, ITEMS);
        let mut out = Writer::new(self.create_next().doing("write", || &path)?);
        let mut push = |line| out.push(line).doing("write", || &path);
        let fresh = |item| Line { item, lease_sets: vec![(number, number)] };
        let mut new = new.into_iter().peekable();
        while let Some(page) = self.next_page(&series.name, &mut old)? {
            for mut line in page {
                let slot = line.item.id.slot();
                std::iter::from_fn(|| new.next_if(|item| item.id.slot() < slot))
                    .map(fresh)
                    .try_for_each(&mut push)?;
                if let Some(item) = new.next_if(|item| item.id.slot() == slot) {
                    line.add_to(number);
                    if item.id > line.item.id {
                        line.item = item;
                    }
                }
                line.lease_sets.retain(|(first, last)| {
                    first <= last && series.lease_sets.range(first..=last).next().is_some()
                });
                if !line.lease_sets.is_empty() {
                    push(line)?;
                }
            }
        }
        new.map(fresh).try_for_each(push)?;
        out.finish().and_then(|file| self.install(&file, &path)).doing("write", || &path)
    }

    fn forget(&self, name: &str) -> Result<(), Error> {
        [LEASE_SETS, ITEMS].into_iter().map(|kind| self.path(name, kind)).try_for_each(|path| {
            match fs::remove_file(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
                removed => removed.doing("remove", || path),
            }
        })
    }

    fn write(&self, path: &Path, value: &impl Serialize) -> Result<(), Error> {
        let write = || {
            let mut file = self.create_next()?;
            writeln!(file, "{}", word::encode(WORD_KIND, value))?;
            self.install(&file, path)
        };
        write().doing("write", || path)
    }

    fn create_next(&self) -> io::Result<File> {
        let mut options = File::options();
        options
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .custom_flags(nix::libc::O_NOFOLLOW);
        options.open(self.folder.join(NEXT)).inspect(|file| self.hand_to_owner(file))
    }

    fn install(&self, next: &File, path: &Path) -> io::Result<()> {
        next.sync_data()?;
        fs::rename(self.folder.join(NEXT), path)?;
        File::open(&self.folder)?.sync_all()
    }

    fn lock(&self) -> Result<File, Error> {
        let lock = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.folder)?;
            let folder = File::open(&self.folder)?;
            self.hand_to_owner(&folder);
            // Some network disks lock only files that are open for writing.
            let mut options = File::options();
            options.append(true).create(true).mode(0o600).custom_flags(nix::libc::O_NOFOLLOW);
            let file = options.open(self.folder.join("lock"))?;
            self.hand_to_owner(&file);
            file.lock().map(|()| file)
        };
        lock().doing("lock", || &self.folder)
    }

    /// When running as root, gives `file` to the owner of the ledger's parent folder, so that this
    /// user can still use the ledger.
    fn hand_to_owner(&self, file: &File) {
        let above = self.folder.parent().and_then(|above| fs::metadata(above).ok());
        if let Some(above) =
            above.filter(|above| above.uid() != 0 && rustix::process::geteuid().is_root())
        {
            fchown(file, Some(above.uid()), Some(above.gid())).or_log("give a file to its owner");
        }
    }

    fn path(&self, series: &str, kind: &str) -> PathBuf {
        self.folder.join(format!("{:.32}.{kind}", BlockHash::of(series.as_bytes())))
    }
}

/// Reads and decodes the file at `path`. Returns `None` if the file is missing or damaged.
fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        bytes => bytes.doing("read", || path)?,
    };
    match word::decode(WORD_KIND, &String::from_utf8_lossy(&bytes)) {
        Err(word::WordError::Newer(_)) => Err(Error::Newer),
        decoded => Ok(decoded
            .inspect_err(|_| tracing::debug!(?path, "part of the ledger is damaged"))
            .ok()),
    }
}
