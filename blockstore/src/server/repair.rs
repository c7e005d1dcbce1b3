//! Repair: each host sees to it that whatever it holds is also where it belongs.
//!
//! A round walks the arcs in which this host has items. For each it compares fingerprints
//! with the holders, narrows down where they differ, and offers them the items there. Its
//! cost therefore follows the difference and not the size of the store. The same round
//! serves a joining host, a dead one, a merge and blocks that were published offline.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use chordfs_chord::{CallError, Change, Host, PeerId, RingId};
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout_at};

use super::{
    Keeper,
    absence::{Plan, Roster},
};
use crate::{
    Error, Lease,
    client::place::{Placed, Terms},
    span::{Fingerprint, Span},
    store::{Listed, unix_seconds},
    wire::{Request, Summary},
};

/// Lets a burst of changes in the ring end before a round starts.
const SETTLE: Duration = Duration::from_millis(500);
/// The pause before a round that left work undone is repeated. It doubles each time.
const FIRST_RETRY: Duration = Duration::from_secs(2);
/// With this few items, naming them is cheaper than narrowing down further.
const FEW_ITEMS: u64 = 32;
/// How long an arc that was put right is trusted while nothing about it changes.
const TRUST_FOR: Duration = Duration::from_secs(3600);
const CLOCK_TOLERANCE_SECONDS: u64 = 86_400;

/// Everything that an arc's outcome depends on. A host that is full, or has dropped expired
/// items, differs for good, and is not gone through again while this stays the same.
#[derive(PartialEq)]
struct Standing {
    mine: Fingerprint,
    epochs: Vec<(PeerId, u64)>,
}

struct Rounds {
    roster: Roster,
    mended: BTreeMap<Span, (Standing, Instant)>,
}

impl Keeper {
    /// Asks for a round whenever the holders of this host's keys may have changed.
    pub(super) async fn watch_ring(self: Arc<Self>) {
        let (mut changes, mut nearest) = (self.node.changes(), BTreeMap::new());
        while let Some(change) = changes.next().await {
            if let Change::Successors { of, mut hosts } = change {
                hosts.truncate(usize::from(self.client.replicas()) + 1);
                if nearest.insert(of, hosts.clone()) == Some(hosts) {
                    continue;
                }
            }
            self.mend.notify_one();
        }
    }

    pub(super) async fn keep_repaired(self: Arc<Self>) {
        let mut saved = self.store.run(|store| store.note()).await;
        let mut roster =
            Roster::new(self.settings.repair_after, self.client.replicas(), saved.clone());
        roster.expect(
            self.node.memory().positions.iter().map(|index| index.id_for(self.me())),
            self.me(),
        );
        let (mut rounds, mut retry) = (Rounds { roster, mended: BTreeMap::new() }, FIRST_RETRY);
        let mut must_ask_for_repair = self.store.may_have_lost();
        loop {
            sleep(SETTLE).await;
            if must_ask_for_repair && !self.node.neighbours().is_empty() {
                // After a quick restart with an empty disk, nothing else would tell them.
                self.ask_for_repair().await;
                must_ask_for_repair = false;
            }
            let pending = self
                .round(&mut rounds)
                .await
                .inspect_err(|error| tracing::debug!(%error, "a round of repair failed"));
            let (deadline, awaited) = rounds.roster.end_round();
            {
                let mut activity = self.activity.lock();
                activity.pending_repairs = *pending.as_ref().unwrap_or(&activity.pending_repairs);
                activity.awaited_hosts = awaited as u64;
            }
            let roster = rounds.roster.save();
            if saved.replace(roster.clone()).as_ref() != Some(&roster) {
                let _ = self.store.run(|store| store.set_note(roster)).await;
            }
            let is_done = matches!(pending, Ok(0));
            let pause = if is_done { self.settings.compare_every } else { retry };
            retry =
                if is_done { FIRST_RETRY } else { (retry * 2).min(self.settings.compare_every) };
            let next = deadline.into_iter().fold(Instant::now() + pause, Instant::min);
            let _ = timeout_at(next, self.mend.notified()).await;
        }
    }

    pub(super) async fn ask_for_repair(&self) {
        join_all(self.node.neighbours().iter().map(|host| self.client.call(host, &Request::Mend)))
            .await;
    }

    /// Returns how many items may still be short of copies.
    async fn round(&self, rounds: &mut Rounds) -> Result<u64, Error> {
        self.client.ring().clear_cache();
        let (mut from, mut pending) = (Some(RingId::ZERO), 0);
        rounds.mended.retain(|_, (_, when)| when.elapsed() < TRUST_FOR);
        while let Some(first) = self.next_held(from).await?.filter(|_| !self.is_leaving()) {
            let lookup = self.client.ring().locate(first).await?;
            let plan = rounds.roster.plan(first, &lookup);
            if plan.needs_roll_call {
                self.call_roll(&mut rounds.roster).await;
                continue;
            }
            match self.mend_arc(Span { first, last: plan.last }, &plan, rounds).await? {
                Ok(short) => {
                    pending += short;
                    from = (plan.last != RingId::MAX).then(|| plan.last.next());
                }
                // Plan the arc again, with that host as an absent one.
                Err(silent) => {
                    rounds.roster.mark_silent(silent);
                    pending += 1;
                }
            }
        }
        self.learn_holders(&mut rounds.roster).await?;
        Ok(pending)
    }

