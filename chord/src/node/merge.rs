//! Joining up rings that have come apart, which stabilization alone never does.
//!
//! A host now and then looks its own position up through a host it once knew. In one
//! sound ring the answer is itself. Any other answer is a position in another ring, or
//! on another lap of a looped one. Linking to it in one place is enough: stabilization
//! then zips the two together.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::join_all;
use tokio::time::timeout;

use super::RingState;
use crate::{Host, PeerId, PositionIndex, routing::traversal::Traversal};

const SAMPLE_SIZE: usize = 64;
/// Probes start at this fraction of [`Config::probe_every`](crate::Config) and slow down
/// to it, so that hosts which start together find each other quickly.
const FIRST_PROBE_DIVISOR: u32 = 32;
/// How many hosts that are no longer neighbours one round tries. Most are simply dead.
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

    /// Notes a new neighbour. In a full sample it replaces one at random, so some hosts from
    /// the far side of a partition stay for long.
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

    /// Notes a host that is no neighbour yet, if there is room.
    pub fn hear_of(&mut self, host: &Host) {
        if host.id() != self.me && self.sample.len() < SAMPLE_SIZE {
            self.sample.entry(host.id()).or_insert_with(|| host.clone());
        }
    }

    pub fn forget(&mut self, peer: PeerId) {
        self.sample.remove(&peer);
    }

    /// The `present` neighbours first: they are the likeliest to answer.
    pub fn hosts(&self, present: &[Host]) -> Vec<Host> {
        let mut hosts: Vec<_> = self.sample.values().cloned().collect();
        hosts.sort_by_key(|host| !is_among(present, host));
        hosts
    }

    /// A few hosts that have dropped out of sight, or failing that any one.
    fn to_probe(&self, present: &[Host], rng: &mut fastrand::Rng) -> Vec<Host> {
        let lost = self.sample.values().filter(|host| !is_among(present, host)).cloned();
        let mut chosen = rng.choose_multiple(lost, LOST_PER_ROUND);
        chosen.extend(rng.choice(self.sample.values()).cloned());
        rng.shuffle(&mut chosen);
        chosen
    }
}

/// `hosts` are in id order.
fn is_among(hosts: &[Host], host: &Host) -> bool {
    hosts.binary_search_by_key(&host.id(), Host::id).is_ok()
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

    /// Compares views with the first of a few known hosts that answers. Returns whether
    /// that one saw another ring.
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

    /// Looks one position up through `via`, and links it to the answer if that is another.
    /// Returns whether it was, or `None` if there was no answer.
    async fn splice(&self, index: PositionIndex, via: &Host) -> Option<bool> {
        let me = self.position(index);
        let (owner, _) = self.ring.resolve(&mut Traversal::new(me.id()), Some(via)).await.ok()?;
        if owner.position.id() == me.id() {
            return Some(false);
        }
        self.table().vnode(index)?.hint = Some(owner.position.clone());
        self.wake(index);
        let verdict = self.notify(&me, &owner.position).await?;
        Some(verdict == crate::routing::wire::Rectified::Adopted)
    }
}
