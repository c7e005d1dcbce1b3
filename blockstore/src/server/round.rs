//! One round of repair, by anti-entropy with range-based set reconciliation.
//!
//! A round walks the arcs in which this host has items. For each arc it compares digests with the
//! holders, narrows down the spans that differ, and offers the holders the items in those spans.
//! The cost therefore depends on the size of the difference, not on the size of the store. An arc
//! is skipped if nothing has changed on this host, or on any host that its last outcome depended
//! on.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::atomic::Ordering,
    time::Duration,
};

use chordfs_chord::{CallError, Host, PeerId, RingId};
use futures::future::join_all;
use tokio::time::Instant;

use super::{
    ServerState,
    absence::{AbsenceTracker, Plan},
};
use crate::{
    Error,
    client::place::{Placed, Terms},
    replicator::is_leased,
    span::{Digest, Span},
    store::{Listed, unix_seconds},
    wire::{Request, Summary},
};

/// A span with at most this many items is offered whole, because listing its items is cheaper than
/// splitting it further.
const FEW_ITEMS: u64 = 32;
/// How long a settled arc is skipped, provided that nothing about it changes.
const TRUST_FOR: Duration = Duration::from_secs(86_400);
/// How long a settled arc is skipped if some of its items found no room. This is shorter, because a
/// full host looks for expired items only when it is offered something.
const TRUST_FULL_HOSTS_FOR: Duration = Duration::from_secs(3600);
const CLOCK_TOLERANCE_SECONDS: u64 = 86_400;

/// What a round left undone.
#[derive(Clone, Copy, Default)]
pub(super) struct Shortfall {
    /// Items that are waiting for another holder to send them, or for a host that is failing.
    pub pending: u64,
    /// Items with too few copies, for which no host has room.
    pub unplaced: u64,
    /// Whether a host that the ring lists did not answer.
    pub has_silent_hosts: bool,
}

/// What earlier rounds found, by arc.
#[derive(Default)]
pub(super) struct Findings {
    settled: BTreeMap<Span, Settled>,
    /// For each arc that relies on copies on absent hosts, the time since which it has done so
    /// without a break.
    waiting: Vec<(Span, Instant)>,
}

/// An arc that needs no more repair, with all the state on which that conclusion depends. Comparing
/// fingerprints is not enough to recognize such an arc, because a host that is full, or has dropped
/// expired items, differs permanently.
struct Settled {
    mine: (Digest, u64),
    hosts: Vec<(PeerId, HostState)>,
    outcome: ArcOutcome,
    at: Instant,
}

/// The state of one host, as far as the outcome of an arc depends on it.
#[derive(Clone, Copy, PartialEq)]
enum HostState {
    Live { revision: u64, is_intermittent: bool },
    Awaited { is_answering: bool, most_presumed: u8 },
}

/// The result of repairing one arc.
#[derive(Clone, Copy, Default)]
struct ArcOutcome {
    pending: u64,
    unplaced: u64,
    /// The number of hosts, from the start of the arc's host list, on which the outcome depends. It
    /// is `usize::MAX` if the list was too short, in which case any new host could change the
    /// outcome.
    depth: usize,
    counts_on_absent_hosts: bool,
}

/// How many items of an arc lack a copy for each reason, for the log.
#[derive(Debug, Default, PartialEq)]
struct Reasons {
    host_failed: u64,
    another_holder_sends: u64,
    waiting_for_absent_host: u64,
    no_room: u64,
}

impl Reasons {
    fn add(&mut self, listed: &Listed, placed: &Placed, is_short: bool) {
        let (count, reason) = if let Some((peer, error)) = &placed.failure {
            tracing::trace!(key = ?listed.key, %peer, %error, "a host did not take an item");
            (&mut self.host_failed, "a host failed")
        } else if placed.pending > 0 {
            (&mut self.another_holder_sends, "another holder is sending it")
        } else if placed.presumed > 0 {
            (&mut self.waiting_for_absent_host, "an absent host may have it")
        } else if is_short && placed.is_full {
            (&mut self.no_room, "no host has room")
        } else {
            return;
        };
        *count += 1;
        tracing::trace!(key = ?listed.key, copies = placed.copies, reason, "an item lacks a copy");
    }
}

/// Why an arc could not be finished.
enum Halt {
    /// The given host did not answer, or could not write. The number counts the items that were
    /// left pending.
    Silent(PeerId, u64),
    Failed(Error),
}

