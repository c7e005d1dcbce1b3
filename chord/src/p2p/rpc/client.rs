//! Making calls, and deciding when a host that does not answer counts as dead.

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, Weak, atomic::Ordering},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{OnceCell, Semaphore},
    time::{Instant, sleep, timeout},
};

use super::pool::{Connector, Pool, PooledConnection};
use crate::{
    Addr, CallError, Capabilities, Host, Message, PeerId, Reception, Rejection, Service,
    p2p::{
        conn::{
            connection::{Lane, Path},
            local::Local,
        },
        liveness::{flow::Flow, idle_timer::all_idle_for, upload_window::UploadWindow},
        stream::{
            frame::ANSWERED,
            framed::{GATHER_LEN, broken},
        },
    },
};

/// The most calls in flight to one host. Ring upkeep has permits of its own, so that it never waits
/// behind a transfer.
const RING_CALLS_AT_ONCE: usize = 16;
const BULK_CALLS_AT_ONCE: usize = 32;
/// An unused stream is closed after this long, and a connection closes with its last stream. The
/// time is longer than the five-minute interval of some upkeep, because a new handshake costs as
/// much as thirty calls.
const IDLE_STREAM: Duration = Duration::from_secs(330);
const DISCOVER_TIMEOUT: Duration = Duration::from_secs(5);
/// While a host answers other calls, one call may make no progress for this many times its idle
/// timeout.
const BUSY_FACTOR: u32 = 8;
/// A large request over QUIC gets more time, because QUIC does not report when the last window of
/// its data has been sent.
const BUSY_FACTOR_OF_QUIC_UPLOAD: u32 = 32;

pub(crate) struct RpcClient {
    local: Arc<Local>,
    connector: Connector,
    remotes: Mutex<HashMap<PeerId, Arc<Remote>>>,
    discoveries: Mutex<Vec<(Addr, Weak<Discovery>)>>,
}

type Discovery = OnceCell<Result<Host, CallError>>;

/// What this end keeps for one host that it calls.
struct Remote {
    bulk: Pool,
    /// Used only for a relayed host. See [`Lane`].
    upkeep: Pool,
    /// Held during a liveness probe, so that a burst of calls sends only one probe.
    probing: Semaphore,
    ring_permits: Semaphore,
    bulk_permits: Semaphore,
    uploads: UploadWindow,
    flow: Arc<Flow>,
    /// See [`Reception::round_trip`].
    round_trip: Mutex<Option<Duration>>,
}

impl Remote {
    fn note_round_trip(&self, time: Duration) {
        let mut least = self.round_trip.lock();
        *least = Some(least.map_or(time, |least| least.min(time)));
    }
}

impl RpcClient {
    pub fn new(connector: Connector) -> Self {
        Self {
            local: connector.local.clone(),
            connector,
            remotes: Mutex::default(),
            discoveries: Mutex::default(),
        }
    }

    /// Dials `addr` and returns the host that answers. For a circuit address that host is the
    /// relay, because the address does not name the circuit's destination. Callers who ask at the
    /// same time share one dial.
    pub async fn discover(&self, addr: &Addr) -> Result<Host, CallError> {
        let discovery = {
            let mut all = self.discoveries.lock();
            all.retain(|(_, under_way)| under_way.upgrade().is_some_and(|one| !one.initialized()));
            let found =
                all.iter().find(|(other, _)| other == addr).and_then(|(_, one)| one.upgrade());
            found.unwrap_or_else(|| {
                let new = Arc::default();
                all.push((addr.clone(), Arc::downgrade(&new)));
                new
            })
        };
        discovery.get_or_init(|| self.dial(addr)).await.clone()
    }

    async fn dial(&self, addr: &Addr) -> Result<Host, CallError> {
        let addrs = vec![addr.relay().map_or_else(|| addr.clone(), |(_, relay_addr)| relay_addr)];
        let dial = timeout(DISCOVER_TIMEOUT, self.connector.dialer.dial(&addrs, None));
        let connection = dial.await.map_err(|_| CallError::TimedOut)??;
        let peer = connection.peer;

        self.remote(peer).bulk.offer(connection);
        Ok(Host::new(peer, addrs))
    }

    /// Whether the next transfer with `peer` would use a relayed connection that is already open.
    pub fn is_relayed(&self, peer: PeerId) -> bool {
        let pooled = self.remotes.lock().get(&peer).and_then(|remote| remote.bulk.current());
        pooled.is_some_and(|pooled| {
            pooled.connection.path == Path::Relayed && pooled.connection.purpose().is_none()
        })
    }

    pub fn silent_for(&self, peer: PeerId) -> Option<Duration> {
        Some(self.remotes.lock().get(&peer)?.flow.heard.last().elapsed())
    }

