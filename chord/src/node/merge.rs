//! Joining up rings that have come apart, which stabilization alone never does.
//!
//! From time to time, a host looks up its own position through a host that it once knew. If both
//! are in the same healthy ring, the answer is the position itself. Any other answer is a position
//! in another ring, or on another lap of a ring that goes round the circle more than once. Linking
//! to that position in one place is enough, because stabilization then merges the rest.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::join_all;
use tokio::time::timeout;

use super::{RingNode, RingState};
use crate::{
    Addr, Host, PeerId, PositionIndex,
    routing::{traversal::Traversal, wire::Request},
};

const SAMPLE_SIZE: usize = 64;
/// The probe interval starts at [`Config::probe_every`](crate::Config) divided by this number and
/// backs off to the full interval, so that hosts which start together find each other quickly.
const FIRST_PROBE_DIVISOR: u32 = 32;
/// How many former neighbours one round of probing tries. Most of them are simply dead.
const LOST_PER_ROUND: usize = 3;

/// A sample of the hosts that have been neighbours, dead or alive.
pub(super) struct KnownHosts {
    me: PeerId,
    sample: BTreeMap<PeerId, Host>,
}

impl KnownHosts {
    pub fn new(me: PeerId, hosts: Vec<Host>) -> Self {
        let others = hosts.into_iter().filter(|host| host.id() != me).take(SAMPLE_SIZE);
        Self { me, sample: others.map(|host| (host.id(), host)).collect() }
    }

    /// Records a new neighbour. If the sample is full, a random host is evicted, so that some hosts
    /// from the far side of a partition stay in the sample for a long time.
    pub fn meet(&mut self, host: &Host, rng: &mut fastrand::Rng) {
        if host.id() == self.me {
            return;
        }
        if self.sample.len() >= SAMPLE_SIZE
            && !self.sample.contains_key(&host.id())
            && let Some(evicted) = rng.choice(self.sample.keys()).copied()
        {
            self.sample.remove(&evicted);
        }
        self.sample.insert(host.id(), host.clone());
    }

    /// Records a host that is not a neighbour yet, if the sample has room.
    pub fn hear_of(&mut self, host: &Host) {
        if host.id() != self.me && self.sample.len() < SAMPLE_SIZE {
            self.sample.entry(host.id()).or_insert_with(|| host.clone());
        }
    }

    pub fn forget(&mut self, peer: PeerId) {
        self.sample.remove(&peer);
    }

    /// The sampled hosts, with the `present` neighbours first because they are the most likely to
    /// answer.
    pub fn hosts(&self, present: &[Host]) -> Vec<Host> {
        let mut hosts: Vec<_> = self.sample.values().cloned().collect();
        hosts.sort_by_key(|host| !is_among(present, host));
        hosts
    }

    /// The hosts to probe, in random order: a few former neighbours, plus one host picked from the
    /// whole sample.
    fn to_probe(&self, present: &[Host], rng: &mut fastrand::Rng) -> Vec<Host> {
        let lost = self.sample.values().filter(|host| !is_among(present, host)).cloned();
        let mut chosen = rng.choose_multiple(lost, LOST_PER_ROUND);
        chosen.extend(rng.choice(self.sample.values()).cloned());
        rng.shuffle(&mut chosen);
        chosen
    }
}

/// Whether `host` is in `hosts`, which must be sorted by id.
fn is_among(hosts: &[Host], host: &Host) -> bool {
    hosts.binary_search_by_key(&host.id(), Host::id).is_ok()
}

impl RingNode {
    /// The member's host that listens at `addr`, with the addresses that it gives. An address may come from anyone, so
    /// `None` unless that host and this one accept each other as members.
    #[doc(hidden)]
    pub async fn member_at(&self, addr: &Addr) -> Option<Host> {
        let (dialled, view) = self.ring().greet(addr).await.ok()?;
        self.ring().ask::<()>(&dialled, &Request::AmIMember).await.ok()?;
        Some(view.position.host().clone()).filter(|host| host.id() != self.host().id())
    }

    /// Remembers `host` at its present addresses, and merges with its ring if that is another.
    #[doc(hidden)]
    pub async fn meet(&self, host: &Host) {
        let state = &self.state;
        state.known.lock().meet(host, &mut state.rng.lock());
        join_all(state.wakers.keys().map(|index| state.splice(*index, host))).await;
        state.has_moved.notify_one();
    }
}

impl RingState {
    pub(super) async fn merge_loop(self: Arc<Self>) {
        let longest = self.config().probe_every;
        let mut pause = (longest / FIRST_PROBE_DIVISOR).max(Duration::from_millis(1));
        loop {
            let has_moved = timeout(self.jittered(pause), self.has_moved.notified()).await.is_ok();
            let merged = self.probe().await;
            pause = if merged || has_moved {
                longest / FIRST_PROBE_DIVISOR
            } else {
                (pause * 2).min(longest)
            };
        }
    }

    /// Checks whether a few known hosts are in the same ring, stopping at the first former
    /// neighbour that confirms it. If a host is in another ring, starts a merge and returns `true`.
    pub(super) async fn probe(&self) -> bool {
        let present = self.neighbours();
        let hosts = self.known.lock().to_probe(&present, &mut self.rng.lock());
        let Some(index) = self.rng.lock().choice(self.wakers.keys().copied()) else { return false };
        for host in hosts {
            match self.splice(index, &host).await {
                Some(true) => {
                    tracing::debug!(via = %host.id(), "merging with another ring");
                    join_all(self.wakers.keys().map(|index| self.splice(*index, &host))).await;
                    return true;
                }
                Some(false) if !is_among(&present, &host) => break,
                _ => {}
            }
        }
        false
    }

    /// Looks up one of this host's positions through `via`. If the owner found is a different
    /// position, notifies that owner to link the two rings. Returns whether such an owner adopted
    /// this position as its predecessor, or `None` if there was no answer.
    async fn splice(&self, index: PositionIndex, via: &Host) -> Option<bool> {
        let me = self.position(index);
        let (owner, _) = self.ring.resolve(&mut Traversal::new(me.id()), Some(via)).await.ok()?;
        if owner.position.id() == me.id() {
            return Some(false);
        }
        if self.ring.is_disowned(&owner.position) {
            return None;
        }
        self.table().vnode(index)?.hint = Some(owner.position.clone());
        self.wake(index);
        let verdict = self.notify(&me, &owner.position).await?;
        Some(verdict == crate::routing::wire::Rectified::Adopted)
    }
}
