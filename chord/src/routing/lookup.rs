//! The result of a lookup, and the cache that answers nearby keys from it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{successors::Successors, traversal::Traversal, wire::Neighbours};
use crate::{Host, KeyRange, PeerId, Position, RingId, types::host::distinct_hosts};

/// How long a lookup stays cached: long enough to be reused throughout a transfer, and short enough
/// to notice hosts that join during the transfer.
const CACHE_FOR: Duration = Duration::from_secs(20);
/// The least time between two refreshes of answers that have yet to expire.
const REFRESH_PAUSE: Duration = Duration::from_secs(1);
const MAX_CACHED: usize = 4096;
const MAX_LISTED_HOSTS: usize = 64;

/// A key's owner, and the positions that follow it.
#[derive(Clone, Debug)]
pub struct Lookup {
    run: Arc<Run>,
    /// The index of the owner in the run's positions.
    at: usize,
    cost: Cost,
}

/// How a lookup came to its answer.
#[derive(Default)]
pub(crate) struct Trail {
    pub cost: Cost,
    /// The first remote host that answered a routing step.
    pub first_hop: Option<Host>,
}

/// The network cost of a lookup.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cost {
    /// Answers from remote hosts, the owner's included.
    pub path: u32,
    /// Requests that brought no answer.
    pub timeouts: u32,
}

/// Consecutive positions of the ring, as reported by the first of them.
#[derive(Debug)]
struct Run {
    /// The id just before the first position's range.
    after: RingId,
    /// Never empty.
    positions: Vec<Position>,
    wraps: bool,
    /// The key that was looked up, and the first host on the way to it.
    asked: (RingId, Option<Host>),
}

/// A key's owner and its successors, as one host tells them to another.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Listing {
    /// The id just before the owner's range.
    after: RingId,
    /// From the owner on.
    pub positions: Successors,
}

impl Listing {
    /// The first of `positions` from `key` on, as far as they span `hosts` hosts. `None` if there are none.
    pub fn of(
        key: RingId,
        after: RingId,
        mut positions: Vec<Position>,
        are_all: bool,
        hosts: usize,
    ) -> Option<Self> {
        positions.sort_by_cached_key(|position| key.distance_to(position.id()));
        positions.dedup_by_key(|position| position.id());
        let mut spanned = Vec::new();
        let fits = |position: &&Position| {
            if !spanned.contains(&position.peer()) {
                spanned.push(position.peer());
            }
            spanned.len() <= hosts
        };
        let len = positions.iter().take(Successors::MAX_LEN).take_while(fits).count();
        let wraps = are_all && len == positions.len();
        positions.truncate(len);
        (len > 0).then_some(Self { after, positions: Successors { entries: positions, wraps } })
    }
}

impl Lookup {
    pub(crate) fn new(
        traversal: &Traversal,
        owner: Neighbours,
        hosts: usize,
        trail: Trail,
    ) -> Self {
        let (after, asked) = (traversal.range_start(&owner), (traversal.key(), trail.first_hop));
        let Neighbours { position, successors, .. } = owner;
        // Rebuilding the successor list cuts it off at the first entry that the peer sent out of
        // order.
        let rest = match successors.entries.split_first() {
            Some((first, rest)) => {
                let rest = Successors { entries: rest.to_vec(), wraps: successors.wraps };
                Successors::following(position.id(), first, &rest, hosts)
            }
            None => successors,
        };
        let positions = std::iter::once(position).chain(rest.entries).collect();
        Self {
            run: Arc::new(Run { after, positions, wraps: rest.wraps, asked }),
            at: 0,
            cost: trail.cost,
        }
    }

    /// What `listing`, which may come from a peer, says about `key`.
    pub(crate) fn of_listing(key: RingId, listing: Listing) -> Option<Self> {
        Self::from_listing((key, None), listing, Cost::default())
    }

    /// This lookup of `key`, with another answer.
    pub(crate) fn with_listing(&self, key: RingId, listing: Listing) -> Option<Self> {
        Self::from_listing((key, self.first_hop(key).cloned()), listing, self.cost)
    }

    fn from_listing(
        asked: (RingId, Option<Host>),
        Listing { after, positions }: Listing,
        cost: Cost,
    ) -> Option<Self> {
        let key = asked.0;
        let Successors { entries: positions, wraps } =
            Listing::of(key, after, positions.entries, positions.wraps, MAX_LISTED_HOSTS)?
                .positions;
        let after = if KeyRange::new(after, positions[0].id()).contains(key) {
            after
        } else {
            key.previous()
        };
        Some(Self { run: Arc::new(Run { after, positions, wraps, asked }), at: 0, cost })
    }

