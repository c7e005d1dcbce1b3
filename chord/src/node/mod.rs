//! A member of the ring: founding, joining and leaving. Its upkeep is in the submodules.

mod changes;
mod fingers;
mod member;
mod merge;
mod placement;
#[cfg(test)]
mod scenarios;
mod serve;
mod stabilize;

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use parking_lot::{Mutex, MutexGuard};
use tokio::{task::JoinSet, time::timeout};

pub use self::changes::{Change, Changes};
use self::member::Member;
use crate::{
    Addr, Config, Error, Host, KeyRange, Lookup, Position, PositionIndex, Ring, Transport,
    host::distinct_hosts,
    table::{Seat, Table},
    wire::{Rectified, Request},
};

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
        if let Ok(Ok(_)) = timeout(RESUME_PATIENCE, ring.enter(&addrs)).await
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
