//! A ledger's files on disk: `generation`, and for each series an `.editions` file with its lease
//! sets and an `.items` file with its items. Every method does blocking I/O.
//!
//! A damaged series is forgotten, so that its wanted lease sets are listed again from scratch.

use std::{
    collections::BTreeMap,
    io,
    path::{Path, PathBuf},
};

use chordfs_blockstore::{BlockHash, Lease};
use serde::{Deserialize, Serialize};

use super::item_file::{Line, Reader, Writer};
use crate::{Error, error::Doing, leased::Leased, state_folder::StateFolder};

const GENERATION: &str = "generation";
const LEASE_SETS: &str = "editions";
const ITEMS: &str = "items";

#[derive(Debug)]
pub(super) struct LedgerDisk {
    folder: StateFolder,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Series {
    pub name: String,
    /// When the leases of all wanted lease sets in this series were last taken, in Unix seconds.
    pub renewed_at: u64,
    /// The highest number given to a lease set so far. Numbers are never reused.
    last_number: u32,
    pub lease_sets: BTreeMap<u32, (BlockHash, State)>,
    /// It follows the other fields in the file, because the files of release 0.2 end before it.
    #[serde(skip)]
    pub tail: Tail,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Tail {
    /// A fingerprint of the owner under which the leases were last taken.
    pub owner: [u8; 8],
    /// For each lease set of a shared series, by its number.
    pub serials: BTreeMap<u32, Serials>,
}

/// Which entries of the catalogue a lease set stands for. Several entries can have the same content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Serials {
    /// The highest serial number under which its items may be leased.
    pub leased: u32,
    /// The highest serial number whose records are listed too.
    pub listed: u32,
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

    pub fn file(&mut self, lease: Lease, is_whole: bool) {
        let (lease, is_whole) = match *self {
            Self::Filed { lease: old, is_whole: was_whole, .. } => {
                (lease.max(old), is_whole || was_whole)
            }
            _ => (lease, is_whole),
        };
        *self = Self::Filed { lease, is_whole, unwanted_since: None };
    }
}

impl Series {
    pub fn serials(&self, number: u32) -> Serials {
        self.tail.serials.get(&number).copied().unwrap_or_default()
    }

    pub fn get_or_add(&mut self, id: BlockHash) -> (u32, &mut State) {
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
        Self { folder: StateFolder::new(folder, "ledger") }
    }

    pub fn generation(&self) -> Result<u32, Error> {
        Ok(self.folder.read(&self.folder.join(GENERATION))?.unwrap_or(0))
    }

    /// Starts a new generation and returns its number. The number is at least the current Unix
    /// time, so that a home restored from a backup catches up with the generations that it used
    /// after the backup.
    pub fn next_generation(&self, now: u64) -> Result<u32, Error> {
        let _lock = self.folder.lock()?;
        let next = self
            .generation()?
            .saturating_add(1)
            .max(now.min(u64::from(u32::MAX - (1 << 24))) as u32);
        self.folder.write(&self.folder.join(GENERATION), &next).map(|()| next)
    }

    pub fn series(&self, name: &str) -> Result<Option<Series>, Error> {
        self.read_series(&self.path(name, LEASE_SETS))
    }

    pub fn all_series(&self) -> Result<Vec<Series>, Error> {
        let paths = self.folder.files(LEASE_SETS)?;
        paths.iter().filter_map(|path| self.read_series(path).transpose()).collect()
    }

    fn read_series(&self, path: &Path) -> Result<Option<Series>, Error> {
        match self.folder.read::<(Series, Tail)>(path)? {
            Some((series, tail)) => Ok(Some(Series { tail, ..series })),
            None => self.folder.read(path),
        }
    }

    fn write_series(&self, series: &Series) -> Result<(), Error> {
        self.folder.write(&self.path(&series.name, LEASE_SETS), &(series, &series.tail))
    }

    /// Creates the series `copy` from the lease sets that it keeps of the series `original`. Does
    /// nothing if `copy` exists already.
    pub fn copy(&self, original: &str, copy: &Series) -> Result<(), Error> {
        let _lock = self.folder.lock()?;
        if copy.lease_sets.is_empty() || self.series(&copy.name)?.is_some() {
            return Ok(());
        }
        self.write_items(copy, self.items(original)?, 0, Vec::new())?;
        self.write_series(copy)
    }

    /// Forgets all that is listed for the series.
    pub fn remove(&self, name: &str) -> Result<(), Error> {
        let _lock = self.folder.lock()?;
        self.forget(name)
    }

    /// Applies `edit` to the series and saves the result. An item is removed when its last lease
    /// set is removed, and the series is deleted when it has no lease sets left.
    pub fn edit<T>(&self, name: &str, edit: impl FnOnce(&mut Series) -> T) -> Result<T, Error> {
        let _lock = self.folder.lock()?;
        let before = self.series(name)?;
        let mut series =
            before.clone().unwrap_or(Series { name: name.into(), ..Series::default() });
        let edited = edit(&mut series);
        series.tail.serials.retain(|number, _| series.lease_sets.contains_key(number));
        if series.lease_sets.is_empty() {
            self.forget(name)?;
        } else if before.as_ref() != Some(&series) {
            let Some(before) = before else {
                // Start with an empty item file, because any items on disk belong to lease sets
                // whose list was lost.
                self.write_items(&series, Reader::EMPTY, 0, Vec::new())?;
                return self.write_series(&series).map(|()| edited);
            };
            self.write_series(&series)?;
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
        let _lock = self.folder.lock()?;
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
        let mut out = Writer::new(self.folder.create_next().doing("write", || &path)?);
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
        // Windows may refuse to replace a file that is open.
        drop(old);
        out.finish().and_then(|file| self.folder.install(&file, &path)).doing("write", || &path)
    }

    fn forget(&self, name: &str) -> Result<(), Error> {
        [LEASE_SETS, ITEMS].iter().try_for_each(|kind| self.folder.remove(&self.path(name, kind)))
    }

    fn path(&self, series: &str, kind: &str) -> PathBuf {
        self.folder.join(format!("{:.32}.{kind}", BlockHash::of(series.as_bytes())))
    }
}
