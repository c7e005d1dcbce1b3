//! Asking for a link's root while the ring is still being greeted, which saves a round trip.
//! The host may send the block beneath the root with it, which saves another.

use std::{pin::pin, sync::Arc, time::Duration};

use chordfs_chord::{Addr, Host, Message, PeerId, Transport};
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use tokio::{
    task::JoinHandle,
    time::{Instant, sleep, timeout},
};

use super::BlockClient;
use crate::{
    Block, BlockHash, Error, Want, compat,
    wire::{CALL_TIMEOUT, Got, Request, SERVICE, Wish},
};

/// The reply should come together with the greeting's. If it is this much later, the holders are asked too.
const GRACE: Duration = Duration::from_millis(50);
/// A link names the holders of its root first, and most rings keep this many copies.
const LIKELY_HOLDERS: u32 = 3;
/// A host is preferred to the next one unless it takes this much longer to connect, because the ring may keep fewer.
const HEAD_START: Duration = Duration::from_millis(10);

/// A request for one block, to a host that is likely to have it. Dropping it ends the request.
#[derive(Debug)]
pub struct Prefetch {
    hash: BlockHash,
    /// The host, its reply, and how long that took.
    reply: JoinHandle<Option<(PeerId, Message, Duration)>>,
}

impl Prefetch {
    /// Asks one of the first hosts at `addrs` for the block `hash`.
    pub fn start(transport: Arc<dyn Transport>, addrs: &[Addr], hash: BlockHash) -> Self {
        let connecting = first_connected(&transport, addrs);
        let ask = async move {
            let host = connecting.await?;
            let request = Request::Get { blocks: vec![(hash, false)], reports_damage: false };
            let (request, started) = (
                Message::new(&(request, Wish::Beneath)).with_translation(&compat::STORAGE_REQUESTS),
                Instant::now(),
            );
            let reply = transport.call(&host, SERVICE, request, CALL_TIMEOUT).await.ok()?;
            Some((host.id(), reply, started.elapsed()))
        };
        Self { hash, reply: tokio::spawn(ask) }
    }
}

/// Dials the first of `addrs`, and the next hosts if the addresses name them, as those of a link do. The greeting dials
/// the same hosts, so this costs no further connection.
fn first_connected(
    transport: &Arc<dyn Transport>,
    addrs: &[Addr],
) -> impl Future<Output = Option<Host>> + use<> {
    let firsts =
        addrs.chunk_by(|a, b| a.fingerprint() == b.fingerprint()).map(|own| own[0].clone());
    let is_link = addrs.first().is_some_and(|addr| addr.fingerprint().is_some());
    let named = (0..if is_link { LIKELY_HOLDERS } else { 1 }).zip(firsts);
    // Each dial is a task, because the greeting may be waiting for one that loses here.
    let dial = |(nth, addr): (u32, Addr)| {
        let transport = transport.clone();
        tokio::spawn(async move {
            let host = transport.discover(&addr).await.ok()?;
            if nth > 0 {
                sleep(HEAD_START * nth).await;
            }
            Some(host)
        })
    };
    let mut dials: FuturesUnordered<_> = named.map(dial).collect();
    async move {
        loop {
            if let Ok(Some(host)) = dials.next().await? {
                return Some(host);
            }
        }
    }
}

impl Drop for Prefetch {
    fn drop(&mut self) {
        self.reply.abort();
    }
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
        let (host, reply, delay) = (&mut prefetch.reply).await.ok()??;
        self.note_hint(want.hash, &reply, delay);
        self.shared.replicas.learn(host, reply.head::<Got>().ok()?.replicas);
        let mut blocks = reply.payloads.into_iter().map(Block::new);
        let root = blocks.next().filter(is_wanted)?;
        *self.shared.beneath.lock() = blocks.next();
        Some(root)
    }
}
