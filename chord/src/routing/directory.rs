//! What a host knows first hand about the other hosts of its ring. No I/O.
//!
//! Chord's answers are hearsay: any host on the way can leave hosts out, or invent positions for its accomplices. A
//! ring of friends is small enough for each host to ask every other for its *card*, which lists its addresses and
//! positions. The cards are used to check answers, and Chord still finds them.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{lookup::Listing, successors::Successors};
use crate::{Config, Host, KeyRange, Lookup, PeerId, Position, PositionIndex, RingId};

/// The most hosts with a card, and the most without one.
const MAX_HOSTS: usize = 512;
/// A host may add only one card's worth of positions in this time. Otherwise it could claim every key that it is asked about.
const NEW_POSITIONS_EVERY: Duration = Duration::from_secs(600);
/// A host that lookups contradict is asked for its card at most this often.
const ASK_EVERY: Duration = Duration::from_secs(20);
/// For this long, a card that was fetched because of a contradiction overrules lookups.
const UPHELD_FOR: Duration = Duration::from_secs(300);
/// The pause before a silent host is asked again. It doubles, and the host is forgotten after the longest.
const FIRST_RETRY: Duration = Duration::from_secs(60);
const LONGEST_RETRY: Duration = Duration::from_secs(86_400);

/// What a host says about itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Card {
    pub host: Host,
    /// Each position, and whether it is in the ring now instead of being dormant.
    pub positions: Vec<(PositionIndex, bool)>,
}

/// How a host has answered a request for its card.
pub(crate) enum Reply {
    Card(Card),
    /// It runs a release that has no cards.
    Unknown,
    Silence,
}

#[derive(Default)]
pub(crate) struct Directory {
    entries: BTreeMap<PeerId, Entry>,
    cards: usize,
    /// The awake positions of the hosts that are present, in the ring's order.
    awake: BTreeMap<RingId, (PeerId, PositionIndex)>,
    /// Set when a host has added positions, which may have been disowned until now.
    pub has_grown: bool,
}

struct Entry {
    host: Host,
    /// `None` until the host has given its card.
    positions: Option<Vec<Held>>,
    is_present: bool,
    /// How many positions it has added since that time.
    grown: (Instant, usize),
    /// When to ask it next in the background, and the pause after that if it is silent.
    due: Option<Instant>,
    retry: Duration,
    /// When a contradiction last led to a request, and whether that request is still under way.
    contested: Option<(Instant, bool)>,
    upheld_at: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
struct Held {
    id: RingId,
    index: PositionIndex,
    is_awake: bool,
}

/// Where a lookup and the cards differ.
#[derive(Default)]
pub(crate) struct Contradictions {
    /// The hosts to ask now, each with the addresses from both sources.
    pub to_ask: Vec<Host>,
    /// The hosts whose answer would change which hosts the lookup lists.
    pub awaited: Vec<PeerId>,
}

impl Entry {
    fn of(host: Host) -> Self {
        Self {
            host,
            positions: None,
            is_present: false,
            grown: (Instant::now(), 0),
            due: Some(Instant::now()),
            retry: FIRST_RETRY,
            contested: None,
            upheld_at: None,
        }
    }

    fn awake(&self) -> impl Iterator<Item = &Held> {
        self.positions.iter().flatten().filter(|held| self.is_present && held.is_awake)
    }

    fn disowns(&self, position: &Position) -> bool {
        self.positions.as_ref().is_some_and(|own| own.iter().all(|held| held.id != position.id()))
    }

    fn is_upheld(&self) -> bool {
        self.is_present && self.upheld_at.is_some_and(|at| at.elapsed() < UPHELD_FOR)
    }

