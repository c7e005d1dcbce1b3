//! Repair, by anti-entropy: each host makes sure that every item in its store is also on that
//! item's holders.
//!
//! This module schedules the rounds and reports their results. The same [`Round`] handles a host
//! that joins, a host that dies, a merge of rings, and blocks that were published offline.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use chordfs_chord::{Change, Host, Message};
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout_at};

use super::{
    ServerState,
    absence::AbsenceTracker,
    round::{Findings, Round, Shortfall},
};
use crate::{
    Error,
    client::place::Placed,
    store::Listed,
    wire::{CALL_TIMEOUT, CLAIM_FOR, Request, SERVICE},
};

/// Lets a burst of changes in the ring end before a round starts.
const SETTLE: Duration = Duration::from_millis(500);
/// The ring counts as regrouped once no further host has come back for this long.
const REGROUPED_AFTER: Duration = Duration::from_secs(10);
const LONGEST_REGROUPING: Duration = Duration::from_secs(30);
/// The pause before a round that left work undone is repeated. It doubles each time.
const FIRST_RETRY: Duration = Duration::from_secs(2);
/// The longest retry pause while items are pending. It is short because their sender may have died,
/// and nobody is notified when its claim expires.
const LONGEST_RETRY_WHILE_PENDING: Duration = Duration::from_secs(CLAIM_FOR.as_secs() / 2);
/// Repair that has had work and made no progress for this long counts as stalled.
pub(super) const STALLED_AFTER: Duration = Duration::from_secs(60);

impl ServerState {
    /// Requests a round whenever the holders of this host's keys may have changed. Any successor
    /// may be a holder, because copies overflow past full hosts.
    pub(super) async fn watch_ring(self: Arc<Self>) {
        let (mut changes, mut successors) = (self.node.changes(), BTreeMap::new());
        while let Some(change) = changes.next().await {
            match change {
                Change::Successors { of, hosts } => drop(successors.insert(of, hosts)),
                // A predecessor has gone, and in a large ring only this host notices. This host may
                // be full and hold none of the affected items, so it asks its successors to repair
                // too.
                Change::Gained(range) => {
                    let position =
                        successors.range(range.last..).next().or(successors.first_key_value());
                    self.request_repair_from(
                        position.map(|(_, hosts)| hosts.clone()).unwrap_or_default(),
                    );
                }
                _ => {}
            }
            self.repair_wanted.notify_one();
        }
    }

    pub(super) async fn repair_loop(self: Arc<Self>) {
        let mut saved = self.store.run(|store| store.note()).await;
        let mut absences =
            AbsenceTracker::new(self.settings.repair_after, self.client.replicas(), saved.clone());
        absences.expect(
            self.node.memory().positions.iter().map(|index| index.id_for(self.me())),
            self.me(),
        );
        let mut findings = Findings::default();
        let mut retry = FIRST_RETRY;
        let mut must_request_repair = self.store.may_have_lost();
        let mut has_warned = false;
        let mut was_alone = true;
        loop {
            sleep(SETTLE).await;
            let is_alone = self.node.neighbours().is_empty();
            if std::mem::replace(&mut was_alone, is_alone) && !is_alone {
                self.wait_for_regrouping().await;
            }
            if must_request_repair && !self.node.neighbours().is_empty() {
                // Tell the neighbours that items may be lost. After a quick restart with an empty
                // disk, they would not notice otherwise.
                self.request_repair();
                must_request_repair = false;
            }
            let started = Instant::now();
            let sent_before = self.activity.lock().repaired_bytes;
            let outcome = Round::new(&self, &mut absences, &mut findings).run().await;
            let (deadline, awaited) = absences.end_round();
            if let Ok(Shortfall { pending, unplaced, .. }) = outcome {
                let sent_bytes = self.activity.lock().repaired_bytes - sent_before;
                let took = started.elapsed();
                tracing::debug!(sent_bytes, pending, unplaced, awaited, ?took, "a round ended");
            }
            self.report(&outcome, awaited, &mut has_warned);
            let note = absences.save();
            if saved.replace(note.clone()).as_ref() != Some(&note)
                && let Err(error) = self.store.run(|store| store.set_note(note)).await
            {
                tracing::debug!(%error, "cannot note the holders for the next start");
            }
            let longest = self.settings.compare_every;
            let pause = match outcome {
                Ok(Shortfall { pending: 0, has_silent_hosts: false, .. }) => {
                    retry = FIRST_RETRY;
                    longest
                }
                Ok(Shortfall { pending: 0, .. }) => back_off(&mut retry, longest),
                _ => back_off(&mut retry, longest.min(LONGEST_RETRY_WHILE_PENDING)),
            };
            let deadlines =
                deadline.into_iter().chain(findings.deadline(self.settings.repair_after));
            let next = deadlines.fold(Instant::now() + pause, Instant::min);
            // The result is ignored, because a request and a timeout both start the next round.
            let _ = timeout_at(next, self.repair_wanted.notified()).await;
        }
    }

