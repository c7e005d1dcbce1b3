//! Getting a store within a quota that has been lowered, by handing items to other hosts.

use std::{sync::Arc, time::Duration};

use chordfs_chord::{Host, RingId};
use tokio::time::sleep;

use super::ServerState;
use crate::{Batch, Error, client::place::Terms, span::Span};

const FIRST_TRY_AFTER: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// By then the ring has had time to form.
const WARN_AT_PAUSE: Duration = Duration::from_secs(16);
const MAX_STEP_BYTES: u64 = 32 << 20;

impl ServerState {
    /// A quota changes only at a start, so this ends once the store fits.
    pub(super) async fn shed_loop(self: Arc<Self>) {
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

    /// The start of `rest` that holds about as much as has yet to go.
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

    /// Drops what k `others` have or take. Meanwhile it denies having any of it, so that two hosts
    /// which both shed cannot count on each other.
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
        // Whoever was denied an item that has stayed must ask again.
        self.store.change_revision();
        Ok(())
    }
}
