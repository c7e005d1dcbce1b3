//! Established connections, whichever end dialled them, and choosing the best one to a peer.

use std::{
    collections::HashMap,
    net::SocketAddr,
    ops::Deref,
    sync::{Arc, OnceLock},
    time::Duration,
};

use libp2p::{Multiaddr, StreamProtocol, swarm::ConnectionId};
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, SetOnce, mpsc, oneshot},
    time::Instant,
};

use super::negotiation::Negotiation;
use crate::{
    PeerId, Protocol,
    p2p::{
        duplex::Duplex,
        limits::inbound::InboundPeer,
        liveness::flow::Flow,
        protocol::{CALLS, CALLS_V1},
    },
};

/// The most circuits on one connection. With the calls beside them they stay under the muxer's
/// limit on streams.
pub(crate) const MAX_CIRCUITS: usize = 72;
/// A reservation is void once its holder has been silent for this long. It probes every few seconds.
const RESERVATION_TIMEOUT: Duration = Duration::from_secs(20);

/// A protocol, and where to send the new stream or the reason that there is none.
pub(crate) type StreamRequest = (StreamProtocol, oneshot::Sender<Result<Box<dyn Duplex>, String>>);

/// How the bytes travel, from the worst to the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Path {
    Relayed,
    Quic,
    Tcp,
}

/// This end's part in a new connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    /// It begins the handshake, in order to make calls.
    Caller,
    /// It waits for the handshake, and serves.
    Callee,
    /// It begins the handshake in order to serve, because the caller cannot dial it.
    ReversedCallee,
}

/// Through a relay, ring upkeep and transfers get separate connections all the way. A relay cannot
/// tell them apart inside a circuit, and upkeep would otherwise queue behind minutes of blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Lane {
    Bulk,
    Upkeep,
}

/// What a connection has been set aside for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Purpose {
    /// It carries the circuits that its dialer opens.
    OutgoingCircuits,
    /// At a host behind NAT: it carries the circuits that its relay brings.
    IncomingCircuits,
    /// The same connection at the relay.
    Reservation(Lane),
    /// It is relayed, and there has been a direct one since.
    Superseded,
}

pub(crate) struct Connection {
    pub id: ConnectionId,
    pub peer: PeerId,
    pub path: Path,
    pub role: Role,
    /// The other end of the socket. For a relayed connection that is the relay.
    pub remote: SocketAddr,
    pub opened_at: Instant,
    pub flow: Arc<Flow>,
    pub negotiation: Negotiation,
    pub inbound_peer: Arc<InboundPeer>,
    /// This end's address as the peer sees it, once identify has told.
    pub observed: SetOnce<Multiaddr>,
    /// Unset while it is there for anyone's calls.
    pub purpose: OnceLock<Purpose>,
    pub circuits: Arc<Semaphore>,
    pub streams: mpsc::Sender<StreamRequest>,
    /// Tells the swarm to close a connection.
    pub closer: mpsc::UnboundedSender<ConnectionId>,
}

/// A stream of NAT traversal that a peer has opened.
pub(crate) struct InboundStream {
    pub connection: Arc<Connection>,
    pub protocol: StreamProtocol,
    pub stream: Box<dyn Duplex>,
}

/// A connection that is closed when this is dropped.
pub(crate) struct Owned(pub Arc<Connection>);

/// All of an endpoint's connections, the newest last.
#[derive(Default)]
pub(crate) struct Connections(Mutex<HashMap<PeerId, Vec<Arc<Connection>>>>);

impl Role {
    pub fn is_serving(self) -> bool {
        self != Self::Caller
    }
}

impl Lane {
    pub const ALL: [Self; 2] = [Self::Bulk, Self::Upkeep];
}

impl Connection {
    pub async fn open(&self, protocol: StreamProtocol) -> Result<Box<dyn Duplex>, String> {
        let closed = || "the connection closed".to_owned();
        let (reply, stream) = oneshot::channel();
        self.streams.send((protocol, reply)).await.map_err(|_| closed())?;
        stream.await.map_err(|_| closed())?
    }

