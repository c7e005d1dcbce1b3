//! Making room: surplus copies go first, and then items whose leases have run out.

use std::{sync::Arc, time::Duration};

use chordfs_chord::RingId;
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout},
};

use super::{Server, ServerState};
use crate::{
    Error, Lease, StoreError, client::place::Terms, replicator::is_leased, span::Span,
    wire::CALL_TIMEOUT,
};

/// After a search for room that found none, writes are refused for this long without one.
const HOPELESS_FOR: Duration = Duration::from_secs(2);
/// A search that takes long is not repeated until this many times as long has passed.
const REST_FACTOR: u32 = 20;
/// Expired items are spared if surplus copies free one part in this many of the quota.
const ENOUGH_PARTS: u64 = 16;
const PAGE: usize = 4096;

/// What a [`Server::collect_garbage`] gave up.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Freed {
    /// Copies of items that k other hosts, all closer to them, have.
    pub surplus_items: u64,
    /// Items whose leases had run out.
    pub expired_items: u64,
    /// How much less the store takes on disk.
    pub bytes: u64,
}

/// Lets writers that have run out of room wait for one search for more.
#[derive(Default)]
pub(super) struct Reclaimer {
    wanted: Notify,
    done: Notify,
    hopeless_until: Mutex<Option<Instant>>,
}

impl Reclaimer {
    pub fn is_hopeless(&self) -> bool {
        self.hopeless_until.lock().is_some_and(|until| until > Instant::now())
    }

    /// Starts a search for room, and does not wait for it.
    pub fn ask_for_room(&self) {
        if !self.is_hopeless() {
            self.wanted.notify_one();
        }
    }

    /// Returns whether writing is worth another try.
    pub async fn make_room(&self) -> bool {
        if self.is_hopeless() {
            return false;
        }
        let done = self.done.notified();
        self.wanted.notify_one();
        if timeout(CALL_TIMEOUT / 2, done).await.is_err() {
            tracing::debug!("making room takes long; answering without it");
        }
        !self.is_hopeless()
    }
}

impl Server {
    /// Drops surplus copies and expired items, and compacts the store.
    pub async fn collect_garbage(&self) -> Result<Freed, Error> {
        self.state.reclaim(u64::MAX).await
    }
}

impl ServerState {
    pub(super) async fn reclaim_loop(self: Arc<Self>) {
        let mut was_full = false;
        loop {
            self.reclaimer.wanted.notified().await;
            if self.reclaimer.is_hopeless() {
                self.reclaimer.done.notify_waiters();
                continue;
            }
            let started = Instant::now();
            let enough = self.store.run(|store| store.usage()).await.quota / ENOUGH_PARTS;
            let freed = self
                .reclaim(enough)
                .await
                .inspect_err(|error| tracing::warn!(?error, "could not make room"));
            let is_full = !freed.is_ok_and(|freed| freed.bytes > 0);
            if is_full {
                let rest = HOPELESS_FOR.max(started.elapsed() * REST_FACTOR);
                *self.reclaimer.hopeless_until.lock() = Some(Instant::now() + rest);
            }
            if !std::mem::replace(&mut was_full, is_full) && is_full {
                tracing::warn!("the quota or the disk is full; new blocks go to other hosts");
            }
            self.reclaimer.done.notify_waiters();
        }
    }

    /// Frees what it can, but spares expired items if `enough` bytes come back without them.
    async fn reclaim(&self, enough: u64) -> Result<Freed, Error> {
        self.store
            .run(|store| store.look_for_segments(false).and_then(|()| store.reopen()))
            .await?;
        let before = self.store.run(|store| store.segment_bytes()).await;
        let compact = || {
            self.store.run(move |store| {
                store.compact().map(|()| before.saturating_sub(store.segment_bytes()))
            })
        };
        let mut freed = Freed::default();
        // With the ring out of reach no copy is surplus, and expired items can still go.
        if let Err(error @ Error::Store(_)) = self.drop_surplus(&mut freed.surplus_items).await {
            return Err(error);
        }
        if enough < u64::MAX {
            freed.bytes = compact().await?;
        }
        if freed.bytes < enough {
            freed.expired_items = self.drop_expired().await?;
            freed.bytes = compact().await?;
        }
        if freed.bytes > 0 {
            *self.reclaimer.hopeless_until.lock() = None;
            self.request_repair();
        }
        Ok(freed)
    }

    /// Only hosts closer to an item count as confirming it. Two hosts can therefore never
    /// each drop their copy on the strength of the other's.
    async fn drop_surplus(&self, dropped: &mut u64) -> Result<(), Error> {
        self.client.ring().clear_cache();
        let (replicator, terms) =
            (self.replicator().only_asking(), Terms::storing(self.client.replicas()));
        let mut from = Some(RingId::ZERO);
        while let Some((span, hosts)) = replicator.next_arc(&mut from).await? {
            let closer: Arc<[_]> =
                hosts.into_iter().take_while(|host| host.id() != self.me()).collect();
            if closer.len() < terms.wanted.into() {
                continue;
            }
            let mut confirmed = Vec::new();
            let offered = replicator.offer_all(span, closer, terms, is_leased, |listed, placed| {
                confirmed.extend((placed.copies >= terms.wanted).then_some(listed.key));
            });
            offered.await?;
            for keys in confirmed.chunks(PAGE).map(<[_]>::to_vec) {
                *dropped += self.store.run(move |store| store.drop_items(&keys, false)).await?;
            }
        }
        Ok(())
    }

    async fn drop_expired(&self) -> Result<u64, StoreError> {
        let drop_all = self.store.run(|store| {
            let (mut after, mut dropped) = (None, 0);
            while let page @ [.., last] = &store.list(Span::ALL, after, PAGE)?[..] {
                after = Some(last.key);
                let expired = page
                    .iter()
                    .filter(|listed| listed.lease == Lease::OVER)
                    .map(|listed| listed.key);
                dropped += store.drop_items(&expired.collect::<Vec<_>>(), true)?;
            }
            Ok(dropped)
        });
        drop_all.await
    }
}