    pub(crate) fn listing(&self) -> Listing {
        let entries = Vec::from_iter(self.positions().take(Successors::MAX_LEN).cloned());
        let wraps = self.is_whole_ring() && entries.len() == self.run.positions.len();
        Listing { after: self.range().after, positions: Successors { entries, wraps } }
    }

    /// The key's successor: the position responsible for it.
    pub fn owner(&self) -> &Position {
        &self.run.positions[self.at]
    }

    /// A range of keys that all have this owner. It includes the key that was looked up.
    pub fn range(&self) -> KeyRange {
        let before = self.at.checked_sub(1).map(|at| self.run.positions[at].id());
        KeyRange::new(before.unwrap_or(self.run.after), self.owner().id())
    }

    /// The owner, then its successors.
    pub fn positions(&self) -> impl Iterator<Item = &Position> {
        let (before, from_owner) = self.run.positions.split_at(self.at);
        from_owner.iter().chain(if self.run.wraps { before } else { &[] })
    }

    /// The distinct hosts of [`positions`](Self::positions), in order. Replicas belong on these
    /// hosts.
    pub fn hosts(&self) -> Vec<Host> {
        distinct_hosts(self.positions())
    }

    /// Whether [`positions`](Self::positions) is every position in the ring.
    pub fn is_whole_ring(&self) -> bool {
        self.run.wraps
    }

    /// The first host on the path to `key`, if this lookup was made for exactly that key and passed
    /// through another host. Lookups that start near each other have the same first hop, which
    /// makes that host a good place for a cache.
    pub fn first_hop(&self, key: RingId) -> Option<&Host> {
        self.run.asked.1.as_ref().filter(|_| self.run.asked.0 == key)
    }

    /// The host that supplied this answer.
    pub(crate) fn source(&self) -> PeerId {
        self.run.positions[0].peer()
    }

    /// The cost of the lookup, which is zero if it came from the cache.
    pub fn cost(&self) -> Cost {
        self.cost
    }
}

/// Recent lookups, indexed by the last key of their range.
#[derive(Default)]
pub(crate) struct RangeCache {
    /// Each answer with the time at which it expires.
    answers: BTreeMap<RingId, (Lookup, Instant)>,
    refreshed_at: Option<Instant>,
}

impl RangeCache {
    pub fn get(&self, key: RingId) -> Option<Lookup> {
        let (lookup, expires) = self.entry(key)?;
        (*expires > Instant::now()).then(|| lookup.clone())
    }

    /// Whether the answer for `key` has lived half its life, and no refresh has begun lately. If
    /// so, the caller is to refresh it.
    pub fn begin_refresh(&mut self, key: RingId) -> bool {
        let now = Instant::now();
        let is_due = self.entry(key).is_some_and(|(_, expires)| *expires < now + CACHE_FOR / 2)
            && self.refreshed_at.is_none_or(|at| now - at > REFRESH_PAUSE);
        if is_due {
            self.refreshed_at = Some(now);
        }
        is_due
    }

    fn entry(&self, key: RingId) -> Option<&(Lookup, Instant)> {
        let (_, entry) = self.answers.range(key..).next().or(self.answers.first_key_value())?;
        entry.0.range().contains(key).then_some(entry)
    }

    /// Caches the owner's range. It also caches the range of each successor for which the list,
    /// from that successor onwards, still spans `min_hosts` hosts.
    pub fn insert(&mut self, fresh: &Lookup, min_hosts: usize) {
        let run = &fresh.run;
        if run.wraps || self.answers.len() >= MAX_CACHED {
            self.clear();
        }
        let mut spanned = Vec::new();
        let spans_enough = |position: &Position| {
            if !spanned.contains(&position.peer()) {
                spanned.push(position.peer());
            }
            run.wraps || spanned.len() >= min_hosts
        };
        let last = run.positions.iter().rposition(spans_enough).unwrap_or(0);
        let covered = KeyRange::new(run.after, run.positions[last].id());
        self.answers.retain(|id, _| !covered.contains(*id));
        let expires = Instant::now() + CACHE_FOR;
        for at in 0..=last {
            let lookup = Lookup { run: run.clone(), at, cost: Cost::default() };
            self.answers.insert(lookup.owner().id(), (lookup, expires));
        }
    }

    pub fn clear(&mut self) {
        self.answers.clear();
    }
}
