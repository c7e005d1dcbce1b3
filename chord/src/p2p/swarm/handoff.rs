//! A libp2p transport whose dials are made by whoever asks for them.
//!
//! libp2p tells a transport only an address. A hole punch also needs its port and its role in the
//! handshake, and a circuit its stream, so the driver prepares the whole dial and leaves it here.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures::future::{BoxFuture, Pending};
use libp2p::{
    Multiaddr, PeerId, Transport, TransportError,
    core::{
        muxing::StreamMuxerBox,
        transport::{DialOpts, ListenerId, TransportEvent},
    },
};
use parking_lot::Mutex;

type Output = (PeerId, StreamMuxerBox);
pub(crate) type PreparedDial = BoxFuture<'static, io::Result<Output>>;

/// Clones share the one dial that is waiting.
#[derive(Clone, Default)]
pub(crate) struct Handoff(Arc<Mutex<Option<PreparedDial>>>);

impl Handoff {
    /// Runs `dial`, during which the swarm's dial of any address is `prepared`.
    pub fn with<T>(&self, prepared: Option<PreparedDial>, dial: impl FnOnce() -> T) -> T {
        *self.0.lock() = prepared;
        let outcome = dial();
        *self.0.lock() = None;
        outcome
    }
}

impl Transport for Handoff {
    type Output = Output;
    type Error = io::Error;
    type ListenerUpgrade = Pending<io::Result<Output>>;
    type Dial = PreparedDial;

    fn listen_on(
        &mut self,
        _: ListenerId,
        addr: Multiaddr,
    ) -> Result<(), TransportError<io::Error>> {
        Err(TransportError::MultiaddrNotSupported(addr))
    }

    fn remove_listener(&mut self, _: ListenerId) -> bool {
        false
    }

    fn dial(
        &mut self,
        addr: Multiaddr,
        _: DialOpts,
    ) -> Result<PreparedDial, TransportError<io::Error>> {
        self.0.lock().take().ok_or(TransportError::MultiaddrNotSupported(addr))
    }

    fn poll(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        Poll::Pending
    }
}