    pub fn reception(&self, peer: PeerId) -> Option<Reception> {
        let remote = self.remotes.lock().get(&peer)?.clone();
        let round_trip = (*remote.round_trip.lock())?;
        Some(Reception { round_trip, partial_bytes: remote.flow.partly_received() })
    }

    pub async fn call(
        &self,
        to: &Host,
        service: Service,
        request: &Message,
        idle_timeout: Duration,
    ) -> Result<Message, CallError> {
        let remote = self.remote(to.id());
        let permits = if service.is_upkeep() { &remote.ring_permits } else { &remote.bulk_permits };
        // Only hosts use the upkeep lane. A client sends a host only a handful of ring requests,
        // which are not worth a second circuit.
        let is_upkeep = service.is_upkeep() && self.local.is_host && to.is_relayed();
        let pool = if is_upkeep { &remote.upkeep } else { &remote.bulk };
        // Readers have no addresses to dial, and speak only while they have met.
        let is_to_reader = self.local.meets_readers && to.addrs().is_empty();
        let attempts = async {
            let is_upload = !service.is_upkeep() && request.len() >= GATHER_LEN;
            let _slot = if is_upload { Some(remote.uploads.enter().await) } else { None };
            let _permit = permits.acquire().await;
            let mut may_retry = true;
            loop {
                let (pooled, is_new) = match is_to_reader {
                    true => (pool.met(&self.local, to.id())?, false),
                    false => pool.get(&self.connector, to).await?,
                };
                // A NAT or a firewall may have forgotten a quiet connection and drop its packets.
                // If such a connection stays silent for half of the timeout, retry on a new one.
                let may_be_forgotten =
                    may_retry && !is_new && remote.flow.heard.last().elapsed() > idle_timeout;
                let forgotten = async {
                    sleep(idle_timeout / 2).await;
                    if remote.flow.heard.last().elapsed() < idle_timeout {
                        std::future::pending().await
                    }
                };
                let outcome = tokio::select! {
                    biased;
                    outcome = self.exchange(&remote, &pooled, service, request, idle_timeout) => outcome,
                    () = forgotten, if may_be_forgotten => Err(CallError::Unreachable(String::new())),
                };
                if !matches!(outcome, Err(CallError::Unreachable(_))) {
                    return outcome;
                }
                pool.discard(&pooled);
                // Retry once if the connection was reused, because it may have ended unnoticed
                // while the host is still up.
                if is_new || !std::mem::take(&mut may_retry) {
                    return outcome;
                }
            }
        };
        let probing = self.probe_liveness(&remote, to, idle_timeout);
        tokio::select! {
            biased;
            outcome = attempts => outcome,
            () = self.silence(&remote, service, idle_timeout) => {
                pool.current().inspect(|pooled| pool.discard(pooled));
                Err(CallError::TimedOut)
            }
            never = probing, if !service.is_upkeep() => match never {},
        }
    }

    /// Returns once the host has been silent for `idle_timeout`.
    ///
    /// While this end's own uploads fill its link, one connection can starve for longer than that.
    /// A transfer then waits longer, up to `BUSY_FACTOR` times the timeout. So does ring upkeep
    /// that is queued behind an upload to the same host.
    async fn silence(&self, remote: &Remote, service: Service, idle_timeout: Duration) {
        let heard = &remote.flow.heard;
        let timers = [heard, &self.local.uplink];
        let upkeep_is_unhindered = async {
            heard.idle_for(idle_timeout).await;
            while remote.uploads.is_busy() {
                heard.idle_for(idle_timeout).await;
            }
        };
        tokio::select! {
            biased;
            () = upkeep_is_unhindered, if service.is_upkeep() => {}
            () = all_idle_for(&timers, idle_timeout) => {}
            () = heard.idle_for(idle_timeout * BUSY_FACTOR) => {}
        }
    }

    /// Sends a hello whenever the host has been silent for half of `idle_timeout`. A busy or
    /// throttled host still answers a hello, which tells it apart from a dead host.
    async fn probe_liveness(
        &self,
        remote: &Remote,
        host: &Host,
        idle_timeout: Duration,
    ) -> Infallible {
        loop {
            remote.flow.heard.idle_for(idle_timeout / 2).await;
            if let Ok(_alone) = remote.probing.try_acquire()
                && let Some(pooled) = remote.bulk.current()
                && let Ok(mut stream) = pooled.open(&self.local, &remote.flow).await
            {
                // The answer itself is not needed. Any byte of it resets the host's idle timer.
                let said = stream.say_hello(host.id()).await;
                if let Err(error) = said.and(stream.hear_hello(host.id()).await) {
                    tracing::trace!(peer = %host.id(), %error, "a liveness probe failed");
                }
            }
        }
    }

