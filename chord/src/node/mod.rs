//! A member of the ring: founding, joining and leaving. Its upkeep is in the submodules.

mod changes;
mod fingers;
mod merge;
mod placement;
#[cfg(test)]
mod scenarios;
mod serve;
mod stabilize;

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::Duration,
};

use futures::future::{join_all, try_join_all};
use parking_lot::{Mutex, MutexGuard};
use tokio::{sync::Notify, task::JoinSet, time::timeout};

pub use self::changes::{Change, Changes};
use self::merge::KnownHosts;
use crate::{
    Addr, Config, Error, Host, KeyRange, Lookup, Position, PositionIndex, Ring, Service, Transport,
    host::distinct_hosts,
    search::Search,
    successors::Successors,
    table::{Seat, Table},
    wire::{Neighbours, Rectified, Request},
};

/// How often a join stabilizes a position while other joins keep getting in before it.
/// After that it is left to the upkeep.
const JOIN_ROUNDS: usize = 16;
/// How long a restarting host looks for its ring before it serves alone.
const RESUME_PATIENCE: Duration = Duration::from_millis(1500);

/// What a host keeps between runs, to take the same place again without an invite.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Memory {
    /// Its positions. Those missing from [`Config::positions`] are chosen when it starts.
    pub positions: Vec<PositionIndex>,
    /// A sample of the hosts it has known.
    pub hosts: Vec<Host>,
}

/// A running member of a ring. Dropping it stops it as a crash would.
pub struct Node {
    member: Arc<Member>,
    upkeep: Mutex<JoinSet<()>>,
}

/// The state that a node's tasks and its request handler share.
pub(crate) struct Member {
    ring: Ring,
    /// Wakes the task that stabilizes each position.
    wakers: BTreeMap<PositionIndex, Notify>,
    known: Mutex<KnownHosts>,
    rng: Mutex<fastrand::Rng>,
    /// Signalled when a predecessor or a successor list changes.
    changed: Notify,
}

impl Node {
    /// Starts a ring of this host alone. If `memory` names other hosts, it keeps looking
    /// for them and merges with their ring when it finds it.
    pub fn found(transport: Arc<dyn Transport>, config: Config, memory: Memory) -> Self {
        Self::start(Member::found(Ring::new(transport, config), memory))
    }

    /// Joins the ring of whichever of `addrs` answers first. When it returns, lookups of
    /// this host's keys find it.
    pub async fn join(
        transport: Arc<dyn Transport>,
        config: Config,
        memory: Memory,
        addrs: &[Addr],
    ) -> Result<Self, Error> {
        let ring = Ring::new(transport, config);
        ring.enter(addrs).await?;
        ring.check_membership().await?;
        Self::take_place(ring, memory).await
    }

    /// Starts again after a stop: joins through the hosts in `memory`, or if none of them
    /// answers soon, starts alone and merges with their ring when it appears. It fails
    /// only with [`Error::Undialable`].
    pub async fn resume(
        transport: Arc<dyn Transport>,
        config: Config,
        memory: Memory,
    ) -> Result<Self, Error> {
        let ring = Ring::new(transport, config);
        let addrs: Vec<_> = memory.hosts.iter().flat_map(Host::addrs).cloned().collect();
        if let Ok(Ok(())) = timeout(RESUME_PATIENCE, ring.enter(&addrs)).await
            && let settled @ (Ok(_) | Err(Error::Undialable)) =
                Self::take_place(ring.clone(), memory.clone()).await
        {
            return settled;
        }
        Ok(Self::start(Member::found(ring, memory)))
    }

    async fn take_place(ring: Ring, memory: Memory) -> Result<Self, Error> {
        let member = Member::join(ring, memory).await?;
        let verdicts = join_all(member.wakers.keys().map(|index| member.settle(*index))).await;
        if verdicts.contains(&Some(Rectified::Undialable)) && !member.is_adopted(&verdicts) {
            member.vacate();
            return Err(Error::Undialable);
        }
        Ok(Self::start(member))
    }