    /// Returns whether positions were added to an earlier card.
    fn take(&mut self, Card { host, mut positions }: Card) -> bool {
        positions.truncate(Config::MAX_POSITIONS);
        let held = |(index, is_awake): (PositionIndex, _)| Held {
            id: index.id_for(host.id()),
            index,
            is_awake,
        };
        let mut positions = Vec::from_iter(positions.into_iter().map(held));
        (self.due, self.retry) = (None, FIRST_RETRY);
        let is_known = |held: &Held| {
            self.positions
                .as_ref()
                .is_none_or(|before| before.iter().any(|known| known.id == held.id))
        };
        if self.grown.0.elapsed() >= NEW_POSITIONS_EVERY {
            self.grown = (Instant::now(), 0);
        }
        let added = positions.iter().filter(|held| !is_known(held)).count();
        let has_grown = added > 0 && self.grown.1 + added <= Config::MAX_POSITIONS;
        if has_grown {
            self.grown.1 += added;
        } else if added > 0 {
            positions.retain(is_known);
            self.due = Some(self.grown.0 + NEW_POSITIONS_EVERY);
        }
        (self.host, self.positions, self.is_present) = (host, Some(positions), true);
        has_grown
    }
}

impl Directory {
    /// Notes a host that someone has mentioned, so that it is asked for its card. Returns whether it is new.
    pub fn hear_of(&mut self, host: &Host) -> bool {
        let is_new = !self.entries.contains_key(&host.id())
            && !self.is_full()
            && self.entries.len() - self.cards < MAX_HOSTS;
        if is_new {
            self.entries.insert(host.id(), Entry::of(host.clone()));
        }
        is_new
    }

    /// Whether the ring may have more hosts than fit.
    pub fn is_full(&self) -> bool {
        self.cards >= MAX_HOSTS
    }

    /// Takes a card that its host has brought unasked.
    pub fn take(&mut self, card: Card) {
        let has_card =
            self.entries.get(&card.host.id()).is_some_and(|entry| entry.positions.is_some());
        if has_card || !self.is_full() {
            self.cards += usize::from(!has_card);
            let peer = card.host.id();
            self.unlist(peer);
            let entry = self.entries.entry(peer).or_insert_with(|| Entry::of(card.host.clone()));
            self.has_grown |= entry.take(card);
            self.awake.extend(entry.awake().map(|held| (held.id, (peer, held.index))));
        }
    }

    fn unlist(&mut self, peer: PeerId) {
        for held in self.entries.get(&peer).into_iter().flat_map(Entry::awake) {
            self.awake.remove(&held.id);
        }
    }

    pub fn note(&mut self, peer: PeerId, reply: Reply) {
        let is_silent = matches!(reply, Reply::Silence);
        let has_answered = matches!(reply, Reply::Card(_));
        match reply {
            Reply::Card(card) => self.take(card),
            Reply::Unknown | Reply::Silence => self.unlist(peer),
        }
        let Some(entry) = self.entries.get_mut(&peer) else { return };
        if let Some((_, is_pending)) = &mut entry.contested
            && std::mem::take(is_pending)
        {
            entry.upheld_at = has_answered.then(Instant::now);
        }
        if has_answered {
            return;
        }
        (entry.is_present, entry.due) = (false, is_silent.then(|| Instant::now() + entry.retry));
        entry.retry = entry.retry.saturating_mul(if is_silent { 2 } else { 1 });
        if entry.retry > LONGEST_RETRY * 2 {
            self.cards -= usize::from(entry.positions.is_some());
            self.entries.remove(&peer);
        }
    }

    /// After a failed call to `host`, stops its card from overruling lookups, and has it asked again. Returns false if
    /// the call went to other addresses than the card's, which a liar may have given.
    pub fn doubt(&mut self, host: &Host) -> bool {
        let is_meant = |entry: &&mut Entry| entry.is_present && entry.host == *host;
        let Some(entry) = self.entries.get_mut(&host.id()).filter(is_meant) else { return false };
        entry.contested.take_if(|(_, is_pending)| !*is_pending);
        (entry.upheld_at, entry.due) = (None, Some(Instant::now()));
        true
    }

    /// The host that has waited longest to be asked in the background.
    pub fn next_due(&mut self) -> Option<Host> {
        let due = self
            .entries
            .values_mut()
            .filter(|entry| entry.due.is_some_and(|at| at <= Instant::now()));
        let entry = due.min_by_key(|entry| entry.due)?;
        entry.due = None;
        Some(entry.host.clone())
    }

    /// Has every host with a card asked again, which also gives it this host's card.
    pub fn ask_all(&mut self) {
        let known = self.entries.values_mut().filter(|entry| entry.positions.is_some());
        known.for_each(|entry| entry.due = Some(Instant::now()));
    }

