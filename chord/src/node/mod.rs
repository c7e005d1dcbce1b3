//! A member of the ring: founding, joining and leaving. Its upkeep is in the submodules.

mod changes;
mod dormancy;
mod fingers;
mod merge;
mod placement;
#[cfg(test)]
mod scenarios;
mod serve;
mod stabilize;
mod state;

use std::{fmt, sync::Arc, time::Duration};

use futures::future::join_all;
use parking_lot::{Mutex, MutexGuard};
use tokio::{task::JoinSet, time::timeout};
use tracing::{Instrument, debug_span};

use self::state::RingState;
use crate::{
    Addr, Config, Error, Host, KeyRange, Lookup, PeerId, Position, PositionIndex, Ring, Transport,
    routing::{
        table::{Table, VirtualNode},
        wire::Request,
    },
    types::host::distinct_hosts,
};

pub use self::changes::{Change, Changes};

/// How long a restarting host looks for its ring before it serves alone.
const RESUME_TIMEOUT: Duration = Duration::from_millis(1500);

/// What a host keeps between runs, to take the same place again without an invite.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Memory {
    /// The host's positions. If there are fewer than [`Config::positions`], the rest are chosen
    /// when the node starts.
    pub positions: Vec<PositionIndex>,
    /// A sample of the hosts it has known.
    pub hosts: Vec<Host>,
}

/// A running member of a ring. Dropping it stops it as a crash would.
pub struct RingNode {
    state: Arc<RingState>,
    /// This host, with the addresses that it had when the node started.
    host: Host,
    /// `None` once the node has [stopped](Self::stop).
    upkeep: Mutex<Option<JoinSet<()>>>,
}

impl fmt::Debug for RingNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RingNode").field("host", &self.host()).finish_non_exhaustive()
    }
}

impl RingNode {
    /// Starts a ring that contains only this host. If `memory` lists other hosts, the node keeps
    /// looking for them and merges with their ring once it finds them.
    pub fn found(transport: Arc<dyn Transport>, config: Config, memory: Memory) -> Self {
        Self::start(RingState::found(Ring::new(transport, config), memory))
    }

    /// Joins the ring of whichever of `addrs` answers first. When it returns, lookups of
    /// this host's keys find it.
    ///
    /// # Errors
    /// [`Error::Unreachable`] if no host answers, [`Error::NotMember`] if the hosts belong to
    /// another ring, and [`Error::Undialable`] if they cannot reach this host.
    pub async fn join(
        transport: Arc<dyn Transport>,
        config: Config,
        memory: Memory,
        addrs: &[Addr],
    ) -> Result<Self, Error> {
        Self::join_on(Ring::new(transport, config), memory, addrs).await
    }

    /// Like [`join`](Self::join), but on an existing `ring` handle, which may already be in use and
    /// outlives the node. An earlier node on the same handle must have [stopped](Self::stop).
    #[doc(hidden)]
    pub async fn join_on(ring: Ring, memory: Memory, addrs: &[Addr]) -> Result<Self, Error> {
        ring.enter(addrs).await?;
        ring.check_membership().await?;
        Self::take_positions(ring, memory).await
    }

    /// Starts again after a stop: joins through the hosts in `memory`, or if none of them
    /// answers soon, starts alone and merges with their ring when it appears. It fails
    /// only with [`Error::Undialable`].
    pub async fn resume(
        transport: Arc<dyn Transport>,
        config: Config,
        memory: Memory,
    ) -> Result<Self, Error> {
        Self::resume_on(Ring::new(transport, config), memory).await
    }

    /// Like [`resume`](Self::resume), but on an existing `ring` handle, under the same conditions
    /// as [`join_on`](Self::join_on).
    #[doc(hidden)]
    pub async fn resume_on(ring: Ring, memory: Memory) -> Result<Self, Error> {
        let addrs: Vec<_> = memory.hosts.iter().flat_map(Host::addrs).cloned().collect();
        if let Ok(Ok(_)) = timeout(RESUME_TIMEOUT, ring.enter(&addrs)).await
            && let settled @ (Ok(_) | Err(Error::Undialable)) =
                Self::take_positions(ring.clone(), memory.clone()).await
        {
            return settled;
        }
        Ok(Self::start(RingState::found(ring, memory)))
    }

    async fn take_positions(ring: Ring, memory: Memory) -> Result<Self, Error> {
        let state = RingState::join(ring, memory).await?;
        state.settle_all().await.inspect_err(|_| drop(state.vacate()))?;
        Ok(Self::start(state))
    }

    fn start(state: Arc<RingState>) -> Self {
        let neighbours = state.neighbours().len();
        tracing::debug!(positions = state.wakers.len(), neighbours, "took positions in the ring");
        let mut upkeep = JoinSet::new();
        for index in state.wakers.keys() {
            upkeep.spawn(state.clone().stabilize_loop(*index).instrument(debug_span!("stabilize")));
        }
        upkeep.spawn(state.clone().fix_fingers_loop().instrument(debug_span!("fix_fingers")));
        upkeep.spawn(state.clone().merge_loop().instrument(debug_span!("merge")));
        Self { host: state.host(), state, upkeep: Mutex::new(Some(upkeep)) }
    }

    /// This host, with the addresses that it had when the node started.
    pub fn host(&self) -> &Host {
        &self.host
    }

