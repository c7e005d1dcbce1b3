//! Asking for a link's root while the ring is still being greeted, which saves a round trip.
//! The host may send the block beneath the root with it, which saves another.

use std::{sync::Arc, time::Duration};

use chordfs_chord::{Addr, Message, PeerId, Transport};
use tokio::{
    task::JoinHandle,
    time::{Instant, timeout},
};

use super::BlockClient;
use crate::{
    Block, BlockHash, Want, compat,
    wire::{CALL_TIMEOUT, Got, Request, SERVICE, Wish},
};

/// The reply should come together with the greeting's. If it is this much later, the holders are asked.
const GRACE: Duration = Duration::from_millis(50);

/// A request for one block, to a host that is likely to have it. Dropping it ends the request.
#[derive(Debug)]
pub struct Prefetch {
    hash: BlockHash,
    /// The host, its reply, and how long that took.
    reply: JoinHandle<Option<(PeerId, Message, Duration)>>,
}

impl Prefetch {
    /// Asks whichever host is at `addr` for the block `hash`.
    pub fn start(transport: Arc<dyn Transport>, addr: Addr, hash: BlockHash) -> Self {
        let ask = async move {
            let host = transport.discover(&addr).await.ok()?;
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

    /// The block of `wants`, if that is just one of those prefetched and it has arrived sound.
    pub(super) async fn prefetched(&self, wants: &[Want]) -> Option<Block> {
        let [want] = wants else { return None };
        let is_wanted =
            |block: &Block| block.hash() == want.hash && block.data().len() <= want.max_len;
        if let Some(beneath) = self.shared.beneath.lock().take_if(|block| is_wanted(block)) {
            return Some(beneath);
        }
        let mut prefetch =
            self.shared.prefetch.lock().take_if(|prefetch| prefetch.hash == want.hash)?;
        let (host, reply, delay) = timeout(GRACE, &mut prefetch.reply).await.ok()?.ok()??;
        self.note_hint(want.hash, &reply, delay);
        self.shared.replicas.learn(host, reply.head::<Got>().ok()?.replicas);
        let mut blocks = reply.payloads.into_iter().map(Block::new);
        let root = blocks.next().filter(is_wanted)?;
        *self.shared.beneath.lock() = blocks.next();
        Some(root)
    }
}
