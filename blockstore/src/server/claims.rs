//! Claims record which holder has promised to send an item to this host, so that the other holders
//! do not send it too.

use std::collections::HashMap;

use chordfs_chord::PeerId;
use tokio::time::Instant;

use crate::{item::Key, wire::CLAIM_FOR};

const MAX_CLAIMS: usize = 1 << 15;

#[derive(Default)]
pub(super) struct Claims(HashMap<Key, (PeerId, Instant)>);

impl Claims {
    /// Grants or renews `peer`'s claim to send `key`. Returns false if another peer has a claim
    /// that is still valid.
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

    /// Ends the claim on `key`. Returns whether it was `peer`'s.
    pub fn release(&mut self, key: Key, peer: PeerId) -> bool {
        self.0.remove(&key).is_some_and(|(holder, _)| holder == peer)
    }
}
