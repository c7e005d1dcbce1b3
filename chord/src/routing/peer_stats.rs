//! What recent calls have shown about other hosts: who just failed, and how far away each is.

use std::{collections::BTreeMap, time::Duration};

use tokio::time::Instant;

use crate::PeerId;

/// The most hosts remembered in each map.
const MAX_HOSTS: usize = 1024;
/// A failure counts as recent for this long after its host has stopped being a suspect.
const RECENT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct PeerStats {
    suspect_until: BTreeMap<PeerId, Instant>,
    round_trips: BTreeMap<PeerId, Duration>,
}

impl PeerStats {
    /// Marks `peer` as suspect for a time proportional to `cost`, the time that the failed call
    /// took. A refused connection is cheap to retry, whereas a timeout is expensive.
    pub fn failed(&mut self, peer: PeerId, cost: Duration) {
        let now = Instant::now();
        self.suspect_until.retain(|_, until| *until > now);
        if self.suspect_until.len() < MAX_HOSTS {
            let penalty = (cost * 3).clamp(Duration::from_millis(250), Duration::from_secs(15));
            self.suspect_until.insert(peer, now + penalty);
        }
    }

    pub fn heard_from(&mut self, peer: PeerId) {
        self.suspect_until.remove(&peer);
    }

    pub fn is_suspect(&self, peer: PeerId) -> bool {
        self.suspect_until.get(&peer).is_some_and(|until| *until > Instant::now())
    }

    /// Whether any host has failed lately, and has not been heard from since.
    pub fn has_recent_failures(&self) -> bool {
        self.suspect_until.values().any(|until| *until + RECENT > Instant::now())
    }

    pub fn measured(&mut self, peer: PeerId, round_trip: Duration) {
        if self.round_trips.len() >= MAX_HOSTS {
            self.round_trips.clear();
        }
        self.round_trips.insert(peer, round_trip);
    }

    pub fn round_trip(&self, peer: PeerId) -> Option<Duration> {
        self.round_trips.get(&peer).copied()
    }
}
