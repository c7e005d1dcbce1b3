//! Making room: surplus copies go first, and then items whose leases have run out.

use std::{sync::Arc, time::Duration};

use chordfs_chord::RingId;
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

use super::{Server, ServerState};
use crate::{
    Error, Store, StoreError, client::place::Terms, replicator::is_leased, span::Span,
    store::Listed, wire::CALL_TIMEOUT,
};

/// After a search for room has freed nothing, writes that do not fit are refused for this long
/// without another search.
const HOPELESS_FOR: Duration = Duration::from_secs(2);
/// After a search has freed nothing, the next search also waits at least this many times as long as
/// that search took.
const REST_FACTOR: u32 = 20;
/// Expired items are kept if dropping surplus copies frees `1 / ENOUGH_PARTS` of the quota.
const ENOUGH_PARTS: u64 = 16;
const PAGE: usize = 4096;

/// What a [`Server::collect_garbage`] removed.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Freed {
    /// Copies that were dropped because k other hosts, all closer to the item, have it.
    pub surplus_items: u64,
    /// Items whose leases had run out.
    pub expired_items: u64,
    /// How much less the store takes on disk.
    pub bytes: u64,
}

/// The items that a store keeps only because of leases without a known owner: leases from release
/// 0.1, and leases that were guessed when the index was rebuilt.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Unowned {
    /// How many blocks and records.
    pub items: u64,
    /// Their size.
    pub bytes: u64,
    /// How many of them no other live host has.
    pub last_copies: u64,
}

/// Lets all writers that have run out of room wait for one shared search for more.
pub(super) struct Reclaimer {
    store: Store,
    wanted: Notify,
    done: Notify,
    /// Until when a search for room is considered pointless, and the value of `Store::releases`
    /// when the last search began. The period ends early if that value changes.
    hopeless_until: Mutex<Option<(Instant, u64)>>,
}

impl Reclaimer {
    pub fn new(store: Store) -> Self {
        Self { store, wanted: Notify::new(), done: Notify::new(), hopeless_until: Mutex::default() }
    }

    pub fn is_hopeless(&self) -> bool {
        let holds = |(until, releases)| until > Instant::now() && releases == self.store.releases();
        self.hopeless_until.lock().is_some_and(holds)
    }

    /// Starts a search for room, and does not wait for it.
    pub fn ask_for_room(&self) {
        if !self.is_hopeless() {
            self.wanted.notify_one();
        }
    }

    /// Repeats `attempt` while its result `lacks_room` and a search may free more. A single search
    /// is not enough, because it may have begun before leases were released, or other writers may
    /// take the room that it freed.
    pub async fn with_room<T, F: Future<Output = Result<T, StoreError>>>(
        &self,
        attempt: impl Fn() -> F,
        lacks_room: impl Fn(&T) -> bool,
    ) -> Result<T, StoreError> {
        let mut outcome = attempt().await?;
        let deadline = Instant::now() + CALL_TIMEOUT / 2;
        while lacks_room(&outcome) && !self.is_hopeless() && Instant::now() < deadline {
            let done = self.done.notified();
            self.wanted.notify_one();
            if timeout_at(deadline, done).await.is_err() {
                tracing::debug!("making room takes long; answering without it");
            }
            outcome = attempt().await?;
        }
        Ok(outcome)
    }
}

impl Server {
    /// Drops surplus copies and expired items, and compacts the store.
    pub async fn collect_garbage(&self) -> Result<Freed, Error> {
        self.state.reclaim(u64::MAX).await
    }

    /// How many bytes could fit at best, if every item that is expired or may be surplus were
    /// dropped.
    pub async fn spare_bytes(&self) -> Result<u64, Error> {
        let (server, replicas) = (&self.state, usize::from(self.client().replicas()));
        let (mut needed, mut from) = (0, Some(RingId::ZERO));
        while let Some((span, hosts)) = server.replicator().next_arc(&mut from).await? {
            if hosts.iter().take(replicas).any(|host| host.id() == server.me()) {
                needed += server.add_up(span, is_leased).await?.1;
            }
        }
        let all =
            server.store.run(|store| store.free_bytes().saturating_add(store.segment_bytes()));
        Ok(all.await.saturating_sub(needed))
    }

