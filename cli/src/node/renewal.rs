//! Renewing and ending the home's leases when that is due.

use std::{
    collections::{BTreeSet, HashMap},
    convert::Infallible,
    time::Duration,
};

use chordfs_chord::Membership;
use chordfs_fs_layer::{Files, KeptContent, Ledger};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

use crate::{error::Result, home::Home, text::report, upkeep::leases::Leases};

/// The ledger is checked at least this often, because timers fall behind if the machine sleeps.
const LONGEST_PAUSE: Duration = Duration::from_secs(1200);
/// The shortest pause before a failed or incomplete attempt is retried.
const SHORT_PAUSE: Duration = Duration::from_secs(15);
/// The pause before a retry is also this many times as long as the last attempt took, up to
/// `LONGEST_PAUSE`.
const IDLE_TO_BUSY: u32 = 200;

#[derive(Default)]
pub struct Renewals {
    /// The latest renewal of each series.
    latest: Mutex<HashMap<String, Renewal>>,
    /// The series whose records the ring has lost. They are renewed early, because a renewal
    /// restores the records.
    urgent: Mutex<BTreeSet<String>>,
    woken: Notify,
}

#[derive(Clone, Copy)]
struct Renewal {
    attempt: Attempt,
    /// Whether every block was found and renewed.
    was_whole: bool,
}

#[derive(Clone, Copy)]
struct Attempt {
    at: Instant,
    took: Duration,
}

impl Renewals {
    /// Wakes the renewal loop, which reloads publications and mirrors from disk.
    pub fn wake(&self) {
        self.woken.notify_one();
    }

    /// Asks for an early renewal of these series. The set replaces any earlier request.
    pub fn renew_soon(&self, series: BTreeSet<String>) {
        if !series.is_subset(&std::mem::replace(&mut self.urgent.lock(), series.clone())) {
            self.wake();
        }
    }

    /// The renewal loop.
    pub async fn run(&self, files: &Files, home: &Home, ring: &Membership) -> Infallible {
        let mut last_listing = None;
        loop {
            home.run(Home::remove_leftovers).await;
            let started = Instant::now();
            let pass = async {
                self.pass(files, &Leases::load(home, ring).await?, &mut last_listing).await
            };
            let next = pass.await.unwrap_or_else(|error| {
                tracing::warn!("cannot renew or end leases: {}", report(&error));
                Attempt::since(started).retry_at() + 4 * SHORT_PAUSE
            });
            // The next pass starts on a wake-up or at the deadline, whichever is first.
            let _ = timeout_at(next, self.woken.notified()).await;
        }
    }

    /// Renews and ends the leases that are due. Returns when the next pass is due.
    async fn pass(
        &self,
        files: &Files,
        leases: &Leases,
        last_listing: &mut Option<Attempt>,
    ) -> Result<Instant> {
        let (mut agenda, mut next) = (leases.review().await?, Instant::now() + LONGEST_PAUSE);
        if !agenda.unlisted.is_empty()
            && last_listing.is_none_or(|last| last.retry_at() <= Instant::now())
        {
            let started = Instant::now();
            leases.list_missing(files, &agenda).await;
            *last_listing = Some(Attempt::since(started));
            agenda = leases.review().await?;
        }
        if let Some(last) = last_listing.filter(|_| !agenda.unlisted.is_empty()) {
            next = next.min(last.retry_at());
        }
        self.latest.lock().retain(|series, _| leases.wanted.contains_key(series));
        let reviewed = Instant::now();
        for (series, until) in &agenda.renewals {
            next = next.min(self.tend(files, leases, series, reviewed + *until).await);
        }
        match agenda.release {
            Some(Duration::ZERO) if agenda.unlisted.is_empty() => {
                let released = leases.ledger.release(files, &leases.wanted).await?;
                tracing::debug!(?released, "ended leases");
                Ok(next.min(Instant::now() + SHORT_PAUSE))
            }
            Some(until) if !until.is_zero() => Ok(next.min(reviewed + until)),
            _ => Ok(next),
        }
    }

    /// Renews `series` if the time `due` has come. Returns when the next renewal is due.
    async fn tend(
        &self,
        files: &Files,
        leases: &Leases,
        series: &str,
        mut due: Instant,
    ) -> Instant {
        let (lease_sets, started) = (&leases.wanted[series], Instant::now());
        let (period, is_urgent) =
            (Ledger::renewal_period(lease_sets), self.urgent.lock().contains(series));
        let retry_at = |attempt: Attempt| attempt.retry_at().min(attempt.at + period);
        match self.latest.lock().get(series).copied() {
            // Renew at most one period after the last attempt by the monotonic clock, because the
            // ledger uses the wall clock, which may stand still and counts only whole seconds. But
            // however short the lease is, spend at most half of the time on renewing it.
            Some(Renewal { attempt, was_whole: true }) if !is_urgent => {
                due = due.min(attempt.at + period).max(attempt.at + attempt.took * 2)
            }
            Some(Renewal { attempt, .. }) if is_urgent => due = retry_at(attempt),
            Some(Renewal { attempt, .. }) => due = due.max(retry_at(attempt)),
            None if is_urgent => due = started,
            None => {}
        }
        if due > started {
            return due;
        }
        let fewest = match leases.ledger.renew(files, series, lease_sets).await {
            Ok(copies) => copies.into_values().min(),
            Err(error) => {
                tracing::debug!(series, error = report(&error), "a renewal failed");
                None
            }
        };
        // A renewal that missed blocks is retried soon, because the blocks may be on hosts that
        // this node has yet to find again.
        let (attempt, was_whole) = (Attempt::since(started), fewest > Some(0));
        tracing::debug!(series, fewest, took = ?attempt.took, "renewed");
        self.latest.lock().insert(series.into(), Renewal { attempt, was_whole });
        if was_whole && !is_urgent { started + period } else { retry_at(attempt) }
    }
}

impl Attempt {
    fn since(at: Instant) -> Self {
        Self { at, took: at.elapsed() }
    }

    fn retry_at(self) -> Instant {
        self.at + (self.took * IDLE_TO_BUSY).clamp(SHORT_PAUSE, LONGEST_PAUSE).max(self.took * 2)
    }
}
