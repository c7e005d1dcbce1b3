//! Connecting to a host by the best of its addresses, with staggered attempts as in Happy Eyeballs.

use std::{io, sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use hashlink::LruCache;
use libp2p::Multiaddr;
use parking_lot::Mutex;
use tokio::{sync::oneshot, time::timeout};

use super::{
    command::{Command, Commands, DialFailure, Route},
    connection::{Connection, Owned, Role},
    listen::valid_here,
    ports::Ports,
};
use crate::{Addr, CallError, Host, PeerId};

/// The delay before the next address or transport is tried while earlier dials are still pending.
/// TCP is tried before QUIC because it is faster.
const DIAL_STAGGER: Duration = Duration::from_millis(250);
const MAX_REMEMBERED_HOSTS: usize = 256;
const SHUT_DOWN: &str = "the network has been shut down";
const OTHER_HOST: &str = "another host is at its address";

/// Asks the swarm to dial connections and to listen on ports.
#[derive(Clone)]
pub(crate) struct Dialer {
    commands: Commands,
    /// The address at which each host last answered.
    last_used: Arc<Mutex<LruCache<PeerId, Addr>>>,
    /// If set, hosts are dialled from these listening ports, so that they see where this end listens.
    from: Option<Arc<Ports>>,
}

/// Which addresses of a host to dial.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Addrs {
    /// Only the addresses that the host gives out.
    Advertised,
    /// First the address at which the host last answered, and then the addresses that it gives out.
    ///
    /// This is needed behind a router without hairpin NAT. A host may give out only its router's
    /// public address, and many routers do not forward that address for machines on their own
    /// network. Such a machine has first reached the host at its LAN address, and must keep using
    /// that address.
    LastUsedFirst,
}

impl Dialer {
    pub fn new(commands: Commands) -> Self {
        Self {
            commands,
            last_used: Arc::new(LruCache::new(MAX_REMEMBERED_HOSTS).into()),
            from: None,
        }
    }

    pub fn leaving_from(&self, ports: Option<Arc<Ports>>) -> Self {
        Self { from: ports, ..self.clone() }
    }

    /// Connects to `host` with no relay.
    pub async fn dial_host(&self, host: &Host, which: Addrs) -> Result<Owned, CallError> {
        let mut addrs = valid_here(&Vec::from_iter(host.direct_addrs().cloned()));
        let last_used = self.last_used.lock().get(&host.id()).cloned();
        if let Some(last_used) = last_used.filter(|_| which == Addrs::LastUsedFirst) {
            addrs.retain(|addr| *addr != last_used);
            addrs.insert(0, last_used);
        }
        self.dial(&addrs, Some(host.id())).await
    }

    /// Connects to the first of `addrs` that works. If `expected` is given, only that peer is
    /// accepted.
    pub async fn dial(&self, addrs: &[Addr], expected: Option<PeerId>) -> Result<Owned, CallError> {
        let tcp = addrs.iter().filter(|addr| addr.has_tcp()).map(|addr| (addr, false));
        let quic = addrs.iter().filter(|addr| addr.has_quic()).map(|addr| (addr, true));
        let mut waiting = tcp.chain(quic);
        let mut attempts = FuturesUnordered::new();
        let mut refused = Vec::new();
        let mut failure = CallError::Unreachable("it has no address".into());
        loop {
            // Skip QUIC at an address that has refused TCP. The refusal means that nothing runs
            // there, which QUIC would take seconds to find out.
            let next = waiting.find(|(addr, _)| !refused.contains(addr));
            attempts.extend(
                next.map(|(addr, quic)| async move { (addr, self.dial_one(addr, quic).await) }),
            );
            match timeout(DIAL_STAGGER, attempts.next()).await {
                Ok(Some((addr, Ok(found)))) => {
                    if addr.accepts(found.peer) && expected.is_none_or(|id| id == found.peer) {
                        self.last_used.lock().insert(found.peer, addr.clone());
                        return Ok(found);
                    }
                    refused.push(addr);
                    failure = CallError::Unreachable(OTHER_HOST.into());
                }
                Ok(Some((addr, Err(error)))) => {
                    if error == DialFailure::Refused {
                        refused.push(addr);
                    }
                    tracing::trace!(%addr, %error, "a dial failed");
                    failure = error.into();
                }
                Ok(None) => return Err(failure),
                Err(_) => {}
            }
        }
    }

    /// Connects to `expected` over `route`. The connection lasts until it is idle.
    pub async fn connect(
        &self,
        route: Route,
        role: Role,
        expected: PeerId,
    ) -> Result<Arc<Connection>, DialFailure> {
        let connection = self.connect_to_anyone(route, role).await?;
        if connection.peer != expected {
            connection.close();
            return Err(DialFailure::Other(OTHER_HOST.into()));
        }
        Ok(connection)
    }

    pub async fn listen(&self, addr: Multiaddr) -> io::Result<()> {
        let (done, outcome) = oneshot::channel();
        self.commands.send(Command::Listen(addr, done)).map_err(|_| io::Error::other(SHUT_DOWN))?;
        outcome.await.map_err(|_| io::Error::other(SHUT_DOWN))?
    }

    async fn dial_one(&self, addr: &Addr, quic: bool) -> Result<Owned, DialFailure> {
        let dial = |to| {
            Box::pin(async move {
                // A host dials from a new port. If two hosts dialled each other from their listening
                // ports, the two connections would collide.
                let from = match &self.from {
                    Some(ports) => Some(ports.socket_towards(to).await?),
                    None => None,
                };
                let route = match quic {
                    true => Route::Quic { to, is_from_listener: from.is_some() },
                    false => Route::Tcp { to, from },
                };
                self.connect_to_anyone(route, Role::Caller).await.map(Owned)
            })
        };
        let dials: Vec<_> = addr.resolve().await?.into_iter().map(dial).collect();
        if dials.is_empty() {
            return Err(DialFailure::Other("its name has no address".into()));
        }
        Ok(futures::future::select_ok(dials).await?.0)
    }

    pub async fn connect_to_anyone(
        &self,
        route: Route,
        role: Role,
    ) -> Result<Arc<Connection>, DialFailure> {
        let stopped = || DialFailure::Other(SHUT_DOWN.into());
        let (done, outcome) = oneshot::channel();
        self.commands.send(Command::Dial(route, role, done)).map_err(|_| stopped())?;
        outcome.await.map_err(|_| stopped())?
    }
}
