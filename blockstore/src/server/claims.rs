//! Who has undertaken to send which item, so that of several holders only one does.

use std::{collections::HashMap, time::Duration};

use chordfs_chord::PeerId;
use tokio::time::Instant;

use crate::item::Key;

/// After this long a sender is taken to have failed.
const CLAIM_FOR: Duration = Duration::from_secs(20);
const MAX_CLAIMS: usize = 1 << 15;

#[derive(Default)]
pub(super) struct Claims(HashMap<Key, (PeerId, Instant)>);

impl Claims {
    /// Whether `peer` is the one to send `key`.
    pub fn grant(&mut self, key: Key, peer: PeerId) -> bool {
        if self
            .0
            .get(&key)
            .is_some_and(|(holder, since)| *holder != peer && since.elapsed() < CLAIM_FOR)
        {
            return false;
        }
        if self.0.len() >= MAX_CLAIMS {
            // Forgetting a claim costs at most one needless transfer.
            self.0.clear();
        }
        self.0.insert(key, (peer, Instant::now()));
        true
    }

    pub fn release(&mut self, keys: impl Iterator<Item = Key>) {
        for key in keys {
            self.0.remove(&key);
        }
    }
}
