//! The two ends of a circuit: dialling one through a relay, and accepting one.

use std::{
    collections::HashMap,
    io,
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll},
    time::Duration,
};

use futures::{AsyncRead, AsyncWrite, future::select_ok};
use parking_lot::Mutex;
use tokio::{sync::OwnedSemaphorePermit, time::sleep};

use super::{
    hole_punch::{Circuit, HolePuncher},
    relay_connection::RelayConnection,
    wire::{self, Hop, HopKind, Status, Stop, StopKind},
};
use crate::{
    CallError, Host, PeerId,
    p2p::{
        conn::{
            command::Route,
            connection::{Connection, Lane, Owned, Purpose, Role},
            dial::Dialer,
            local::Local,
        },
        duplex::Duplex,
        multiaddr::socket_of,
    },
};

/// The delay between attempts through successive relays of a host.
const RELAY_STAGGER: Duration = Duration::from_millis(500);
/// A new relay connection stays open for this long even without circuits, because the next host to
/// be dialled may use the same relay.
const RELAY_CONNECTION_LINGER: Duration = Duration::from_secs(30);

type RelayConnections = tokio::sync::Mutex<Vec<Weak<RelayConnection>>>;

pub struct CircuitDialer {
    local: Arc<Local>,
    dialer: Dialer,
    /// The connections to each relay, by lane. An entry is locked while a connection is being
    /// opened, so that a burst of dials opens only one connection.
    connections: Mutex<HashMap<(PeerId, Lane), Arc<RelayConnections>>>,
}

/// A circuit's stream, which keeps its relay connection open.
struct CircuitStream {
    stream: Box<dyn Duplex>,
    _to_relay: Arc<RelayConnection>,
    _permit: OwnedSemaphorePermit,
}

impl CircuitDialer {
    pub fn new(local: Arc<Local>, dialer: Dialer) -> Self {
        Self { local, dialer, connections: Mutex::default() }
    }

    /// Connects to `host` through the first of its relays that works.
    pub async fn dial(&self, host: &Host, lane: Lane) -> Result<Owned, CallError> {
        let relays = host.relays().filter(|relay| relay.id() != self.local.id);
        let attempt = |(nth, relay): (u32, Host)| {
            Box::pin(async move {
                sleep(RELAY_STAGGER * nth).await;
                self.dial_through(&relay, host.id(), lane).await
            })
        };
        let attempts: Vec<_> = (0..).zip(relays).map(attempt).collect();
        if attempts.is_empty() {
            return Err(CallError::Unreachable(Status::NoReservation.to_string()));
        }
        match select_ok(attempts).await {
            Ok((connection, _)) => Ok(connection),
            Err(error) => Err(CallError::Unreachable(format!("through its relay: {error}"))),
        }
    }

    async fn dial_through(&self, relay: &Host, peer: PeerId, lane: Lane) -> io::Result<Owned> {
        let (to_relay, permit) = self.connection_with_room(relay, lane).await?;
        let stream = to_relay.request(&Hop::request(HopKind::Connect, Some(peer), lane)).await?;
        let carrier = Arc::clone(&to_relay.connection);
        let via = carrier.remote;
        let stream = Box::new(CircuitStream { stream, _to_relay: to_relay, _permit: permit });
        let connection = self.dialer.connect(Route::Circuit { stream, via }, Role::Caller, peer);
        let connection = Owned(connection.await.map_err(io::Error::other)?);
        let circuit = Arc::clone(&connection);
        tokio::spawn(async move { close_with(&circuit, &carrier).await });
        tracing::debug!(%peer, relay = %relay.id(), ?lane, "connected through a relay");
        Ok(connection)
    }

    async fn connection_with_room(
        &self,
        relay: &Host,
        lane: Lane,
    ) -> io::Result<(Arc<RelayConnection>, OwnedSemaphorePermit)> {
        let entry = {
            let mut all = self.connections.lock();
            let is_open = |connections: &[Weak<RelayConnection>]| {
                connections.iter().any(|to_relay| to_relay.strong_count() > 0)
            };
            all.retain(|_, entry| {
                Arc::strong_count(entry) > 1
                    || entry.try_lock().is_ok_and(|connections| is_open(&connections))
            });
            all.entry((relay.id(), lane)).or_default().clone()
        };
        let mut connections = entry.lock().await;
        connections.retain(|to_relay| {
            to_relay.upgrade().is_some_and(|to_relay| !to_relay.connection.is_closed())
        });
        let with_room = |to_relay: Arc<RelayConnection>| {
            let permit = to_relay.connection.circuits.clone().try_acquire_owned().ok()?;
            Some((to_relay, permit))
        };
        if let Some(found) = connections.iter().filter_map(Weak::upgrade).find_map(with_room) {
            return Ok(found);
        }
        let to_relay =
            RelayConnection::open(&self.local, &self.dialer, relay, Purpose::OutgoingCircuits)
                .await?;
        let to_relay = Arc::new(to_relay);
        connections.push(Arc::downgrade(&to_relay));
        let lingering = to_relay.clone();
        tokio::spawn(async move {
            tokio::time::timeout(RELAY_CONNECTION_LINGER, lingering.connection.closed()).await
        });
        with_room(to_relay).ok_or_else(|| io::Error::other(Status::ResourceLimitExceeded))
    }
}

/// Accepts the circuit that a relay offers on `stream`, and then tries to replace it with a direct
/// connection by hole punching.
pub async fn accept(
    puncher: &HolePuncher,
    to_relay: &Connection,
    mut stream: Box<dyn Duplex>,
) -> io::Result<()> {
    let request: Stop = wire::read(&mut stream).await?;
    let caller = request.peer.filter(|_| request.kind == i32::from(StopKind::Connect));
    let caller = caller.and_then(|caller| Some((caller.id()?, caller.addrs)));
    let permit = to_relay.circuits.try_acquire();
    let status = match (&caller, &permit) {
        _ if to_relay.purpose() != Some(Purpose::IncomingCircuits) => Status::PermissionDenied,
        (None, _) => Status::MalformedMessage,
        (_, Err(_)) => Status::ResourceLimitExceeded,
        _ => Status::Ok,
    };
    let reply = Stop { kind: StopKind::Status.into(), peer: None, status: Some(status.into()) };
    wire::write(&mut stream, &reply).await?;
    let Some((peer, seen_at)) = caller.filter(|_| status == Status::Ok) else {
        return Err(io::Error::other(status));
    };
    let route = Route::Circuit { stream, via: to_relay.remote };
    let connection =
        puncher.dialer().connect(route, Role::Callee, peer).await.map_err(io::Error::other)?;
    let caller_ip = wire::decode_addrs(seen_at).find_map(|addr| Some(socket_of(&addr)?.ip()));
    let circuit = Circuit { connection, caller_ip };
    let closed = async {
        close_with(&circuit.connection, to_relay).await;
        drop(permit);
    };
    tokio::join!(puncher.initiate(&circuit), closed);
    Ok(())
}

/// Returns once `circuit` has closed, and closes it if its relay connection `to_relay` closes
/// first. The circuit would not notice that by itself, because yamux wakes no readers when this end
/// closes a connection.
async fn close_with(circuit: &Connection, to_relay: &Connection) {
    tokio::select! {
        () = circuit.closed() => {}
        () = to_relay.closed() => circuit.close(),
    }
}

impl AsyncRead for CircuitStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for CircuitStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(cx)
    }
}
