//! The real transport: libp2p over TCP and QUIC, encrypted, answering identify and ping.
//!
//! Calls go over long-lived streams. Each stream carries one call at a time, and there can be
//! several streams to a host. Every stream opens with a mutual proof of membership. A host is
//! called only over connections that the caller dialled, so an answer proves that the host can be
//! dialled. One exception is a host behind NAT, which is reached through a relay or over any direct
//! connection with it. The other is a reader, which is called only over the connection on which the two met.

mod compression;
mod conn;
mod duplex;
mod limits;
mod liveness;
mod multiaddr;
mod nat;
mod options;
mod protocol;
mod rpc;
mod stream;
mod swarm;
#[cfg(test)]
mod thin_links;

use std::{
    fmt,
    net::SocketAddr,
    sync::{Arc, Weak, atomic::Ordering},
    time::Duration,
};

use chordfs_platform::ipc::SharedMemory;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
};

use self::{
    conn::{
        dial::{Addrs, Dialer},
        listen,
        local::Local,
        ports::Ports,
    },
    nat::{CircuitDialer, HolePuncher, Meetings, Relay, Reservations, reach::Reach},
    rpc::{client::RpcClient, local_socket, pool::Connector, server::RpcServer},
    swarm::driver::Driver,
};
use crate::{
    Addr, CallError, Caller, Capabilities, Handler, Host, Message, PeerId, Reception, Service,
    Transport, group::Group,
};

pub use self::options::{Options, StartError};
#[doc(hidden)]
pub use self::{
    conn::tls::certificate::parse_certificate, limits::throttle::RateLimits,
    nat::parse_relay_messages,
};

/// The most inbound NAT traversal streams that may wait for their task to be started.
const MAX_WAITING_STREAMS: usize = 1024;
const DIAL_BACK_TIMEOUT: Duration = Duration::from_secs(4);

/// The libp2p [`Transport`]. Dropping it closes its ports and connections.
pub struct Endpoint {
    host: watch::Sender<Host>,
    reach: Reach,
    relay: Arc<Relay>,
    dialer: Dialer,
    local: Arc<Local>,
    client: Arc<RpcClient>,
    meetings: Meetings,
    sole_host: Option<Host>,
    tasks: Mutex<JoinSet<()>>,
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint")
            .field("id", &self.local.id)
            .field("listening", &self.reach.listening)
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
        let server = RpcServer::new(local.clone());
        let (other_streams, inbound) = mpsc::channel(MAX_WAITING_STREAMS);
        let (driver, commands) =
            Driver::new(&options, local.clone(), server.clone(), other_streams)?;
        let mut tasks = JoinSet::new();
        tasks.spawn(driver.run());
        if let Some(group) = &options.group {
            let handler: Weak<Group> = Arc::downgrade(group);
            local.handlers.set(Service::ROSTER, handler);
            tasks.spawn(local.clone().enforce_roster(group.clone()));
        }
        let dialer = Dialer::new(commands);
        let mut listening = Vec::new();
        for addr in options.listen {
            let bound = listen::bind(&dialer, &addr).await;
            listening.push(bound.map_err(|source| StartError::Listen { addr, source })?);
        }
        if let Some(listener) = options.shortcuts_in {
            tasks.spawn(local_socket::serve(listener, server));
        }

