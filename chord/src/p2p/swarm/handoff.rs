//! A libp2p transport that runs dials which the driver has prepared.
//!
//! libp2p passes a transport only an address. A hole punch also needs a source port and a role in
//! the handshake, and a circuit needs its stream. So the driver prepares the whole dial as a
//! future, and leaves it here for the swarm to pick up.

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

/// A slot for one prepared dial. Clones share the slot.
#[derive(Clone, Default)]
pub(crate) struct Handoff(Arc<Mutex<Option<PreparedDial>>>);

impl Handoff {
    /// Calls `dial`. If the swarm dials during that call, this transport gives it `prepared`,
    /// whatever the address.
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
