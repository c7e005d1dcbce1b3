//! The real transport: libp2p over TCP and QUIC, encrypted, answering identify and ping.
//!
//! Calls go over long-lived streams, one call at a time on each and several streams to a
//! host. Every stream opens with a mutual proof of membership. A host calls only over
//! connections that it dialled itself, so "it answers" always implies "it can be dialled".

mod admission;
mod backlog;
mod behaviour;
mod client;
mod command;
mod dial;
mod driver;
mod flow;
mod frame;
mod idle_timer;
mod listen;
mod local;
mod local_socket;
mod multiaddr;
mod muxer;
mod options;
mod send_queue;
mod server;
mod socket;
#[cfg(test)]
mod thin_links;
mod throttle;
mod tls;
mod upgrade;
mod upload_window;

use std::{
    fmt,
    sync::{Arc, Weak, atomic::Ordering},
    time::Duration,
};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::task::JoinSet;

pub use self::options::{Options, StartError};
use self::{client::Client, dial::Dialer, driver::Driver, local::Local, server::Server};
use crate::{Addr, CallError, Caller, Handler, Host, Message, PeerId, Service, Transport};

/// The libp2p [`Transport`]. Dropping it closes its ports and connections.
pub struct Endpoint {
    host: Mutex<Host>,
    listening: Vec<Addr>,
    is_announced: bool,
    local: Arc<Local>,
    client: Arc<Client>,
    tasks: Mutex<JoinSet<()>>,
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint")
            .field("id", &self.local.id)
            .field("listening", &self.listening)
            .finish_non_exhaustive()
    }
}

impl Endpoint {
    /// Binds the addresses in `options` and starts serving.
    ///
    /// # Errors
    /// [`StartError::Listen`] if an address is taken or is not this machine's.
    pub async fn start(options: Options) -> Result<Arc<Self>, StartError> {
        let local = Local::new(&options);
        let server = Server::new(local.clone());
        let (mut driver, commands) = Driver::new(&options.identity, local.clone(), server.clone())?;
        let mut listening = Vec::new();
        for addr in options.listen {
            let bound = listen::bind(&mut driver, &addr).await;
            listening.push(bound.map_err(|source| StartError::Listen { addr, source })?);
        }
        let is_announced = !options.announce.is_empty();
        let addrs = if is_announced { options.announce } else { listen::dialable(&listening) };
        let client = Arc::new(Client::new(local.clone(), Dialer(commands)));
        let mut tasks = JoinSet::new();
        tasks.spawn(driver.run());
        if let Some(listener) = options.shortcuts_in {
            tasks.spawn(local_socket::serve(listener, server));
        }
        tasks.spawn(client.clone().close_idle_streams());
        Ok(Arc::new(Self {
            host: Mutex::new(Host::new(local.id, addrs)),
            listening,
            is_announced,
            local,
            client,
            tasks: Mutex::new(tasks),
        }))
    }

    /// Closes its ports and connections, whoever else still holds it. It returns once the ports
    /// can be bound again, or after a few seconds if a QUIC peer is slow to let go.
    pub async fn close(&self) {
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        tasks.shutdown().await;
        listen::wait_until_free(&self.listening).await;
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
        self.local.inbound_peers.has(peer)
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
        idle_timeout: Duration,
    ) -> BoxFuture<'a, Result<Message, CallError>> {
        Box::pin(async move {
            request.check_size(service)?;
            if to.id() == self.local.id {
                let caller = Caller { peer: to.id(), is_member: true };
                return Ok(self.local.handlers.dispatch(service, caller, request).await?);
            }
            self.client.call(to, service, &request, idle_timeout).await
        })
    }

    fn discover<'a>(&'a self, addr: &'a Addr) -> BoxFuture<'a, Result<Host, CallError>> {
        Box::pin(self.client.discover(addr))
    }

    fn serve(&self, service: Service, handler: Weak<dyn Handler>) {
        self.local.handlers.set(service, handler);
    }
}