    fn start(member: Arc<Member>) -> Self {
        let mut upkeep = JoinSet::new();
        for index in member.wakers.keys() {
            upkeep.spawn(member.clone().keep_stable(*index));
        }
        upkeep.spawn(member.clone().keep_fingers());
        upkeep.spawn(member.clone().keep_merged());
        Self { member, upkeep: Mutex::new(upkeep) }
    }

    /// This host, as others dial it.
    pub fn host(&self) -> &Host {
        self.member.host()
    }

    /// A handle that looks keys up from this node's routing table.
    pub fn ring(&self) -> &Ring {
        &self.member.ring
    }

    /// Finds the owner of an application key. See [`Ring::lookup`].
    pub async fn lookup(&self, key: impl AsRef<[u8]>) -> Result<Lookup, Error> {
        self.ring().lookup(key).await
    }

    /// The keys this host is responsible for now.
    pub fn ranges(&self) -> Vec<KeyRange> {
        self.member.table().seats().iter().filter_map(Seat::range).collect()
    }

    /// The other hosts among its predecessors and successors.
    pub fn neighbours(&self) -> Vec<Host> {
        self.member.neighbours()
    }

    /// Whether it follows other hosts while none follows it. If that lasts, they cannot dial it.
    pub fn is_unfollowed(&self) -> bool {
        let (table, is_other) =
            (self.table(), |position: &Position| position.peer() != self.host().id());
        table.neighbours().any(is_other)
            && !table.seats().iter().flat_map(|seat| &seat.view().predecessor).any(is_other)
    }

    /// Follows this host's responsibilities, starting from none.
    pub fn changes(&self) -> Changes {
        Changes::new(self.member.clone())
    }

    /// What to keep for the next start.
    pub fn memory(&self) -> Memory {
        let positions = self.member.wakers.keys().copied().collect();
        let present = self.neighbours();
        Memory { positions, hosts: self.member.known.lock().hosts(&present) }
    }

    /// Refreshes every finger now, which the upkeep otherwise does one at a time.
    pub async fn fix_fingers(&self) {
        self.member.fix_fingers().await;
    }

    /// Gives up this host's positions and tells its neighbours, so that they need not
    /// wait to find it dead.
    pub async fn leave(&self) {
        self.upkeep.lock().abort_all();
        let table = self.member.vacate();
        let views = table.seats().iter().map(Seat::view);
        let me = self.host().id();
        let adjacent = views.flat_map(|view| {
            view.predecessor.iter().chain(view.successors.entries.iter().find(|p| p.peer() != me))
        });
        let hosts = distinct_hosts(adjacent.filter(|position| position.peer() != me));
        join_all(hosts.iter().map(|host| self.ring().ask::<()>(host, &Request::Leaving))).await;
    }

    pub(crate) fn table(&self) -> MutexGuard<'_, Table> {
        self.member.table()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.member.vacate();
    }
}

