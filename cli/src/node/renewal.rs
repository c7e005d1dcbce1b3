//! Renewing and ending the home's leases when that is due, and counting the copies of what it keeps.

use std::{
    collections::{BTreeMap, HashMap},
    convert::Infallible,
    time::Duration,
};

use chordfs_blockstore::BlockHash;
use chordfs_chord::Membership;
use chordfs_fs_layer::{Files, Ledger};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

use crate::{error::Result, home::Home, leases::Leases, text::report};

/// The ledger is looked at this often, since the machine may have slept.
const LONGEST_PAUSE: Duration = Duration::from_secs(1200);
/// The pause while someone watches the dashboard, or after trouble.
const SHORT_PAUSE: Duration = Duration::from_secs(15);
/// That pause is also at least this many times as long as the last try took.
const IDLE_TO_BUSY: u32 = 200;

#[derive(Default)]
pub struct Renewals {
    /// By series.
    latest: Mutex<HashMap<String, Count>>,
    watched_at: Mutex<Option<Instant>>,
    woken: Notify,
}

#[derive(Clone)]
struct Count {
    attempt: Attempt,
    /// When the leases were last taken, as far as this process knows.
    renewed_at: Option<Instant>,
    /// Empty if the ring did not answer.
    copies: BTreeMap<BlockHash, Copies>,
}

#[derive(Clone, Copy)]
struct Attempt {
    at: Instant,
    took: Duration,
}

/// How well the ring holds a publication or a mirror.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Copies {
    /// The fewest live hosts that have any one of its blocks.
    pub min_copies: u8,
    /// How many the ring wants.
    pub wanted_copies: u8,
}

impl Renewals {
    /// Wakes the renewal loop, which reloads publications and mirrors from disk.
    pub fn wake(&self) {
        self.woken.notify_one();
    }

    /// The latest count for one edition. Asking makes counts more frequent.
    pub fn copies(&self, series: &str, id: BlockHash) -> Option<Copies> {
        let last_asked = self.watched_at.lock().replace(Instant::now());
        if last_asked.is_none_or(|last| last.elapsed() > SHORT_PAUSE) {
            self.wake();
        }
        self.latest.lock().get(series)?.copies.get(&id).copied()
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

    /// Renews `series` if it is `due`, or counts its copies if someone is waiting for that. Returns
    /// when it next needs either.
    async fn tend(
        &self,
        files: &Files,
        leases: &Leases,
        series: &str,
        mut due: Instant,
    ) -> Instant {
        let (editions, started) = (&leases.wanted[series], Instant::now());
        let (period, last) =
            (Ledger::renewal_period(editions), self.latest.lock().get(series).cloned());
        let is_watched = self.watched_at.lock().is_some_and(|at| at.elapsed() < SHORT_PAUSE);
        let mut count_at = is_watched.then_some(started);
        if let Some(Count { attempt, renewed_at, copies }) = &last {
            // The ledger goes by the time of day, which may stand still, and only in whole seconds.
            due = renewed_at.map_or(due, |at| due.min(at + period));
            let retry_at = attempt.retry_at().min(attempt.at + period);
            // However short the lease, the node spends at most half of its time on it.
            due = due.max(if renewed_at.is_some() {
                attempt.at + attempt.took * 2
            } else {
                retry_at
            });
            if editions.keys().all(|id| copies.contains_key(id)) || copies.is_empty() {
                count_at = count_at.map(|_| attempt.retry_at());
            }
        }
        let is_due = due <= started;
        if !is_due && count_at.is_none_or(|at| at > started) {
            return count_at.map_or(due, |at| at.min(due));
        }
        let counted = match is_due {
            true => leases.ledger.renew(files, series, editions).await,
            false => leases.ledger.count(files, series, editions).await,
        };
        let counted = counted.unwrap_or_else(|error| {
            tracing::debug!(series, error = report(&error), "a renewal or a count failed");
            BTreeMap::new()
        });
        let (attempt, fewest) = (Attempt::since(started), counted.values().min().copied());
        tracing::debug!(series, is_due, fewest, took = ?attempt.took, "renewed or counted");
        // Missing blocks may be on hosts that this node has yet to find again.
        let renewed_at = if is_due {
            (fewest > Some(0)).then_some(started)
        } else {
            last.and_then(|last| last.renewed_at)
        };
        let wanted_copies = files.client().replicas();
        let copies =
            counted.into_iter().map(|(id, min_copies)| (id, Copies { min_copies, wanted_copies }));
        self.latest
            .lock()
            .insert(series.into(), Count { attempt, renewed_at, copies: copies.collect() });
        let next = if is_due { started + period } else { due };
        if is_watched || (is_due && renewed_at.is_none()) {
            next.min(attempt.retry_at())
        } else {
            next
        }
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