    pub async fn close_idle_streams(self: Arc<Self>) {
        loop {
            sleep(IDLE_STREAM / 16).await;
            self.remotes.lock().retain(|_, remote| {
                let mut has_streams = false;
                for pooled in [&remote.bulk, &remote.upkeep].into_iter().filter_map(Pool::current) {
                    let mut idle = pooled.idle.lock();
                    idle.retain(|stream| stream.idle_timer.last().elapsed() < IDLE_STREAM);
                    has_streams |= !idle.is_empty();
                }
                has_streams || Arc::strong_count(remote) > 1
            });
        }
    }

    fn remote(&self, peer: PeerId) -> Arc<Remote> {
        let new = || {
            let flow = Flow::new();
            Arc::new(Remote {
                bulk: Pool::new(Lane::Bulk, flow.clone()),
                upkeep: Pool::new(Lane::Upkeep, flow.clone()),
                probing: Semaphore::new(1),
                ring_permits: Semaphore::new(RING_CALLS_AT_ONCE),
                bulk_permits: Semaphore::new(BULK_CALLS_AT_ONCE),
                uploads: UploadWindow::new(),
                flow,
                round_trip: Mutex::default(),
            })
        };
        self.remotes.lock().entry(peer).or_insert_with(new).clone()
    }

    async fn exchange(
        &self,
        remote: &Remote,
        pooled: &PooledConnection,
        service: Service,
        request: &Message,
        idle_timeout: Duration,
    ) -> Result<Message, CallError> {
        let is_for_roster = service == Service::ROSTER;
        let idle = if is_for_roster { None } else { pooled.take_idle() };
        let needs_hello = idle.is_none() && !is_for_roster;
        let mut stream = match idle {
            Some(stream) => stream,
            None => pooled.open(&self.local, &remote.flow).await?,
        };
        let (idle_timer, protocol) = (stream.idle_timer.clone(), stream.protocol);
        let mut is_reusable = false;
        let (framed, has_reply) = (&mut stream, &mut is_reusable);
        let exchange = |request: Message| async move {
            let stream = framed;
            // A member sends no request before the host has proved its membership. After the first
            // proof on a connection, a hello and its request are pipelined.
            let peer = pooled.connection.peer;
            let is_member = self.local.membership.is_some();
            let must_wait = is_member && !pooled.is_proven.load(Ordering::Relaxed);
            let note = |standing: Option<_>| {
                standing.inspect(|_| pooled.connection.inbound_peer.set_standing(standing));
            };
            if is_for_roster {
                stream.ask_for_roster().await?;
            }
            if needs_hello {
                stream.say_hello(peer).await?;
            }
            if needs_hello && must_wait {
                note(stream.hear_hello(peer).await?);
                pooled.is_proven.store(true, Ordering::Relaxed);
            }
            stream.is_bulk = !service.is_upkeep() && !self.local.has_socket_to(peer);
            let asked_at = Instant::now();
            let written = stream.write_frame(service.0, &request).await;
            // Read the hello before reporting a failed write. If the host refused this end, the
            // write failed because of that, and the refusal is the more useful error.
            if needs_hello && !must_wait {
                note(stream.hear_hello(peer).await?);
            }
            written.map_err(broken)?;
            if stream.peer_capabilities.contains(Capabilities::COMPRESSION) {
                pooled.reads_compressed.store(true, Ordering::Relaxed);
            }
            let header = stream.read_header().await.map_err(broken)?;
            remote.note_round_trip(asked_at.elapsed());
            let reply = stream.read_parts(&header, service.max_len()).await.map_err(broken)?;
            *has_reply = true;
            if header.tag == ANSWERED { Ok(reply) } else { Err(reply.head::<Rejection>()?.into()) }
        };
        let is_quic_upload = pooled.connection.path == Path::Quic && request.len() >= GATHER_LEN;
        let factor = if is_quic_upload { BUSY_FACTOR_OF_QUIC_UPLOAD } else { BUSY_FACTOR };
        let timers = [&idle_timer, &remote.flow.bulk];
        let outcome = tokio::select! {
            biased;
            outcome = request.exchange_in(protocol, Capabilities::OWN, exchange) => outcome,
            // This end closes the connection when its relay is lost or its peer is expelled. A
            // local close wakes no reader, so it must be watched for here.
            () = pooled.connection.closed(), if !self.local.has_socket_to(pooled.connection.peer) => {
                return Err(CallError::Unreachable("the connection closed".into()));
            }
            () = all_idle_for(&timers, idle_timeout * factor) => return Err(CallError::TimedOut),
        };
        if is_reusable && !is_for_roster {
            pooled.idle.lock().push(stream);
        }
        outcome
    }
}