    /// Waits for the other hosts to return after this host has been alone, for example because the
    /// only relay was down. They return one by one, and a round among the first few would copy
    /// items that the rest are about to bring back.
    async fn wait_for_regrouping(&self) {
        let started = Instant::now();
        let (mut most, mut grown_at) = (0, started);
        while grown_at.elapsed() < REGROUPED_AFTER && started.elapsed() < LONGEST_REGROUPING {
            let present = self.node.neighbours().len();
            if present >= self.node.memory().hosts.len() {
                return;
            }
            if present > most {
                (most, grown_at) = (present, Instant::now());
            }
            sleep(SETTLE).await;
        }
    }

    /// Tells the neighbours that this host has lost items, or has room for more.
    pub(super) fn request_repair(&self) {
        self.request_repair_from(self.node.neighbours());
    }

    /// Asks `hosts` to repair. The calls run in the background, because a call to a dead host takes
    /// long to fail. A host that misses the request notices the change in its next round.
    fn request_repair_from(&self, hosts: Vec<Host>) {
        let ring = self.client.ring().clone();
        tokio::spawn(async move {
            let ask = |host| ring.call(host, SERVICE, Message::new(&Request::Repair), CALL_TIMEOUT);
            join_all(hosts.iter().map(ask)).await;
        });
    }

    /// Adds the bytes that were sent for an item to the statistics. Repair counts as making
    /// progress only if a host stored a copy.
    pub(super) fn note_sent(&self, listed: &Listed, placed: &Placed) {
        self.activity.lock().repaired_bytes += u64::from(placed.sent) * listed.len as u64;
        if placed.has_new_copy {
            *self.no_progress_since.lock() = None;
        }
    }

    fn report(&self, outcome: &Result<Shortfall, Error>, awaited: usize, has_warned: &mut bool) {
        let mut activity = self.activity.lock();
        let mut no_progress_since = self.no_progress_since.lock();
        activity.awaited_hosts = awaited as u64;
        if let Ok(Shortfall { pending, unplaced, .. }) = *outcome {
            if pending < activity.pending_repairs || pending == 0 {
                *no_progress_since = None;
            }
            if unplaced > 0 && activity.unplaced_items == 0 {
                tracing::warn!(
                    "{unplaced} blocks and records are short of copies, and no host has room for \
                     more; add a host, or raise a quota"
                );
            }
            (activity.pending_repairs, activity.unplaced_items) = (pending, unplaced);
        }
        let cause = match outcome {
            Ok(Shortfall { pending: 0, .. }) => None,
            Ok(Shortfall { pending, .. }) => Some(format!(
                "{pending} blocks and records wait for a host that fails, or for another sender"
            )),
            Err(error) => Some(error.to_string()),
        };
        let Some(cause) = cause else { return *has_warned = false };
        tracing::debug!(cause, "a round of repair left work undone");
        let no_progress_for = no_progress_since.get_or_insert_with(Instant::now).elapsed();
        if no_progress_for >= STALLED_AFTER && !std::mem::replace(has_warned, true) {
            tracing::warn!(
                "repair has made no progress for {} s: {cause}",
                no_progress_for.as_secs()
            );
        }
    }
}

/// Exponential backoff: returns the current pause, at most `longest`, and doubles the next one.
fn back_off(retry: &mut Duration, longest: Duration) -> Duration {
    let pause = longest.min(*retry);
    *retry = pause * 2;
    pause
}
