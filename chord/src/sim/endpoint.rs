//! One process's end of the simulated network.

use std::{
    collections::BTreeMap,
    fmt,
    net::SocketAddr,
    sync::{Arc, Weak},
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{
    task::JoinError,
    time::{Instant, sleep_until, timeout_at},
};

use super::{Machine, Network};
use crate::{
    Addr, CallError, Caller, Capabilities, Handler, Host, Message, PeerId, Protocol, Rejection,
    Service, Transport,
    group::{Group, Standing},
    transport::Handlers,
};

/// How long dialling a silent address takes to fail.
const DIAL_TIMEOUT: Duration = Duration::from_secs(5);

/// Messages share an uplink by taking turns in pieces of this size. A shorter message skips the
/// queue, because the real transport also lets small writes go first.
const PIECE_LEN: usize = 32 << 10;

/// The [`Transport`] of one simulated process. After a crash the endpoint stays disconnected
/// permanently.
pub struct Endpoint {
    network: Network,
    port: Arc<Port>,
}

pub(super) struct Port {
    id: PeerId,
    host: Mutex<Host>,
    /// When the last bytes came from each host that this process has called.
    heard_at: Mutex<BTreeMap<PeerId, Instant>>,
    is_member: bool,
    group: Option<Arc<Group>>,
    handlers: Handlers,
}

impl Port {
    pub(super) fn set_host(&self, host: Host) {
        *self.host.lock() = host;
    }

    /// Whether this end would accept `other` as a member after the hellos of a real stream.
    fn admits(&self, other: &Self) -> bool {
        let standing = other.group.as_ref().map(|group| Standing::Member(group.member_id()));
        let standing = standing.unwrap_or(Standing::Secret);
        other.is_member && self.group.as_ref().is_none_or(|group| group.admits(standing))
    }
}

/// A call in progress.
struct Call {
    service: Service,
    /// When the call's bytes last moved, or when its next piece is scheduled to leave. The idle
    /// timeout counts from this time.
    moved_at: Mutex<Instant>,
}

impl Call {
    fn new(service: Service) -> Self {
        Self { service, moved_at: Mutex::new(Instant::now()) }
    }

    async fn silent_for(&self, idle_timeout: Duration) {
        while let deadline = { *self.moved_at.lock() + idle_timeout }
            && deadline > Instant::now()
        {
            sleep_until(deadline).await;
        }
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint").field("host", &self.local()).finish_non_exhaustive()
    }
}

impl Endpoint {
    pub(super) fn plug_in(network: Network, host: Host, is_member: bool) -> Arc<Self> {
        let group = network.0.lock().machines.get(&host.id()).and_then(|at| at.group.clone());
        let port = Arc::new(Port {
            id: host.id(),
            host: host.into(),
            heard_at: Mutex::default(),
            is_member,
            group,
            handlers: Handlers::default(),
        });
        if let Some(group) = &port.group {
            let handler: Weak<Group> = Arc::downgrade(group);
            port.handlers.set(Service::ROSTER, handler);
        }
        if let Some(machine) = network.0.lock().machines.get_mut(&port.id) {
            (machine.port, machine.is_refusing) = (Some(port.clone()), false);
            machine.nat.iter_mut().for_each(|router| router.punched.clear());
        }
        network.0.lock().start_relaying(port.id);
        Arc::new(Self { network, port })
    }

    /// Carries one message, and returns the process that received it. If the message is lost, the
    /// future never completes.
    async fn carry(&self, from: &Arc<Port>, to: PeerId, call: &Call, len: usize) -> Arc<Port> {
        let delivered = async {
            for start in (0..len).step_by(PIECE_LEN) {
                let piece_len = PIECE_LEN.min(len - start);
                let Some(sent_at) = self.queue(from, to, piece_len, len < PIECE_LEN) else { break };
                *call.moved_at.lock() = sent_at;
                sleep_until(sent_at).await;
                // The caller hears from its peer while a reply arrives, and also while the peer
                // acknowledges the pieces of a long request.
                if to == self.port.id || len >= PIECE_LEN {
                    self.note_heard(if to == self.port.id { from.id } else { to });
                }
            }
            let arrival = self.depart(from, to, call.service, len)?;
            if arrival > Instant::now() {
                sleep_until(arrival).await;
            }
            self.network.0.lock().machines.get(&to)?.port.clone()
        };
        match delivered.await {
            Some(port) => port,
            None => std::future::pending().await,
        }
    }

    /// Queues `len` bytes on the uplink of `from`, and returns when they will have left. Returns
    /// `None` if the uplink has no rate limit, or if the bytes could not arrive anyway.
    fn queue(&self, from: &Arc<Port>, to: PeerId, len: usize, goes_first: bool) -> Option<Instant> {
        let (state, now) = (&mut *self.network.0.lock(), Instant::now());
        let is_listening = state.machines.get(&to)?.port.is_some();
        (is_listening && !state.cuts.contains(&(from.id, to))).then_some(())?;
        let sender = state.machines.get_mut(&from.id)?;
        sender.port.as_ref().filter(|running| Arc::ptr_eq(running, from))?;
        let uplink = sender.uplink.as_mut()?;
        let time = Duration::from_secs_f64(len as f64 / uplink.bytes_per_second.get() as f64);
        uplink.free_at = uplink.free_at.max(now) + time;
        Some(if goes_first { now + time } else { uplink.free_at })
    }

    /// The arrival time of a message that is sent now, or `None` if the message is lost.
    fn depart(
        &self,
        from: &Arc<Port>,
        to: PeerId,
        service: Service,
        len: usize,
    ) -> Option<Instant> {
        let state = &mut *self.network.0.lock();
        let running = state.machines.get(&from.id)?.port.as_ref();
        running.filter(|running| Arc::ptr_eq(running, from))?;
        state.traffic.entry(service.0).or_default().count(len);
        let caller = state.machines.get_mut(&self.port.id)?;
        caller.calls.entry(service.0).or_default().count(len);
        let (sender, receiver) = (state.machines.get(&from.id)?, state.machines.get(&to)?);
        let conditions = state.conditions;
        if state.cuts.contains(&(from.id, to)) || state.rng.f64() < conditions.loss {
            return None;
        }
        let length = (sender.location.0 - receiver.location.0)
            .hypot(sender.location.1 - receiver.location.1);
        let delay = conditions.base_delay
            + conditions.delay_across.mul_f64(length)
            + conditions.jitter.mul_f64(state.rng.f64());
        let awake =
            |machine: &Machine, at: Instant| machine.paused_until.map_or(at, |end| end.max(at));
        Some(awake(receiver, awake(sender, Instant::now()) + delay))
    }

    async fn exchange(
        &self,
        host: &Host,
        call: &Call,
        request: &Message,
    ) -> Result<Message, CallError> {
        let (me, to) = (self.port.id, host.id());
        let (protocol, own, has_moved) = {
            let state = self.network.0.lock();
            (state.protocol_between(me, to), state.capabilities(me), state.has_moved(host))
        };
        if to == me {
            let reply =
                self.port.handlers.dispatch(call.service, Caller::own(me, own), request.clone());
            return Ok(reply.await?);
        }
        self.port.heard_at.lock().entry(to).or_insert_with(Instant::now);
        if has_moved {
            return std::future::pending().await;
        }
        let capabilities = if protocol == Protocol::V1 { Capabilities::NONE } else { own };
        let own_addr = self.local().direct_addrs().find_map(|addr| Some((addr.ip()?, addr.port())));
        let (is_member, addr) = (self.port.is_member, own_addr.map(SocketAddr::from));
        let caller = Caller { peer: me, is_member, protocol, capabilities, addr, is_local: false };
        request.exchange_in(protocol, own, |request| self.deliver(caller, to, call, request)).await
    }

    /// Carries `request` to the process on the machine of `to`, and its reply back.
    async fn deliver(
        &self,
        caller: Caller,
        to: PeerId,
        call: &Call,
        request: Message,
    ) -> Result<Message, CallError> {
        let (me, service) = (self.port.id, call.service);
        if self.network.0.lock().rejections.contains(&(me, to)) {
            return Err(CallError::Unreachable("connection refused".into()));
        }
        self.network.0.lock().traverse(me, to)?;
        if self.network.0.lock().machines.get(&to).is_some_and(|machine| machine.is_refusing)
            && let Some(arrival) = self.depart(&self.port, to, service, 0)
        {
            sleep_until(arrival).await;
            return Err(CallError::Unreachable("connection refused".into()));
        }
        let remote = self.carry(&self.port, to, call, request.len()).await;
        let is_refused = self.port.is_member
            && remote.is_member
            && service != Service::ROSTER
            && !(remote.admits(&self.port) && self.port.admits(&remote));
        if is_refused {
            self.carry(&remote, me, call, 1).await;
            return Err(Rejection::NotMember.into());
        }
        let serving = remote.clone();
        let mut handling =
            async move { serving.handlers.dispatch(service, caller, request).await }.boxed();
        let reply = match (&mut handling).now_or_never() {
            Some(reply) => reply,
            None if service.holds_requests() => handling.await,
            // As on a real host, the handler runs on even if the caller gives up.
            None => match tokio::spawn(handling).await.map_err(JoinError::try_into_panic) {
                Ok(reply) => reply,
                Err(Ok(panic)) => std::panic::resume_unwind(panic),
                // The runtime is shutting down, and is about to drop the caller too.
                Err(Err(_)) => std::future::pending().await,
            },
        };
        let receiver = self.carry(&remote, me, call, reply.as_ref().map_or(1, Message::len)).await;
        if !Arc::ptr_eq(&receiver, &self.port) {
            return std::future::pending().await;
        }
        self.note_heard(to);
        Ok(reply?)
    }

    /// Returns `peer` as it advertises itself, after one round trip.
    async fn handshake(&self, peer: PeerId) -> Result<Host, CallError> {
        let handshake = async {
            let call = Call::new(Service::RING);
            let remote = self.carry(&self.port, peer, &call, 0).await;
            self.carry(&remote, self.port.id, &call, 0).await;
            remote.host.lock().clone()
        };
        timeout_at(Instant::now() + DIAL_TIMEOUT, handshake).await.or(Err(CallError::TimedOut))
    }

    fn note_heard(&self, peer: PeerId) {
        self.port.heard_at.lock().insert(peer, Instant::now());
    }
}

impl Transport for Endpoint {
    fn local(&self) -> Host {
        self.port.host.lock().clone()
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
            let call = || async {
                let call = Call::new(service);
                tokio::select! {
                    biased;
                    reply = self.exchange(to, &call, &request) => reply,
                    () = call.silent_for(idle_timeout) => Err(CallError::TimedOut),
                }
            };
            Group::call_in_step(self.port.group.as_deref(), self, to, service, call).await
        })
    }

    fn discover<'a>(&'a self, addr: &'a Addr) -> BoxFuture<'a, Result<Host, CallError>> {
        Box::pin(async move {
            let uses_relays = self.uses_relays();
            let relay = addr.relay().filter(|_| uses_relays).map(|(relay, _)| relay);
            let peer = relay.or_else(|| self.network.0.lock().addresses.get(addr).copied()?);
            let peer = peer.filter(|peer| addr.accepts(*peer));
            let peer = peer.ok_or_else(|| CallError::Unreachable("no such machine".into()))?;
            self.handshake(peer).await
        })
    }

    fn serve(&self, service: Service, handler: Weak<dyn Handler>) {
        self.port.handlers.set(service, handler);
    }

    fn meet<'a>(
        &'a self,
        peer: PeerId,
        _: &'a [SocketAddr],
    ) -> BoxFuture<'a, Result<(), CallError>> {
        Box::pin(async move { self.handshake(peer).await.map(drop) })
    }

    fn uses_relays(&self) -> bool {
        self.network.0.lock().uses_relays(self.port.id)
    }

    fn is_expelled(&self, peer: PeerId) -> bool {
        self.port.group.as_ref().is_some_and(|group| group.roster().has_expelled_host(peer))
    }

    fn silent_for(&self, peer: PeerId) -> Option<Duration> {
        self.port.heard_at.lock().get(&peer).map(Instant::elapsed)
    }

    fn is_relayed(&self, peer: PeerId) -> bool {
        self.network.0.lock().is_relayed(self.port.id, peer)
    }
}
