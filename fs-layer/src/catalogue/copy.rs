//! A home's copy of the catalogue: a file for each shard. Every method does blocking I/O.
//!
//! A damaged file reads as empty, and the next sync fills it again from the ring.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use chordfs_blockstore::{BlockHash, PeerId};

use super::{CatalogueEntry, SHARDS};
use crate::{Error, state_folder::StateFolder};

const WORD_KIND: &str = "catalogue";
const SHARD: &str = "shard";

/// The sequence number of the catalogue's stamp, and the hash of its value.
pub(super) type Stamp = (u64, BlockHash);

#[derive(Debug)]
pub(super) struct LocalCopy {
    folder: StateFolder,
    /// What the names of this key's files start with. The folder also has files of another key if
    /// the home's publisher key has been replaced.
    prefix: String,
}

impl LocalCopy {
    pub fn new(folder: PathBuf, publisher: PeerId) -> Self {
        let prefix = format!("{:.16}", BlockHash::of(publisher.public_key()));
        Self { folder: StateFolder::new(folder, WORD_KIND), prefix }
    }

    pub fn all_in(folder: &Path) -> Result<Vec<CatalogueEntry>, Error> {
        let folder = StateFolder::new(folder.into(), WORD_KIND);
        read_all(&folder, folder.files(SHARD)?)
    }

    pub fn own(&self) -> Result<Vec<CatalogueEntry>, Error> {
        read_all(&self.folder, (0..SHARDS).map(|shard| self.path(shard)))
    }

    /// The entries that the home got while it had other publisher keys.
    pub fn of_other_keys(&self) -> Result<Vec<CatalogueEntry>, Error> {
        read_all(&self.folder, self.files_of_other_keys()?)
    }

    pub fn remove_other_keys(&self) -> Result<(), Error> {
        self.files_of_other_keys()?.iter().try_for_each(|path| self.folder.remove(path))
    }

    pub fn read(&self, shard: u8) -> Result<Vec<CatalogueEntry>, Error> {
        read_all(&self.folder, [self.path(shard)])
    }

    /// Adds `entries`, or takes over their states where those are later. Returns the whole shard.
    pub fn merge(
        &self,
        shard: u8,
        entries: Vec<CatalogueEntry>,
    ) -> Result<Vec<CatalogueEntry>, Error> {
        if entries.is_empty() {
            return self.read(shard);
        }
        self.edit(shard, |all| {
            let mut by_id: BTreeMap<_, _> = all.drain(..).map(|own| (own.id(), own)).collect();
            for entry in entries {
                let state = entry.state;
                let own = by_id.entry(entry.id()).or_insert(entry);
                own.state = own.state.max(state);
            }
            all.extend(by_id.into_values());
            all.clone()
        })
    }

    /// Applies `edit` to the shard while no other process can, and saves the result.
    pub fn edit<T>(
        &self,
        shard: u8,
        edit: impl FnOnce(&mut Vec<CatalogueEntry>) -> T,
    ) -> Result<T, Error> {
        let _lock = self.folder.lock()?;
        let before = self.read(shard)?;
        let mut entries = before.clone();
        let edited = edit(&mut entries);
        entries.sort_by_key(CatalogueEntry::id);
        if entries != before {
            self.folder.write(&self.path(shard), &entries)?;
        }
        Ok(edited)
    }

    /// The stamp that the catalogue had when the home last read all of it. `None` if a shard has been
    /// damaged or deleted since.
    pub fn stamp(&self) -> Result<Option<Stamp>, Error> {
        let Some((stamp, entries)) = self.folder.read::<(_, usize)>(&self.stamp_path())? else {
            return Ok(None);
        };
        Ok((self.own()?.len() >= entries).then_some(stamp))
    }

    pub fn set_stamp(&self, stamp: Stamp) -> Result<(), Error> {
        let _lock = self.folder.lock()?;
        self.folder.write(&self.stamp_path(), &(stamp, self.own()?.len()))
    }

    fn files_of_other_keys(&self) -> Result<Vec<PathBuf>, Error> {
        let mut paths = self.folder.files(SHARD)?;
        paths.retain(|path| (0..SHARDS).all(|shard| *path != self.path(shard)));
        Ok(paths)
    }

    fn path(&self, shard: u8) -> PathBuf {
        self.folder.join(format!("{}-{shard}.{SHARD}", self.prefix))
    }

    fn stamp_path(&self) -> PathBuf {
        self.folder.join(format!("{}.stamp", self.prefix))
    }
}

fn read_all(
    folder: &StateFolder,
    paths: impl IntoIterator<Item = PathBuf>,
) -> Result<Vec<CatalogueEntry>, Error> {
    let mut all = Vec::new();
    for path in paths {
        all.extend(folder.read::<Vec<_>>(&path)?.unwrap_or_default());
    }
    Ok(all)
}
