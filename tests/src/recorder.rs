//! A transport that notes the blocks which pass through it, so that a simulation can name the
//! blocks of a file without knowing its format.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::Duration,
};

use chordfs_blockstore::{Block, BlockHash};
use chordfs_chord::{Addr, CallError, Handler, Host, Message, PeerId, Service, Transport};
use futures::future::BoxFuture;
use parking_lot::Mutex;

/// Wraps the transport of a publisher.
pub struct Recorder {
    inner: Arc<dyn Transport>,
    sent: Mutex<BTreeMap<BlockHash, Block>>,
}

impl Recorder {
    /// Starts noting what is sent through `inner`.
    pub fn new(inner: Arc<dyn Transport>) -> Arc<Self> {
        Arc::new(Self { inner, sent: Mutex::default() })
    }

    /// The distinct payloads that were sent since the last call.
    pub fn take(&self) -> Vec<Block> {
        std::mem::take(&mut *self.sent.lock()).into_values().collect()
    }
}

impl Transport for Recorder {
    fn local(&self) -> Host {
        self.inner.local()
    }

    fn call<'a>(
        &'a self,
        to: &'a Host,
        service: Service,
        request: Message,
        patience: Duration,
    ) -> BoxFuture<'a, Result<Message, CallError>> {
        let blocks = request.payloads.iter().cloned().map(Block::new);
        self.sent.lock().extend(blocks.map(|block| (block.hash(), block)));
        self.inner.call(to, service, request, patience)
    }

    fn discover<'a>(&'a self, addr: &'a Addr) -> BoxFuture<'a, Result<Host, CallError>> {
        self.inner.discover(addr)
    }

    fn serve(&self, service: Service, handler: Weak<dyn Handler>) {
        self.inner.serve(service, handler);
    }

    fn uses_relays(&self) -> bool {
        self.inner.uses_relays()
    }

    fn is_relayed(&self, peer: PeerId) -> bool {
        self.inner.is_relayed(peer)
    }

    fn is_connected(&self, peer: PeerId) -> bool {
        self.inner.is_connected(peer)
    }
}
