//! The state of a member, and how it first gets its virtual nodes.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Weak},
    time::Duration,
};

use futures::future::{join_all, try_join_all};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use super::{Memory, merge::KnownHosts, placement};
use crate::{
    Config, Error, Host, PeerId, Position, PositionIndex, Ring, Service,
    routing::{
        successors::Successors,
        table::{Table, VirtualNode},
        traversal::Traversal,
        wire::{Neighbours, Rectified},
    },
    types::host::distinct_hosts,
};

/// The most stabilize rounds that a join runs for one position while concurrent joins keep taking
/// the place before its successor. After that, the background upkeep takes over.
const JOIN_ROUNDS: usize = 16;

/// The state that a node's tasks and its request handler share.
pub(super) struct RingState {
    pub ring: Ring,
    /// Wakes the task that stabilizes each position.
    pub wakers: BTreeMap<PositionIndex, Notify>,
    pub known: Mutex<KnownHosts>,
    /// The predecessors that have shown that they cannot reach relayed hosts.
    pub skips_relayed: Mutex<BTreeSet<PeerId>>,
    pub rng: Mutex<fastrand::Rng>,
    /// Signalled when a predecessor or a successor list changes.
    pub changed: Notify,
    /// Signalled when this host has new addresses, and so may have lost touch with its ring.
    pub has_moved: Notify,
}