        let relay = Arc::new(Relay::new(local.clone(), options.is_relay));
        let is_announced = !options.announce.is_empty();
        let ports = Arc::new(Ports::new(dialer.clone(), listening.clone()));
        let puncher = HolePuncher::new(local.clone(), dialer.clone(), ports.clone(), is_announced);
        tasks.spawn(nat::serve(inbound, relay.clone(), puncher.into()));
        let reach = Reach {
            id: local.id,
            listening,
            announced: options.announce,
            mapped: Mutex::default(),
            reservations: Reservations::new(local.clone(), dialer.clone()),
            is_undialable: false.into(),
        };
        let circuits = CircuitDialer::new(local.clone(), dialer.clone());
        let client = Arc::new(RpcClient::new(Connector {
            local: local.clone(),
            dialer: dialer.leaving_from(local.meets_readers.then(|| ports.clone())),
            circuits,
        }));
        let meetings = Meetings { local: local.clone(), dialer: dialer.clone(), ports };
        tasks.spawn(client.clone().close_idle_streams());
        let host = reach.host();
        relay.advertise(&host);
        let (host, tasks) = (watch::Sender::new(host), Mutex::new(tasks));
        Ok(Arc::new(Self {
            host,
            reach,
            relay,
            dialer,
            local,
            client,
            meetings,
            sole_host: options.sole_host,
            tasks,
        }))
    }

    /// Closes the endpoint's ports and connections, even if others still hold a reference to it. It
    /// returns once the ports can be bound again, or after a few seconds if a QUIC connection is
    /// slow to drain.
    pub async fn close(&self) {
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        self.reach.reservations.clear();
        tasks.shutdown().await;
        listen::wait_until_free(&self.reach.listening).await;
    }

    /// The group that the endpoint was started with.
    pub fn group(&self) -> Option<&Arc<Group>> {
        self.local.group.as_ref()
    }

    /// The addresses that the endpoint was asked to listen on, with the ports that it got.
    pub fn listening(&self) -> &[Addr] {
        &self.reach.listening
    }

    /// Recomputes this host's addresses from the machine's interfaces and from its relays, and
    /// returns whether they have changed. If so, a [`RingNode`](crate::RingNode) on this endpoint
    /// must [tell the ring](crate::RingNode::update_addrs).
    pub fn refresh_addrs(&self) -> bool {
        let now = self.reach.host();
        self.relay.advertise(&now);
        let has_changed =
            self.host.send_if_modified(|host| std::mem::replace(host, now.clone()) != now);
        if has_changed {
            self.local.connections.close_stranded(&listen::own_ips());
        }
        has_changed
    }

    /// Subscribes to the changes of address that [`refresh_addrs`](Self::refresh_addrs) finds.
    #[doc(hidden)]
    pub fn watch_addrs(&self) -> watch::Receiver<Host> {
        self.host.subscribe()
    }

    /// Sets the public addresses that a router forwards to this end. They take effect at the next
    /// [`refresh_addrs`](Self::refresh_addrs), and are ignored if `Options::announce` is not empty.
    #[doc(hidden)]
    pub fn set_mapped_addrs(&self, addrs: Vec<Addr>) {
        *self.reach.mapped.lock() = addrs;
    }

    /// Whether this host lacks an address that everyone can dial.
    fn needs_relay(&self) -> bool {
        self.reach.needs_relay()
    }

    /// Notes that members could not dial this host, so that it uses relays whatever its addresses
    /// are.
    #[doc(hidden)]
    pub fn note_undialable(&self) {
        self.reach.is_undialable.store(true, Ordering::Relaxed);
    }

    /// The addresses to test again after this host was noted as undialable, and otherwise none. If
    /// a member can dial one of them, the host can give up its relays.
    #[doc(hidden)]
    pub fn doubted_addrs(&self) -> Vec<Addr> {
        self.reach.doubted_addrs()
    }

    /// Notes that a member has dialled this host after all, and gives up the host's relays.
    #[doc(hidden)]
    pub fn note_dialable(&self) {
        self.reach.is_undialable.store(false, Ordering::Relaxed);
        self.reach.reservations.clear();
    }

    /// Whether a new connection reaches `host` without a relay. The dial leaves from a new port, so
    /// it cannot succeed through a hole that was punched earlier.
    #[doc(hidden)]
    pub async fn can_dial(&self, host: &Host) -> bool {
        let dial =
            tokio::time::timeout(DIAL_BACK_TIMEOUT, self.dialer.dial_host(host, Addrs::Advertised));
        matches!(dial.await, Ok(Ok(_)))
    }

    /// If this host needs a relay, makes and keeps reservations at up to two of `members` that are
    /// easier to dial than this host. Call it whenever members may have come or gone, and then call
    /// [`refresh_addrs`](Self::refresh_addrs).
    #[doc(hidden)]
    pub async fn choose_relays(&self, members: &[Host]) {
        self.reach.choose_relays(members).await;
    }

    /// Reserves again at the relays in `addrs`, which are this host's addresses from an earlier
    /// run. The relays are kept even if they are down, so that the host's addresses stay as the
    /// ring knows them.
    #[doc(hidden)]
    pub async fn resume_relays(&self, addrs: &[Addr]) {
        if self.needs_relay() {
            self.reach.reservations.resume(Host::new(self.local.id, addrs.to_vec()).relays()).await;
        }
    }

    /// The relays at which this host currently has a reservation.
    pub fn relays(&self) -> Vec<Host> {
        self.reach.reservations.live()
    }

    /// How many members have a reservation here.
    pub fn reservations(&self) -> usize {
        self.local.connections.reservations()
    }

    /// The bytes that this host has relayed for others. They count as sent and as received too.
    pub fn relayed_bytes(&self) -> u64 {
        self.relay.relayed_bytes()
    }

    /// Whether this end has a connection with `peer`, whichever of the two dialled it.
    #[doc(hidden)]
    pub fn is_dialled_by(&self, peer: PeerId) -> bool {
        self.local.inbound_peers.has(peer)
    }

    /// The limits on this end's traffic, for another endpoint to share.
    #[doc(hidden)]
    pub fn rate_limits(&self) -> RateLimits {
        self.local.limits.clone()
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
        self.host.borrow().clone()
    }

    fn call<'a>(
        &'a self,
        to: &'a Host,
        service: Service,
        request: Message,
        idle_timeout: Duration,
    ) -> BoxFuture<'a, Result<Message, CallError>> {
        Box::pin(async move {
            request.check_can_be_sent(service)?;
            if to.id() == self.local.id {
                let caller = Caller::own(to.id(), Capabilities::OWN);
                return Ok(self.local.handlers.dispatch(service, caller, request).await?);
            }
            let call = || self.client.call(to, service, &request, idle_timeout);
            Group::call_in_step(self.local.group.as_deref(), self, to, service, call).await
        })
    }

    fn discover<'a>(&'a self, addr: &'a Addr) -> BoxFuture<'a, Result<Host, CallError>> {
        match self.sole_host.clone() {
            Some(host) => Box::pin(async { Ok(host) }),
            None => Box::pin(self.client.discover(addr)),
        }
    }

    fn serve(&self, service: Service, handler: Weak<dyn Handler>) {
        self.local.handlers.set(service, handler);
    }

    fn uses_relays(&self) -> bool {
        true
    }

    fn is_relayed(&self, peer: PeerId) -> bool {
        self.client.is_relayed(peer)
    }

    fn is_connected(&self, peer: PeerId) -> bool {
        self.local.connections.direct(peer).is_some()
    }

    fn silent_for(&self, peer: PeerId) -> Option<Duration> {
        self.client.silent_for(peer)
    }

    fn reception(&self, peer: PeerId) -> Option<Reception> {
        self.client.reception(peer)
    }

    fn is_expelled(&self, peer: PeerId) -> bool {
        self.local.group.as_ref().is_some_and(|group| group.roster().has_expelled_host(peer))
    }

    fn member_of(&self, peer: PeerId) -> Option<crate::group::MemberId> {
        Some(self.local.group.as_ref()?.roster().owner_of(peer)?.id)
    }

    fn is_on_this_machine(&self, peer: PeerId) -> bool {
        peer == self.local.id || self.local.has_socket_to(peer)
    }

    fn shared_memory(&self) -> Option<SharedMemory> {
        self.local.shared_memory.clone()
    }

    fn open_port_towards<'a>(
        &'a self,
        tracker: &'a Host,
    ) -> BoxFuture<'a, Result<Vec<SocketAddr>, CallError>> {
        Box::pin(self.meetings.open_port_towards(tracker))
    }

    fn meet<'a>(
        &'a self,
        peer: PeerId,
        addrs: &'a [SocketAddr],
    ) -> BoxFuture<'a, Result<(), CallError>> {
        Box::pin(self.meetings.meet(peer, addrs))
    }
}
