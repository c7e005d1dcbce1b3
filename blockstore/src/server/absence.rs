//! Remembering holders that have dropped out of the ring, and waiting for them.
//!
//! The ring forgets a host within seconds, but a host that comes back still has its copies. The
//! copies of an absent holder therefore keep counting for a while, and are not recreated.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use chordfs_chord::{Host, KeyRange, Lookup, PeerId, RingId, encode};
use tokio::time::Instant;

use crate::{client::place::Outlook, replicator::arc_end};

const MAX_POSITIONS: usize = 1 << 14;
const CUT_OFF_FACTOR: usize = 4;
/// Waiting never leaves an item with fewer copies than this.
const LEAST_LIVE_COPIES: u8 = 2;
/// How long a host behind NAT may take to find a relay again, after one has gone or come back.
const RECONNECT_GRACE: Duration = Duration::from_secs(20);

pub(super) struct AbsenceTracker {
    wait: Duration,
    replicas: u8,
    /// The positions that lookups have listed as successors of keys near this host. Any of them may
    /// be a holder, because copies overflow past full hosts.
    seen: BTreeMap<RingId, Seen>,
    /// Positions that this round has found in the ring and that are not in `seen` yet.
    newcomers: BTreeMap<RingId, PeerId>,
    /// The hosts that are in the ring but have not answered in this round.
    silent: BTreeSet<PeerId>,
    /// The `silent` hosts that could not be reached at all, as opposed to failing a request.
    unreached: BTreeSet<PeerId>,
    /// The result of probing all known hosts, if this round has done so: whether this host seems to
    /// be cut off, and which hosts answered.
    probe: Option<(bool, BTreeSet<PeerId>)>,
    /// The hosts behind NAT that the last probe did not reach.
    reconnecting: BTreeMap<PeerId, Reconnecting>,
}

/// The grace period of a relayed host that is silent. When a relay goes down, all the hosts behind
/// it fall silent, and they reconnect one by one after it returns. Without a grace period, a round
/// in between would copy items that they are about to bring back.
#[derive(Clone, Copy)]
struct Reconnecting {
    /// Whether one of the host's relays answers. The grace period restarts when this changes.
    has_relay: bool,
    /// When the grace period ends. `None` once a probe has found that it is over.
    until: Option<Instant>,
}

struct Seen {
    peer: PeerId,
    absent_since: Option<Instant>,
    /// Whether this round has found the position in the ring.
    is_listed: bool,
}

impl Seen {
    fn present(peer: PeerId) -> Self {
        Self { peer, absent_since: None, is_listed: false }
    }
}

/// Which hosts should hold the items of one arc.
pub(super) struct Plan {
    /// The last key to which the plan applies.
    pub last: RingId,
    /// The live and the awaited hosts in ring order, as the list would be if all of them were back.
    pub hosts: Arc<[Host]>,
    pub wanted: u8,
    pub outlook: Outlook,
    /// Whether more hosts are awaited than may be presumed to have a copy. The known hosts must
    /// then be probed, and the result passed to [`AbsenceTracker::note_probe`].
    pub needs_probe: bool,
}

impl Plan {
    pub fn is_awaited(&self, host: &Host) -> bool {
        self.outlook.awaited.contains(&host.id())
    }

    pub fn live(&self) -> impl Iterator<Item = &Host> {
        self.hosts.iter().filter(|host| !self.is_awaited(host))
    }

    /// Returns the live hosts that should have every item if no host is full, and how many entries
    /// of `hosts` were needed to find them. That number is `usize::MAX` if there are too few hosts.
    pub fn holders(&self) -> (Vec<Host>, usize) {
        let (mut holders, mut presumed, mut unheard) = (Vec::new(), 0, 0);
        for (at, host) in self.hosts.iter().enumerate() {
            if self.is_awaited(host) {
                presumed += usize::from(self.outlook.presumes(host.id(), &mut unheard));
            } else {
                holders.push(host.clone());
            }
            if holders.len() + presumed == self.wanted.into() {
                return (holders, at + 1);
            }
        }
        (holders, usize::MAX)
    }

    pub fn leave_out(&mut self, distrusted: &[PeerId]) {
        if !distrusted.is_empty() {
            self.hosts = self
                .hosts
                .iter()
                .filter(|host| !distrusted.contains(&host.id()))
                .cloned()
                .collect();
        }
    }

