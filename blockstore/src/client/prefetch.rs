//! Asking for a link's root while the ring is still being greeted, which saves a round trip.
//! The host may send the block beneath the root with it, which saves another.

use std::{pin::pin, sync::Arc, time::Duration};

use chordfs_chord::{Addr, Message, PeerId, Transport};
use futures::FutureExt;
use tokio::{
    task::JoinSet,
    time::{Instant, timeout},
};

use super::BlockClient;
use crate::{
    Block, BlockHash, Error, Want, compat,
    wire::{CALL_TIMEOUT, Got, Request, SERVICE, Wish},
};

/// The reply should come together with the greeting's. If it is this much later, the holders are asked too.
const GRACE: Duration = Duration::from_millis(50);
/// A link names the holders of its root first, and most rings keep this many copies.
const LIKELY_HOLDERS: usize = 3;

/// A request for one block, to the hosts that are likely to have it. Dropping it ends the request.
#[derive(Debug)]
pub struct Prefetch {
    hash: BlockHash,
    answers: JoinSet<Option<Answer>>,
}

/// A host, its reply, and how long that took.
type Answer = (PeerId, Message, Duration);

impl Prefetch {
    /// Asks the first of `addrs` for the block `hash`, and the next hosts too if the addresses name them, as those of a
    /// link do. A root is small, and any one host may be slow to connect or lack it. The greeting dials the same hosts,
    /// so this costs no further connection.
    pub fn start(transport: Arc<dyn Transport>, addrs: &[Addr], hash: BlockHash) -> Self {
        let is_link = addrs.first().is_some_and(|addr| addr.fingerprint().is_some());
        let hosts = addrs.chunk_by(|a, b| a.fingerprint() == b.fingerprint());
        let asked = hosts.take(if is_link { LIKELY_HOLDERS } else { 1 });
        let answers = asked.map(|own| ask(transport.clone(), own[0].clone(), hash)).collect();
        Self { hash, answers }
    }
}

async fn ask(transport: Arc<dyn Transport>, addr: Addr, hash: BlockHash) -> Option<Answer> {
    // The dial outlives this request, because the greeting may be waiting for it.
    let dialer = transport.clone();
    let host = tokio::spawn(async move { dialer.discover(&addr).await }).await.ok()?.ok()?;
    let request = Request::Get { blocks: vec![(hash, false)], reports_damage: false };
    let request =
        Message::new(&(request, Wish::Beneath)).with_translation(&compat::STORAGE_REQUESTS);
    let started = Instant::now();
    let reply = transport.call(&host, SERVICE, request, CALL_TIMEOUT).await.ok()?;
    Some((host.id(), reply, started.elapsed()))
}

impl BlockClient {
    /// Makes the next [`get`](Self::get) of that block alone use `prefetch`.
    #[doc(hidden)]
    pub fn expect(&self, prefetch: Prefetch) {
        *self.shared.prefetch.lock() = Some(prefetch);
    }

    /// The outcome of `ordinary`, unless a prefetch brings `wants` first.
    pub(super) async fn prefetched_or(
        &self,
        wants: &[Want],
        ordinary: impl Future<Output = Result<Vec<Result<Block, Error>>, Error>>,
    ) -> Result<Vec<Result<Block, Error>>, Error> {
        let mut prefetched = pin!(self.prefetched(wants).fuse());
        if let Ok(Some(block)) = timeout(GRACE, &mut prefetched).await {
            return Ok(vec![Ok(block)]);
        }
        tokio::select! {
            biased;
            Some(block) = prefetched => Ok(vec![Ok(block)]),
            outcome = ordinary => outcome,
        }
    }

    /// The block of `wants`, if that is just one of those prefetched and it arrives sound.
    async fn prefetched(&self, wants: &[Want]) -> Option<Block> {
        let [want] = wants else { return None };
        let is_wanted =
            |block: &Block| block.hash() == want.hash && block.data().len() <= want.max_len;
        if let Some(beneath) = self.shared.beneath.lock().take_if(|block| is_wanted(block)) {
            return Some(beneath);
        }
        let mut prefetch =
            self.shared.prefetch.lock().take_if(|prefetch| prefetch.hash == want.hash)?;
        loop {
            let Ok(Some((host, reply, delay))) = prefetch.answers.join_next().await? else {
                continue;
            };
            let Ok(Got { replicas, .. }) = reply.head() else { continue };
            self.note_hint(want.hash, &reply, delay);
            self.shared.replicas.learn(host, replicas);
            let mut blocks = reply.payloads.into_iter().map(Block::new);
            if let Some(root) = blocks.next().filter(is_wanted) {
                *self.shared.beneath.lock() = blocks.next();
                return Some(root);
            }
        }
    }
}