impl RingState {
    fn new(ring: Ring, positions: &[PositionIndex], hosts: Vec<Host>) -> Arc<Self> {
        *ring.0.me.lock() = ring.transport().local();
        let rng = ring.0.config.seed.map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed);
        let state = Arc::new(Self {
            wakers: positions.iter().map(|index| (*index, Notify::new())).collect(),
            known: Mutex::new(KnownHosts::new(ring.0.id, hosts)),
            skips_relayed: Mutex::default(),
            rng: Mutex::new(rng),
            changed: Notify::new(),
            has_moved: Notify::new(),
            ring,
        });
        let handler: Weak<Self> = Arc::downgrade(&state);
        state.ring.transport().serve(Service::RING, handler);
        state
    }

    pub(super) fn found(ring: Ring, memory: Memory) -> Arc<Self> {
        let positions = placement::choose_alone(&ring, memory.positions);
        let state = Self::new(ring, &positions, memory.hosts);
        let mut own: Vec<_> = positions.iter().map(|index| state.position(*index)).collect();
        own.sort_by_key(Position::id);
        let vnodes = (0..own.len()).map(|at| {
            let entries = [&own[at + 1..], &own[..at]].concat();
            let predecessor = entries.last().unwrap_or(&own[at]).clone();
            state.vnode(own[at].clone(), Some(predecessor), Successors { entries, wraps: true })
        });
        *state.table() = Table::new(vnodes.collect());
        state
    }

    /// Joins as in Zave's protocol: each position gets a full successor list and a predecessor
    /// before any other host is notified.
    pub(super) async fn join(ring: Ring, memory: Memory) -> Result<Arc<Self>, Error> {
        let positions = placement::choose(&ring, memory.positions).await?;
        let state = Self::new(ring, &positions, memory.hosts);
        let vnodes = try_join_all(positions.iter().map(|index| state.join_vnode(*index))).await?;
        *state.table() = Table::new(vnodes);
        state.note_change(&state.neighbours());
        Ok(state)
    }

    async fn join_vnode(&self, index: PositionIndex) -> Result<VirtualNode, Error> {
        let me = self.position(index);
        let mut traversal = Traversal::new(me.id());
        // After a quick restart the ring still lists this host, so the lookup must skip it.
        traversal.mark_dead(me.peer());
        let (successor, _) = self.ring.resolve(&mut traversal, None).await?;
        let successors = self.list_after(&me, &successor);
        Ok(self.vnode(me, traversal.closest_preceding().cloned(), successors))
    }

    /// Stabilizes a new position until its successor has given a final answer.
    pub(super) async fn settle(&self, index: PositionIndex) -> Option<Rectified> {
        let mut verdict = None;
        for _ in 0..JOIN_ROUNDS {
            verdict = self.stabilize(index).await;
            if !matches!(verdict, Some(Rectified::Kept(_))) || self.is_dormant(index) {
                break;
            }
        }
        self.nudge_predecessor(index);
        verdict
    }

    /// [Settles](Self::settle) every position.
    ///
    /// # Errors
    /// [`Error::Undialable`] if the successors cannot dial this host back.
    pub(super) async fn settle_all(&self) -> Result<(), Error> {
        let settle = || join_all(self.wakers.keys().map(|index| self.settle(*index)));
        let mut verdicts = settle().await;
        // A successor may first wait for a call to this host's old address to time out. Its answer
        // then comes too late, so retry once.
        if verdicts.contains(&None) && !self.is_adopted(&verdicts) {
            verdicts = settle().await;
        }
        let is_undialable =
            verdicts.contains(&Some(Rectified::Undialable)) && !self.is_adopted(&verdicts);
        if is_undialable { Err(Error::Undialable) } else { Ok(()) }
    }

    /// Whether another host has taken one of this host's positions as its predecessor.
    fn is_adopted(&self, verdicts: &[Option<Rectified>]) -> bool {
        let mut table = self.table();
        self.wakers.keys().zip(verdicts).any(|(index, verdict)| {
            let successor = table.vnode(*index).and_then(|vnode| vnode.view().successors.first());
            *verdict == Some(Rectified::Adopted)
                && successor.is_some_and(|position| position.peer() != self.ring.0.id)
        })
    }

    fn vnode(
        &self,
        position: Position,
        predecessor: Option<Position>,
        successors: Successors,
    ) -> VirtualNode {
        // The version starts at a random number, so that it does not match a version that a peer
        // remembers from before a restart.
        let version = self.rng.lock().u32(..);
        VirtualNode::new(Neighbours { position, predecessor, successors, version })
    }

    pub(super) fn vacate(&self) -> Table {
        let table = std::mem::take(&mut *self.table());
        self.changed.notify_waiters();
        // Make the former neighbours entry points, so that the ring handle keeps working as a
        // client for whoever still holds it.
        let mut entries = self.ring.0.entries.lock();
        let others = table.neighbours().filter(|position| position.peer() != self.ring.0.id);
        distinct_hosts(others).into_iter().for_each(|host| entries.add(host));
        table
    }

    pub(super) fn list_after(&self, me: &Position, successor: &Neighbours) -> Successors {
        let hosts = self.config().successor_hosts;
        let mut theirs = successor.successors.clone();
        theirs.entries.retain(|position| !self.ring.is_disowned(position));
        Successors::following(me.id(), &successor.position, &theirs, hosts)
    }

    /// The other hosts among this host's predecessors and successors, sorted by id.
    pub(super) fn neighbours(&self) -> Vec<Host> {
        let mut hosts = BTreeMap::new();
        for position in self.table().neighbours().filter(|p| p.peer() != self.ring.0.id) {
            hosts.entry(position.peer()).or_insert_with(|| position.host().clone());
        }
        hosts.into_values().collect()
    }

    /// Handles a change in a position's view: records `newcomers` as known hosts, clears the lookup
    /// cache and wakes the subscribers.
    pub(super) fn note_change(&self, newcomers: &[Host]) {
        for host in newcomers {
            self.known.lock().meet(host, &mut self.rng.lock());
        }
        self.ring.clear_cache();
        self.changed.notify_waiters();
    }

    pub(super) fn wake(&self, index: PositionIndex) {
        if let Some(waker) = self.wakers.get(&index) {
            waker.notify_one();
        }
    }

    /// Shortens `interval` a little at random, so that the timers of different hosts do not
    /// synchronize.
    pub(super) fn jittered(&self, interval: Duration) -> Duration {
        interval.mul_f64(1.0 - self.rng.lock().f64() / 8.0)
    }

    pub(super) fn position(&self, index: PositionIndex) -> Position {
        Position::new(self.host(), index)
    }

    pub(super) fn host(&self) -> Host {
        self.ring.0.me.lock().clone()
    }

    pub(super) fn config(&self) -> &Config {
        &self.ring.0.config
    }

    pub(super) fn table(&self) -> MutexGuard<'_, Table> {
        self.ring.0.table.lock()
    }
}
