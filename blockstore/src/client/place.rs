//! Getting a batch of items onto enough hosts: ask who lacks what, send that, and go on to
//! the next successor for whatever a host cannot take. Publishing, counting, repair and
//! leaving all work this way.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use chordfs_chord::{CallError, Host, PeerId};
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

/// This many times k hosts are tried before an intermittent one is given a block. Repair would
/// only have to copy it again that night.
const SEARCH_FACTOR: usize = 2;

/// An item, and the hosts that could hold it in order of preference.
pub(crate) struct Placing {
    pub key: Key,
    /// Its length, if it is to be sent.
    pub len: usize,
    pub leases: Leases,
    pub hosts: Arc<[Host]>,
}

#[derive(Clone, Copy)]
pub(crate) struct Terms<'a> {
    pub wanted: u8,
    /// Repair leaves an item to whoever offered it first, and does not go past a host that
    /// fails: that one may be worth waiting for.
    pub repair: Option<&'a Outlook>,
    /// Whether hosts that have just failed are called all the same.
    pub is_insisting: bool,
}

/// What repair knows about the hosts of an arc.
#[derive(Default)]
pub(crate) struct Outlook {
    /// Absent hosts that are waited for. They are not called, and are presumed to have a copy.
    pub awaited: BTreeSet<PeerId>,
    /// Those of them that answer, though a ring that is healing does not show them yet, or that
    /// are only reconnecting to a relay.
    pub answering: BTreeSet<PeerId>,
    /// How many of the others may be counted on for one item.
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
    /// Only count and renew.
    Nothing,
    /// Find out where the items would go, and renew those that are there.
    Planned,
}

/// What became of one item.
#[derive(Clone, Default)]
pub(crate) struct Placed {
    /// Hosts that have it on disk.
    pub copies: u8,
    /// Hosts that may get it without more being done now.
    pub pending: u8,
    /// Absent hosts that are counted on.
    pub presumed: u8,
    /// The copies that were sent.
    pub sent: u8,
    /// Whether a host took one of them.
    pub has_new_copy: bool,
    /// How many of its hosts had a say.
    pub depth: usize,
    /// Whether some host had it already.
    pub was_there: bool,
    pub was_answered: bool,
    /// Whether a host answered that it lacks the item, and not that it is full.
    pub has_taker: bool,
    /// The longest lease that a holder has told of, and how many holders have told theirs.
    pub lease_left: Lease,
    pub leases_told: u8,
    pub is_full: bool,
    pub is_crowded: bool,
    pub failure: Option<(PeerId, CallError)>,
    /// With [`Source::Planned`]: the hosts that have it, and those that it would be sent to.
    pub holding: Vec<PeerId>,
    pub lacking: Vec<PeerId>,
}

/// One item's way down its list of hosts.
#[derive(Default)]
struct Walk<'a> {
    placed: Placed,
    /// The presumed hosts that do not answer.
    unheard: u8,
    /// Intermittent hosts that lack it.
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
    /// Whether the absent `host` counts as a copy, given how many `unheard` ones do already.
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
    loop {
        let mut wave = BTreeMap::<PeerId, (&Host, Vec<Assignment>)>::new();
        for (at, (walk, placing)) in walks.iter_mut().zip(placings).enumerate() {
            let mut asked = 0;
            while let Some((host, has_alternatives)) = walk.next_host(placing, terms, asked) {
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
                    for (assignment, outcome) in assignments.iter().zip(outcomes) {
                        let walk = &mut walks[assignment.at];
                        walk.placed.note(outcome);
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

/// A host that has just failed is not waited for again while other hosts could serve instead.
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
    /// The next host to ask, and whether others would do as well. `None` if the item has enough
    /// with the hosts that are being `asked` now, or has none left.
    fn next_host(
        &mut self,
        placing: &'a Placing,
        terms: Terms<'_>,
        asked: u8,
    ) -> Option<(&'a Host, bool)> {
        let search_len = placing.hosts.len().min(SEARCH_FACTOR * usize::from(terms.wanted));
        // A topic that its holders have closed must not start again further on.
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
            // Readers of a record stop at its first k holders, so those must have its newest.
            return Some((host, is_searching && placing.key.kind() == Kind::Block));
        }
        None
    }
}

impl Placed {
    /// The copies that it has, is getting, or is presumed to have.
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