    pub fn present(&self) -> impl Iterator<Item = &Host> {
        self.entries.values().filter(|entry| entry.is_present).map(|entry| &entry.host)
    }

    /// A number that is the same at two hosts that have the same hosts' cards.
    pub fn digest(&self) -> u64 {
        let start =
            |host: &Host| u64::from_be_bytes(std::array::from_fn(|at| host.id().public_key()[at]));
        self.present().map(start).fold(0, u64::wrapping_add)
    }

    pub fn disowns(&self, position: &Position) -> bool {
        self.entries.get(&position.peer()).is_some_and(|entry| entry.disowns(position))
    }

    pub fn is_awaited(&self, peer: PeerId) -> bool {
        self.entries.get(&peer).is_some_and(|entry| matches!(entry.contested, Some((_, true))))
    }

    /// Compares `lookup` with the cards. The hosts that it says to ask must be [noted](Self::note) afterwards.
    pub fn compare(
        &mut self,
        key: RingId,
        lookup: &Lookup,
        hosts: usize,
        patience: Duration,
    ) -> Contradictions {
        // For each host in question: the lookup's addresses, and whether the list of hosts depends on its answer.
        let mut contested = BTreeMap::<PeerId, (Option<&Host>, bool)>::new();
        for position in lookup.positions() {
            let Some(entry) =
                self.entries.get(&position.peer()).filter(|entry| entry.positions.is_some())
            else {
                continue;
            };
            if entry.disowns(position) || !entry.is_present || entry.host != *position.host() {
                contested.entry(position.peer()).or_insert((Some(position.host()), false)).1 |=
                    entry.disowns(position);
            }
        }
        for position in self.omitted(key, lookup, hosts) {
            contested.entry(position.peer()).or_default().1 = true;
        }
        let mut found = Contradictions::default();
        for (peer, (listed, matters)) in contested {
            let Some(entry) = self.entries.get_mut(&peer) else { continue };
            let is_due = entry
                .contested
                .is_none_or(|(at, is_pending)| !is_pending && at.elapsed() >= ASK_EVERY);
            if is_due {
                entry.contested = Some((Instant::now(), true));
                let known = entry.host.addrs();
                let others = listed
                    .iter()
                    .flat_map(|host| host.addrs())
                    .filter(|addr| !known.contains(addr));
                found.to_ask.push(Host::new(peer, others.take(4).chain(known).cloned().collect()));
            }
            let is_fresh = entry
                .contested
                .is_some_and(|(at, is_pending)| is_pending && at.elapsed() < patience);
            found.awaited.extend((matters && is_fresh && !entry.is_upheld()).then_some(peer));
        }
        found
    }

    /// `lookup` without the positions that their hosts disown, and with those that it has left out although their hosts
    /// have just answered. `None` if there is nothing to correct.
    pub fn correct(&self, key: RingId, lookup: &Lookup, hosts: usize) -> Option<Listing> {
        let entry_of = |position: &Position| self.entries.get(&position.peer());
        let is_upheld = |position: &Position| entry_of(position).is_some_and(Entry::is_upheld);
        let mut positions = self.omitted(key, lookup, hosts);
        positions.retain(is_upheld);
        let mut is_changed = !positions.is_empty();
        for position in lookup.positions() {
            match entry_of(position) {
                Some(entry) if entry.disowns(position) => is_changed = true,
                Some(entry) if entry.is_upheld() && entry.host != *position.host() => {
                    positions.push(Position::known(
                        entry.host.clone(),
                        position.index(),
                        position.id(),
                    ));
                    is_changed = true;
                }
                _ => positions.push(position.clone()),
            }
        }
        // A claim to more keys would be cached, and used for them unchecked.
        let claimed = KeyRange::new(lookup.range().after, key.previous());
        let is_hidden =
            |id: &RingId| lookup.range().after != key.previous() && claimed.contains(*id);
        let after = self.last_before(key).filter(|id| is_hidden(id) && !lookup.is_whole_ring());
        if !is_changed && after.is_none() {
            return None;
        }
        let after = after.unwrap_or(if is_changed {
            self.before(key, &positions)
        } else {
            lookup.range().after
        });
        Listing::of(key, after, positions, lookup.is_whole_ring(), hosts + 1)
    }