    /// The items that would lose their last lease by
    /// [`end_unowned_leases`](Self::end_unowned_leases).
    pub async fn unowned(&self) -> Result<Unowned, Error> {
        let is_unowned = |listed: &Listed| {
            is_leased(listed) && listed.leases.members().all(|member| member.is_none())
        };
        let (items, bytes) = self.state.add_up(Span::ALL, is_unowned).await?;
        Ok(Unowned {
            items,
            bytes,
            last_copies: self.state.count_last_copies(&[], is_unowned).await?,
        })
    }

    /// Ends the leases that have no known owner, so that their items can be dropped. For the next
    /// year, repair cannot copy items with only such leases to this host, but a publisher that runs
    /// release 0.1 can still store them.
    pub async fn end_unowned_leases(&self) -> Result<(), Error> {
        Ok(self.state.store.run(|store| store.end_unowned_leases()).await?)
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
            let (started, releases) = (Instant::now(), self.store.releases());
            let enough = self.store.quota() / ENOUGH_PARTS;
            let freed = self
                .reclaim(enough)
                .await
                .inspect_err(|error| tracing::warn!(?error, "could not make room"));
            let is_full = !freed.is_ok_and(|freed| freed.bytes > 0);
            if is_full {
                let rest = HOPELESS_FOR.max(started.elapsed() * REST_FACTOR);
                *self.reclaimer.hopeless_until.lock() = Some((Instant::now() + rest, releases));
            }
            if !std::mem::replace(&mut was_full, is_full) && is_full {
                tracing::warn!("the quota or the disk is full; new blocks go to other hosts");
            }
            self.reclaimer.done.notify_waiters();
        }
    }

    /// Drops surplus copies and compacts the store. Expired items are dropped too, unless `enough`
    /// bytes were freed without them.
    pub(super) async fn reclaim(&self, enough: u64) -> Result<Freed, Error> {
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
        // Only a store error ends the search. If the ring is unreachable, no copy can be confirmed
        // as surplus, but expired items can still be dropped.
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

    /// Drops each item that k hosts closer to it have. Only closer hosts count, so that two hosts
    /// can never both drop their copy because the other has one.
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
            let offered =
                replicator.offer_all(span, closer.clone(), terms, is_leased, |listed, placed| {
                    confirmed.extend((placed.copies >= terms.wanted).then_some(listed.key));
                });
            offered.await?;
            // The closer hosts refuse a lease that they have seen released. After a partition it may
            // be the lease of another publication, and then this copy is the one that lasts.
            let confirmed = replicator.leased_on(confirmed, &closer, terms).await;
            for keys in confirmed.chunks(PAGE).map(<[_]>::to_vec) {
                *dropped += self.store.run(move |store| store.drop_items(&keys, false)).await?;
            }
        }
        Ok(())
    }

    /// The number and the size of the `chosen` items in `span`.
    async fn add_up(
        &self,
        span: Span,
        chosen: fn(&Listed) -> bool,
    ) -> Result<(u64, u64), StoreError> {
        let add_up = self.store.run(move |store| {
            let (mut after, mut items, mut bytes) = (None, 0, 0);
            while let page @ [.., last] = &store.list(span, after, PAGE)?[..] {
                after = Some(last.key);
                for listed in page.iter().filter(|listed| chosen(listed)) {
                    (items, bytes) = (items + 1, bytes + listed.len as u64);
                }
            }
            Ok((items, bytes))
        });
        add_up.await
    }

    async fn drop_expired(&self) -> Result<u64, StoreError> {
        let drop_all = self.store.run(|store| {
            let (mut after, mut dropped) = (None, 0);
            while let page @ [.., last] = &store.list(Span::ALL, after, PAGE)?[..] {
                after = Some(last.key);
                let expired =
                    page.iter().filter(|listed| !is_leased(listed)).map(|listed| listed.key);
                dropped += store.drop_items(&expired.collect::<Vec<_>>(), true)?;
            }
            Ok(dropped)
        });
        drop_all.await
    }
}
