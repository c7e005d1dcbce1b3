//! The real transport: libp2p over TCP and QUIC, encrypted, answering identify and ping.
//!
//! Calls go over long-lived streams, one call at a time on each and several streams to a
//! host. Every stream opens with a mutual proof of membership. A host calls only over
//! connections that it dialled itself, so "it answers" always implies "it can be dialled".

mod backlog;
mod behaviour;
mod client;
mod dial;
mod driver;
mod flow;
mod frame;
mod guests;
mod listen;
mod muxer;
mod pulse;
mod send_queue;
mod server;
mod shortcut;
mod socket;
#[cfg(test)]
mod thin_links;
mod throttle;
mod tls;
mod upgrade;
mod upload_window;

use std::{
    io,
    num::NonZeroU64,
    path::PathBuf,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::{net::UnixListener, task::JoinSet};

use self::{
    client::Client, driver::Driver, flow::Flows, guests::Guests, pulse::Pulse, server::Server,
    throttle::Throttle,
};
use crate::{
    Addr, CallError, Caller, Handler, Host, Identity, Membership, Message, PeerId, Service,
    Transport, transport::Handlers,
};

/// How to start an [`Endpoint`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Options {
    /// Who this end is.
    pub identity: Identity,
    /// Its ring. Without one it is a stranger, which may only read.
    pub membership: Option<Membership>,
    /// Where to listen. A client needs none.
    pub listen: Vec<Addr>,
    /// What to tell others in place of the listening addresses, as behind port forwarding.
    pub announce: Vec<Addr>,
    /// The most bytes to send in a second, apart from ring upkeep.
    pub limit_up: Option<NonZeroU64>,
    /// The most bytes to receive in a second, apart from ring upkeep.
    pub limit_down: Option<NonZeroU64>,
    /// Also takes streams from this socket, unencrypted and unlimited. Only this host's owner
    /// must be able to connect to it.
    pub shortcuts_in: Option<UnixListener>,
    /// A host on this machine, and the socket on which it takes such streams.
    pub shortcut: Option<(PeerId, PathBuf)>,
}

impl Options {
    /// An end that dials and does not listen.
    pub fn new(identity: Identity, membership: Option<Membership>) -> Self {
        Self {
            identity,
            membership,
            listen: Vec::new(),
            announce: Vec::new(),
            limit_up: None,
            limit_down: None,
            shortcuts_in: None,
            shortcut: None,
        }
    }
}

/// Why an [`Endpoint`] could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// An address could not be bound.
    #[error("cannot listen on {addr}")]
    Listen {
        /// The address.
        addr: Addr,
        /// The cause.
        source: io::Error,
    },
    /// The identity was not accepted by TLS or Noise.
    #[error("cannot set up encryption: {0}")]
    Encryption(String),
}

/// The libp2p [`Transport`]. Dropping it closes its ports and connections.
pub struct Endpoint {
    host: Mutex<Host>,
    listening: Vec<Addr>,
    is_announced: bool,
    local: Arc<Local>,
    client: Arc<Client>,
    _tasks: JoinSet<()>,
}

/// What both directions of an endpoint share.
struct Local {
    id: PeerId,
    membership: Option<Membership>,
    handlers: Handlers,
    guests: Guests,
    flows: Flows,
    /// Beats while this end's uploads are waiting for the network.
    uplink: Pulse,
    sent_bytes: AtomicU64,
    received_bytes: AtomicU64,
    up: Option<Throttle>,
    down: Option<Throttle>,
    shortcut: Option<(PeerId, PathBuf)>,
}

impl Local {
    fn new(options: &Options) -> Arc<Self> {
        Arc::new(Self {
            id: options.identity.peer_id(),
            membership: options.membership.clone(),
            handlers: Handlers::default(),
            guests: Guests::default(),
            flows: Flows::default(),
            uplink: Pulse::new(),
            sent_bytes: AtomicU64::new(0),
            received_bytes: AtomicU64::new(0),
            up: options.limit_up.map(Throttle::new),
            down: options.limit_down.map(Throttle::new),
            shortcut: options.shortcut.clone(),
        })
    }
}

impl Endpoint {
    /// Binds the addresses in `options` and starts serving.
    pub async fn start(options: Options) -> Result<Arc<Self>, StartError> {
        let local = Local::new(&options);
        let server = Server::new(local.clone());
        let (mut driver, dialer) = Driver::new(&options.identity, local.clone(), server.clone())?;
        let mut listening = Vec::new();
        for addr in options.listen {
            let bound = listen::bind(&mut driver, &addr).await;
            listening.push(bound.map_err(|source| StartError::Listen { addr, source })?);
        }
        let is_announced = !options.announce.is_empty();
        let addrs = if is_announced { options.announce } else { listen::dialable(&listening) };
        let client = Arc::new(Client::new(local.clone(), dialer));
        let mut tasks = JoinSet::new();
        tasks.spawn(driver.run());
        if let Some(listener) = options.shortcuts_in {
            tasks.spawn(shortcut::serve(listener, server));
        }
        tasks.spawn(client.clone().close_idle_streams());
        Ok(Arc::new(Self {
            host: Mutex::new(Host::new(local.id, addrs)),
            listening,
            is_announced,
            local,
            client,
            _tasks: tasks,
        }))
    }

    /// The addresses it was asked to listen on, with the ports that it got.
    pub fn listening(&self) -> &[Addr] {
        &self.listening
    }

    /// Looks at the machine's addresses again, and returns whether they have changed. If so,
    /// a [`Node`](crate::Node) on this endpoint must be resumed to tell the ring.
    pub fn refresh_addrs(&self) -> bool {
        if self.is_announced {
            return false;
        }
        let now = Host::new(self.local.id, listen::dialable(&self.listening));
        std::mem::replace(&mut *self.host.lock(), now.clone()) != now
    }

    /// Whether `peer` has a connection to this end.
    pub fn is_dialled_by(&self, peer: PeerId) -> bool {
        self.local.guests.has(peer)
    }

    /// The bytes of all messages sent so far.
    pub fn sent_bytes(&self) -> u64 {
        self.local.sent_bytes.load(Ordering::Relaxed)
    }

    /// The bytes of all messages received so far.
    pub fn received_bytes(&self) -> u64 {
        self.local.received_bytes.load(Ordering::Relaxed)
    }
}

impl Transport for Endpoint {
    fn local(&self) -> Host {
        self.host.lock().clone()
    }

    fn call<'a>(
        &'a self,
        to: &'a Host,
        service: Service,
        request: Message,
        patience: Duration,
    ) -> BoxFuture<'a, Result<Message, CallError>> {
        Box::pin(async move {
            request.check_size(service)?;
            if to.id() == self.local.id {
                let caller = Caller { peer: to.id(), is_member: true };
                return Ok(self.local.handlers.dispatch(service, caller, request).await?);
            }
            self.client.call(to, service, &request, patience).await
        })
    }

    fn discover<'a>(&'a self, addr: &'a Addr) -> BoxFuture<'a, Result<Host, CallError>> {
        Box::pin(self.client.discover(addr))
    }

    fn serve(&self, service: Service, handler: Weak<dyn Handler>) {
        self.local.handlers.set(service, handler);
    }
}