    /// This host, with the addresses that it has last [given to the ring](Self::update_addrs).
    pub fn current_host(&self) -> Host {
        self.state.host()
    }

    /// Announces the transport's current addresses to the ring. The node keeps its positions, and
    /// lookups and calls in progress continue.
    ///
    /// # Errors
    /// [`Error::Undialable`] if other hosts answer but cannot dial the new addresses.
    pub async fn update_addrs(&self) -> Result<(), Error> {
        let me = self.ring().transport().local();
        *self.ring().0.me.lock() = me.clone();
        self.table().set_own_addrs(&me);
        self.state.note_change(&[]);
        self.state.has_moved.notify_one();
        self.ring().0.directory_has_work.notify_one();
        self.state.settle_all().await
    }

    /// A handle that looks keys up from this node's routing table.
    pub fn ring(&self) -> &Ring {
        &self.state.ring
    }

    /// Finds the owner of an application key. See [`Ring::lookup`].
    pub async fn lookup(&self, key: impl AsRef<[u8]>) -> Result<Lookup, Error> {
        self.ring().lookup(key).await
    }

    /// The keys this host is responsible for now.
    pub fn ranges(&self) -> Vec<KeyRange> {
        self.state.table().vnodes().iter().filter_map(VirtualNode::range).collect()
    }

    /// How many of this host's positions are temporarily out of the ring. A position of a relayed
    /// host is dormant while one of its neighbours cannot use relays.
    pub fn dormant_positions(&self) -> usize {
        self.table().vnodes().iter().filter(|vnode| vnode.is_dormant).count()
    }

    /// The other hosts among its predecessors and successors.
    pub fn neighbours(&self) -> Vec<Host> {
        self.state.neighbours()
    }

    /// The other hosts that come just before or after one of its positions.
    pub(crate) fn adjacent_hosts(&self) -> Vec<Host> {
        adjacent_hosts(&self.table(), self.host().id())
    }

    /// Stops probing the hosts for which `is_gone` is true, and drops them from the node's
    /// [`memory`](Self::memory).
    pub(crate) fn forget_hosts(&self, is_gone: impl Fn(PeerId) -> bool) {
        let mut known = self.state.known.lock();
        let all = known.hosts(&[]);
        all.iter().map(Host::id).filter(|peer| is_gone(*peer)).for_each(|peer| known.forget(peer));
    }

    /// Whether this node has other hosts as successors, while no other host has this node as its
    /// successor. If that state lasts, the other hosts cannot dial this one.
    pub fn is_unfollowed(&self) -> bool {
        let table = self.table();
        let is_other = |position: &Position| position.peer() != self.host().id();
        let has_predecessor =
            table.vnodes().iter().flat_map(|vnode| &vnode.view().predecessor).any(is_other);
        // Having a predecessor proves nothing by itself, because a joining node learns its
        // predecessors from its successors. A successor must also have adopted a position.
        let is_adopted = |vnode: &VirtualNode| {
            vnode.copied_version.is_some() && vnode.view().successors.first().is_some_and(is_other)
        };
        table.neighbours().any(is_other)
            && !(has_predecessor && table.vnodes().iter().any(is_adopted))
    }

    /// Subscribes to changes in this host's responsibilities. The first changes report everything
    /// that the host is already responsible for.
    pub fn changes(&self) -> Changes {
        Changes::new(self.state.clone())
    }

    /// What to keep for the next start.
    pub fn memory(&self) -> Memory {
        let positions = self.state.wakers.keys().copied().collect();
        let present = self.neighbours();
        Memory { positions, hosts: self.state.known.lock().hosts(&present) }
    }

    /// Refreshes every finger now, which the upkeep otherwise does one at a time.
    pub async fn fix_fingers(&self) {
        self.state.fix_fingers().await;
    }

    /// Gives up this host's positions and tells its neighbours, so that they do not have to wait
    /// for a timeout to notice.
    pub async fn leave(&self) {
        self.upkeep.lock().iter_mut().for_each(JoinSet::abort_all);
        let hosts = adjacent_hosts(&self.state.vacate(), self.host().id());
        join_all(hosts.iter().map(|host| self.ring().ask::<()>(host, &Request::Leaving))).await;
    }

    /// Stops the node as dropping it does, and returns once its tasks have ended. The node never
    /// touches its [ring handle](Self::ring) again, so another node can start on the same handle.
    #[doc(hidden)]
    pub async fn stop(&self) {
        let upkeep = self.upkeep.lock().take();
        if let Some(mut upkeep) = upkeep {
            upkeep.shutdown().await;
            self.state.vacate();
            self.ring().clear_cache();
        }
    }

    pub(crate) fn table(&self) -> MutexGuard<'_, Table> {
        self.state.table()
    }
}

fn adjacent_hosts(table: &Table, me: PeerId) -> Vec<Host> {
    let adjacent = table.vnodes().iter().map(VirtualNode::view).flat_map(|view| {
        view.predecessor.iter().chain(view.successors.entries.iter().find(|p| p.peer() != me))
    });
    distinct_hosts(adjacent.filter(|position| position.peer() != me))
}

impl Drop for RingNode {
    fn drop(&mut self) {
        if self.upkeep.get_mut().is_some() {
            self.state.vacate();
        }
    }
}
