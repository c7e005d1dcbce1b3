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

/// The ledger is looked at this often, since the machine may have slept.
const LONGEST_PAUSE: Duration = Duration::from_secs(1200);
/// The pause after trouble.
const SHORT_PAUSE: Duration = Duration::from_secs(15);
/// That pause is also at least this many times as long as the last try took.
const IDLE_TO_BUSY: u32 = 200;

#[derive(Default)]
pub struct Renewals {
    /// By series.
    latest: Mutex<HashMap<String, Renewal>>,
    /// The series that have lost records, which a renewal puts back.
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

    /// Has these series renewed ahead of their time, and no others.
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
            // Being woken and being due both lead to another pass.
            let _ = timeout_at(next, self.woken.notified()).await;
        }
    }

    /// Returns when the next is due.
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

    /// Renews `series` if it is `due`. Returns when it is due next.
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
            // The ledger goes by the time of day, which may stand still, and only in whole seconds.
            // However short the lease, the node spends at most half of its time on it.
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
        // Missing blocks may be on hosts that this node has yet to find again.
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
