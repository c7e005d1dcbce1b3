//! The connection on which a host is called, and its idle streams.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::local_socket;
use crate::{
    CallError, Capabilities, Host, PeerId,
    p2p::{
        conn::{
            connection::{Connection, Lane, Owned, Path, Purpose},
            dial::{Addrs, Dialer},
            local::Local,
        },
        liveness::flow::Flow,
        nat::CircuitDialer,
        stream::{
            framed::Framed,
            lending::{Lender, Sharing},
        },
    },
};

/// How long a direct dial to a relayed host runs before its relays are tried too. A host on this
/// end's own network answers within this time, so the relay is not needed.
const LAN_HEAD_START: Duration = Duration::from_millis(50);
/// How much longer the direct dial to a relayed host is waited for after its relays have failed.
const LAN_GRACE: Duration = Duration::from_secs(1);

/// Dials the connections that calls use, directly or through a relay.
pub(crate) struct Connector {
    pub local: Arc<Local>,
    pub dialer: Dialer,
    pub circuits: CircuitDialer,
}

/// Holds the connection for one lane to one host.
pub(crate) struct Pool {
    lane: Lane,
    current: Mutex<Option<Arc<PooledConnection>>>,
    /// Held while dialling, so that a burst of calls shares one dial and its outcome. The value is
    /// the most recent failure.
    dialling: tokio::sync::Mutex<Option<(Instant, Host, CallError)>>,
    /// The flow of the host as a whole. Activity on each pooled connection resets it too.
    flow: Arc<Flow>,
}

pub(crate) struct PooledConnection {
    pub connection: Arc<Connection>,
    /// Closes the connection on drop. It is `None` if the connection was not dialled for this pool,
    /// and so must outlive the pool.
    owned: Option<Owned>,
    /// The idle streams, the most recently used last.
    pub idle: Mutex<Vec<Framed>>,
    /// Whether the host has proved its membership in a hello on this connection.
    pub is_proven: AtomicBool,
    /// Whether a hello on this connection has said that the host reads compressed frames. A request on
    /// a new stream can then be compressed before that stream's own hello is answered.
    pub reads_compressed: AtomicBool,
}

impl Pool {
    pub fn new(lane: Lane, flow: Arc<Flow>) -> Self {
        Self { lane, current: Mutex::default(), dialling: tokio::sync::Mutex::default(), flow }
    }

    pub fn current(&self) -> Option<Arc<PooledConnection>> {
        self.current.lock().clone()
    }

    /// Adopts `connection`, unless the pool already has a usable connection.
    pub fn offer(&self, connection: Owned) {
        let mut current = self.current.lock();
        if current.as_ref().is_none_or(|pooled| !pooled.is_usable()) {
            *current = Some(self.pooled(connection.clone(), Some(connection)));
        }
    }

    /// The best connection to `host`, and whether it was dialled during this call.
    pub async fn get(
        &self,
        connector: &Connector,
        host: &Host,
    ) -> Result<(Arc<PooledConnection>, bool), CallError> {
        if let Some(pooled) = self.best(&connector.local, host) {
            return Ok((pooled, false));
        }
        let asked_at = Instant::now();
        let mut last_failure = self.dialling.lock().await;
        if let Some(pooled) = self.best(&connector.local, host) {
            return Ok((pooled, true));
        }
        if let Some((at, dialled, error)) = &*last_failure
            && *at > asked_at
            && dialled == host
        {
            return Err(error.clone());
        }
        let connection = connector.connect(host, self.lane).await;
        let connection = connection.inspect_err(|error| {
            *last_failure = Some((Instant::now(), host.clone(), error.clone()))
        })?;
        let pooled = self.pooled(connection.clone(), Some(connection));
        *self.current.lock() = Some(pooled.clone());
        Ok((pooled, true))
    }

    /// The connection on which this end has met the reader `peer`.
    pub fn met(&self, local: &Local, peer: PeerId) -> Result<Arc<PooledConnection>, CallError> {
        let mut current = self.current.lock();
        current.take_if(|pooled| !pooled.is_usable());
        if current.is_none() {
            *current = local.connections.direct(peer).map(|found| self.pooled(found, None));
        }
        current.clone().ok_or_else(|| CallError::Unreachable("the connection closed".into()))
    }

    /// Gives up a connection that has broken or gone silent.
    pub fn discard(&self, failed: &Arc<PooledConnection>) {
        self.current.lock().take_if(|pooled| Arc::ptr_eq(pooled, failed));
        // Close a connection that the pool does not own, because it would otherwise be chosen
        // again. A connection with a reservation stays open: it carries other peers' circuits, and
        // the holder of the reservation monitors it.
        if failed.owned.is_none() && failed.connection.purpose().is_none() {
            failed.connection.close();
        }
    }

