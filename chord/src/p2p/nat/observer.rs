//! Finding out which addresses a NAT gives to this end's listening ports.
//!
//! This end connects to the relay from those ports, and the relay's identify message reports the
//! address that it saw. A cone NAT keeps the same mapping for the next destination, which is what a
//! hole punch relies on.

use std::{
    collections::{HashMap, hash_map::Entry},
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use libp2p::Multiaddr;
use tokio::{
    sync::Mutex,
    time::{Instant, sleep, timeout, timeout_at},
};

use crate::{
    Addr,
    p2p::{
        conn::{
            command::{DialFailure, Route},
            connection::{Connection, Path, Role},
            dial::Dialer,
            listen,
        },
        multiaddr::{quic_at, socket_of, tcp_at},
    },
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
    is_host: bool,
    listening: Mutex<Vec<Addr>>,
    /// Cached observations, by the relay's address. The lock is held while observing, so that a
    /// burst of hole punches shares one observation.
    recent: Mutex<HashMap<SocketAddr, Observation>>,
}

struct Observation {
    at: Instant,
    connections: Vec<Arc<Connection>>,
}

impl Observer {
    pub fn new(dialer: Dialer, listening: Vec<Addr>) -> Self {
        Self {
            dialer,
            is_host: !listening.is_empty(),
            listening: Mutex::new(listening),
            recent: Mutex::default(),
        }
    }

    /// Where this end listens.
    pub async fn listening(&self) -> Vec<Addr> {
        self.listening.lock().await.clone()
    }

    /// The listening socket from which `to` can be dialled. A client that has no such socket starts
    /// to listen on a new port.
    pub async fn socket_towards(&self, to: SocketAddr) -> io::Result<SocketAddr> {
        let mut listening = self.listening.lock().await;
        let fits = |ip: &IpAddr| {
            ip.is_ipv4() == to.is_ipv4() && (!ip.is_loopback() || to.ip().is_loopback())
        };
        let found = listening.iter().find_map(|addr| Some((addr.ip().filter(fits)?, addr.port())));
        if let Some(socket) = found {
            return Ok(socket.into());
        }
        let ip: IpAddr = match to.ip() {
            ip if ip.is_loopback() => ip,
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        // A host listens only where it was configured to, and opens no other port.
        if self.is_host {
            return Err(io::ErrorKind::AddrNotAvailable.into());
        }
        let bound = listen::bind(&self.dialer, &SocketAddr::new(ip, 0).into()).await?;
        let socket = SocketAddr::new(ip, bound.port());
        listening.push(bound);
        Ok(socket)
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
            let from = Some(self.socket_towards(to).await?);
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
