//! One round of repair.
//!
//! It walks the arcs in which this host has items. For each it compares fingerprints with the
//! holders, narrows down where they differ, and offers them the items there. Its cost therefore
//! follows the difference and not the size of the store. An arc is not gone through again while
//! nothing has changed here, or on any host that had a say in it.

use std::{collections::BTreeMap, sync::atomic::Ordering, time::Duration};

use chordfs_chord::{Host, PeerId, RingId};
use futures::future::join_all;
use tokio::time::Instant;

use super::{
    Keeper,
    absence::{Plan, Roster},
};
use crate::{
    Error,
    client::place::{Placed, Terms},
    courier::is_leased,
    span::{Fingerprint, Span},
    store::{Listed, unix_seconds},
    wire::{Request, Summary},
};

/// With this few items, naming them is cheaper than narrowing down further.
const FEW_ITEMS: u64 = 32;
/// How long an arc that was put right is trusted while nothing about it changes.
const TRUST_FOR: Duration = Duration::from_secs(86_400);
/// The same for one that is short of room. A full host looks for expired items only when asked.
const TRUST_FULL_HOSTS_FOR: Duration = Duration::from_secs(3600);
const CLOCK_TOLERANCE_SECONDS: u64 = 86_400;

/// What a round left undone.
#[derive(Clone, Copy, Default)]
pub(super) struct Shortfall {
    /// Items that wait for another sender, or for a host that fails.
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
    /// Since when items there have been counted on absent hosts, without a break.
    waiting: Vec<(Span, Instant)>,
}

/// An arc that needs nothing more, and everything on which that depends. A host that is full, or
/// has dropped expired items, differs for good, so fingerprints alone cannot tell.
struct Settled {
    mine: (Fingerprint, u64),
    hosts: Vec<(PeerId, Standing)>,
    verdict: Verdict,
    at: Instant,
}

/// What one host's part in an arc depends on.
#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Live { epoch: u64, is_intermittent: bool },
    Awaited { is_answering: bool, most_presumed: u8 },
}

/// What going through an arc came to.
#[derive(Clone, Copy, Default)]
struct Verdict {
    pending: u64,
    unplaced: u64,
    /// How many of its hosts had a say. Past the end of the list, any newcomer would have one.
    depth: usize,
    counts_on_absent_hosts: bool,
}

/// Why an arc could not be finished.
enum Halt {
    /// This host did not answer, or could not write. So many items were left waiting for it.
    Silent(PeerId, u64),
    Failed(Error),
}

pub(super) struct Round<'a> {
    keeper: &'a Keeper,
    roster: &'a mut Roster,
    findings: &'a mut Findings,
    /// Each host is asked for it once in a round, before it is offered anything.
    standings: BTreeMap<PeerId, Standing>,
}

impl Findings {
    /// When the next arc has waited for long enough.
    pub fn deadline(&self, wait: Duration) -> Option<Instant> {
        let deadlines = self.waiting.iter().filter_map(|(_, since)| since.checked_add(wait));
        deadlines.filter(|deadline| *deadline > Instant::now()).min()
    }

