//! Renewing the leases of what the home publishes and mirrors, which also counts its copies.

use std::{collections::HashMap, convert::Infallible, time::Duration};

use chordfs_blockstore::Lease;
use chordfs_chord::Membership;
use chordfs_fs_layer::{Files, Health};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};
use tracing::Instrument;

use crate::{
    error::{ErrorKind, Result},
    home::Home,
    leases,
    text::report,
};

/// A lease is renewed this many times within its length, and at least this often.
const RENEWALS_PER_LEASE: u32 = 4;
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// The pause while someone watches the dashboard, or after trouble.
const SHORT_PAUSE: Duration = Duration::from_secs(15);
/// That pause is also at least this many times as long as the last renewal took.
const IDLE_TO_BUSY: u32 = 20;

#[derive(Default)]
pub struct Renewals {
    /// By the renewal key of each publication and mirror.
    latest: Mutex<HashMap<String, Renewal>>,
    watched_at: Mutex<Option<Instant>>,
    woken: Notify,
}

#[derive(Clone, Copy)]
struct Renewal {
    at: Instant,
    took: Duration,
    /// `None` if the ring did not answer.
    copies: Option<Copies>,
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

    /// The latest count for what is filed under `key`. Asking makes counts more frequent.
    pub fn copies(&self, key: &str) -> Option<Copies> {
        let last_asked = self.watched_at.lock().replace(Instant::now());
        if last_asked.is_none_or(|last| last.elapsed() > SHORT_PAUSE) {
            self.wake();
        }
        self.latest.lock().get(key)?.copies
    }

    /// The renewal loop.
    pub async fn run(&self, files: &Files, home: &Home, ring: &Membership) -> Infallible {
        loop {
            let read =
                home.run(|home| Result::<_>::Ok((home.publications()?, home.mirrors()?))).await;
            let (publications, mirrors) =
                read.inspect_err(|error| tracing::warn!("{}", report(error))).unwrap_or_default();
            let mut next = Instant::now() + LONGEST_PAUSE;
            for own in &publications {
                let renewal = leases::renew(files, home, ring, own);
                next = next.min(self.renew_if_due(own.key(), own.lease, ring, renewal).await);
            }
            for mirror in &mirrors {
                let Some(held) = mirror.held else { continue };
                let selection = mirror.selection(held.root());
                let renewal = async { Ok(files.renew(selection, Lease::YEAR).await?) };
                let key = mirror.renewal_key();
                next = next.min(self.renew_if_due(key, Lease::YEAR, ring, renewal).await);
            }
            // Being woken and being due both lead to another pass.
            let _ = timeout_at(next, self.woken.notified()).await;
        }
    }

    /// Returns when it is due next.
    async fn renew_if_due(
        &self,
        key: String,
        lease: Lease,
        ring: &Membership,
        renewal: impl Future<Output = Result<Health>>,
    ) -> Instant {
        let started = Instant::now();
        let last = self.latest.lock().get(&key).copied();
        if let Some(due) = last.map(|last| self.due(last, lease)).filter(|due| *due > started) {
            return due;
        }
        let span = tracing::debug_span!("renewal", key);
        let outcome = renewal.instrument(span.clone()).await;
        let took = started.elapsed();
        let copies = span.in_scope(|| match outcome {
            Ok(Health { blocks, missing, min_copies, wanted_copies, .. }) => {
                tracing::debug!(blocks, missing, min_copies, ?took, "renewed");
                Some(Copies { min_copies, wanted_copies })
            }
            Err(error) => {
                tracing::debug!(error = report(&error), "a renewal failed");
                let none = Copies { min_copies: 0, wanted_copies: ring.charter().replicas };
                (error.kind() == ErrorKind::NotFound).then_some(none)
            }
        });
        let renewal = Renewal { at: started, took, copies };
        self.latest.lock().insert(key, renewal);
        self.due(renewal, lease)
    }

    fn due(&self, last: Renewal, lease: Lease) -> Instant {
        let is_watched = self.watched_at.lock().is_some_and(|at| at.elapsed() < SHORT_PAUSE);
        // Missing blocks may be on hosts that this node has yet to find again.
        let is_in_doubt = last.copies.is_none_or(|copies| copies.min_copies == 0);
        let pause = if is_watched || is_in_doubt {
            (last.took * IDLE_TO_BUSY).clamp(SHORT_PAUSE, LONGEST_PAUSE)
        } else {
            LONGEST_PAUSE
        };
        let within_lease = pause.min(lease.duration() / RENEWALS_PER_LEASE);
        // However short the lease, the node spends at most half of its time on it.
        last.at + within_lease.max(last.took * 2)
    }
}
