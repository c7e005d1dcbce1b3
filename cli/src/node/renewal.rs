//! Renewing the leases of what the home publishes and mirrors, which also counts its copies.

use std::{collections::HashMap, convert::Infallible, time::Duration};

use anyhow::Result;
use chordfs_blockstore::{Item, Lease, offload};
use chordfs_chord::Membership;
use chordfs_fs_layer::{Files, Health, Listing, Root, Words};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

use super::Daemon;
use crate::{
    access::search_key,
    failure::{Exit, Failure},
    home::{Home, Publication},
};

/// A lease is renewed this many times within its length, and at least this often.
const RENEWALS_PER_LEASE: u32 = 4;
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// The pause while someone watches the dashboard, or after trouble.
const SHORT_PAUSE: Duration = Duration::from_secs(15);
/// Large content is gone through less often: at most this part of the time.
const BUSY_PARTS: u32 = 20;
const RECORDS_AT_ONCE: usize = 512;

#[derive(Default)]
pub struct Renewals {
    latest: Mutex<HashMap<String, Checkup>>,
    watched_at: Mutex<Option<Instant>>,
    woken: Notify,
}

#[derive(Clone, Copy)]
struct Checkup {
    at: Instant,
    took: Duration,
    /// `None` if the ring did not answer.
    copies: Option<Copies>,
}

#[derive(Clone, Copy, Serialize)]
pub struct Copies {
    min_copies: u8,
    wanted_copies: u8,
}

impl Renewals {
    /// Has the home read again.
    pub fn wake(&self) {
        self.woken.notify_one();
    }

    /// The latest count for what is filed under `key`. Asking makes counts more frequent.
    pub fn copies(&self, key: &str) -> Option<Copies> {
        if self
            .watched_at
            .lock()
            .replace(Instant::now())
            .is_none_or(|last| last.elapsed() > SHORT_PAUSE)
        {
            self.wake();
        }
        self.latest.lock().get(key)?.copies
    }

    fn due(&self, key: &str, lease: Lease) -> Instant {
        let Some(last) = self.latest.lock().get(key).copied() else { return Instant::now() };
        let is_watched = self.watched_at.lock().is_some_and(|at| at.elapsed() < SHORT_PAUSE);
        let short = SHORT_PAUSE.max(last.took * BUSY_PARTS).min(LONGEST_PAUSE);
        // Missing blocks may be on hosts that this node has yet to find again.
        let is_in_doubt = last.copies.is_none_or(|copies| copies.min_copies == 0);
        let pause = if is_watched || is_in_doubt { short } else { LONGEST_PAUSE };
        last.at + pause.min(lease.duration() / RENEWALS_PER_LEASE).max(last.took * 2)
    }
}

impl Daemon {
    pub(super) async fn keep_renewed(&self) -> Infallible {
        let (home, ring) = (&self.machine.home, &self.machine.membership);
        loop {
            let reader = home.clone();
            let read =
                offload(move || anyhow::Ok((reader.publications()?, reader.mirrors()?))).await;
            let (publications, mirrors) =
                read.inspect_err(|error| tracing::warn!("{error:#}")).unwrap_or_default();
            let mut next = Instant::now() + LONGEST_PAUSE;
            for own in &publications {
                next = next.min(
                    self.renew_if_due(own.key(), own.lease, renew(&self.files, home, ring, own))
                        .await,
                );
            }
            for (mirror, held) in mirrors.iter().filter_map(|mirror| Some((mirror, mirror.held?))) {
                let renewal = async {
                    Ok(self.files.renew(mirror.selection(held.root()), Lease::YEAR).await?)
                };
                next = next.min(self.renew_if_due(mirror.health_key(), Lease::YEAR, renewal).await);
            }
            let _ = timeout_at(next, self.renewals.woken.notified()).await;
        }
    }

    /// Returns when it is due next.
    async fn renew_if_due(
        &self,
        key: String,
        lease: Lease,
        renewal: impl Future<Output = Result<Health>>,
    ) -> Instant {
        let started = Instant::now();
        let is_new = !self.renewals.latest.lock().contains_key(&key);
        if is_new || self.renewals.due(&key, lease) <= started {
            let copies = match renewal.await {
                Ok(health) => Some(Copies {
                    min_copies: health.min_copies,
                    wanted_copies: health.wanted_copies,
                }),
                Err(error) => {
                    tracing::debug!(key, error = %Failure::of(&error), "a renewal failed");
                    let wanted_copies = self.files.client().replicas();
                    (Exit::of(&error) == Exit::NotFound)
                        .then_some(Copies { min_copies: 0, wanted_copies })
                }
            };

            let checkup = Checkup { at: started, took: started.elapsed(), copies };
            self.renewals.latest.lock().insert(key.clone(), checkup);
        }
        self.renewals.due(&key, lease)
    }
}

/// Renews the blocks of `own`, its signed records and its keywords.
pub async fn renew(
    files: &Files,
    home: &Home,
    ring: &Membership,
    own: &Publication,
) -> Result<Health> {
    // Whatever copies there are must be renewed, even if full hosts allow no more.
    let files = &Files::new(files.client().with_min_copies(1));
    let health = files.renew(Root::plain(own.id), own.lease).await;
    let mut records = home.records(own);
    loop {
        let batch: Vec<Item>;
        (batch, records) =
            offload(|| (records.by_ref().take(RECORDS_AT_ONCE).map(Item::from).collect(), records))
                .await;
        if batch.is_empty() {
            break;
        }
        files.client().put(batch, own.lease).await?;
    }
    index(files, home, ring, own).await?;
    Ok(health?)
}

/// Lists `own` under its keywords. Returns those that are too common to take it.
pub async fn index(
    files: &Files,
    home: &Home,
    ring: &Membership,
    own: &Publication,
) -> Result<Vec<String>> {
    if own.keywords.is_empty() {
        return Ok(Vec::new());
    }
    let listing = Listing {
        id: own.id,
        file_name: own.link.file_name.clone(),
        version: own.name().cloned().zip(own.version),
        size: own.bytes,
        is_executable: own.link.is_executable,
    };
    let (author, words) = (home.publisher()?, Words::new(&own.keywords)?);
    Ok(files.index(&author, &search_key(ring), listing, &words, own.lease).await?.1)
}
