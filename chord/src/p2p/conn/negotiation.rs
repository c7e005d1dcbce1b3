//! Agreeing once for each connection on the protocol of its calls, at no cost in round trips.
//!
//! libp2p's usual way is to propose protocols one by one on each stream, and to wait for every
//! refusal. That would cost a round trip with every peer that speaks only `/chordfs/1`. So a stream
//! only ever proposes a protocol that the peer is known to speak, and that knowledge comes from
//! messages that are sent anyway:
//!
//! - Over TCP and through a relay, both ends list `/chordfs/2` in the ALPN extension of the TLS
//!   handshake. An old peer picks `libp2p`, which is listed too.
//! - `libp2p-quic` does not let us set ALPN. A QUIC connection speaks `/chordfs/1` until the peer's
//!   identify message, which arrives within a round trip, lists `/chordfs/2`.

use std::{
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
};

use libp2p::Multiaddr;
use parking_lot::Mutex;

use crate::{Protocol, p2p::liveness::flow::Flow};

/// The protocol of one connection. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Negotiation {
    speaks_v2: Arc<AtomicBool>,
}

/// State that is filled in during a connection's handshake, and that the established connection
/// then reads.
#[derive(Clone)]
pub(crate) struct Handshake {
    pub flow: Arc<Flow>,
    pub negotiation: Negotiation,
}

/// The handshakes of accepted connections, by remote address. libp2p builds the layers of a
/// connection one by one and passes nothing between them, so each layer looks its handshake up
/// here.
#[derive(Default)]
pub(crate) struct AcceptedHandshakes(Mutex<HashMap<Multiaddr, (Weak<Flow>, Negotiation)>>);

impl Negotiation {
    /// The newest protocol that the peer is known to speak.
    pub fn protocol(&self) -> Protocol {
        if self.speaks_v2.load(Ordering::Relaxed) { Protocol::V2 } else { Protocol::V1 }
    }

    pub fn note_speaks_v2(&self) {
        self.speaks_v2.store(true, Ordering::Relaxed);
    }
}

impl Handshake {
    pub fn new() -> Self {
        Self { flow: Flow::new(), negotiation: Negotiation::default() }
    }
}

impl AcceptedHandshakes {
    /// Returns the handshake for `remote`, and creates it if there is none. An entry lasts as long
    /// as its connection, because the map holds the flow weakly and the connection owns it.
    pub fn get(&self, remote: &Multiaddr) -> Handshake {
        let mut all = self.0.lock();
        let found = all.get(remote).and_then(|(flow, negotiation)| {
            Some(Handshake { flow: flow.upgrade()?, negotiation: negotiation.clone() })
        });
        found.unwrap_or_else(|| {
            let new = Handshake::new();
            all.retain(|_, (flow, _)| flow.strong_count() > 0);
            all.insert(remote.clone(), (Arc::downgrade(&new.flow), new.negotiation.clone()));
            new
        })
    }
}
