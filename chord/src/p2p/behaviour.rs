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

use super::{Local, frame::Duplex, guests::Door, server::Server};

pub(super) const PROTOCOL: StreamProtocol = StreamProtocol::new("/chordfs/1");

/// Where to send a new outbound stream, or the reason there is none.
pub(super) type StreamWish = oneshot::Sender<Result<Box<dyn Duplex>, String>>;

/// Opens streams on one connection that this end dialled.
pub(super) type Opener = mpsc::Sender<StreamWish>;

pub(super) struct Streams {
    local: Arc<Local>,
    server: Server,
    door: Door,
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
        Self { local, server, door: Door::default(), events: VecDeque::new() }
    }

    fn handler(&self, peer: PeerId, wishes: Option<mpsc::Receiver<StreamWish>>) -> Handler {
        let server = self.server.for_connection(self.local.guests.get(peer));
        Handler { server, peer: crate::PeerId::from_libp2p_bytes(&peer.to_bytes()), wishes }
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
        let has_room = self.door.knock(connection, remote);
        has_room.then_some(()).ok_or_else(|| ConnectionDenied::new("too many handshakes"))
    }

    fn handle_established_inbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        let evicted = self.door.admit(connection, remote, self.local.guests.get(peer));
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
        let (opener, wishes) = mpsc::channel(8);
        self.events.push_back(Event::Dialled(Dialled { connection, peer, opener }));
        Ok(self.handler(peer, Some(wishes)))
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        match event {
            FromSwarm::ListenFailure(failure) => self.door.forget(failure.connection_id),
            FromSwarm::ConnectionClosed(closed) => self.door.forget(closed.connection_id),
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
    wishes: Option<mpsc::Receiver<StreamWish>>,
}

type Upgrade = ReadyUpgrade<StreamProtocol>;

impl ConnectionHandler for Handler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Infallible;
    type InboundProtocol = Upgrade;
    type OutboundProtocol = Upgrade;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = StreamWish;

    fn listen_protocol(&self) -> SubstreamProtocol<Upgrade> {
        SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), ())
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Upgrade, StreamWish, Infallible>> {
        match self.wishes.as_mut().map(|wishes| wishes.poll_recv(cx)) {
            Some(Poll::Ready(Some(wish))) => {
                let protocol = SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), wish);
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
        event: ConnectionEvent<'_, Upgrade, Upgrade, (), StreamWish>,
    ) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(inbound) => {
                if let Some(peer) = self.peer {
                    tokio::spawn(self.server.clone().serve(peer, Box::new(inbound.protocol)));
                }
            }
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
