//! A host's routing state, over all of its positions. No I/O and no clock.

use std::collections::BTreeMap;

use super::{
    successors::Successors,
    wire::{Leads, Neighbours, Step},
};
use crate::{Host, KeyRange, PeerId, Position, PositionIndex, RingId};

/// How many positions on each side of a key one routing answer lists. Listing several lets the
/// caller route around dead hosts without asking again.
pub(crate) const LEADS: usize = 6;

/// The routing state of one of this host's own positions.
#[derive(Debug)]
pub(crate) struct VirtualNode {
    view: Neighbours,
    /// The version of the first successor's view that the list was copied from.
    pub copied_version: Option<u32>,
    /// A position found by other means that may be a closer successor.
    pub hint: Option<Position>,
    /// Whether the position is temporarily out of the ring, because its neighbours cannot reach
    /// this host. A dormant position still tracks its successor, but is reported as vacant. See
    /// `node/dormancy.rs`.
    pub is_dormant: bool,
}

impl VirtualNode {
    pub fn new(view: Neighbours) -> Self {
        Self { view, copied_version: None, hint: None, is_dormant: false }
    }

    pub fn view(&self) -> &Neighbours {
        &self.view
    }

    pub fn id(&self) -> RingId {
        self.view.position.id()
    }

    /// The keys it owns, once it knows its predecessor.
    pub fn range(&self) -> Option<KeyRange> {
        self.view.predecessor.as_ref().map(|before| KeyRange::new(before.id(), self.id()))
    }

    /// Replaces the successor list, and returns whether it changed.
    pub fn set_successors(&mut self, successors: Successors) -> bool {
        let changed = self.view.successors != successors;
        if changed {
            self.view.successors = successors;
            self.touch();
        }
        changed
    }

    /// Replaces the predecessor, and returns the previous one.
    pub fn set_predecessor(&mut self, predecessor: Option<Position>) -> Option<Position> {
        self.touch();
        std::mem::replace(&mut self.view.predecessor, predecessor)
    }

    /// Drops a host that has left. Returns whether it was a neighbour.
    fn forget(&mut self, peer: PeerId) -> bool {
        let before = self.view.version;
        let mut rest = self.view.successors.clone();
        rest.entries.retain(|position| position.peer() != peer);
        if self.set_successors(rest) {
            self.copied_version = None;
        }
        if self.view.predecessor.as_ref().is_some_and(|position| position.peer() == peer) {
            self.set_predecessor(None);
        }
        self.view.version != before
    }

    fn touch(&mut self) {
        self.view.version = self.view.version.wrapping_add(1);
    }

    /// The tail of the successor list that starts at the owner of `key`. It is empty if the list
    /// does not reach that far.
    fn listed_from(&self, key: RingId) -> &[Position] {
        let (entries, distance) = (&self.view.successors.entries, self.id().distance_to(key));
        &entries[entries.partition_point(|p| self.id().distance_to(p.id()) < distance)..]
    }
}

#[derive(Debug, Default)]
pub(crate) struct Table {
    /// This host's virtual nodes, in ring order. Empty before joining and after leaving.
    vnodes: Vec<VirtualNode>,
    /// For each finger's start, a position at or soon after it.
    pub fingers: BTreeMap<RingId, Position>,
}

impl Table {
    pub fn new(mut vnodes: Vec<VirtualNode>) -> Self {
        vnodes.sort_by_key(VirtualNode::id);
        Self { vnodes, fingers: BTreeMap::new() }
    }

    pub fn vnodes(&self) -> &[VirtualNode] {
        &self.vnodes
    }

    pub fn vnode(&mut self, index: PositionIndex) -> Option<&mut VirtualNode> {
        self.vnodes.iter_mut().find(|vnode| vnode.view.position.index() == index)
    }

    /// Drops a host that has left, and returns this host's positions that had it as a neighbour.
    pub fn forget(&mut self, peer: PeerId) -> Vec<PositionIndex> {
        self.fingers.retain(|_, finger| finger.peer() != peer);
        let touched =
            |vnode: &mut VirtualNode| vnode.forget(peer).then_some(vnode.view.position.index());
        self.vnodes.iter_mut().filter_map(touched).collect()
    }

    /// Makes the next round of each position copy its successor's list, even if that has not changed.
    pub fn doubt_successors(&mut self) {
        self.vnodes.iter_mut().for_each(|vnode| vnode.copied_version = None);
    }