    /// What follows `key` by the cards alone, and by `others` for the hosts that have no card.
    pub fn recall<'a>(
        &self,
        key: RingId,
        others: impl Iterator<Item = &'a Position>,
        hosts: usize,
    ) -> Option<Listing> {
        let has_no_card = |position: &&Position| {
            self.entries.get(&position.peer()).is_none_or(|entry| entry.positions.is_none())
        };
        let mut positions = Vec::from_iter(others.filter(has_no_card).cloned());
        // One more than fits, so that a cut list is not taken for the whole ring.
        let following = self.following(key).take(Successors::MAX_LEN + 1);
        positions.extend(following.filter_map(|id| self.position_at(id)));
        Listing::of(key, self.before(key, &positions), positions, true, hosts + 1)
    }

    /// The ids of the cards, once around the ring from `key`.
    fn following(&self, key: RingId) -> impl Iterator<Item = RingId> {
        self.awake.range(key..).chain(self.awake.range(..key)).map(|(id, _)| *id)
    }

    fn last_before(&self, key: RingId) -> Option<RingId> {
        self.awake.range(..key).next_back().or(self.awake.last_key_value()).map(|(id, _)| *id)
    }

    fn position_at(&self, id: RingId) -> Option<Position> {
        let (peer, index) = self.awake.get(&id)?;
        Some(Position::known(self.entries.get(peer)?.host.clone(), *index, id))
    }

    /// The last position before `key`, among the cards and `others`.
    fn before(&self, key: RingId, others: &[Position]) -> RingId {
        let all = self.last_before(key).into_iter().chain(others.iter().map(Position::id));
        all.min_by_key(|id| id.next().distance_to(key)).unwrap_or(key.previous())
    }

    /// The positions of the cards that a true list of `hosts` hosts would have, and that `lookup` lacks.
    fn omitted(&self, key: RingId, lookup: &Lookup, hosts: usize) -> Vec<Position> {
        let genuine = Vec::from_iter(lookup.positions().filter(|position| !self.disowns(position)));
        let mut listed = Vec::from_iter(genuine.iter().map(|position| position.id()));
        listed.sort();
        let is_short = crate::types::host::distinct_hosts(genuine.iter().copied()).len()
            < hosts.div_ceil(2)
            && genuine.len() < Successors::MAX_LEN;
        let last = genuine.last().filter(|_| !lookup.is_whole_ring() && !is_short);
        let reach = last.map_or(RingId::MAX, |last| key.distance_to(last.id()));
        let within = self.following(key).take_while(|id| key.distance_to(*id) <= reach);
        let omitted =
            within.filter(|id| listed.binary_search(id).is_err()).take(Successors::MAX_LEN);
        let omitted = Vec::from_iter(omitted.filter_map(|id| self.position_at(id)));
        Listing::of(key, key, omitted, false, hosts)
            .map(|listing| listing.positions.entries)
            .unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Identity;

    fn host(number: u8, port: u16) -> Host {
        let addr = std::net::SocketAddr::from(([192, 0, 2, number], port));
        Host::new(Identity::from_secret([number; 32]).peer_id(), vec![addr.into()])
    }

    #[test]
    fn a_host_that_was_left_out_is_put_back_until_a_call_to_its_own_address_fails() {
        let card =
            |number| Card { host: host(number, 1), positions: vec![(PositionIndex::FIRST, true)] };
        let (mut directory, key) = (Directory::default(), RingId::ZERO);
        directory.take(card(1));
        let lookup = directory
            .recall(key, [].iter(), 3)
            .and_then(|listing| Lookup::of_listing(key, listing));
        let lookup = lookup.expect("one host");
        directory.take(card(2));
        assert_eq!(directory.compare(key, &lookup, 3, Duration::from_secs(1)).to_ask, [host(2, 1)]);
        directory.note(host(2, 1).id(), Reply::Card(card(2)));
        directory.doubt(&host(2, 9));
        assert!(directory.correct(key, &lookup, 3).is_some());
        directory.doubt(&host(2, 1));
        assert!(directory.correct(key, &lookup, 3).is_none());
    }
}
