//! Spot checks: a host has the other holders of a few of its blocks prove that they have them.
//!
//! Only an answer counts against a host. One that is silent, full or lacks a block openly is never accused.

use std::{sync::Arc, time::Duration};

use chordfs_chord::{CallError, Host, RingId};
use futures::future::join_all;
use tokio::time::sleep;

use super::ServerState;
use crate::{
    Block, BlockHash, Error, Store, StoreError,
    client::{deliver, trust::Showing},
    item::Key,
    replicator::{arc_end, is_leased},
    span::Span,
    store::Listed,
    wire::{MAX_VERIFIED, Request},
};

/// Each arc has its turn once in this time, as far as `SHORTEST_PAUSE` allows.
const CYCLE: Duration = Duration::from_secs(6 * 3600);
const SHORTEST_PAUSE: Duration = Duration::from_secs(120);
const LONGEST_PAUSE: Duration = Duration::from_secs(1200);
const SAMPLE: usize = 4;
/// How many items are looked at to find the sample among them.
const LOOKED_AT: usize = 64;

/// Only a host that has the bytes can work this out for a new `challenge`.
pub(super) fn proof(challenge: &[u8; 32], block: &Block) -> [u8; 16] {
    let hash = blake3::keyed_hash(challenge, block.data());
    std::array::from_fn(|at| hash.as_bytes()[at])
}

impl ServerState {
    pub(super) async fn spot_check_loop(self: Arc<Self>) {
        let seed = self
            .me()
            .public_key()
            .iter()
            .fold(0u64, |seed, byte| seed.rotate_left(8) ^ u64::from(*byte));
        // A liar must not be able to foresee the sample, but a simulation must be repeatable.
        let mut rng = if crate::is_simulated() {
            fastrand::Rng::with_seed(seed)
        } else {
            fastrand::Rng::new()
        };
        let mut from = random_position(&mut rng, Span::ALL);
        loop {
            let arcs = self.node.ranges().len().max(1) as u32 * u32::from(self.client.replicas());
            sleep((CYCLE / arcs).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
            match self.check_arc(from, &mut rng).await {
                Ok(last) => from = last.next(),
                Err(error) => tracing::debug!(%error, "cannot make a spot check"),
            }
        }
    }

    /// Checks the first arc at or after `from` in which this host has items, and returns its end.
    async fn check_arc(&self, from: RingId, rng: &mut fastrand::Rng) -> Result<RingId, Error> {
        let first = match self.replicator().next_held(Some(from)).await? {
            None => self.replicator().next_held(Some(RingId::ZERO)).await?,
            held => held,
        };
        let Some(first) = first.filter(|_| !self.is_leaving()) else { return Ok(RingId::MAX) };
        let lookup = self.client.ring().locate(first).await?;
        let arc = Span { first, last: arc_end(first, &lookup) };
        let start = random_position(rng, arc);
        let sample = self.store.run(move |store| sample(store, arc, start)).await?;
        let before = self.client.trust().distrusted();
        // The distrusted hosts are checked too, and so are those that have taken their place.
        let mut wanted = self.client.replicas();
        let is_holder = |host: &Host| {
            let is_wanted = wanted > 0;
            wanted = wanted.saturating_sub(u8::from(!before.contains(&host.id())));
            is_wanted
        };
        let others = Vec::from_iter(
            lookup.hosts().into_iter().take_while(is_holder).filter(|host| host.id() != self.me()),
        );
        let challenge = std::array::from_fn(|_| rng.u8(..));
        for (host, showings) in others
            .iter()
            .zip(join_all(others.iter().map(|host| self.examine(host, &sample, challenge))).await)
        {
            showings.into_iter().for_each(|showing| self.client.trust().note(host.id(), showing));
        }
        if self.client.trust().distrusted() != before {
            self.repair_wanted.notify_one();
        }
        Ok(arc.last)
    }

    async fn examine(
        &self,
        host: &Host,
        sample: &[(Listed, Block)],
        challenge: [u8; 32],
    ) -> Vec<Showing> {
        // A block that the host lacks is sent first, because it may discard what it has acknowledged and then admit it.
        let claims = async |sample: Vec<&Listed>| {
            deliver::claims_of(&self.client, host, &sample, &self.store).await.unwrap_or_default()
        };
        let claimed = claims(sample.iter().map(|(listed, _)| listed).collect()).await;
        let claimed = Vec::from_iter(
            sample.iter().zip(claimed).filter_map(|(one, is_claimed)| is_claimed.then_some(one)),
        );
        if claimed.is_empty() {
            return Vec::new();
        }
        let blocks = claimed.iter().map(|(_, block)| block.hash()).collect();
        let proofs = self.client.call(host, &Request::Prove { blocks, challenge }).await;
        let proofs: Vec<Option<[u8; 16]>> = match proofs.and_then(|reply| Ok(reply.head()?)) {
            Ok(proofs) => proofs,
            // Releases 0.1 and 0.2 cannot prove, so they are asked for the smallest block itself.
            Err(CallError::Rejected(_)) => {
                let smallest = claimed.iter().min_by_key(|(listed, _)| listed.len);
                return Vec::from_iter(
                    join_all(
                        smallest
                            .map(|(listed, block)| self.cross_examine(host, listed, block.hash())),
                    )
                    .await
                    .into_iter()
                    .flatten(),
                );
            }
            Err(_) => return vec![Showing::Evaded],
        };
        let mut showings = Vec::new();
        for (nth, (listed, block)) in claimed.into_iter().enumerate() {
            match proofs.get(nth) == Some(&Some(proof(&challenge, block))) {
                true => showings.push(Showing::Shown),
                false => showings.extend(self.cross_examine(host, listed, block.hash()).await),
            }
        }
        showings.dedup();
        showings
    }

    /// An honest host may have lost a block just after it claimed it. It then says so, and keeps the new copy that it is
    /// sent. So a host is caught only if it claims the block once more, and still cannot show it.
    async fn cross_examine(
        &self,
        host: &Host,
        listed: &Listed,
        hash: BlockHash,
    ) -> Option<Showing> {
        let shows = async || self.client.shown_by(host, &[hash]).await.map(|shown| shown == [true]);
        let shown = match shows().await {
            Ok(false)
                if deliver::claims_of(&self.client, host, &[listed], &self.store).await.ok()?
                    == [true] =>
            {
                shows().await
            }
            Ok(false) => return None,
            shown => shown,
        };
        Some(shown.map_or(Showing::Evaded, |is_shown| {
            if is_shown { Showing::Shown } else { Showing::Caught(hash) }
        }))
    }
}

fn random_position(rng: &mut fastrand::Rng, span: Span) -> RingId {
    let prefix = rng.u64(crate::span::prefix(span.first)..=crate::span::prefix(span.last));
    Span::of_prefixes(prefix, prefix).first.max(span.first)
}

/// A few leased blocks of `arc`, from `start` on and then from its beginning.
fn sample(store: &Store, arc: Span, start: RingId) -> Result<Vec<(Listed, Block)>, StoreError> {
    let mut found = Vec::<(Listed, Block)>::new();
    for span in [Span { first: start, ..arc }, arc] {
        for listed in store.list(span, None, LOOKED_AT)?.into_iter().filter(is_leased) {
            let is_wanted = found.len() < SAMPLE.min(MAX_VERIFIED)
                && found.iter().all(|(known, _)| known.key != listed.key);
            if let (Key::Block(hash), true) = (listed.key, is_wanted) {
                found.extend(store.get(hash)?.map(|block| (listed, block)));
            }
        }
    }
    Ok(found)
}
