//! Finding out which addresses a NAT gives to this end's listening ports.
//!
//! This end connects to the relay from those ports, and the relay's identify message reports the
//! address that it saw. A cone NAT keeps the same mapping for the next destination, which is what a
//! hole punch relies on.

use std::{
    collections::{HashMap, hash_map::Entry},
    io,
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use libp2p::Multiaddr;
use tokio::{
    sync::Mutex,
    time::{Instant, sleep, timeout, timeout_at},
};

use crate::p2p::{
    conn::{
        command::{DialFailure, Route},
        connection::{Connection, Path, Role},
        dial::Dialer,
        ports::Ports,
    },
    multiaddr::{quic_at, socket_of, tcp_at},
};

const OBSERVE_TIMEOUT: Duration = Duration::from_secs(2);
/// Once TCP or QUIC has an answer, the other transport gets the same time again plus this grace
/// period. The wait is short because the other transport may be blocked.
const SECOND_TRANSPORT_GRACE: Duration = Duration::from_millis(100);
/// The pause before a failed TCP dial is retried. The kernel refuses a dial between two ports until
/// their previous connection has finished closing.
const REDIAL_AFTER: Duration = Duration::from_millis(20);
/// How long an observation is reused. This is shorter than a NAT keeps an idle mapping, and shorter
/// than an idle connection stays open.
const FRESH_FOR: Duration = Duration::from_secs(8);

pub struct Observer {
    dialer: Dialer,
    ports: Arc<Ports>,
    /// Cached observations, by the relay's address. The lock is held while observing, so that a
    /// burst of hole punches shares one observation.
    recent: Mutex<HashMap<SocketAddr, Observation>>,
}

struct Observation {
    at: Instant,
    connections: Vec<Arc<Connection>>,
}

impl Observer {
    pub fn new(dialer: Dialer, ports: Arc<Ports>) -> Self {
        Self { dialer, ports, recent: Mutex::default() }
    }

    /// This end's addresses as the relay at `relay` sees them, on TCP and QUIC.
    pub async fn observed_by(&self, relay: SocketAddr) -> Vec<Multiaddr> {
        let mut recent = self.recent.lock().await;
        for (_, stale) in recent.extract_if(|_, old| old.at.elapsed() > FRESH_FOR) {
            // Wait until the stale connections have closed, because there can be only one TCP
            // connection from the listening port to the relay's port.
            for connection in stale.connections {
                connection.close();
                connection.closed().await;
            }
        }
        let observation = match recent.entry(relay) {
            Entry::Occupied(found) => found.into_mut(),
            Entry::Vacant(vacant) => {
                let connections = self.observe(relay).await;
                vacant.insert(Observation { at: Instant::now(), connections })
            }
        };
        let connections = observation.connections.iter();
        let addrs = connections.filter_map(|connection| connection.observed.get().cloned());
        let addrs: Vec<_> = addrs.filter(|addr| socket_of(addr).is_some()).collect();
        // If only one transport answered, assume the same address for the other, which may only
        // have been slow. TCP and QUIC listen on the same port number, and most NATs preserve it.
        match (addrs.first().and_then(socket_of), addrs.len()) {
            (Some(socket), 1) => vec![tcp_at(socket), quic_at(socket)],
            _ => addrs,
        }
    }

    async fn observe(&self, to: SocketAddr) -> Vec<Arc<Connection>> {
        let started = Instant::now();
        let mut tcp = std::pin::pin!(self.observe_on(Path::Tcp, to));
        let mut quic = std::pin::pin!(self.observe_on(Path::Quic, to));
        let (first, rest) = tokio::select! {
            first = &mut tcp => (first, quic),
            first = &mut quic => (first, tcp),
        };
        let wait = match first {
            Some(_) => started.elapsed() * 2 + SECOND_TRANSPORT_GRACE,
            None => OBSERVE_TIMEOUT,
        };
        let second = timeout_at(started + wait, rest).await.unwrap_or_default();
        first.into_iter().chain(second).collect()
    }

    async fn observe_on(&self, path: Path, to: SocketAddr) -> Option<Arc<Connection>> {
        let observe = async {
            let from = Some(self.ports.socket_towards(to).await?);
            let connection = loop {
                let route = match path {
                    Path::Quic => Route::Quic { to, is_from_listener: true },
                    _ => Route::Tcp { to, from },
                };
                match self.dialer.connect_to_anyone(route, Role::Caller).await {
                    Err(DialFailure::Other(_)) if path == Path::Tcp => sleep(REDIAL_AFTER).await,
                    outcome => break outcome.map_err(io::Error::other)?,
                }
            };
            connection.observed.wait().await;
            io::Result::Ok(connection)
        };
        let outcome =
            timeout(OBSERVE_TIMEOUT, observe).await.unwrap_or_else(|late| Err(late.into()));
        outcome.inspect_err(|error| tracing::debug!(?path, %error, "no address was observed")).ok()
    }
}
