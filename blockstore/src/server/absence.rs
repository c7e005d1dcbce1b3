//! Remembering holders that have dropped out of the ring, and waiting for them.
//!
//! The ring forgets a host within seconds, but a host that comes back brings its copies.
//! So for a while an absent holder still counts, and nothing is copied on its account.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use chordfs_chord::{Host, KeyRange, Lookup, PeerId, RingId};
use tokio::time::Instant;

use crate::wire::encode;

const MAX_POSITIONS: usize = 1 << 14;
const CUT_OFF_FACTOR: usize = 4;

pub(super) struct Roster {
    wait: Duration,
    replicas: usize,
    /// The positions that have been among the holders of some keys near this host.
    seen: BTreeMap<RingId, Seen>,
    /// Those that this round has found among the holders.
    listed: BTreeMap<RingId, PeerId>,
    /// The hosts that are in the ring but have not answered in this round.
    silent: BTreeSet<PeerId>,
    /// Whether this host is cut off, and who answered, if this round has had a roll call.
    roll_call: Option<(bool, BTreeSet<PeerId>)>,
}

struct Seen {
    peer: PeerId,
    absent_since: Option<Instant>,
}

/// Where the items from some key on belong.
pub(super) struct Plan {
    /// The last key that it holds for.
    pub last: RingId,
    /// The live hosts, in order.
    pub hosts: Arc<[Host]>,
    /// How many of them should have a copy now.
    pub wanted: u8,
    /// Whether that rests on an assumption which [`Roster::note_roll_call`] would settle.
    pub needs_roll_call: bool,
}

impl Roster {
    /// Starts from what [`save`](Self::save) gave, so that a restart sets off no repairs.
    pub fn new(wait: Duration, replicas: u8, saved: Option<Vec<u8>>) -> Self {
        let saved: Vec<(RingId, PeerId)> =
            saved.and_then(|bytes| postcard::from_bytes(&bytes).ok()).unwrap_or_default();
        let seen =
            saved.into_iter().map(|(id, peer)| (id, Seen { peer, absent_since: None })).collect();
        Self {
            wait,
            replicas: replicas.into(),
            seen,
            listed: BTreeMap::new(),
            silent: BTreeSet::new(),
            roll_call: None,
        }
    }

    /// Notes positions that are holders, though lookups may not show them yet.
    pub fn expect(&mut self, positions: impl Iterator<Item = RingId>, peer: PeerId) {
        self.seen.extend(positions.map(|id| (id, Seen { peer, absent_since: None })));
    }

    pub fn save(&self) -> Vec<u8> {
        encode(&self.seen.iter().map(|(id, seen)| (id, seen.peer)).collect::<Vec<_>>())
    }

    /// Takes `peer` for absent until the round ends.
    pub fn mark_silent(&mut self, peer: PeerId) {
        self.silent.insert(peer);
    }

    /// Plans for `key`, which `lookup` answers.
    pub fn plan(&mut self, key: RingId, lookup: &Lookup) -> Plan {
        // A list that goes all the way round may end with an owner that the lookup passed over.
        let owner = lookup.owner().id();
        let is_passed_over = |id| id != owner && KeyRange::new(key.previous(), owner).contains(id);
        let live = lookup
            .positions()
            .filter(|at| !self.silent.contains(&at.host().id()) && !is_passed_over(at.id()));
        let live: Vec<_> = live.collect();
        let mut hosts = lookup.hosts();
        hosts.retain(|host| live.iter().any(|at| at.host().id() == host.id()));
        let holders = &hosts[..self.replicas.min(hosts.len())];
        let leading = live.iter().take_while(|at| holders.contains(at.host()));
        self.listed.extend(leading.map(|at| (at.id(), at.host().id())));

        // The holders as they would be with everyone back: live and absent ones in ring order.
        let reach =
            live.last().filter(|_| !lookup.is_whole_ring()).map_or(key.previous(), |at| at.id());
        let known = KeyRange::new(key.previous(), reach);
        let mut order: Vec<_> = live.iter().map(|at| (at.id(), at.host().id(), false)).collect();
        for (id, seen) in self.seen.iter_mut().filter(|(id, _)| known.contains(**id)) {
            let is_absent = !live.iter().any(|at| at.id() == *id);
            if is_absent && seen.absent_since.get_or_insert_with(Instant::now).elapsed() < self.wait
            {
                // A host that is coming back may show at its other positions first.
                order.push((*id, seen.peer, !holders.iter().any(|host| host.id() == seen.peer)));
            }
        }
        order.sort_by_key(|(id, ..)| (*id < key, *id));
        let mut counted = BTreeSet::new();
        order.retain(|(_, peer, _)| counted.len() < self.replicas && counted.insert(*peer));
        let awaited: Vec<_> =
            order.iter().filter(|(.., is_awaited)| *is_awaited).map(|(_, peer, _)| peer).collect();
        // Waiting never leaves an item with a single copy. But a host that answers still has
        // its copy, though a ring that is healing does not show it yet.
        let least = match &self.roll_call {
            Some((true, _)) => 0,
            Some((_, answering)) => 2usize
                .saturating_sub(awaited.iter().filter(|peer| answering.contains(peer)).count()),
            None => 2,
        };
        let patient = self.replicas - awaited.len();
        let wanted = patient.max(least.min(self.replicas)) as u8;
        let needs_roll_call = usize::from(wanted) > patient && self.roll_call.is_none();
        let last = order.first().map(|(id, ..)| *id).filter(|id| *id >= key).unwrap_or(RingId::MAX);
        Plan { last: last.min(arc_end(key, lookup)), hosts: hosts.into(), wanted, needs_roll_call }
    }

    /// Notes for this round which other hosts answer. If they are few of those it knew, the
    /// likely cause is its own link, and the other copies are safe.
    pub fn note_roll_call(&mut self, answering: BTreeSet<PeerId>) {
        let known: BTreeSet<_> = self.seen.values().map(|seen| seen.peer).collect();
        self.roll_call =
            Some((known.len() >= CUT_OFF_FACTOR * (answering.len() + 1).max(2), answering));
    }

    /// Ends a round. Returns when the next absent host's time is up, and how many are awaited.
    pub fn end_round(&mut self) -> (Option<Instant>, usize) {
        let (listed, silent) = (std::mem::take(&mut self.listed), std::mem::take(&mut self.silent));
        self.roll_call = None;
        if self.seen.len() > MAX_POSITIONS {
            self.seen.clear();
        }
        let present = listed.into_iter().filter(|(_, peer)| !silent.contains(peer));
        self.seen.extend(present.map(|(id, peer)| (id, Seen { peer, absent_since: None })));
        let absent = self
            .seen
            .values()
            .filter_map(|seen| Some((seen.absent_since?.checked_add(self.wait), seen.peer)));
        let (deadlines, peers): (Vec<_>, BTreeSet<_>) = absent.unzip();
        // One whose time ran out during the round is due at once, and goes after that.
        self.seen
            .retain(|_, seen| seen.absent_since.is_none_or(|since| since.elapsed() < self.wait));
        (deadlines.into_iter().flatten().min(), peers.len())
    }
}

/// The last key of `lookup`'s range from `key` on, or the last of all if that range wraps.
pub(super) fn arc_end(key: RingId, lookup: &Lookup) -> RingId {
    Some(lookup.owner().id()).filter(|owner| *owner >= key).unwrap_or(RingId::MAX)
}
