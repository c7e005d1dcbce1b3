//! Renewing and ending the home's leases when that is due.

use std::{
    collections::{BTreeSet, HashMap},
    convert::Infallible,
    time::Duration,
};

use chordfs_blockstore::BlockHash;
use chordfs_chord::Membership;
use chordfs_fs_layer::{Agenda, Catalogue, Error as FileError, Files, KeptContent, Ledger};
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
/// How long old publications wait for absent hosts before they move into the catalogue.
const AWAIT_HOSTS_FOR: Duration = Duration::from_secs(120);

#[derive(Default)]
pub struct Renewals {
    /// The latest renewal of each series.
    latest: Mutex<HashMap<String, Renewal>>,
    /// The series whose records the ring has lost. They are renewed early, because a renewal
    /// restores the records.
    urgent: Mutex<BTreeSet<String>>,
    woken: Notify,
}

/// The work that has failed or was incomplete, so that it is not retried at once.
#[derive(Default)]
struct Retries {
    listing: Option<Attempt>,
    /// What that listing could not find.
    unlisted: BTreeSet<(String, BlockHash)>,
    /// For each series whose release stays due: when to try again, and the pause before that.
    releases: HashMap<String, (Instant, Duration)>,
    /// Since when the node has been waiting for absent hosts before it moves old publications.
    awaiting_hosts: Option<Instant>,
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
        let mut retries = Retries::default();
        loop {
            home.run(Home::remove_leftovers).await;
            let started = Instant::now();
            let pass = async {
                self.pass(files, Leases::load_current(home, ring, files).await?, &mut retries).await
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
        mut leases: Leases,
        retries: &mut Retries,
    ) -> Result<Instant> {
        let (mut agenda, mut next) = (leases.review().await?, Instant::now() + LONGEST_PAUSE);
        let is_behind = |leases: &Leases, agenda: &Agenda| {
            leases.has_old_publications || !agenda.unlisted.is_empty()
        };
        let has_news = agenda.unlisted.iter().any(|one| !retries.unlisted.contains(one));
        if is_behind(&leases, &agenda)
            && (has_news || retries.listing.is_none_or(|last| last.retry_at() <= Instant::now()))
        {
            let started = Instant::now();
            if retries.may_adopt(files, &leases).await {
                leases = leases.adopt_old(files).await?;
            }
            leases.list_missing(files, &leases.review().await?).await;
            agenda = leases.review().await?;
            retries.listing = Some(Attempt::since(started));
            retries.unlisted = agenda.unlisted.iter().cloned().collect();
        }
        if let Some(last) = retries.listing.filter(|_| is_behind(&leases, &agenda)) {
            next = next.min(last.retry_at());
        }
        let leases = &leases;
        self.latest.lock().retain(|series, _| leases.wanted.contains_key(series));
        let reviewed = Instant::now();
        for (series, until) in &agenda.renewals {
            next = next.min(self.tend(files, leases, series, reviewed + *until).await);
        }
        if let Some(catalogue) = &leases.catalogue {
            next = next.min(retries.free(files, catalogue).await?);
        }
        match agenda.release {
            Some(Duration::ZERO) => match leases.ledger.release(files, &leases.wanted).await {
                // The next listing is scheduled already.
                Err(FileError::Unlisted(_)) => Ok(next),
                released => {
                    let released = released?;
                    tracing::debug!(?released, "ended leases");
                    Ok(next.min(Instant::now() + SHORT_PAUSE))
                }
            },
            Some(until) => Ok(next.min(reviewed + until)),
            None => Ok(next),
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

impl Retries {
    /// Whether old publications may move into the catalogue now. A whole ring is often upgraded at once, and
    /// the hosts that are still starting would miss both the new leases and the end of the old ones.
    async fn may_adopt(&mut self, files: &Files, leases: &Leases) -> bool {
        !leases.has_old_publications
            || self.awaiting_hosts.get_or_insert_with(Instant::now).elapsed() > AWAIT_HOSTS_FOR
            || leases.reaches_known_hosts(files).await
    }

    /// Ends the publisher key's leases that are due. Returns when the next are due.
    async fn free(&mut self, files: &Files, catalogue: &Catalogue) -> Result<Instant> {
        let (due, mut next) = (catalogue.releases().await?, Instant::now() + LONGEST_PAUSE);
        self.releases.retain(|series, _| due.get(series) == Some(&Duration::ZERO));
        for (series, until) in due {
            if !until.is_zero() {
                next = next.min(Instant::now() + until);
                continue;
            }
            let (at, pause) =
                self.releases.entry(series.clone()).or_insert((Instant::now(), SHORT_PAUSE));
            if *at <= Instant::now() {
                match catalogue.free(files, &series).await {
                    Ok(released) => tracing::debug!(series, ?released, "ended leases"),
                    Err(error) => {
                        tracing::debug!(series, error = report(&error), "cannot end leases")
                    }
                }
                (*at, *pause) = (Instant::now() + *pause, (*pause * 2).min(LONGEST_PAUSE));
            }
            next = next.min(*at);
        }
        Ok(next)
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