    async fn call_roll(&self, roster: &mut Roster) {
        let known = self.node.memory().hosts.into_iter().chain(self.node.neighbours());
        let known: BTreeMap<_, _> = known.map(|host| (host.id(), host)).collect();
        let request = Request::Summarize { spans: Vec::new() };
        let answers = join_all(known.values().map(|host| self.client.call(host, &request))).await;
        let (answering, silent): (Vec<_>, Vec<_>) =
            known.into_keys().zip(answers).partition(|(_, answer)| answer.is_ok());
        roster.note_roll_call(answering.into_iter().map(|(peer, _)| peer).collect());
        silent.into_iter().for_each(|(peer, _)| roster.mark_silent(peer));
    }

    /// Shows the roster every arc that this host is a holder of, with items in it or not:
    /// a host can only be waited for if it was seen before it went.
    async fn learn_holders(&self, roster: &mut Roster) -> Result<(), Error> {
        for range in self.node.ranges() {
            let mut key = range.last;
            for _ in 0..4 * self.client.replicas() {
                let lookup = self.client.ring().locate(key).await?;
                let plan = roster.plan(key, &lookup);
                if !plan
                    .hosts
                    .iter()
                    .take(self.client.replicas().into())
                    .any(|host| host.id() == self.me())
                {
                    break;
                }
                key = lookup.range().after;
            }
        }
        Ok(())
    }

    /// Gives the number of items left short, or a holder that did not answer.
    async fn mend_arc(
        &self,
        span: Span,
        plan: &Plan,
        rounds: &mut Rounds,
    ) -> Result<Result<u64, PeerId>, Error> {
        let others =
            plan.hosts.iter().take(plan.wanted.into()).filter(|host| host.id() != self.me());
        let others: Vec<_> = others.cloned().collect();
        let (mine, summaries) = match self.compare(vec![span], &others).await? {
            Ok((mine, summaries)) => (mine[0], summaries),
            Err(silent) => return Ok(Err(silent)),
        };
        let epochs =
            others.iter().zip(&summaries).map(|(host, summary)| (host.id(), summary.epoch));
        let standing = Standing { mine, epochs: epochs.collect() };
        if rounds.mended.get(&span).is_some_and(|(before, _)| *before == standing) {
            return Ok(Ok(0));
        }
        let mut short = 0;
        let mut open = vec![(
            span,
            mine,
            summaries.iter().map(|summary| summary.fingerprints[0]).collect::<Vec<_>>(),
        )];
        while let Some((span, mine, theirs)) = open.pop() {
            if mine.count == 0 || theirs.iter().all(|other| *other == mine) {
                continue;
            }
            let lacks_most = theirs.iter().any(|other| other.count <= mine.count / 2);
            let Some(parts) = span.split().filter(|_| mine.count > FEW_ITEMS && !lacks_most) else {
                short += self.offer_leased(span, plan).await?;
                continue;
            };
            let (mine, summaries) = match self.compare(parts.clone(), &others).await? {
                Ok(compared) => compared,
                Err(silent) => return Ok(Err(silent)),
            };
            let theirs =
                |nth: usize| summaries.iter().map(|summary| summary.fingerprints[nth]).collect();
            open.extend((0..parts.len()).map(|nth| (parts[nth], mine[nth], theirs(nth))));
        }
        if short == 0 {
            rounds.mended.insert(span, (standing, Instant::now()));
        }
        Ok(Ok(short))
    }

    /// This host's fingerprints for `spans` and those of `hosts`, or a host that did not answer.
    async fn compare(
        &self,
        spans: Vec<Span>,
        hosts: &[Host],
    ) -> Result<Result<(Vec<Fingerprint>, Vec<Summary>), PeerId>, Error> {
        let request = Request::Summarize { spans: spans.clone() };
        let mine = self.store.run(move |store| store.fingerprints(&spans)).await?;
        let summaries = join_all(hosts.iter().map(|host| async {
            let summary = self.summary(host, &request).await.ok();
            summary.filter(|summary| summary.fingerprints.len() == mine.len()).ok_or(host.id())
        }));
        let summaries: Result<Vec<_>, _> = summaries.await.into_iter().collect();
        Ok(summaries.map(|summaries| (mine, summaries)))
    }

    async fn summary(&self, host: &Host, request: &Request) -> Result<Summary, CallError> {
        let summary: Summary = self.client.call(host, request).await?.head()?;
        let apart = summary.unix_seconds.abs_diff(unix_seconds());
        if apart > CLOCK_TOLERANCE_SECONDS
            && !self.has_warned_of_clock.swap(true, Ordering::Relaxed)
        {
            let (peer, days) = (host.id(), apart / 86_400);
            tracing::warn!(
                "this machine's clock and that of {peer} are {days} days apart; no data depends on them, but one is wrong"
            );
        }
        Ok(summary)
    }

    /// Offers the items in `span` whose leases still run. Returns how many are left short.
    async fn offer_leased(&self, span: Span, plan: &Plan) -> Result<u64, Error> {
        let (terms, mut short) = (Terms { wanted: plan.wanted, is_repair: true }, 0);
        let is_leased = |listed: &Listed| listed.lease > Lease::OVER;
        let count = |_: &Listed, placed: &Placed| short += u64::from(placed.pending > 0);
        self.offer_all(span, plan.hosts.clone(), terms, is_leased, count).await?;
        Ok(short)
    }
}