pub(super) struct Round<'a> {
    server: &'a ServerState,
    absences: &'a mut AbsenceTracker,
    findings: &'a mut Findings,
    /// The state of each live host. It is recorded once per round, before the host is offered
    /// anything.
    host_states: BTreeMap<PeerId, HostState>,
}

impl Findings {
    /// The next time at which an arc will have waited `wait` for absent hosts.
    pub fn deadline(&self, wait: Duration) -> Option<Instant> {
        let deadlines = self.waiting.iter().filter_map(|(_, since)| since.checked_add(wait));
        deadlines.filter(|deadline| *deadline > Instant::now()).min()
    }

    /// The [`ArcOutcome::depth`] of the arc that starts at `first`, if it has been settled.
    fn depth_from(&self, first: RingId) -> usize {
        let starting = self.settled.range(Span::at(first)..=Span { first, last: RingId::MAX });
        starting.map(|(_, settled)| settled.outcome.depth).max().unwrap_or(0)
    }

    fn waiting_since(&self, span: Span) -> Option<Instant> {
        self.waiting.iter().filter(|(other, _)| other.overlaps(span)).map(|(_, since)| *since).min()
    }
}

impl<E: Into<Error>> From<E> for Halt {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

impl<'a> Round<'a> {
    pub fn new(
        server: &'a ServerState,
        absences: &'a mut AbsenceTracker,
        findings: &'a mut Findings,
    ) -> Self {
        Self { server, absences, findings, host_states: BTreeMap::new() }
    }

    pub async fn run(mut self) -> Result<Shortfall, Error> {
        let server = self.server;
        let replicator = server.replicator();
        server.client.ring().clear_cache();
        self.absences.forget(|peer| server.client.ring().transport().is_expelled(peer));
        self.findings.settled.retain(|_, settled| {
            settled.at.elapsed()
                < if settled.outcome.unplaced > 0 { TRUST_FULL_HOSTS_FOR } else { TRUST_FOR }
        });
        let mut from = Some(RingId::ZERO);
        let mut shortfall = Shortfall::default();
        let mut waiting = Vec::new();
        // These two variables keep their values when the same arc is planned again.
        let mut left_for_silent_host = 0;
        let mut needs_full_list = false;
        while let Some(first) = replicator.next_held(from).await?.filter(|_| !server.is_leaving()) {
            let mut lookup = server.client.ring().locate(first).await?;
            let is_in_full =
                needs_full_list || self.findings.depth_from(first) > lookup.hosts().len();
            if is_in_full {
                lookup = server.client.locate_in_full(first).await?;
            }
            let mut plan = self.absences.plan(first, &lookup);
            plan.leave_out(&server.client.trust().distrusted());
            let span = Span { first, last: plan.last };
            // The wait is limited per arc as well as per host. Otherwise a series of hosts that go
            // absent one after another, and may never have had a copy, could postpone repair for
            // ever.
            let since = self.findings.waiting_since(span);
            if since.is_some_and(|since| since.elapsed() >= server.settings.repair_after) {
                plan.stop_waiting();
            }
            if plan.needs_probe {
                self.probe_known_hosts().await;
                continue;
            }
            match self.settle(span, plan).await {
                Ok(outcome)
                    if outcome.depth == usize::MAX && !is_in_full && !lookup.is_whole_ring() =>
                {
                    needs_full_list = true;
                }
                Ok(outcome) => {
                    shortfall.pending += outcome.pending;
                    shortfall.unplaced += outcome.unplaced;
                    if outcome.counts_on_absent_hosts || outcome.depth == usize::MAX {
                        shortfall.pending += left_for_silent_host;
                    }
                    if outcome.counts_on_absent_hosts {
                        waiting.push((span, since.unwrap_or_else(Instant::now)));
                    } else if let Some(since) = since.filter(|_| outcome.pending > 0) {
                        waiting.push((span, since));
                    }
                    (left_for_silent_host, needs_full_list) = (0, false);
                    from = (span.last != RingId::MAX).then(|| span.last.next());
                }
                // Plan the arc again, with that host as an absent one.
                Err(Halt::Silent(host, items)) => {
                    tracing::debug!(peer = %host, items, "a holder is silent, and counts as absent");
                    self.absences.mark_silent(host);
                    shortfall.has_silent_hosts = true;
                    left_for_silent_host = items.max(left_for_silent_host);
                }
                Err(Halt::Failed(error)) => return Err(error),
            }
        }
        self.findings.waiting = waiting;
        self.learn_holders().await?;
        Ok(shortfall)
    }

