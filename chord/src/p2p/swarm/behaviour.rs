//! Raw streams on libp2p connections.
//!
//! `libp2p-stream` does this job but drops streams in a burst. Here a request for a stream
//! waits its turn, and each inbound stream goes straight to a task of its own.

use std::{
    collections::HashMap,
    convert::Infallible,
    net::SocketAddr,
    sync::{Arc, OnceLock},
    task::{Context, Poll},
};

use libp2p::{
    Multiaddr, PeerId, StreamProtocol,
    core::{Endpoint, transport::PortUse, upgrade::ReadyUpgrade},
    swarm::{
        CloseConnection, ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId,
        FromSwarm, NetworkBehaviour, SubstreamProtocol, THandlerInEvent, ToSwarm,
        handler::ConnectionEvent,
    },
};
use tokio::{
    sync::{Semaphore, SetOnce, mpsc, oneshot},
    time::Instant,
};

use crate::p2p::{
    conn::{
        connection::{Connection, InboundStream, MAX_CIRCUITS, Path, Role, StreamRequest},
        listen::source_ip,
        local::Local,
        negotiation::Handshake,
    },
    duplex::Duplex,
    limits::inbound::InboundLimits,
    multiaddr::{is_quic, socket_of},
    protocol::{AnyProtocol, CALLS, CALLS_V1},
    rpc::server::RpcServer,
};

pub(crate) struct Streams {
    local: Arc<Local>,
    server: RpcServer,
    limits: InboundLimits,
    /// The dials under way.
    expected: HashMap<ConnectionId, Expected>,
    other_streams: mpsc::Sender<InboundStream>,
    closer: mpsc::UnboundedSender<ConnectionId>,
    to_close: mpsc::UnboundedReceiver<ConnectionId>,
    peers: HashMap<ConnectionId, PeerId>,
}

/// What is known of a connection before its handshake.
pub(crate) struct Expected {
    pub path: Path,
    pub remote: SocketAddr,
    pub role: Role,
    pub handshake: Handshake,
}

impl Streams {
    pub fn new(
        local: Arc<Local>,
        server: RpcServer,
        other_streams: mpsc::Sender<InboundStream>,
    ) -> Self {
        let (closer, to_close) = mpsc::unbounded_channel();
        Self {
            local,
            server,
            limits: InboundLimits::default(),
            expected: HashMap::new(),
            other_streams,
            closer,
            to_close,
            peers: HashMap::new(),
        }
    }

    /// Records what is known of the dial `id`, for use when its connection is established.
    pub fn expect(&mut self, id: ConnectionId, expected: Expected) {
        self.expected.insert(id, expected);
    }

    fn establish(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        addr: &Multiaddr,
        Expected { path, remote, role, handshake: Handshake { flow, negotiation } }: Expected,
    ) -> Handler {
        let inbound_peer = self.local.inbound_peers.get(peer);
        flow.lead(&inbound_peer.flow);
        self.peers.insert(id, peer);
        if role.is_serving()
            && let Some(evicted) = self.limits.admit(id, addr, inbound_peer.clone())
        {
            // The receiver is a field of this struct, so it cannot be gone.
            let _ = self.closer.send(evicted);
        }
        let server = self
            .server
            .for_connection(inbound_peer.clone(), (path != Path::Relayed).then_some(remote));
        let (streams, requests) = mpsc::channel(8);
        let connection = crate::PeerId::from_libp2p_bytes(&peer.to_bytes()).map(|peer| {
            Arc::new(Connection {
                id,
                peer,
                path,
                role,
                remote,
                source: self.local.is_host.then(|| source_ip(remote)).flatten(),
                opened_at: Instant::now(),
                flow,
                negotiation,
                inbound_peer,
                observed: SetOnce::new(),
                purpose: OnceLock::new(),
                circuits: Arc::new(Semaphore::new(MAX_CIRCUITS)),
                streams,
                closer: self.closer.clone(),
            })
        });
        if let Some(connection) = &connection {
            self.local.connections.insert(connection.clone());
        }
        Handler { server, connection, requests, other_streams: self.other_streams.clone() }
    }