    /// Removes the awaited hosts from the plan, so that their copies are recreated elsewhere.
    pub fn stop_waiting(&mut self) {
        self.hosts = self.live().cloned().collect();
        (self.outlook, self.needs_probe) = (Outlook::default(), false);
    }
}

impl AbsenceTracker {
    /// Restores the output of [`save`](Self::save), so that a restart does not trigger repairs.
    pub fn new(wait: Duration, replicas: u8, saved: Option<Vec<u8>>) -> Self {
        let saved: Vec<(RingId, PeerId)> =
            saved.and_then(|bytes| postcard::from_bytes(&bytes).ok()).unwrap_or_default();
        let seen = saved.into_iter().map(|(id, peer)| (id, Seen::present(peer))).collect();
        Self {
            wait,
            replicas,
            seen,
            newcomers: BTreeMap::new(),
            silent: BTreeSet::new(),
            unreached: BTreeSet::new(),
            probe: None,
            reconnecting: BTreeMap::new(),
        }
    }

    /// Notes positions that are holders, though lookups may not show them yet.
    pub fn expect(&mut self, positions: impl Iterator<Item = RingId>, peer: PeerId) {
        self.seen.extend(positions.map(|id| (id, Seen::present(peer))));
    }

    /// Stops waiting for hosts that will not come back.
    pub fn forget(&mut self, is_gone: impl Fn(PeerId) -> bool) {
        self.seen.retain(|_, seen| !is_gone(seen.peer));
    }

    pub fn save(&self) -> Vec<u8> {
        encode(&self.seen.iter().map(|(id, seen)| (id, seen.peer)).collect::<Vec<_>>())
    }

    /// Treats `peer` as absent until the round ends.
    pub fn mark_silent(&mut self, peer: PeerId) {
        self.silent.insert(peer);
    }

    /// Treats `peer` as absent because it could not be reached. Unlike a host that failed a
    /// request, it is counted on again if it answers a later probe.
    pub fn mark_unreached(&mut self, peer: PeerId) {
        self.silent.insert(peer);
        self.unreached.insert(peer);
    }

