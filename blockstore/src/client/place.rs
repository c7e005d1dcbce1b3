//! Getting a batch of items onto enough hosts: ask who lacks what, send that, and go on to
//! the next successor for whatever a host cannot take. Publishing, counting, repair and
//! leaving all work this way.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use chordfs_chord::{CallError, Host, PeerId, group::MemberId};
use futures::future::join_all;

use super::{
    BlockClient,
    deliver::{Assignment, Delivery, Outcome},
};
use crate::{
    Item, Lease, Store,
    item::{Key, Kind},
    lease::Leases,
    wire::Holding,
};

/// A block is offered to the first `SEARCH_FACTOR * k` hosts before an intermittent host is sent a
/// copy. An intermittent host is likely to be switched off soon, and repair would then have to copy
/// the block again.
const SEARCH_FACTOR: usize = 2;

/// An item, and the hosts that could hold it in order of preference.
pub(crate) struct Placing {
    pub key: Key,
    /// The item's length, if the item is to be sent.
    pub len: usize,
    pub leases: Leases,
    pub hosts: Arc<[Host]>,
}

#[derive(Clone, Copy)]
pub(crate) struct Terms<'a> {
    pub wanted: u8,
    /// Set for repair, which differs from publishing in two ways. It leaves an item to the holder
    /// that claimed it first. It also does not move on past a host that fails, because that host
    /// may be worth waiting for.
    pub repair: Option<&'a Outlook>,
    /// Whether to call even the hosts that have failed recently.
    pub is_insisting: bool,
}

/// What repair knows about the hosts of an arc.
#[derive(Default)]
pub(crate) struct Outlook {
    /// Absent hosts that are waited for. They are not called, and are presumed to have a copy.
    pub awaited: BTreeSet<PeerId>,
    /// The awaited hosts that always count as a copy: they answer although the healing ring does
    /// not list them yet, or they are only reconnecting to a relay.
    pub answering: BTreeSet<PeerId>,
    /// For one item, the most awaited hosts outside `answering` that may count as a copy.
    pub most_presumed: u8,
    /// Hosts that have said that they are often away.
    pub intermittent: BTreeSet<PeerId>,
}

/// Where the bytes come from.
#[derive(Clone, Copy)]
pub(crate) enum Source<'a> {
    /// One item for each placing.
    Given(&'a [Item]),
    Stored(&'a Store),
    /// No bytes are sent. Copies are only counted and renewed.
    Nothing,
    /// No bytes are sent. This dry run finds out where the items would go, and renews the copies
    /// that exist.
    Planned,
}

/// What became of one item.
#[derive(Clone, Default)]
pub(crate) struct Placed {
    /// The number of hosts that have the item on disk.
    pub copies: u8,
    /// The number of hosts that count as about to get the item, for example because another holder
    /// is sending it.
    pub pending: u8,
    /// The number of absent hosts that are presumed to have a copy.
    pub presumed: u8,
    /// The copies that were sent.
    pub sent: u8,
    /// Whether a host stored one of the copies that were sent.
    pub has_new_copy: bool,
    /// How many hosts of the item's list were considered.
    pub depth: usize,
    /// Whether some host had it already.
    pub was_there: bool,
    pub was_answered: bool,
    /// Whether a host answered that it lacks the item, rather than that it is full.
    pub has_taker: bool,
    /// The longest remaining lease that a holder reported, and how many holders reported a lease.
    pub lease_left: Lease,
    pub leases_told: u8,
    pub is_full: bool,
    pub is_crowded: bool,
    pub failure: Option<(PeerId, CallError)>,
    pub keepers: Keepers,
    /// With [`Source::Planned`]: the hosts that have the item, and the hosts that it would be sent
    /// to.
    pub holding: Vec<PeerId>,
    pub lacking: Vec<PeerId>,
}

/// The members whose hosts have an item.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Keepers {
    #[default]
    None,
    One(MemberId),
    SeveralOrUnknown,
}

impl Keepers {
    fn and(self, member: Option<MemberId>) -> Self {
        match member.map(Self::One) {
            Some(one) if self == Self::None || self == one => one,
            _ => Self::SeveralOrUnknown,
        }
    }
}

/// The progress of one item through its list of hosts.
#[derive(Default)]
struct Walk<'a> {
    placed: Placed,
    /// How many of the hosts that are presumed to have a copy do not answer.
    unheard: u8,
    /// Intermittent hosts that lack the item. They are sent it only if too few other hosts take it.
    last_resorts: VecDeque<&'a Host>,
}

impl Terms<'_> {
    pub fn storing(wanted: u8) -> Self {
        Self { wanted, repair: None, is_insisting: false }
    }

    pub fn is_first_try(&self) -> bool {
        self.repair.is_none() && !self.is_insisting
    }
}

impl Outlook {
    /// Whether the absent `host` counts as a copy. `unheard` is the number of hosts that count
    /// already without answering, and is incremented if `host` joins them.
    pub fn presumes(&self, host: PeerId, unheard: &mut u8) -> bool {
        if self.answering.contains(&host) {
            return true;
        }
        let is_presumed = *unheard < self.most_presumed;
        *unheard += u8::from(is_presumed);
        is_presumed
    }
}