    async fn probe_known_hosts(&mut self) {
        let node = &self.server.node;
        let known = node.memory().hosts.into_iter().chain(node.neighbours());
        let known: BTreeMap<_, _> = known.map(|host| (host.id(), host)).collect();
        let answers = join_all(known.values().map(|host| self.server.summary(host, &[]))).await;
        let (mut answering, mut silent) = (BTreeSet::new(), Vec::new());
        for (host, answer) in known.into_values().zip(answers) {
            match answer {
                Ok(_) => drop(answering.insert(host.id())),
                Err(_) => silent.push(host),
            }
        }
        self.absences.note_probe(self.server.me(), answering, &silent);
    }

    /// Shows the absence tracker every arc of which this host is a holder, including empty arcs,
    /// because the tracker can only wait for a host that it saw before the host went absent.
    async fn learn_holders(&mut self) -> Result<(), Error> {
        let (server, replicas) = (self.server, usize::from(self.server.client.replicas()));
        for range in server.node.ranges() {
            let mut key = range.last;
            for _ in 0..4 * replicas {
                let lookup = server.client.ring().locate(key).await?;
                self.absences.observe(key, &lookup);
                if lookup.is_whole_ring() {
                    return Ok(());
                }
                if !lookup.hosts().iter().take(replicas).any(|host| host.id() == server.me()) {
                    break;
                }
                key = lookup.range().after;
            }
        }
        Ok(())
    }

    async fn settle(&mut self, span: Span, mut plan: Plan) -> Result<ArcOutcome, Halt> {
        let store = &self.server.store;
        let mine = (store.run(move |store| store.digests(&[span])).await?[0], store.revision());
        let before = self.findings.settled.get(&span).filter(|before| before.mine == mine);
        if let Some((outcome, hosts)) = before.map(|before| (before.outcome, before.hosts.clone()))
            && self.host_states(&plan, outcome.depth).await? == hosts
        {
            return Ok(outcome);
        }
        let outcome = self.reconcile(span, &mut plan).await?;
        if outcome.pending == 0 {
            let hosts = self.host_states(&plan, outcome.depth).await?;
            self.findings
                .settled
                .insert(span, Settled { mine, hosts, outcome, at: Instant::now() });
        }
        Ok(outcome)
    }

    async fn reconcile(&mut self, span: Span, plan: &mut Plan) -> Result<ArcOutcome, Halt> {
        let (holders, depth) = plan.holders();
        let counts_on_absent_hosts =
            plan.hosts.iter().take(depth).any(|host| plan.is_awaited(host));
        let mut outcome = ArcOutcome { depth, counts_on_absent_hosts, ..ArcOutcome::default() };
        let others: Vec<_> =
            holders.into_iter().filter(|host| host.id() != self.server.me()).collect();
        let mut open = self.compare(vec![span], &others).await?;
        while let Some((span, mine, theirs)) = open.pop() {
            if mine.items.count == 0 || theirs.iter().all(|other| *other == mine) {
                continue;
            }
            let lacks_most = theirs.iter().any(|other| other.items.count <= mine.items.count / 2);
            match span.split().filter(|_| mine.items.count > FEW_ITEMS && !lacks_most) {
                Some(parts) => open.extend(self.compare(parts, &others).await?),
                None => self.offer(span, plan, &mut outcome).await?,
            }
        }
        Ok(outcome)
    }

    /// Offers the items in `span` whose leases still run.
    async fn offer(
        &mut self,
        span: Span,
        plan: &mut Plan,
        outcome: &mut ArcOutcome,
    ) -> Result<(), Halt> {
        let is_intermittent =
            |(_, state): &_| matches!(state, HostState::Live { is_intermittent: true, .. });
        let host_states = self.host_states(plan, usize::MAX).await?;
        plan.outlook.intermittent =
            host_states.into_iter().filter(is_intermittent).map(|(peer, _)| peer).collect();
        let server = self.server;
        let mut failing = None;
        let mut reasons = Reasons::default();
        let terms = Terms { repair: Some(&plan.outlook), ..Terms::storing(plan.wanted) };
        let count = |listed: &Listed, placed: &Placed| {
            server.note_sent(listed, placed);
            let is_short = placed.counted() < terms.wanted && !placed.is_crowded;
            reasons.add(listed, placed, is_short);
            outcome.pending += u64::from(placed.pending > 0);
            outcome.unplaced += u64::from(is_short && placed.is_full);
            outcome.depth = outcome.depth.max(if is_short { usize::MAX } else { placed.depth });
            outcome.counts_on_absent_hosts |= placed.presumed > 0;
            failing = failing.or(placed.failure.as_ref().map(|(host, _)| *host));
        };
        server.replicator().offer_all(span, plan.hosts.clone(), terms, is_leased, count).await?;
        if reasons != Reasons::default() {
            tracing::debug!(from = ?span.first, to = ?span.last, ?reasons, "items lack copies");
        }
        failing.map_or(Ok(()), |host| Err(Halt::Silent(host, outcome.pending)))
    }