    /// Records which positions follow `key` according to `lookup`, and which known positions are
    /// missing. Returns the live and the awaited positions in ring order. Only the live positions
    /// come with a `Host`.
    pub fn observe<'a>(
        &mut self,
        key: RingId,
        lookup: &'a Lookup,
    ) -> Vec<(RingId, PeerId, Option<&'a Host>)> {
        // A list that covers the whole ring may end with a position that lies between `key` and the
        // reported owner, because the lookup skipped it. Such a position does not count as live.
        let (owner, before) = (lookup.owner().id(), key.previous());
        let is_passed_over = |id| id != owner && KeyRange::new(before, owner).contains(id);
        let live = lookup
            .positions()
            .filter(|at| !self.silent.contains(&at.host().id()) && !is_passed_over(at.id()));
        let mut order: Vec<_> = live.map(|at| (at.id(), at.host().id(), Some(at.host()))).collect();
        let reach = order.last().filter(|_| !lookup.is_whole_ring()).map_or(before, |(id, ..)| *id);
        let known = KeyRange::new(before, reach);

        order.sort_by_key(|(id, ..)| *id);
        let (mut awaited, mut listed) = (Vec::new(), order.iter().peekable());
        for (id, seen) in self.seen.iter_mut().filter(|(id, _)| known.contains(**id)) {
            while let Some((new, peer, _)) = listed.next_if(|(other, ..)| other < id) {
                self.newcomers.insert(*new, *peer);
            }
            if listed.next_if(|(other, ..)| other == id).is_some() {
                seen.is_listed = true;
            } else if seen.absent_since.get_or_insert_with(Instant::now).elapsed() < self.wait {
                awaited.push((*id, seen.peer, None));
            }
        }
        self.newcomers.extend(listed.map(|(id, peer, _)| (*id, *peer)));
        order.extend(awaited);
        order.sort_by_key(|(id, ..)| (*id < key, *id));
        order
    }

    /// Makes the plan for the arc that starts at `key`. `lookup` is the result of looking `key` up.
    pub fn plan(&mut self, key: RingId, lookup: &Lookup) -> Plan {
        let order = self.observe(key, lookup);
        let last = order.first().map(|(id, ..)| *id).filter(|id| *id >= key).unwrap_or(RingId::MAX);
        let live_host =
            |peer| order.iter().find_map(|(_, other, host)| host.filter(|_| *other == peer));
        let (mut hosts, mut outlook) = (Vec::<Host>::new(), Outlook::default());
        for &(_, peer, _) in &order {
            if hosts.iter().all(|host| host.id() != peer) {
                // A returning host may reappear at its other positions first, so it counts as live
                // if any of its positions is listed.
                hosts.push(live_host(peer).cloned().unwrap_or_else(|| {
                    outlook.awaited.insert(peer);
                    Host::new(peer, Vec::new())
                }));
            }
        }
        outlook.most_presumed = self.replicas.saturating_sub(LEAST_LIVE_COPIES);
        match &self.probe {
            Some((true, _)) => outlook.most_presumed = self.replicas,
            // An awaited host that answered the probe counts as a copy, unless it has failed a
            // request in this round.
            Some((_, answering)) => {
                outlook.answering =
                    &(answering & &outlook.awaited) - &(&self.silent - &self.unreached);
                outlook.answering.extend(self.within_grace().map(|(peer, _)| peer));
            }
            None => {}
        }
        let needs_probe =
            outlook.awaited.len() > outlook.most_presumed.into() && self.probe.is_none();
        let last = last.min(arc_end(key, lookup));
        Plan { last, hosts: hosts.into(), wanted: self.replicas, outlook, needs_probe }
    }

    /// Records this round's probe: which other hosts are `answering`, and which are `silent`. If
    /// only a few of the known hosts answer, the likely cause is this host's own link, and the
    /// copies on the other hosts are assumed to be safe.
    pub fn note_probe(&mut self, me: PeerId, answering: BTreeSet<PeerId>, silent: &[Host]) {
        let reconnecting = |host: &Host| {
            let has_relay =
                host.relays().any(|relay| relay.id() == me || answering.contains(&relay.id()));
            let before = self.reconnecting.get(&host.id()).filter(|was| was.has_relay == has_relay);
            let until = before.map_or(Some(Instant::now() + RECONNECT_GRACE), |was| was.until);
            let until = until.filter(|until| *until > Instant::now());
            (host.id(), Reconnecting { has_relay, until })
        };
        self.reconnecting =
            silent.iter().filter(|host| host.is_relayed()).map(reconnecting).collect();
        self.silent.extend(silent.iter().map(Host::id));
        let known: BTreeSet<_> = self.seen.values().map(|seen| seen.peer).collect();
        self.probe =
            Some((known.len() >= CUT_OFF_FACTOR * (answering.len() + 1).max(2), answering));
    }

    /// The hosts that may still be reconnecting, and until when.
    fn within_grace(&self) -> impl Iterator<Item = (PeerId, Instant)> {
        self.reconnecting.iter().filter_map(|(peer, state)| Some((*peer, state.until?)))
    }

    /// Ends a round. Returns the time at which the next wait or grace period ends, and the number
    /// of awaited hosts.
    pub fn end_round(&mut self) -> (Option<Instant>, usize) {
        let (newcomers, silent) =
            (std::mem::take(&mut self.newcomers), std::mem::take(&mut self.silent));
        if self.probe.take().is_none() {
            self.reconnecting.clear();
        }
        self.unreached.clear();
        if self.seen.len() > MAX_POSITIONS {
            self.seen.clear();
        }
        for seen in self.seen.values_mut() {
            if std::mem::take(&mut seen.is_listed) && !silent.contains(&seen.peer) {
                seen.absent_since = None;
            }
        }
        let present = newcomers.into_iter().filter(|(_, peer)| !silent.contains(peer));
        self.seen.extend(present.map(|(id, peer)| (id, Seen::present(peer))));
        let absent = self
            .seen
            .values()
            .filter_map(|seen| Some((seen.absent_since?.checked_add(self.wait), seen.peer)));
        let (deadlines, peers): (Vec<_>, BTreeSet<_>) = absent.unzip();
        // Forget hosts whose wait is over. Their deadlines were collected above, so a wait that
        // ended during this round starts the next round at once.
        self.seen
            .retain(|_, seen| seen.absent_since.is_none_or(|since| since.elapsed() < self.wait));
        let graces = self.within_grace().map(|(_, until)| until);
        (deadlines.into_iter().flatten().chain(graces).min(), peers.len())
    }
}
