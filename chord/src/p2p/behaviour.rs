//! Raw streams of the chordfs protocol on libp2p connections.
//!
//! `libp2p-stream` does this job but drops streams in a burst. Here a request for a stream
//! waits its turn, and each inbound stream goes straight to a task of its own.

use std::{
    collections::VecDeque,
    convert::Infallible,
    sync::Arc,
    task::{Context, Poll},
};

use libp2p::{
    Multiaddr, PeerId, StreamProtocol,
    core::{Endpoint, transport::PortUse, upgrade::ReadyUpgrade},
    swarm::{
        ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
        NetworkBehaviour, SubstreamProtocol, THandlerInEvent, ToSwarm, handler::ConnectionEvent,
    },
};
use tokio::sync::{mpsc, oneshot};

use super::{admission::InboundLimits, frame::Duplex, local::Local, server::Server};

pub(super) const PROTOCOL: StreamProtocol = StreamProtocol::new("/chordfs/1");

/// Where to send a new outbound stream, or the reason there is none.
pub(super) type StreamRequest = oneshot::Sender<Result<Box<dyn Duplex>, String>>;

/// Opens streams on one connection that this end dialled.
pub(super) type Opener = mpsc::Sender<StreamRequest>;

pub(super) struct Streams {
    local: Arc<Local>,
    server: Server,
    limits: InboundLimits,
    events: VecDeque<Event>,
}

#[derive(Debug)]
pub(super) enum Event {
    Dialled(Dialled),
    /// This connection must make way for another.
    Evicted(ConnectionId),
}

/// A dial has succeeded.
#[derive(Debug)]
pub(super) struct Dialled {
    pub connection: ConnectionId,
    pub peer: PeerId,
    pub opener: Opener,
}

impl Streams {
    pub fn new(local: Arc<Local>, server: Server) -> Self {
        Self { local, server, limits: InboundLimits::default(), events: VecDeque::new() }
    }

    fn handler(
        &self,
        peer: PeerId,
        stream_requests: Option<mpsc::Receiver<StreamRequest>>,
    ) -> Handler {
        let server = self.server.for_connection(self.local.inbound_peers.get(peer));
        Handler {
            server,
            peer: crate::PeerId::from_libp2p_bytes(&peer.to_bytes()),
            stream_requests,
        }
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = Event;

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
        connection: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        let evicted = self.limits.admit(connection, remote, self.local.inbound_peers.get(peer));
        self.events.extend(evicted.map(Event::Evicted));
        Ok(self.handler(peer, None))
    }

    fn handle_established_outbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        let (opener, stream_requests) = mpsc::channel(8);
        self.events.push_back(Event::Dialled(Dialled { connection, peer, opener }));
        Ok(self.handler(peer, Some(stream_requests)))
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        match event {
            FromSwarm::ListenFailure(failure) => self.limits.forget(failure.connection_id),
            FromSwarm::ConnectionClosed(closed) => self.limits.forget(closed.connection_id),
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, never: Infallible) {
        match never {}
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Event, THandlerInEvent<Self>>> {
        self.events.pop_front().map(ToSwarm::GenerateEvent).map_or(Poll::Pending, Poll::Ready)
    }
}

pub(super) struct Handler {
    server: Server,
    /// `None` for a peer whose key is not Ed25519, which gets only identify and ping.
    peer: Option<crate::PeerId>,
    stream_requests: Option<mpsc::Receiver<StreamRequest>>,
}

type Upgrade = ReadyUpgrade<StreamProtocol>;

impl ConnectionHandler for Handler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Infallible;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = StreamRequest;

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade> {
        SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), ())
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Upgrade, StreamRequest, Infallible>> {
        match self.stream_requests.as_mut().map(|stream_requests| stream_requests.poll_recv(cx)) {
            Some(Poll::Ready(Some(stream_request))) => {
                let protocol = SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), stream_request);
                Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol })
            }
            _ => Poll::Pending,
        }
    }

    fn on_behaviour_event(&mut self, never: Infallible) {
        match never {}
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<'_, Upgrade, Upgrade, (), StreamRequest>,
    ) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(inbound) => {
                if let Some(peer) = self.peer {
                    tokio::spawn(self.server.clone().serve(peer, Box::new(inbound.protocol)));
                }
            }
            // In both cases, a caller that has given up no longer listens.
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