    /// The state of each of the first `depth` hosts of `plan`.
    async fn host_states(
        &mut self,
        plan: &Plan,
        depth: usize,
    ) -> Result<Vec<(PeerId, HostState)>, Halt> {
        let hosts = || plan.hosts.iter().take(depth);
        let is_unknown =
            |host: &&Host| !plan.is_awaited(host) && !self.host_states.contains_key(&host.id());
        let unknown: Vec<_> = hosts().filter(is_unknown).cloned().collect();
        self.summaries(&[], &unknown).await?;
        let awaited = |host: &Host| HostState::Awaited {
            is_answering: plan.outlook.answering.contains(&host.id()),
            most_presumed: plan.outlook.most_presumed,
        };
        let live = |host: &Host| {
            self.host_states.get(&host.id()).copied().filter(|_| !plan.is_awaited(host))
        };
        Ok(hosts().map(|host| (host.id(), live(host).unwrap_or_else(|| awaited(host)))).collect())
    }

    /// Returns each of `spans` together with this host's digest for it and the digests of `hosts`.
    async fn compare(
        &mut self,
        spans: Vec<Span>,
        hosts: &[Host],
    ) -> Result<Vec<(Span, Digest, Vec<Digest>)>, Halt> {
        let own = spans.clone();
        let mine = self.server.store.run(move |store| store.digests(&own)).await?;
        let summaries = self.summaries(&spans, hosts).await?;
        let theirs = |nth: usize| {
            let digest = |summary: &Summary| Digest {
                items: summary.fingerprints[nth],
                // A host that does not track owners sends no lease sums. Use this host's own sum,
                // so that the leases compare as equal.
                leases: summary.lease_sums.get(nth).copied().unwrap_or(mine[nth].leases),
            };
            summaries.iter().map(digest).collect()
        };
        Ok((0..spans.len()).map(|nth| (spans[nth], mine[nth], theirs(nth))).collect())
    }

    async fn summaries(&mut self, spans: &[Span], hosts: &[Host]) -> Result<Vec<Summary>, Halt> {
        let answers = join_all(hosts.iter().map(|host| self.server.summary(host, spans))).await;
        let (mut summaries, mut silent) = (Vec::new(), None);
        for (host, answer) in hosts.iter().zip(answers) {
            let summary = match answer {
                Ok(answer) => answer,
                Err(error) => {
                    match error {
                        CallError::Unreachable(_) | CallError::TimedOut => {
                            self.absences.mark_unreached(host.id())
                        }
                        _ => self.absences.mark_silent(host.id()),
                    }
                    silent = Some(Halt::Silent(host.id(), 0));
                    continue;
                }
            };
            let state = HostState::Live {
                revision: summary.revision,
                is_intermittent: summary.is_intermittent,
            };
            self.host_states.entry(host.id()).or_insert(state);
            summaries.push(summary);
        }
        silent.map_or(Ok(summaries), Err)
    }
}

impl ServerState {
    async fn summary(&self, host: &Host, spans: &[Span]) -> Result<Summary, CallError> {
        let reply = self.client.call(host, &Request::Summarize { spans: spans.to_vec() }).await?;
        let summary = reply.head::<Summary>()?;
        let apart = summary.unix_seconds.abs_diff(unix_seconds());
        if apart > CLOCK_TOLERANCE_SECONDS
            && !self.has_warned_of_clock.swap(true, Ordering::Relaxed)
        {
            let (peer, days) = (host.id(), apart / 86_400);
            tracing::warn!(
                "this machine's clock and that of {peer} are {days} days apart; no data depends on them, but one is wrong"
            );
        }
        (summary.fingerprints.len() == spans.len()).then_some(summary).ok_or(CallError::BadReply)
    }
}
