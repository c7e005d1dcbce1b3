//! The small values that the store keeps in the index's database, beside the entries.

use std::collections::BTreeMap;

use chordfs_chord::encode;

use super::Index;
use crate::{
    StoreError,
    store::{coverage::Coverage, entry::damaged, expiries::Void},
};

// These keys sort before the key of every item.
const NOTE_KEY: &[u8] = &[0];
const COVERAGE_KEY: &[u8] = &[0, 0];
const VOID_KEY: &[u8] = &[0, 0, 0];

impl Index {
    /// The saved coverage. An index from release 0.1 has none, and is assumed to have seen the
    /// segments that its entries point into.
    pub fn coverage(&self, lens: &BTreeMap<u32, u64>) -> Result<Coverage, StoreError> {
        if let Some(saved) = self.db.get(COVERAGE_KEY).map_err(StoreError::from_sled)? {
            return postcard::from_bytes(&saved).map_err(|_| damaged("its header is garbled"));
        }
        let is_unused =
            |number: &&u32| self.summary.live.get(number).is_none_or(|live| live.items == 0);
        let scanned = lens.keys().filter(is_unused).map(|number| (*number, 0)).collect();
        Ok(Coverage { first_written: 0, scanned })
    }

    pub fn set_coverage(&self, coverage: &Coverage) -> Result<(), StoreError> {
        self.db.insert(COVERAGE_KEY, encode(coverage)).map(drop).map_err(StoreError::from_sled)
    }

    /// The saved `Void`, or an empty one if it cannot be read. That is safe, because leases then
    /// only last longer.
    pub fn void(&self) -> Void {
        let saved = self.db.get(VOID_KEY).ok().flatten();
        saved.and_then(|saved| postcard::from_bytes(&saved).ok()).unwrap_or_default()
    }

    pub fn set_void(&self, void: &Void) -> Result<(), StoreError> {
        self.db.insert(VOID_KEY, encode(void)).map(drop).map_err(StoreError::from_sled)
    }

    pub fn note(&self) -> Option<Vec<u8>> {
        Some(self.db.get(NOTE_KEY).ok()??.to_vec())
    }

    pub fn set_note(&self, note: Vec<u8>) -> Result<(), StoreError> {
        self.db.insert(NOTE_KEY, note).map(drop).map_err(StoreError::from_sled)
    }
}