    /// The best existing connection to `host`. A host that is not relayed is called only over a
    /// connection that this end dialled, so that an answer proves that the host can be dialled. A
    /// relayed host is called over the best connection that there is.
    fn best(&self, local: &Local, host: &Host) -> Option<Arc<PooledConnection>> {
        let mut current = self.current.lock();
        // The host may have been relayed when this connection was chosen, and have given up its
        // relays since.
        current.take_if(|pooled| {
            !pooled.is_usable() || (!host.is_relayed() && !pooled.was_dialled_directly())
        });
        if host.is_relayed()
            && let Some(found) = (local.connections.reserved(host.id(), self.lane))
                .or_else(|| local.connections.direct(host.id()))
            && current.as_ref().is_none_or(|pooled| pooled.is_worse_than(&found))
        {
            tracing::debug!(peer = %host.id(), path = ?found.path, lane = ?self.lane, "calling directly");
            found.inbound_peer.expect_replies();
            *current = Some(self.pooled(found, None));
        }
        current.clone()
    }

    fn pooled(&self, connection: Arc<Connection>, owned: Option<Owned>) -> Arc<PooledConnection> {
        connection.flow.lead(&self.flow);
        Arc::new(PooledConnection {
            connection,
            owned,
            idle: Mutex::default(),
            is_proven: false.into(),
            reads_compressed: false.into(),
        })
    }
}

impl PooledConnection {
    /// Opens a stream in the newest protocol that the host is known to speak. `flow` is the flow of
    /// the host as a whole.
    pub async fn open(&self, local: &Arc<Local>, flow: &Arc<Flow>) -> Result<Framed, CallError> {
        let protocol = self.connection.negotiation.protocol();
        let framed = |stream| Framed::new(stream, local.clone(), flow.clone(), protocol);
        if let Some((peer, socket)) = &local.local_socket
            && *peer == self.connection.peer
        {
            match local_socket::connect(socket, local).await {
                Ok(stream) => {
                    let (mut stream, lender) =
                        (framed(stream), local.shared_memory.clone().map(Lender::new));
                    stream.sharing = lender.map_or(Sharing::None, Sharing::Lends);
                    return Ok(stream);
                }
                Err(error) => tracing::debug!(%error, "using the port, not the local socket"),
            }
        }
        let mut stream =
            framed(self.connection.open_for_calls(protocol).await.map_err(CallError::Unreachable)?);
        stream.compressor = Some(self.connection.inbound_peer.compressor.clone());
        if self.reads_compressed.load(Ordering::Relaxed) {
            stream.peer_capabilities = Capabilities::COMPRESSION;
        }
        Ok(stream)
    }

    /// The idle stream that was used last. Streams that were opened before the host turned out to
    /// speak a newer protocol are closed.
    pub fn take_idle(&self) -> Option<Framed> {
        let mut idle = self.idle.lock();
        idle.retain(|stream| stream.protocol == self.connection.negotiation.protocol());
        idle.pop()
    }

    fn is_usable(&self) -> bool {
        !self.connection.is_closed() && self.connection.purpose() != Some(Purpose::Superseded)
    }

    fn was_dialled_directly(&self) -> bool {
        self.owned.is_some() && self.connection.path != Path::Relayed
    }

    fn is_worse_than(&self, other: &Connection) -> bool {
        match self.owned {
            Some(_) => self.connection.path < other.path,
            // This connection was chosen earlier by the same ranking as `other`, so if the ranking
            // yields a different connection, that connection is better.
            None => self.connection.id != other.id,
        }
    }
}

impl Connector {
    async fn connect(&self, host: &Host, lane: Lane) -> Result<Owned, CallError> {
        // A host must reach other hosts at their advertised addresses, because everyone else will
        // have to use those. A client does not test whether hosts are reachable, so it may use any
        // address that has worked.
        let addrs = if self.local.is_host { Addrs::Advertised } else { Addrs::LastUsedFirst };
        let mut direct = std::pin::pin!(self.dialer.dial_host(host, addrs));
        if !host.is_relayed() {
            return direct.await;
        }
        let mut relayed = std::pin::pin!(self.circuits.dial(host, lane));
        match timeout(LAN_HEAD_START, &mut direct).await {
            Ok(Ok(connection)) => Ok(connection),
            Ok(Err(_)) => relayed.await,
            Err(_) => tokio::select! {
                outcome = &mut direct => match outcome {
                    Ok(connection) => Ok(connection),
                    Err(_) => relayed.await,
                },
                outcome = &mut relayed => match outcome {
                    Ok(connection) => Ok(connection),
                    Err(error) => timeout(LAN_GRACE, direct).await.ok().and_then(Result::ok).ok_or(error),
                },
            },
        }
    }
}