    /// How many hosts had a say in the arc that starts at `first`, if it has been settled.
    fn depth_from(&self, first: RingId) -> usize {
        let starting = self.settled.range(Span::at(first)..=Span { first, last: RingId::MAX });
        starting.map(|(_, settled)| settled.verdict.depth).max().unwrap_or(0)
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
    pub fn new(keeper: &'a Keeper, roster: &'a mut Roster, findings: &'a mut Findings) -> Self {
        Self { keeper, roster, findings, standings: BTreeMap::new() }
    }

    pub async fn run(mut self) -> Result<Shortfall, Error> {
        let (keeper, courier) = (self.keeper, self.keeper.courier());
        keeper.client.ring().clear_cache();
        self.findings.settled.retain(|_, settled| {
            settled.at.elapsed()
                < if settled.verdict.unplaced > 0 { TRUST_FULL_HOSTS_FOR } else { TRUST_FOR }
        });
        let (mut from, mut shortfall, mut waiting) =
            (Some(RingId::ZERO), Shortfall::default(), Vec::new());
        let (mut left_for_silent_host, mut needs_full_list) = (0, false);
        while let Some(first) = courier.next_held(from).await?.filter(|_| !keeper.is_leaving()) {
            let mut lookup = keeper.client.ring().locate(first).await?;
            let is_in_full =
                needs_full_list || self.findings.depth_from(first) > lookup.hosts().len();
            if is_in_full {
                lookup = keeper.client.locate_in_full(first).await?;
            }
            let mut plan = self.roster.plan(first, &lookup);
            let span = Span { first, last: plan.last };
            // An absent host may never have had a copy, so several in turn must not add up.
            let since = self.findings.waiting_since(span);
            if since.is_some_and(|since| since.elapsed() >= keeper.settings.repair_after) {
                plan.stop_waiting();
            }
            if plan.needs_roll_call {
                self.call_roll().await;
                continue;
            }
            match self.settle(span, plan).await {
                Ok(verdict)
                    if verdict.depth == usize::MAX && !is_in_full && !lookup.is_whole_ring() =>
                {
                    needs_full_list = true;
                }
                Ok(verdict) => {
                    shortfall.pending += verdict.pending;
                    shortfall.unplaced += verdict.unplaced;
                    if verdict.counts_on_absent_hosts || verdict.depth == usize::MAX {
                        shortfall.pending += left_for_silent_host;
                    }
                    if verdict.counts_on_absent_hosts {
                        waiting.push((span, since.unwrap_or_else(Instant::now)));
                    } else if let Some(since) = since.filter(|_| verdict.pending > 0) {
                        waiting.push((span, since));
                    }
                    (left_for_silent_host, needs_full_list) = (0, false);
                    from = (span.last != RingId::MAX).then(|| span.last.next());
                }
                // Plan the arc again, with that host as an absent one.
                Err(Halt::Silent(host, items)) => {
                    self.roster.mark_silent(host);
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

    async fn call_roll(&mut self) {
        let node = &self.keeper.node;
        let known = node.memory().hosts.into_iter().chain(node.neighbours());
        let known: BTreeMap<_, _> = known.map(|host| (host.id(), host)).collect();
        let answers = join_all(known.values().map(|host| self.keeper.summary(host, &[]))).await;
        let (answering, silent): (Vec<_>, Vec<_>) =
            known.into_keys().zip(answers).partition(|(_, answer)| answer.is_some());
        self.roster.note_roll_call(answering.into_iter().map(|(peer, _)| peer).collect());
        silent.into_iter().for_each(|(peer, _)| self.roster.mark_silent(peer));
    }

    /// Shows the roster every arc that this host is a holder of, with items in it or not:
    /// a host can only be waited for if it was seen before it went.
    async fn learn_holders(&mut self) -> Result<(), Error> {
        let (keeper, replicas) = (self.keeper, usize::from(self.keeper.client.replicas()));
        for range in keeper.node.ranges() {
            let mut key = range.last;
            for _ in 0..4 * replicas {
                let lookup = keeper.client.ring().locate(key).await?;
                self.roster.observe(key, &lookup);
                if lookup.is_whole_ring() {
                    return Ok(());
                }
                if !lookup.hosts().iter().take(replicas).any(|host| host.id() == keeper.me()) {
                    break;
                }
                key = lookup.range().after;
            }
        }
        Ok(())
    }

    async fn settle(&mut self, span: Span, mut plan: Plan) -> Result<Verdict, Halt> {
        let store = &self.keeper.store;
        let mine = (store.run(move |store| store.fingerprints(&[span])).await?[0], store.epoch());
        let before = self.findings.settled.get(&span).filter(|before| before.mine == mine);
        if let Some((verdict, hosts)) = before.map(|before| (before.verdict, before.hosts.clone()))
            && self.standings(&plan, verdict.depth).await? == hosts
        {
            return Ok(verdict);
        }
        let verdict = self.mend(span, &mut plan).await?;
        if verdict.pending == 0 {
            let hosts = self.standings(&plan, verdict.depth).await?;
            self.findings
                .settled
                .insert(span, Settled { mine, hosts, verdict, at: Instant::now() });
        }
        Ok(verdict)
    }

    async fn mend(&mut self, span: Span, plan: &mut Plan) -> Result<Verdict, Halt> {
        let (holders, depth) = plan.holders();
        let counts_on_absent_hosts =
            plan.hosts.iter().take(depth).any(|host| plan.is_awaited(host));
        let mut verdict = Verdict { depth, counts_on_absent_hosts, ..Verdict::default() };
        let others: Vec<_> =
            holders.into_iter().filter(|host| host.id() != self.keeper.me()).collect();
        let mut open = self.compare(vec![span], &others).await?;
        while let Some((span, mine, theirs)) = open.pop() {
            if mine.count == 0 || theirs.iter().all(|other| *other == mine) {
                continue;
            }
            let lacks_most = theirs.iter().any(|other| other.count <= mine.count / 2);
            match span.split().filter(|_| mine.count > FEW_ITEMS && !lacks_most) {
                Some(parts) => open.extend(self.compare(parts, &others).await?),
                None => self.offer(span, plan, &mut verdict).await?,
            }
        }
        Ok(verdict)
    }

    /// Offers the items in `span` whose leases still run.
    async fn offer(
        &mut self,
        span: Span,
        plan: &mut Plan,
        verdict: &mut Verdict,
    ) -> Result<(), Halt> {
        let is_intermittent =
            |(_, standing): &_| matches!(standing, Standing::Live { is_intermittent: true, .. });
        let standings = self.standings(plan, usize::MAX).await?;
        plan.outlook.intermittent =
            standings.into_iter().filter(is_intermittent).map(|(peer, _)| peer).collect();
        let (keeper, mut failing) = (self.keeper, None);
        let terms = Terms { repair: Some(&plan.outlook), ..Terms::storing(plan.wanted) };
        let count = |listed: &Listed, placed: &Placed| {
            keeper.note_sent(listed, placed);
            let is_short = placed.counted() < terms.wanted && !placed.is_crowded;
            verdict.pending += u64::from(placed.pending > 0);
            verdict.unplaced += u64::from(is_short && placed.is_full);
            verdict.depth = verdict.depth.max(if is_short { usize::MAX } else { placed.depth });
            verdict.counts_on_absent_hosts |= placed.presumed > 0;
            failing = failing.or(placed.failure.as_ref().map(|(host, _)| *host));
        };
        keeper.courier().offer_all(span, plan.hosts.clone(), terms, is_leased, count).await?;
        failing.map_or(Ok(()), |host| Err(Halt::Silent(host, verdict.pending)))
    }

    /// The standing of each of the first `depth` hosts of `plan`.
    async fn standings(
        &mut self,
        plan: &Plan,
        depth: usize,
    ) -> Result<Vec<(PeerId, Standing)>, Halt> {
        let hosts = || plan.hosts.iter().take(depth);
        let is_unknown =
            |host: &&Host| !plan.is_awaited(host) && !self.standings.contains_key(&host.id());
        let unknown: Vec<_> = hosts().filter(is_unknown).cloned().collect();
        self.summaries(&[], &unknown).await?;
        let awaited = |host: &Host| Standing::Awaited {
            is_answering: plan.outlook.answering.contains(&host.id()),
            most_presumed: plan.outlook.most_presumed,
        };
        let live = |host: &Host| {
            self.standings.get(&host.id()).copied().filter(|_| !plan.is_awaited(host))
        };
        Ok(hosts().map(|host| (host.id(), live(host).unwrap_or_else(|| awaited(host)))).collect())
    }

    /// Each of `spans`, with this host's fingerprint for it and those of `hosts`.
    async fn compare(
        &mut self,
        spans: Vec<Span>,
        hosts: &[Host],
    ) -> Result<Vec<(Span, Fingerprint, Vec<Fingerprint>)>, Halt> {
        let own = spans.clone();
        let mine = self.keeper.store.run(move |store| store.fingerprints(&own)).await?;
        let summaries = self.summaries(&spans, hosts).await?;
        let theirs =
            |nth: usize| summaries.iter().map(|summary| summary.fingerprints[nth]).collect();
        Ok((0..spans.len()).map(|nth| (spans[nth], mine[nth], theirs(nth))).collect())
    }

    async fn summaries(&mut self, spans: &[Span], hosts: &[Host]) -> Result<Vec<Summary>, Halt> {
        let answers = join_all(hosts.iter().map(|host| self.keeper.summary(host, spans))).await;
        let (mut summaries, mut silent) = (Vec::new(), None);
        for (host, answer) in hosts.iter().zip(answers) {
            let Some((summary, is_intermittent)) = answer else {
                self.roster.mark_silent(host.id());
                silent = Some(Halt::Silent(host.id(), 0));
                continue;
            };
            let standing = Standing::Live { epoch: summary.epoch, is_intermittent };
            self.standings.entry(host.id()).or_insert(standing);
            summaries.push(summary);
        }
        silent.map_or(Ok(summaries), Err)
    }
}

impl Keeper {
    /// The summary of `spans` at `host`, and whether that is intermittent.
    async fn summary(&self, host: &Host, spans: &[Span]) -> Option<(Summary, bool)> {
        let reply =
            self.client.call(host, &Request::Summarize { spans: spans.to_vec() }).await.ok()?;
        let (summary, is_intermittent) = Summary::decode(&reply)?;
        let apart = summary.unix_seconds.abs_diff(unix_seconds());
        if apart > CLOCK_TOLERANCE_SECONDS
            && !self.has_warned_of_clock.swap(true, Ordering::Relaxed)
        {
            let (peer, days) = (host.id(), apart / 86_400);
            tracing::warn!(
                "this machine's clock and that of {peer} are {days} days apart; no data depends on them, but one is wrong"
            );
        }
        (summary.fingerprints.len() == spans.len()).then_some((summary, is_intermittent))
    }
}