impl Member {
    fn new(ring: Ring, positions: &[PositionIndex], hosts: Vec<Host>) -> Arc<Self> {
        let rng = ring.0.config.seed.map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed);
        let member = Arc::new(Self {
            wakers: positions.iter().map(|index| (*index, Notify::new())).collect(),
            known: Mutex::new(KnownHosts::new(ring.0.me.id(), hosts)),
            rng: Mutex::new(rng),
            changed: Notify::new(),
            ring,
        });
        let handler: Weak<Self> = Arc::downgrade(&member);
        member.ring.transport().serve(Service::RING, handler);
        member
    }

    fn found(ring: Ring, memory: Memory) -> Arc<Self> {
        let positions = placement::choose_alone(&ring, memory.positions);
        let member = Self::new(ring, &positions, memory.hosts);
        let mut own: Vec<_> = positions.iter().map(|index| member.position(*index)).collect();
        own.sort_by_key(Position::id);
        let seats = (0..own.len()).map(|at| {
            let entries = [&own[at + 1..], &own[..at]].concat();
            let predecessor = entries.last().unwrap_or(&own[at]).clone();
            member.seat(own[at].clone(), Some(predecessor), Successors { entries, wraps: true })
        });
        *member.table() = Table::new(seats.collect());
        member
    }

    /// Zave's join: take a whole successor list and a predecessor before telling anyone.
    async fn join(ring: Ring, memory: Memory) -> Result<Arc<Self>, Error> {
        let positions = placement::choose(&ring, memory.positions).await?;
        let member = Self::new(ring, &positions, memory.hosts);
        let seats = try_join_all(positions.iter().map(|index| member.find_seat(*index))).await?;
        *member.table() = Table::new(seats);
        member.note_change(&member.neighbours());
        Ok(member)
    }

    async fn find_seat(&self, index: PositionIndex) -> Result<Seat, Error> {
        let me = self.position(index);
        let mut search = Search::new(me.id());
        // After a quick restart the ring still lists this host.
        search.mark_dead(me.peer());
        let (successor, _) = self.ring.resolve(&mut search, None).await?;
        let successors = self.list_after(&me, &successor);
        Ok(self.seat(me, search.closest_preceding().cloned(), successors))
    }

    /// Stabilizes a new position until its successor has given a final answer.
    async fn settle(&self, index: PositionIndex) -> Option<Rectified> {
        let mut verdict = None;
        for _ in 0..JOIN_ROUNDS {
            verdict = self.stabilize(index).await;
            if !matches!(verdict, Some(Rectified::Kept(_))) {
                break;
            }
        }
        self.nudge_predecessor(index);
        verdict
    }

    /// Whether another host has taken one of this host's positions as its predecessor.
    fn is_adopted(&self, verdicts: &[Option<Rectified>]) -> bool {
        let mut table = self.table();
        self.wakers.keys().zip(verdicts).any(|(index, verdict)| {
            let successor = table.seat(*index).and_then(|seat| seat.view().successors.first());
            *verdict == Some(Rectified::Adopted)
                && successor.is_some_and(|position| position.peer() != self.host().id())
        })
    }

    fn seat(
        &self,
        position: Position,
        predecessor: Option<Position>,
        successors: Successors,
    ) -> Seat {
        // A random start, so that no version from before a restart matches.
        let version = self.rng.lock().u32(..);
        Seat::new(Neighbours { position, predecessor, successors, version })
    }

    fn vacate(&self) -> Table {
        let table = std::mem::take(&mut *self.table());
        self.changed.notify_waiters();
        table
    }

    fn list_after(&self, me: &Position, successor: &Neighbours) -> Successors {
        let hosts = self.config().successor_hosts;
        Successors::following(me.id(), &successor.position, &successor.successors, hosts)
    }

    /// In id order.
    fn neighbours(&self) -> Vec<Host> {
        let mut hosts = BTreeMap::new();
        for position in self.table().neighbours().filter(|p| p.peer() != self.host().id()) {
            hosts.entry(position.peer()).or_insert_with(|| position.host().clone());
        }
        hosts.into_values().collect()
    }

    /// Follows a change in some position's view, by which `newcomers` became its neighbours.
    fn note_change(&self, newcomers: &[Host]) {
        for host in newcomers {
            self.known.lock().meet(host, &mut self.rng.lock());
        }
        self.ring.clear_cache();
        self.changed.notify_waiters();
    }

    fn wake(&self, index: PositionIndex) {
        if let Some(waker) = self.wakers.get(&index) {
            waker.notify_one();
        }
    }

    /// `interval`, shortened a little at random so that hosts do not fall into step.
    fn jittered(&self, interval: Duration) -> Duration {
        interval.mul_f64(1.0 - self.rng.lock().f64() / 8.0)
    }

    fn position(&self, index: PositionIndex) -> Position {
        Position::new(self.host().clone(), index)
    }

    fn host(&self) -> &Host {
        &self.ring.0.me
    }

    fn config(&self) -> &Config {
        &self.ring.0.config
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.ring.0.table.lock()
    }
}