pub(crate) async fn place(
    client: &BlockClient,
    placings: &[Placing],
    terms: Terms<'_>,
    source: Source<'_>,
) -> Vec<Placed> {
    let mut walks: Vec<_> = placings.iter().map(|_| Walk::default()).collect();
    let mut failed = BTreeMap::<PeerId, CallError>::new();
    let distrusted = client.trust().distrusted();
    loop {
        let mut wave = BTreeMap::<PeerId, (&Host, Vec<Assignment>)>::new();
        for (at, (walk, placing)) in walks.iter_mut().zip(placings).enumerate() {
            let mut asked = 0;
            while let Some((host, has_alternatives)) = walk.next_host(placing, terms, asked) {
                if distrusted.contains(&host.id()) {
                    continue;
                }
                wave.entry(host.id())
                    .or_insert((host, Vec::new()))
                    .1
                    .push(Assignment { at, has_alternatives });
                asked += 1;
            }
        }
        if wave.is_empty() {
            return walks.into_iter().map(|walk| walk.placed).collect();
        }
        let deliveries = wave.values().map(|(host, assignments)| {
            let known = failed.get(&host.id()).cloned();
            let is_passed_over = is_passed_over(client, host, placings, assignments, terms);
            let known = known.or(is_passed_over.then_some(CallError::TimedOut));
            let is_intermittent =
                terms.repair.is_some_and(|outlook| outlook.intermittent.contains(&host.id()));
            let delivery = Delivery {
                client,
                host,
                placings,
                is_claiming: terms.repair.is_some(),
                is_intermittent,
            };
            async move {
                known.map_or(Ok(()), Err)?;
                let outcomes = delivery.run(assignments, source).await;
                client.shared.obstacles.lock().note(host, &outcomes, terms.is_insisting);
                outcomes
            }
        });
        let delivered = join_all(deliveries.collect::<Vec<_>>()).await;
        for ((peer, (host, assignments)), outcomes) in wave.into_iter().zip(delivered) {
            match outcomes {
                Ok(outcomes) => {
                    let member = client.ring().transport().member_of(peer);
                    for (assignment, outcome) in assignments.iter().zip(outcomes) {
                        let walk = &mut walks[assignment.at];
                        walk.placed.note(outcome);
                        if outcome.holding() == Holding::Has {
                            walk.placed.keepers = walk.placed.keepers.and(member);
                        }
                        if matches!(source, Source::Planned) {
                            walk.placed.plan(peer, outcome);
                        }
                        if outcome == Outcome::Withheld {
                            walk.last_resorts.push_back(host);
                        }
                    }
                }
                Err(error) => {
                    for assignment in assignments {
                        let placed = &mut walks[assignment.at].placed;
                        placed.pending += u8::from(terms.repair.is_some());
                        placed.failure = Some((peer, error.clone()));
                    }
                    failed.insert(peer, error);
                }
            }
        }
    }
}

/// Whether to skip `host`. A host that has failed recently is not called again while other hosts
/// could take its items, unless the caller insists.
fn is_passed_over(
    client: &BlockClient,
    host: &Host,
    placings: &[Placing],
    assignments: &[Assignment],
    terms: Terms<'_>,
) -> bool {
    let is_suspect = |host: &Host| client.ring().is_suspect(host.id());
    let has_other_hosts =
        |assignment: &Assignment| !placings[assignment.at].hosts.iter().all(is_suspect);
    is_suspect(host)
        && assignments.iter().all(has_other_hosts)
        && !(terms.is_insisting && client.shared.obstacles.lock().is_worth_insisting(host.id()))
}

impl<'a> Walk<'a> {
    /// The next host to ask, and whether other hosts would do as well. Returns `None` if the item
    /// has enough copies, counting the `asked` hosts of the current wave, or if no hosts are left.
    fn next_host(
        &mut self,
        placing: &'a Placing,
        terms: Terms<'_>,
        asked: u8,
    ) -> Option<(&'a Host, bool)> {
        let search_len = placing.hosts.len().min(SEARCH_FACTOR * usize::from(terms.wanted));
        // Stop if a holder says that the record's topic is full, so that the topic does not
        // overflow onto later hosts.
        while self.placed.counted() + asked < terms.wanted && !self.placed.is_crowded {
            let is_searching = self.placed.depth < search_len;
            if !is_searching && let Some(host) = self.last_resorts.pop_front() {
                return Some((host, false));
            }
            let host = placing.hosts.get(self.placed.depth)?;
            self.placed.depth += 1;
            if let Some(outlook) = terms.repair.filter(|known| known.awaited.contains(&host.id())) {
                self.placed.presumed += u8::from(outlook.presumes(host.id(), &mut self.unheard));
                continue;
            }
            // Only a block may skip an intermittent host. Readers of a record stop at its first k
            // holders, so those hosts must have the newest version.
            return Some((host, is_searching && placing.key.kind() == Kind::Block));
        }
        None
    }
}

impl Placed {
    /// The copies that the item has, is about to get, or is presumed to have.
    pub fn counted(&self) -> u8 {
        self.copies + self.pending + self.presumed
    }

    fn plan(&mut self, host: PeerId, outcome: Outcome) {
        match outcome {
            Outcome::Offered(Holding::Has) => self.holding.push(host),
            Outcome::Offered(Holding::Lacks) => {
                self.lacking.push(host);
                self.pending += 1;
            }
            _ => {}
        }
    }

    fn note(&mut self, outcome: Outcome) {
        self.was_answered = true;
        self.was_there |= matches!(outcome, Outcome::Offered(Holding::Has) | Outcome::Leased(_));
        if let Outcome::Leased(left) = outcome {
            (self.lease_left, self.leases_told) = (self.lease_left.max(left), self.leases_told + 1);
        }
        self.sent += u8::from(matches!(outcome, Outcome::Sent(_)));
        self.has_new_copy |= outcome == Outcome::Sent(Holding::Has);
        match outcome.holding() {
            Holding::Has => self.copies += 1,
            Holding::Coming => self.pending += 1,
            Holding::Full => self.is_full = true,
            Holding::Crowded => self.is_crowded = true,
            Holding::Lacks => self.has_taker = true,
        }
    }
}
