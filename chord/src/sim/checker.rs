//! Checking a ring's invariants from a global view, which no single host has.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use crate::{
    KeyRange, PeerId, Position, RingId, RingNode,
    routing::{table::Table, wire::Neighbours},
};

/// A way in which a ring is wrong. The first three break Zave's invariant.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Violation {
    /// A position, and whatever leads to it, is not connected to any ring.
    #[error("{0:?} has no live successor")]
    Stranded(RingId),
    /// Live successors form more than one cycle.
    #[error("there are {0} rings")]
    SeveralRings(usize),
    /// The cycle is not in identifier order.
    #[error("the ring goes round the circle {0} times")]
    Disordered(usize),
    /// A successor list has a dead entry or a gap.
    #[error("the successor list of {0:?} is not the positions that follow it")]
    WrongSuccessors(RingId),
    /// A predecessor is missing or is not the position before.
    #[error("the predecessor of {0:?} is not the position before it")]
    WrongPredecessor(RingId),
}

/// The state of every live position at one instant.
pub struct Snapshot {
    views: BTreeMap<RingId, Neighbours>,
    table_sizes: Vec<usize>,
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}

impl Snapshot {
    /// Looks at `nodes`, which are taken to be all the live ones.
    pub fn of<'a>(nodes: impl IntoIterator<Item = &'a RingNode>) -> Self {
        Self::of_tables(nodes.into_iter().map(RingNode::table))
    }

    pub(crate) fn of_tables(
        tables: impl Iterator<Item = impl std::ops::Deref<Target = Table>>,
    ) -> Self {
        let mut snapshot = Self { views: BTreeMap::new(), table_sizes: Vec::new() };
        for table in tables {
            let awake = table.vnodes().iter().filter(|vnode| !vnode.is_dormant);
            snapshot.views.extend(awake.map(|vnode| (vnode.id(), vnode.view().clone())));
            snapshot.table_sizes.push(table.known().count());
        }
        snapshot
    }

    /// The position that a lookup of `key` should find.
    pub fn owner(&self, key: RingId) -> Option<&Position> {
        self.from(key).next()
    }

    /// The fraction of the keys that each host owns.
    pub fn shares(&self) -> BTreeMap<PeerId, f64> {
        let mut shares = BTreeMap::new();
        for (id, view) in &self.views {
            *shares.entry(view.position.peer()).or_default() +=
                KeyRange::new(self.before(*id), *id).share();
        }
        shares
    }

    /// How many routing entries each host keeps.
    pub fn table_sizes(&self) -> &[usize] {
        &self.table_sizes
    }

    /// Checks that following each position's first live successor gives exactly one ordered ring,
    /// and that every position outside that ring leads into it. This holds during joins and repairs
    /// too.
    pub fn check_connected(&self) -> Result<(), Violation> {
        let mut visited = BTreeSet::new();
        let mut laps_of_rings = Vec::new();
        for start in self.views.keys() {
            let mut path = Vec::new();
            let mut at = *start;
            while visited.insert(at) {
                path.push(at);
                at = self.live_successor(at)?;
            }
            if let Some(entry) = path.iter().position(|id| *id == at) {
                path.push(at);
                laps_of_rings.push(path[entry..].windows(2).filter(|hop| hop[1] <= hop[0]).count());
            }
        }
        match laps_of_rings[..] {
            [] | [1] => Ok(()),
            [laps] => Err(Violation::Disordered(laps)),
            _ => Err(Violation::SeveralRings(laps_of_rings.len())),
        }
    }

    /// Checks that nothing is left to repair: every predecessor is right, and every successor list
    /// holds exactly the positions that follow, spanning `successor_hosts` hosts or the whole ring.
    pub fn check_ideal(&self, successor_hosts: usize) -> Result<(), Violation> {
        self.check_connected()?;
        for (id, view) in &self.views {
            if view.predecessor.as_ref().map(Position::id) != Some(self.before(*id)) {
                return Err(Violation::WrongPredecessor(*id));
            }
            let list = &view.successors.entries;
            let hosts: BTreeSet<_> = list.iter().map(Position::peer).collect();
            let is_whole = list.len() + 1 == self.views.len();
            if !self.from(id.next()).take(list.len()).eq(list)
                || !(is_whole || hosts.len() >= successor_hosts)
                || (view.successors.wraps && !is_whole)
            {
                return Err(Violation::WrongSuccessors(*id));
            }
        }
        Ok(())
    }

    fn live_successor(&self, id: RingId) -> Result<RingId, Violation> {
        let list = &self.views[&id].successors;
        let live = list.entries.iter().map(Position::id).find(|next| self.views.contains_key(next));
        // A list that goes all the way round ends at the position itself.
        live.or(list.wraps.then_some(id)).ok_or(Violation::Stranded(id))
    }

    fn from(&self, key: RingId) -> impl Iterator<Item = &Position> {
        self.views.range(key..).chain(self.views.range(..key)).map(|(_, view)| &view.position)
    }

    fn before(&self, id: RingId) -> RingId {
        let before = self.views.range(..id).next_back().or(self.views.last_key_value());
        before.map_or(id, |(before, _)| *before)
    }
}
