//! The state of one iterative lookup: what it has learned, and whom to ask next. No I/O.

use std::collections::BTreeMap;

use super::{
    table::LEADS,
    wire::{Leads, Neighbours},
};
use crate::{PeerId, Position, RingId};

/// The most dead hosts that one request names.
pub(crate) const MAX_AVOID: usize = 64;

pub(crate) enum Move {
    /// Ask this position's host what it knows about the key.
    Route(Position),
    /// Ask this position whether it is the owner.
    Confirm(Position),
}

pub(crate) struct Traversal {
    key: RingId,
    /// The positions heard of so far, by clockwise distance from the key. The owner sorts first and
    /// its predecessor last.
    seen: BTreeMap<RingId, Position>,
    /// The distance past the key up to which `seen` has no gaps, according to a successor list.
    listed_to: Option<RingId>,
    /// Hosts that answered, and the hosts that each of them suggested.
    asked: Vec<(PeerId, Vec<PeerId>)>,
    dead: Vec<PeerId>,
    slow: Vec<PeerId>,
    vacant: Vec<RingId>,
    /// Whether the lookup may return the next host's position if the owner is slow to confirm.
    is_hurried: bool,
}

impl Traversal {
    pub fn new(key: RingId) -> Self {
        Self {
            key,
            seen: BTreeMap::new(),
            listed_to: None,
            asked: Vec::new(),
            dead: Vec::new(),
            slow: Vec::new(),
            vacant: Vec::new(),
            is_hurried: false,
        }
    }

    pub fn hurried(key: RingId) -> Self {
        Self { is_hurried: true, ..Self::new(key) }
    }

    pub fn is_dead(&self, peer: PeerId) -> bool {
        self.dead.contains(&peer)
    }

    /// The position to ask in parallel if `owner` is slow to confirm. Only a hurried lookup has
    /// one.
    pub fn stand_in_for(&self, owner: &Position) -> Option<Position> {
        let next = self.live().find(|position| position.peer() != owner.peer())?;
        let is_listed = self.listed_to.is_some_and(|to| self.key.distance_to(next.id()) <= to);
        (self.is_hurried && is_listed).then(|| next.clone())
    }

    pub fn key(&self) -> RingId {
        self.key
    }

    pub fn avoid(&self) -> Vec<PeerId> {
        self.dead.iter().rev().take(MAX_AVOID).copied().collect()
    }

    pub fn learn(&mut self, from: PeerId, mut leads: Leads) {
        leads.before.truncate(LEADS);
        leads.after.truncate(LEADS);
        if let Some(last) = leads.after.last().filter(|_| leads.listed) {
            self.listed_to = self.listed_to.max(Some(self.key.distance_to(last.id())));
        }
        let suggested = leads.before.iter().chain(&leads.after).map(Position::peer);
        let suggested = suggested.filter(|peer| !self.dead.contains(peer)).collect();
        self.asked.retain(|(peer, _)| *peer != from);
        self.asked.push((from, suggested));
        for position in leads.before.into_iter().chain(leads.after) {
            self.add(position);
        }
    }

    pub fn mark_dead(&mut self, peer: PeerId) {
        self.dead.push(peer);
    }

    pub fn mark_vacant(&mut self, position: &Position) {
        self.vacant.push(position.id());
    }

    /// Marks `peer` as slow so that the lookup routes around it, provided that another host before
    /// the key is still worth asking. Returns whether `peer` was marked.
    pub fn skip_slow(&mut self, peer: PeerId) -> bool {
        let mut others = self.live().rev().filter(|p| p.peer() != peer && !self.is_slow(p));
        let has_other = others.next().is_some_and(|other| self.is_worth_asking(other.peer()));
        drop(others);
        if has_other {
            self.slow.push(peer);
        }
        has_other
    }

    /// The next request to make, or `None` once every known position has failed.
    pub fn next_move(&self) -> Option<Move> {
        let following = self.live().next()?;
        if self.listed_to.is_some_and(|to| self.key.distance_to(following.id()) <= to) {
            return Some(Move::Confirm(following.clone()));
        }
        let prompt = self.live().rev().find(|position| !self.is_slow(position));
        // Fall back on a slow host once the closest host that is not slow has nothing to add.
        let mut preceding = prompt.into_iter().chain(self.closest_preceding());
        Some(match preceding.find(|position| self.is_worth_asking(position.peer())) {
            Some(preceding) => Move::Route(preceding.clone()),
            // No successor list reaches the key, so start at a position after the key and walk back
            // through its predecessors.
            None => Move::Confirm(following.clone()),
        })
    }

    /// Whether `candidate` owns the key. If its predecessor may be the owner instead, this returns
    /// `false` and the lookup tries the predecessor next.
    pub fn accepts(&mut self, candidate: &Neighbours) -> bool {
        let Some(predecessor) = &candidate.predecessor else { return true };
        self.add(predecessor.clone());
        let distance = self.key.distance_to(predecessor.id());
        let is_closer = distance < self.key.distance_to(candidate.position.id());
        if is_closer && self.is_live(predecessor) {
            self.listed_to = self.listed_to.max(Some(distance));
            return false;
        }
        true
    }

    /// The live position that precedes the key most closely.
    pub fn closest_preceding(&self) -> Option<&Position> {
        self.live().next_back()
    }

    /// The id just before the keys that are known to belong to `owner`.
    pub fn range_start(&self, owner: &Neighbours) -> RingId {
        let distance = |position: &Position| self.key.distance_to(position.id());
        let precedes = |p: &&Position| distance(p) >= distance(&owner.position);
        let listed = self.seen.values().next_back().filter(|_| self.listed_to.is_some());
        let before = owner.predecessor.as_ref().filter(precedes).or(listed.filter(precedes));
        before.map_or(self.key.previous(), Position::id)
    }

    fn add(&mut self, position: Position) {
        self.seen.insert(self.key.distance_to(position.id()), position);
    }

    fn live(&self) -> impl DoubleEndedIterator<Item = &Position> {
        self.seen.values().filter(|position| self.is_live(position))
    }

    fn is_live(&self, position: &Position) -> bool {
        !self.dead.contains(&position.peer()) && !self.vacant.contains(&position.id())
    }

    fn is_slow(&self, position: &Position) -> bool {
        self.slow.contains(&position.peer())
    }

    /// Whether `peer` has not been asked yet, or has suggested a host that has since failed. In the
    /// second case it is asked again, because it may know other hosts.
    fn is_worth_asking(&self, peer: PeerId) -> bool {
        let answer = self.asked.iter().find(|(asked, _)| *asked == peer);
        answer.is_none_or(|(_, suggested)| suggested.iter().any(|p| self.dead.contains(p)))
    }
}
