//! Established connections, whichever end dialled them, and choosing the best one to a peer.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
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

/// The most circuits on one connection. The circuits and the calls on that connection must together
/// stay under the muxer's limit on streams.
pub(crate) const MAX_CIRCUITS: usize = 72;
/// A reservation is void once its holder has been silent for this long. A live holder probes its
/// relay more often than that.
const RESERVATION_TIMEOUT: Duration = Duration::from_secs(20);

/// A request to open a stream: the protocol, and the channel that receives the new stream or the
/// reason for the failure.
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
    /// This end begins the handshake, in order to make calls.
    Caller,
    /// This end waits for the handshake, and serves calls.
    Callee,
    /// This end begins the handshake but serves calls, because the caller cannot dial this end.
    ReversedCallee,
}

/// The class of traffic that a relayed connection carries.
///
/// Ring upkeep and transfers get separate connections, both to the relay and from it. A relay
/// cannot tell the two apart inside a circuit, so on a shared connection upkeep would queue behind
/// minutes of blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Lane {
    Bulk,
    Upkeep,
}

/// What a connection has been set aside for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Purpose {
    /// The connection carries the circuits that its dialer opens through the relay.
    OutgoingCircuits,
    /// At a host behind NAT: the connection carries the circuits that the host's relay passes on.
    IncomingCircuits,
    /// At the relay: the other end of an `IncomingCircuits` connection.
    Reservation(Lane),
    /// The connection is relayed, and a direct connection to the same peer was made after it.
    Superseded,
}

pub(crate) struct Connection {
    pub id: ConnectionId,
    pub peer: PeerId,
    pub path: Path,
    pub role: Role,
    /// The other end of the socket. For a relayed connection that is the relay.
    pub remote: SocketAddr,
    /// This machine's address on the route to `remote`. Only a host looks it up.
    pub source: Option<IpAddr>,
    pub opened_at: Instant,
    pub flow: Arc<Flow>,
    pub negotiation: Negotiation,
    pub inbound_peer: Arc<InboundPeer>,
    /// This end's address as the peer sees it. It is set when the peer's identify message arrives.
    pub observed: SetOnce<Multiaddr>,
    /// Unset as long as the connection is available for ordinary calls.
    pub purpose: OnceLock<Purpose>,
    pub circuits: Arc<Semaphore>,
    pub streams: mpsc::Sender<StreamRequest>,
    /// Tells the swarm to close a connection.
    pub closer: mpsc::UnboundedSender<ConnectionId>,
}

/// A stream that a peer has opened for one of the NAT traversal protocols.
pub(crate) struct InboundStream {
    pub connection: Arc<Connection>,
    pub protocol: StreamProtocol,
    pub stream: Box<dyn Duplex>,
}

/// A guard that closes its connection when it is dropped.
pub(crate) struct Owned(pub Arc<Connection>);

/// All of an endpoint's connections by peer, with each peer's newest connection last.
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

    /// Sets the connection aside for `purpose`. Returns false if it already has another purpose.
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

    /// Closes the connections that left from an address which is not among `own_ips`. Such a
    /// connection is dead, but its calls would wait for minutes while the peer is heard on a new one.
    pub fn close_stranded(&self, own_ips: &[IpAddr]) {
        for connection in self.all() {
            if connection.source.is_some_and(|ip| !ip.is_loopback() && !own_ips.contains(&ip)) {
                tracing::debug!(peer = %connection.peer, "a connection has lost its address");
                connection.close();
            }
        }
    }

    pub fn get(&self, peer: PeerId, id: ConnectionId) -> Option<Arc<Connection>> {
        self.best(peer, |connection| (connection.id == id).then_some(()))
    }

    /// The best direct connection to `peer` that has not been set aside for a purpose.
    pub fn direct(&self, peer: PeerId) -> Option<Arc<Connection>> {
        self.best(peer, |connection| {
            let is_free = connection.purpose().is_none() && connection.path != Path::Relayed;
            is_free.then_some(connection.path)
        })
    }

    /// The connection on which `peer` has reserved `lane` at this relay. If there is none, the
    /// connection of the peer's other lane.
    pub fn reserved(&self, peer: PeerId, lane: Lane) -> Option<Arc<Connection>> {
        self.best(peer, |connection| {
            let Some(Purpose::Reservation(reserved)) = connection.purpose() else { return None };
            // QUIC detects a dead peer by itself, so its connections need no check for silence.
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

    /// The open connection to `peer` with the highest rank. The newest connection wins a tie.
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
