//! The changes to [held](super::held) entries, which their frames do not record.
//!
//! Appending a whole batch as one value is many times as fast as a write to the database for each entry.

use std::collections::BTreeMap;

use chordfs_chord::encode;

use super::entry::{Entry, damaged, decode};
use crate::StoreError;

const TREE: &str = "journal";
/// Bounds the journal's size, at about 5 MiB.
const MAX_CHANGES: usize = if cfg!(test) { 32 } else { 64 << 10 };

/// An entry's key and value, as in the database.
pub(super) type Pair = (Vec<u8>, Vec<u8>);

pub(super) struct Journal {
    tree: sled::Tree,
    /// How many changes this process has appended since the journal was last cleared.
    changes: usize,
}

impl Journal {
    pub fn open(db: &sled::Db) -> Result<Self, StoreError> {
        Ok(Self { tree: db.open_tree(TREE).map_err(StoreError::from_sled)?, changes: 0 })
    }

    pub fn has_room(&self, more: usize) -> bool {
        self.changes + more <= MAX_CHANGES
    }

    pub fn has_grown(&self) -> bool {
        self.changes > 0
    }

    pub fn append(&mut self, pairs: &[Pair]) -> Result<(), StoreError> {
        if !pairs.is_empty() {
            let number = (self.changes as u64).to_be_bytes();
            self.tree.insert(number, encode(&pairs)).map_err(StoreError::from_sled)?;
            self.changes += pairs.len();
        }
        Ok(())
    }

    /// The last version of each entry, by its database key.
    pub fn read(&self) -> Result<BTreeMap<Vec<u8>, Entry>, StoreError> {
        let mut latest = BTreeMap::new();
        for batch in self.tree.iter().values() {
            latest.extend(decode_batch(&batch.map_err(StoreError::from_sled)?)?);
        }
        Ok(latest)
    }

    /// Call this once no entry is held.
    pub fn clear(&mut self) -> Result<(), StoreError> {
        self.changes = 0;
        self.tree.clear().map_err(StoreError::from_sled)
    }
}

fn decode_batch(batch: &[u8]) -> Result<Vec<(Vec<u8>, Entry)>, StoreError> {
    let pairs: Vec<Pair> =
        postcard::from_bytes(batch).map_err(|_| damaged("its journal is garbled"))?;
    pairs
        .into_iter()
        .map(|(db_key, value)| decode(&db_key, &value).map(|entry| (db_key, entry)))
        .collect()
}

/// An entry point for fuzzing.
pub fn parse_journal_batch(batch: &[u8]) {
    let _ = decode_batch(batch);
}