    /// Gives this host's own positions the addresses of `me`, wherever the table lists them.
    pub fn set_own_addrs(&mut self, me: &Host) {
        let update = |position: &mut Position| {
            if position.peer() == me.id() {
                *position = Position::new(me.clone(), position.index());
            }
        };
        self.fingers.values_mut().for_each(update);
        for vnode in &mut self.vnodes {
            let Neighbours { position, predecessor, successors, .. } = &mut vnode.view;
            [position]
                .into_iter()
                .chain(predecessor)
                .chain(&mut successors.entries)
                .for_each(update);
            vnode.touch();
            // The successor still has the old addresses, so the next round must notify it.
            vnode.copied_version = None;
        }
    }

    /// Every predecessor, successor and finger in the table, with repeats.
    pub fn known(&self) -> impl Iterator<Item = &Position> {
        self.neighbours().chain(self.fingers.values())
    }

    /// The predecessors and successors of every virtual node, with repeats.
    pub fn neighbours(&self) -> impl Iterator<Item = &Position> {
        self.vnodes.iter().flat_map(|s| s.view.predecessor.iter().chain(&s.view.successors.entries))
    }

    /// This host's step in a lookup. If the host owns the key it says so, and otherwise it answers
    /// as the paper's `closest_preceding_node` does.
    pub fn step(&self, key: RingId, avoid: &[PeerId]) -> Option<Step> {
        let count = self.vnodes.len();
        let at = self.vnodes.partition_point(|vnode| vnode.id() < key);
        let next = self.vnodes.get(at.checked_rem(count)?)?;
        if next.range().is_some_and(|range| range.contains(key)) {
            return Some(Step::Owner(next.view.clone()));
        }
        let vnode = &self.vnodes[(at + count - 1) % count];
        let usable = |position: &&Position| !avoid.contains(&position.peer());
        let entries = &vnode.view.successors.entries;
        let listed = vnode.listed_from(key);

        let precedes = |position: &&Position| position.id().is_between(vnode.id(), key);
        let fingers = self.fingers.range(..key).rev().chain(self.fingers.range(key..).rev());
        let fingers = fingers.take_while(|(start, _)| start.is_between(vnode.id(), key));
        let mut before: Vec<&Position> =
            fingers.map(|(_, finger)| finger).filter(precedes).filter(usable).take(LEADS).collect();
        before.extend(
            entries[..entries.len() - listed.len()].iter().rev().filter(usable).take(LEADS),
        );
        before.sort_by_key(|position| position.id().distance_to(key));
        before.dedup_by_key(|position| position.id());
        // The last lead is this host's own position, so that the caller asks this host again if all
        // the other leads are dead.
        let before =
            before.into_iter().take(LEADS - 1).chain([&vnode.view.position]).cloned().collect();

        let after: Vec<_> = listed.iter().filter(usable).take(LEADS).cloned().collect();
        if !after.is_empty() {
            return Some(Step::Closer(Leads { before, after, listed: true }));
        }
        let finger = self.fingers.range(key..).map(|(_, finger)| finger).find(usable);
        let following = finger.into_iter().chain([&next.view.position]);
        let after = following.min_by_key(|position| key.distance_to(position.id()));
        Some(Step::Closer(Leads {
            before,
            after: after.into_iter().cloned().collect(),
            listed: false,
        }))
    }

    /// The ids at which fingers should start, in ring order. Each virtual node covers only the
    /// stretch from the end of its successor list to the host's next virtual node, so the count is
    /// O(log N).
    pub fn finger_starts(&self, density: u32) -> Vec<RingId> {
        let mut starts = Vec::new();
        for (at, vnode) in self.vnodes.iter().enumerate() {
            let list = &vnode.view.successors;
            let Some(last) = list.entries.last().filter(|_| !list.wraps) else { continue };
            let listed = vnode.id().distance_to(last.id()).coarse();
            let next = &self.vnodes[(at + 1) % self.vnodes.len()];
            let stretch = vnode.id().distance_to(next.id().previous()).coarse();
            let mut reach = u128::MAX;
            // The floor of `1 << 80` bounds the size of the table even if peers claim an extremely
            // dense ring. No real ring has positions that close together.
            while reach > listed.max(1 << 80) {
                reach -= reach / (u128::from(density.max(1)) + 1);
                if reach > listed && reach < stretch {
                    starts.push(vnode.id().advance(reach));
                }
            }
        }
        starts.sort();
        starts
    }
}
