//! Which keys are one and the same member, because its recovery key has moved it from one to the next.
//!
//! A thief who has a member's key can announce a recovery key too, and statements have no order. So
//! each roster *pins* the first recovery key that it learns of for a member, and ignores all others.
//! In the same way, a key stays in the first lineage in which a roster has seen it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{
    MemberId,
    statement::{Content, Id, Statement},
};
use crate::PeerId;

#[derive(Clone, Debug, Default)]
pub(super) struct Lineages {
    /// By the member's first key.
    by_origin: BTreeMap<MemberId, Lineage>,
    /// The first key of each later key.
    origins: BTreeMap<MemberId, MemberId>,
}

#[derive(Clone, Debug)]
pub(super) struct Lineage {
    pub recovery_key: PeerId,
    announcement: Id,
    /// The moves by their numbers.
    moves: BTreeMap<u8, Arc<Statement>>,
}

impl Lineages {
    /// The statements that the roster `had` go before the `new` ones.
    pub fn of(had: &BTreeMap<Id, Arc<Statement>>, new: &BTreeMap<Id, Arc<Statement>>) -> Self {
        let mut lineages = Self::default();
        for statements in [had, new] {
            for (id, said) in statements {
                if let Content::RecoveryKey(recovery_key) = said.content
                    && !lineages.origins.contains_key(&said.author)
                {
                    let lineage =
                        Lineage { recovery_key, announcement: *id, moves: BTreeMap::new() };
                    lineages.by_origin.entry(said.author).or_insert(lineage);
                }
            }
            statements.values().for_each(|said| lineages.apply(said));
        }
        lineages
    }

    fn apply(&mut self, said: &Arc<Statement>) {
        let Content::Move(step) = &said.content else { return };
        let is_taken = self.by_origin.contains_key(&said.author)
            || self.origins.get(&said.author).is_some_and(|origin| *origin != step.origin);
        let lineage = self.by_origin.get_mut(&step.origin);
        let Some(lineage) =
            lineage.filter(|own| own.recovery_key == step.recovery_key && !is_taken)
        else {
            return;
        };
        // Of two moves with one number, every roster keeps the same.
        if lineage.moves.get(&step.number).is_none_or(|other| said.id() < other.id()) {
            if let Some(displaced) = lineage.moves.insert(step.number, said.clone()) {
                self.origins.remove(&displaced.author);
            }
            self.origins.insert(said.author, step.origin);
        }
    }

    /// The first key of the member that `key` belongs to.
    pub fn origin(&self, key: MemberId) -> MemberId {
        self.origins.get(&key).copied().unwrap_or(key)
    }

    pub fn get(&self, key: MemberId) -> Option<&Lineage> {
        self.by_origin.get(&self.origin(key))
    }

    /// The present key of the member that `key` belongs to.
    pub fn current(&self, key: MemberId) -> MemberId {
        self.get(key).and_then(Lineage::last_move).map_or(key, |said| said.author)
    }

    /// Every key that the member of `key` has had.
    pub fn keys(&self, key: MemberId) -> impl Iterator<Item = MemberId> {
        let moves = self.get(key).into_iter().flat_map(|lineage| lineage.moves.values());
        moves.map(|said| said.author).chain([self.origin(key)])
    }

    /// The keys that later keys have replaced.
    pub fn retired(&self) -> impl Iterator<Item = MemberId> {
        let all = self.by_origin.keys().chain(self.origins.keys()).copied();
        all.filter(|key| self.current(*key) != *key)
    }

    /// Whether the statement `id` by `author` is in effect. What a replaced key has signed is void,
    /// unless the member's last move endorses it.
    pub fn is_valid(&self, id: &Id, author: MemberId) -> bool {
        match self.get(author).and_then(Lineage::last_move).map(|said| (said.author, &said.content))
        {
            Some((current, Content::Move(step))) => current == author || step.endorsed.contains(id),
            _ => true,
        }
    }

    /// Drops the lineages of the members that are not `chosen`, and returns the ids of the statements
    /// that the others rest on.
    pub fn retain(&mut self, chosen: impl Fn(MemberId) -> bool) -> BTreeSet<Id> {
        let current =
            |origin, lineage: &Lineage| lineage.last_move().map_or(origin, |said| said.author);
        self.by_origin.retain(|origin, lineage| chosen(current(*origin, lineage)));
        self.origins.retain(|_, origin| self.by_origin.contains_key(origin));
        self.by_origin.values().flat_map(Lineage::statements).collect()
    }
}

impl Lineage {
    /// The number of the last move, or 0.
    pub fn moves(&self) -> u8 {
        self.moves.last_key_value().map_or(0, |(number, _)| *number)
    }

    /// The announcement and the moves.
    fn statements(&self) -> impl Iterator<Item = Id> {
        [self.announcement].into_iter().chain(self.moves.values().map(|said| said.id()))
    }

    /// The announcement, and the last move if there is one.
    pub fn proof(&self) -> impl Iterator<Item = Id> {
        [self.announcement].into_iter().chain(self.last_move().map(|said| said.id()))
    }

    fn last_move(&self) -> Option<&Arc<Statement>> {
        self.moves.values().next_back()
    }
}
