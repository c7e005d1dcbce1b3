//! Scrubbing: finding bit rot, and replacing the damaged items with copies from other holders.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use chordfs_chord::RingId;
use futures::{StreamExt, stream};
use tokio::time::{sleep, timeout};

use super::{Server, ServerState};
use crate::{
    Batch, Error, Item, StoreError,
    item::Key,
    span::Span,
    store::{BUCKETS, Listed},
    wire::Holding,
};

/// The pause after each batch that the scrub verifies. At this rate a terabyte takes about twelve
/// days.
const BATCH_EVERY: Duration = Duration::from_secs(2);
const FIRST_PASS_AFTER: Duration = Duration::from_secs(300);
const BETWEEN_PASSES: Duration = Duration::from_secs(86_400);
/// How often the store's clock and summary are saved, and a failed index is tried again.
const MAINTAIN_EVERY: Duration = Duration::from_secs(600);
/// How often items that the disk failed to read are tried again.
const REREAD_EVERY: Duration = Duration::from_secs(10);
const REOPEN_EVERY: Duration = Duration::from_secs(2);
const BUCKETS_PER_AUDIT: usize = 128;
const REPLACEMENTS_AT_ONCE: usize = 8;

/// What a [`Server::verify`] has found.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Scrubbed {
    /// How many items were read.
    pub items: u64,
    /// Their bytes.
    pub bytes: u64,
    /// How many were damaged.
    pub damaged: u64,
    /// How many of those have been fetched again.
    pub replaced: u64,
}

impl Server {
    /// Reads and verifies the whole store, and replaces what is damaged.
    pub async fn verify(&self, mut progress: impl FnMut(Scrubbed)) -> Result<Scrubbed, Error> {
        let server = &self.state;
        server.audit_index().await;
        server
            .store
            .run(|store| store.look_for_segments(true).and_then(|()| store.reopen()))
            .await?;
        let replaced_before = server.replaced_items.load(Ordering::Relaxed);
        let (mut scrubbed, mut after) = (Scrubbed::default(), None);
        while let Some(last) = server.scrub(Span::ALL, after, &mut scrubbed).await? {
            after = Some(last);
            progress(scrubbed);
        }
        server.replace_damaged().await;
        scrubbed.replaced =
            scrubbed.damaged.min(server.replaced_items.load(Ordering::Relaxed) - replaced_before);
        Ok(scrubbed)
    }
}

impl ServerState {
    pub(super) async fn scrub_loop(self: Arc<Self>) {
        self.audit_index().await;
        sleep(FIRST_PASS_AFTER).await;
        // Start at a different position after each restart, so that a node that only runs for short
        // periods still covers the whole store eventually.
        let first =
            RingId::of_key(self.store.run(|store| store.clock_reading()).await.to_be_bytes());
        let mut span = Span { first, last: RingId::MAX };
        loop {
            let mut after = None;
            while let Ok(Some(last)) = self.scrub(span, after, &mut Scrubbed::default()).await {
                after = Some(last);
                sleep(BATCH_EVERY).await;
            }
            if std::mem::replace(&mut span, Span::ALL) == Span::ALL {
                sleep(BETWEEN_PASSES).await;
            }
        }
    }

    /// Looks after the store: replaces damaged items, reopens a failed index, saves the clock.
    pub(super) async fn maintenance_loop(self: Arc<Self>) {
        let mut pause = MAINTAIN_EVERY;
        loop {
            // Trouble in the store cuts the pause short.
            let _ = timeout(pause, self.store.trouble()).await;
            let revision = self.store.revision();
            if let Err(error) = self.store.run(|store| store.look_for_segments(false)).await {
                tracing::warn!(?error, "cannot list the segments");
            }
            while let Err(error) = self.store.run(|store| store.reopen()).await {
                tracing::debug!(?error, "the index cannot be opened again yet");
                sleep(REOPEN_EVERY).await;
            }
            if self.store.revision() != revision {
                self.request_repair();
            }
            self.replace_damaged().await;
            // Back off while items stay unreadable, because a bad sector does not recover.
            pause = match self.store.run(|store| store.retry_unreadable()).await {
                Ok(true) if pause < MAINTAIN_EVERY => (pause * 2).min(MAINTAIN_EVERY / 2),
                Ok(true) => REREAD_EVERY,
                Ok(false) | Err(_) => MAINTAIN_EVERY,
            };
            if self.store.run(|store| store.tend()).await.is_err() {
                sleep(REOPEN_EVERY).await;
            }
        }
    }

    /// Audits the index a few buckets at a time, because writers are blocked during each step.
    async fn audit_index(&self) {
        for first in (0..BUCKETS).step_by(BUCKETS_PER_AUDIT) {
            if self
                .store
                .run(move |store| store.audit(first..first + BUCKETS_PER_AUDIT))
                .await
                .is_err()
            {
                return;
            }
        }
    }

    /// Verifies one batch. Returns its last key, or `None` at the end.
    async fn scrub(
        &self,
        span: Span,
        after: Option<Key>,
        totals: &mut Scrubbed,
    ) -> Result<Option<Key>, StoreError> {
        let verified = self.store.run(move |store| {
            let page = store.list(span, after, Batch::<()>::COUNT)?;
            let batch =
                Batch::split(page, |listed| listed.len).into_iter().next().unwrap_or_default();
            let is_sound =
                |listed: Listed| store.read(&listed.key).map(|item| (listed, item.is_some()));
            batch.into_iter().map(is_sound).collect::<Result<Vec<_>, StoreError>>()
        });
        let verified = verified.await?;
        for (listed, is_sound) in &verified {
            totals.items += 1;
            totals.bytes += listed.len as u64;
            totals.damaged += u64::from(!is_sound);
        }
        Ok(verified.last().map(|(listed, _)| listed.key))
    }

    /// Fetches new copies of the damaged items. An item that no other host can supply at the moment
    /// is left to repair, which restores it once a host that has it is available.
    async fn replace_damaged(&self) {
        let _turn = self.replacing.acquire().await;
        let damaged = self.store.take_damaged();
        self.activity.lock().damaged_items += damaged.len() as u64;
        let replacements = stream::iter(damaged).map(|listed| self.replace(listed));
        replacements.buffer_unordered(REPLACEMENTS_AT_ONCE).count().await;
    }

    async fn replace(&self, damaged: Listed) -> Option<()> {
        let item: Item = match damaged.key {
            Key::Block(hash) => self.client.get_from_holders(hash).await?.into(),
            Key::Record(id) => {
                let found = self.client.records_at(id.topic).await.ok()?.records;
                found.into_iter().find(|record| record.id().slot_id == id.slot_id)?.into()
            }
        };
        let holdings = self.insert([(item, damaged.leases)].into()).await.ok()?;
        self.replaced_items.fetch_add(u64::from(holdings == [Holding::Has]), Ordering::Relaxed);
        Some(())
    }
}
