//! Decides which decrees are valid, and computes their combined effect. The outcome depends only on
//! the set of decrees, so hosts agree whatever order the decrees arrive in.
//!
//! An admin's rank is the number of appointments between that admin and the first admin. An admin
//! can expel another admin only if the other is further from the first. Expelling an admin voids
//! each decree of that admin which the expulsion does not list in `follows`. Otherwise an expelled
//! admin could keep issuing decrees that pretend to predate the expulsion.
//!
//! A decree about any key of a member is about that member, so ranks and expulsions follow a member
//! that moves to a new key.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    MemberId,
    lineage::Lineages,
    statement::{Act, Epoch, Id, Statement},
};
use crate::PeerId;

pub(super) const MAX_DECREES: usize = 512;

#[derive(Clone, Debug, Default)]
pub(super) struct Authority {
    /// The valid decrees.
    pub decrees: BTreeSet<Id>,
    /// The valid epochs that no other epoch follows. There are several if admins acted
    /// concurrently.
    pub latest_epochs: BTreeSet<Id>,
    /// The rank of each admin who has not been expelled. The first admin has rank 0.
    pub ranks: BTreeMap<MemberId, usize>,
    /// The members that every one of the latest epochs keeps. `None` before the first epoch.
    pub remaining: Option<BTreeSet<MemberId>>,
    pub expelled: BTreeSet<MemberId>,
    pub expelled_hosts: BTreeSet<PeerId>,
    /// The expelled members whose leases have been ended.
    pub released: BTreeSet<MemberId>,
}

struct Decree<'a> {
    id: Id,
    author: MemberId,
    follows: &'a BTreeSet<Id>,
    act: Act,
}

impl Authority {
    pub fn of<'a>(
        first_admin: MemberId,
        all: impl Iterator<Item = (Id, &'a Statement)>,
        lineages: &Lineages,
    ) -> Self {
        let current = |key: &MemberId| lineages.current(*key);
        let decree = |(id, statement): (Id, &'a Statement)| {
            let (follows, act) =
                statement.decree().filter(|_| lineages.is_valid(&id, statement.author))?;
            let act = match act {
                Act::Appoint(admin) => Act::Appoint(current(admin)),
                Act::Epoch(epoch) => Act::Epoch(Epoch {
                    remaining: epoch.remaining.iter().map(current).collect(),
                    expelled: epoch.expelled.iter().map(current).collect(),
                    expelled_hosts: epoch.expelled_hosts.clone(),
                    ends_leases: epoch.ends_leases,
                }),
            };
            Some(Decree { id, author: current(&statement.author), follows, act })
        };
        let mut all: Vec<_> = all.filter_map(decree).collect();
        all.sort_by_key(|decree| (decree.follows.len(), decree.id));
        let mut authority = Self { ranks: [(current(&first_admin), 0)].into(), ..Self::default() };
        let mut epochs: Vec<(&Decree<'_>, &Epoch)> = Vec::new();
        for rank in 0.. {
            let counts = |decree: &&Decree<'_>| {
                let is_voided_by = |(later, epoch): &(&Decree<'_>, &Epoch)| {
                    epoch.expelled.contains(&decree.author) && !later.follows.contains(&decree.id)
                };
                authority.ranks.get(&decree.author) == Some(&rank)
                    && !epochs.iter().any(is_voided_by)
            };
            let room = MAX_DECREES - authority.decrees.len();
            let of_rank: Vec<_> = all.iter().filter(counts).take(room).collect();
            if of_rank.is_empty() {
                break;
            }
            for decree in of_rank {
                authority.decrees.insert(decree.id);
                match &decree.act {
                    Act::Appoint(admin) => drop(authority.ranks.entry(*admin).or_insert(rank + 1)),
                    Act::Epoch(epoch) => {
                        authority.apply(epoch, rank);
                        epochs.push((decree, epoch));
                    }
                }
            }
        }
        authority.ranks.retain(|admin, _| !authority.expelled.contains(admin));
        for (decree, epoch) in &epochs {
            if !epochs.iter().any(|(later, _)| later.follows.contains(&decree.id)) {
                authority.latest_epochs.insert(decree.id);
                let remaining = authority.remaining.get_or_insert_with(|| epoch.remaining.clone());
                remaining.retain(|member| epoch.remaining.contains(member));
            }
        }
        authority.released =
            authority.released.iter().flat_map(|key| lineages.keys(*key)).collect();
        authority
    }

    /// Applies the expulsions of an admin of `rank`.
    fn apply(&mut self, epoch: &Epoch, rank: usize) {
        for member in &epoch.expelled {
            if self.ranks.get(member).is_none_or(|theirs| *theirs > rank) {
                self.expelled.insert(*member);
                self.released.extend(epoch.ends_leases.then_some(member));
            }
        }
        self.expelled_hosts.extend(&epoch.expelled_hosts);
    }
}