    /// Opens a stream for calls in `protocol`, which the peer must be known to speak.
    pub async fn open_for_calls(&self, protocol: Protocol) -> Result<Box<dyn Duplex>, String> {
        self.open(if protocol == Protocol::V1 { CALLS_V1 } else { CALLS }).await
    }

    pub fn purpose(&self) -> Option<Purpose> {
        self.purpose.get().copied()
    }

    /// Returns whether it is now set aside for `purpose`, and was not for another.
    pub fn set_aside(&self, purpose: Purpose) -> bool {
        *self.purpose.get_or_init(|| purpose) == purpose
    }

    pub fn is_closed(&self) -> bool {
        self.streams.is_closed()
    }

    pub async fn closed(&self) {
        self.streams.closed().await;
    }

    pub fn close(&self) {
        // If the swarm is gone, so is the connection.
        let _ = self.closer.send(self.id);
    }
}

impl Deref for Owned {
    type Target = Arc<Connection>;

    fn deref(&self) -> &Arc<Connection> {
        &self.0
    }
}

impl Drop for Owned {
    fn drop(&mut self) {
        self.close();
    }
}

impl Connections {
    pub fn insert(&self, connection: Arc<Connection>) {
        let mut all = self.0.lock();
        let to_peer = all.entry(connection.peer).or_default();
        if connection.path != Path::Relayed {
            for relayed in to_peer.iter().filter(|other| other.path == Path::Relayed) {
                relayed.set_aside(Purpose::Superseded);
            }
        }
        to_peer.push(connection);
    }

    pub fn remove(&self, peer: PeerId, id: ConnectionId) {
        let mut all = self.0.lock();
        if let Some(to_peer) = all.get_mut(&peer) {
            to_peer.retain(|connection| connection.id != id);
            if to_peer.is_empty() {
                all.remove(&peer);
            }
        }
    }

    pub fn all(&self) -> Vec<Arc<Connection>> {
        self.0.lock().values().flatten().cloned().collect()
    }

    pub fn get(&self, peer: PeerId, id: ConnectionId) -> Option<Arc<Connection>> {
        self.best(peer, |connection| (connection.id == id).then_some(()))
    }

    /// The best direct connection that anyone may call on.
    pub fn direct(&self, peer: PeerId) -> Option<Arc<Connection>> {
        self.best(peer, |connection| {
            let is_free = connection.purpose().is_none() && connection.path != Path::Relayed;
            is_free.then_some(connection.path)
        })
    }

    /// The connection on which `peer` has reserved `lane` here, or else its other lane.
    pub fn reserved(&self, peer: PeerId, lane: Lane) -> Option<Arc<Connection>> {
        self.best(peer, |connection| {
            let Some(Purpose::Reservation(reserved)) = connection.purpose() else { return None };
            // QUIC notices a dead peer by itself.
            let is_alive = connection.path == Path::Quic
                || connection.flow.heard.last().elapsed() < RESERVATION_TIMEOUT;
            is_alive.then_some(reserved == lane)
        })
    }

    /// How many peers have a reservation here.
    pub fn reservations(&self) -> usize {
        let is_reserved = |connection: &Arc<Connection>| {
            matches!(connection.purpose(), Some(Purpose::Reservation(_)))
        };
        self.0.lock().values().filter(|to_peer| to_peer.iter().any(is_reserved)).count()
    }

    /// The open connection to `peer` with the highest rank, and of those the newest.
    fn best<R: Ord>(
        &self,
        peer: PeerId,
        rank: impl Fn(&Connection) -> Option<R>,
    ) -> Option<Arc<Connection>> {
        let all = self.0.lock();
        let open = all.get(&peer)?.iter().filter(|connection| !connection.is_closed());
        let ranked = open.filter_map(|connection| Some((rank(connection)?, connection)));
        ranked.max_by(|a, b| a.0.cmp(&b.0)).map(|(_, connection)| connection.clone())
    }
}
