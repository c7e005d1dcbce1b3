//! Getting a store within a quota that has been lowered, by handing items to other hosts.

use std::{sync::Arc, time::Duration};

use chordfs_chord::{Host, RingId};
use tokio::time::sleep;

use super::{Server, ServerState};
use crate::{Batch, Error, client::place::Terms, span::Span};

const FIRST_TRY_AFTER: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// The over-quota warning is logged when the pause has grown to this. By then the ring has had time
/// to form.
const WARN_AT_PAUSE: Duration = Duration::from_secs(16);
const MAX_STEP_BYTES: u64 = 32 << 20;

impl Server {
    /// Changes the store's quota. What no longer fits is handed to other hosts in the background.
    pub fn set_quota(&self, bytes: u64) {
        self.state.store.set_quota(bytes);
        self.state.quota_has_changed.notify_one();
    }
}

impl ServerState {
    pub(super) async fn shed_loop(self: Arc<Self>) {
        loop {
            self.shed_until_within_quota().await;
            self.quota_has_changed.notified().await;
        }
    }

    async fn shed_until_within_quota(&self) {
        let mut pause = FIRST_TRY_AFTER;
        while self.is_over_quota().await {
            if pause == WARN_AT_PAUSE {
                tracing::warn!(
                    "the store is over its quota, and keeps the rest until other hosts can take it; add a \
                     host, raise a quota, or stop a mirror"
                );
            }
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
            if let Err(error) = self.shed().await {
                tracing::debug!(%error, "cannot hand items over");
            }
            *self.shedding.lock() = None;
        }
    }

    async fn is_over_quota(&self) -> bool {
        let usage = self.store.run(|store| store.usage()).await;
        usage.disk_bytes > usage.quota
    }

    async fn shed(&self) -> Result<(), Error> {
        self.reclaim(u64::MAX).await?;
        let mut from = Some(RingId::ZERO);
        while let Some((arc, hosts)) = self.replicator().next_arc(&mut from).await? {
            let others: Arc<[_]> =
                hosts.into_iter().filter(|host| host.id() != self.me()).collect();
            let mut rest = Some(arc).filter(|_| others.len() >= self.client.replicas().into());
            while let Some(span) = self.next_step(rest).await? {
                self.hand_on(span, others.clone()).await?;
                rest = (span.last < arc.last).then(|| Span { first: span.last.next(), ..arc });
            }
        }
        Ok(self.store.run(|store| store.compact()).await?)
    }

    /// The first part of `rest`, chosen to hold about as many bytes as must still be shed. The part
    /// is limited to one batch of items and about `MAX_STEP_BYTES`.
    async fn next_step(&self, rest: Option<Span>) -> Result<Option<Span>, Error> {
        let Some(rest) = rest else { return Ok(None) };
        let step = self.store.run(move |store| {
            let (mut left, mut step) = (store.excess_bytes()?.min(MAX_STEP_BYTES), None);
            for listed in store.list(rest, None, Batch::<()>::COUNT)? {
                if left > 0 {
                    step = Some(Span { last: listed.key.position(), ..rest });
                    left = left.saturating_sub(listed.len as u64);
                }
            }
            Ok(step)
        });
        step.await
    }

    /// Offers the items in `span` to `others`, and drops each item that k of them have or accept.
    /// Meanwhile this host answers `Full` for the span, so that two hosts that are both shedding
    /// cannot each rely on the other's copy.
    async fn hand_on(&self, span: Span, others: Arc<[Host]>) -> Result<(), Error> {
        *self.shedding.lock() = Some(span);
        let (terms, mut safe) = (Terms::storing(self.client.replicas()), Vec::new());
        let replicator = self.replicator();
        let offered = replicator.offer_all(
            span,
            others,
            terms,
            |_| true,
            |listed, placed| {
                self.note_sent(listed, placed);
                safe.extend((placed.copies >= terms.wanted).then_some(listed.key));
            },
        );
        offered.await?;
        self.store.run(move |store| store.drop_items(&safe, false)).await?;
        *self.shedding.lock() = None;
        // Some items may have stayed. Hosts that were told `Full` for them must ask again.
        self.store.change_revision();
        Ok(())
    }
}