    fn forget(&mut self, id: ConnectionId) {
        self.limits.forget(id);
        self.expected.remove(&id);
        let peer = self.peers.remove(&id);
        if let Some(peer) = peer.and_then(|peer| crate::PeerId::from_libp2p_bytes(&peer.to_bytes()))
        {
            self.local.connections.remove(peer, id);
        }
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = Infallible;

    fn handle_pending_inbound_connection(
        &mut self,
        connection: ConnectionId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        let has_room = self.limits.begin_handshake(connection, remote);
        has_room.then_some(()).ok_or_else(|| ConnectionDenied::new("too many handshakes"))
    }

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        addr: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        let remote = socket_of(addr).ok_or_else(|| ConnectionDenied::new("no IP address"))?;
        let path = if is_quic(addr) { Path::Quic } else { Path::Tcp };
        let handshake = self.local.accepted.get(addr);
        Ok(self.establish(id, peer, addr, Expected { path, remote, role: Role::Callee, handshake }))
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        addr: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        let expected = self.expected.remove(&id);
        let expected = expected.ok_or_else(|| ConnectionDenied::new("nobody asked for it"))?;
        Ok(self.establish(id, peer, addr, expected))
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        match event {
            FromSwarm::ListenFailure(failure) => self.forget(failure.connection_id),
            FromSwarm::DialFailure(failure) => self.forget(failure.connection_id),
            FromSwarm::ConnectionClosed(closed) => self.forget(closed.connection_id),
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, never: Infallible) {
        match never {}
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ToSwarm<Infallible, THandlerInEvent<Self>>> {
        while let Poll::Ready(Some(id)) = self.to_close.poll_recv(cx) {
            if let Some(&peer_id) = self.peers.get(&id) {
                let connection = CloseConnection::One(id);
                return Poll::Ready(ToSwarm::CloseConnection { peer_id, connection });
            }
        }
        Poll::Pending
    }
}

pub(crate) struct Handler {
    server: RpcServer,
    /// `None` for a peer whose key is not Ed25519, which gets only identify and ping.
    connection: Option<Arc<Connection>>,
    requests: mpsc::Receiver<StreamRequest>,
    other_streams: mpsc::Sender<InboundStream>,
}

type Upgrade = ReadyUpgrade<StreamProtocol>;
type Reply = oneshot::Sender<Result<Box<dyn Duplex>, String>>;

impl ConnectionHandler for Handler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Infallible;
    type InboundProtocol = AnyProtocol;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Reply;

    fn listen_protocol(&self) -> SubstreamProtocol<AnyProtocol> {
        SubstreamProtocol::new(AnyProtocol, ())
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Upgrade, Reply, Infallible>> {
        let Poll::Ready(Some((protocol, reply))) = self.requests.poll_recv(cx) else {
            return Poll::Pending;
        };
        let protocol = SubstreamProtocol::new(ReadyUpgrade::new(protocol), reply);
        Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol })
    }

    fn on_behaviour_event(&mut self, never: Infallible) {
        match never {}
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<'_, AnyProtocol, Upgrade, (), Reply>) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(inbound) => {
                let Some(connection) = self.connection.clone() else { return };
                let (stream, protocol) = inbound.protocol;
                let stream = Box::new(stream);
                if protocol == CALLS || protocol == CALLS_V1 {
                    tokio::spawn(self.server.clone().serve(connection.peer, stream));
                } else if let Err(error) =
                    self.other_streams.try_send(InboundStream { connection, protocol, stream })
                {
                    tracing::debug!(%error, "dropped a stream of NAT traversal");
                }
            }
            // In both arms the send fails only if the caller has given up, so its error is ignored.
            ConnectionEvent::FullyNegotiatedOutbound(outbound) => {
                let _ = outbound.info.send(Ok(Box::new(outbound.protocol)));
            }
            ConnectionEvent::DialUpgradeError(failed) => {
                let _ = failed.info.send(Err(failed.error.to_string()));
            }
            _ => {}
        }
    }
}
