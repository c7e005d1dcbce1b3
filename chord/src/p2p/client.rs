//! Making calls: one connection to each host, and a pool of streams on it.

use std::{
    collections::HashMap,
    convert::Infallible,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, oneshot},
    time::{sleep, timeout},
};

use super::{
    dial::{Connection, Dialer},
    flow::Flow,
    frame::{ANSWERED, Duplex, Framed, GATHER_LEN, Hello},
    idle_timer::all_idle_for,
    listen::valid_here,
    local::Local,
    local_socket,
    upload_window::UploadWindow,
};
use crate::{Addr, CallError, Host, Message, PeerId, Rejection, Service, membership::Side};

/// Calls in flight to one host. Ring upkeep has permits of its own, so that it never waits
/// behind a transfer.
const RING_CALLS_AT_ONCE: usize = 16;
const BULK_CALLS_AT_ONCE: usize = 32;
/// An unused stream is closed after this long, and a connection with its last stream. It
/// outlasts upkeep that comes every five minutes, since a handshake costs as much as thirty calls.
const IDLE_STREAM: Duration = Duration::from_secs(330);
const DISCOVER_TIMEOUT: Duration = Duration::from_secs(5);
/// While a host answers other calls, one call may stand still for this many times its idle timeout.
const BUSY_FACTOR: u32 = 8;
/// QUIC does not tell when the last window of a large request has left, so that gets longer.
const BUSY_FACTOR_OF_QUIC_UPLOAD: u32 = 32;

pub(super) struct Client {
    local: Arc<Local>,
    dialer: Dialer,
    remotes: Mutex<HashMap<PeerId, Arc<Remote>>>,
}

/// What this end keeps for one host that it calls.
struct Remote {
    pooled: Mutex<Option<Arc<PooledConnection>>>,
    /// Held while dialling, so that a burst of calls makes one connection.
    dialling: Semaphore,
    /// Held during a liveness probe, so that a burst of calls makes one.
    probing: Semaphore,
    ring_permits: Semaphore,
    bulk_permits: Semaphore,
    uploads: UploadWindow,
    flow: Arc<Flow>,
}

/// A connection and its idle streams, the most recently used last.
struct PooledConnection {
    connection: Connection,
    idle: Mutex<Vec<Framed>>,
    /// Whether the host has answered a hello on it as it should.
    is_proven: AtomicBool,
}

impl Client {
    pub fn new(local: Arc<Local>, dialer: Dialer) -> Self {
        Self { local, dialer, remotes: Mutex::default() }
    }

    pub async fn discover(&self, addr: &Addr) -> Result<Host, CallError> {
        let addrs = vec![addr.clone()];
        let dial = timeout(DISCOVER_TIMEOUT, self.dialer.dial(&addrs, None));
        let connection = dial.await.map_err(|_| CallError::TimedOut)??;
        let peer = connection.peer;
        self.remote(peer).pooled.lock().get_or_insert_with(|| PooledConnection::new(connection));
        Ok(Host::new(peer, addrs))
    }

    pub async fn call(
        &self,
        to: &Host,
        service: Service,
        request: &Message,
        idle_timeout: Duration,
    ) -> Result<Message, CallError> {
        let remote = self.remote(to.id());
        let permits =
            if service == Service::RING { &remote.ring_permits } else { &remote.bulk_permits };
        let attempts = async {
            let is_upload = service != Service::RING && request.len() >= GATHER_LEN;
            let _slot = if is_upload { Some(remote.uploads.enter().await) } else { None };
            let _permit = permits.acquire().await;
            let mut may_retry = true;
            loop {
                let (pooled, is_new) = self.pooled(&remote, to).await?;
                // A NAT or a firewall may have forgotten a quiet connection, and drop what it carries.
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
                remote.drop_connection(&pooled);
                // An old connection may have ended unnoticed, which says nothing of the host.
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
                *remote.pooled.lock() = None;
                Err(CallError::TimedOut)
            }
            never = probing, if service != Service::RING => match never {},
        }
    }

    /// Returns once the host has been silent for `idle_timeout`. While this end's own uploads fill its
    /// link, one connection can starve for longer than that, so a transfer then waits on, and so
    /// does ring upkeep that is queued behind one.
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
            () = upkeep_is_unhindered, if service == Service::RING => {}
            () = all_idle_for(&timers, idle_timeout) => {}
            () = heard.idle_for(idle_timeout * BUSY_FACTOR) => {}
        }
    }

    /// Tells a busy or throttled host from a dead one: it still answers a hello.
    async fn probe_liveness(
        &self,
        remote: &Remote,
        host: &Host,
        idle_timeout: Duration,
    ) -> Infallible {
        loop {
            remote.flow.heard.idle_for(idle_timeout / 2).await;
            let pooled = remote.pooled.lock().clone();
            if let Ok(_alone) = remote.probing.try_acquire()
                && let Some(pooled) = pooled
                && let Ok(stream) = pooled.open(&self.local).await
            {
                let mut stream = Framed::new(stream, self.local.clone(), remote.flow.clone());
                // Any byte of the answer resets the host's idle timer, which is all that is wanted.
                let said = self.say_hello(host.id(), &mut stream).await;
                if let Err(error) = said.and(self.hear_hello(host.id(), &mut stream).await) {
                    tracing::trace!(peer = %host.id(), %error, "a liveness probe failed");
                }
            }
        }
    }

    pub async fn close_idle_streams(self: Arc<Self>) {
        loop {
            sleep(IDLE_STREAM / 16).await;
            self.remotes.lock().retain(|_, remote| {
                let pooled = remote.pooled.lock().clone();
                let has_streams = pooled.is_some_and(|pooled| {
                    let mut idle = pooled.idle.lock();
                    idle.retain(|stream| stream.idle_timer.last().elapsed() < IDLE_STREAM);
                    !idle.is_empty()
                });
                has_streams || Arc::strong_count(remote) > 1
            });
        }
    }

    fn remote(&self, peer: PeerId) -> Arc<Remote> {
        let new = || Remote {
            pooled: Mutex::new(None),
            dialling: Semaphore::new(1),
            probing: Semaphore::new(1),
            ring_permits: Semaphore::new(RING_CALLS_AT_ONCE),
            bulk_permits: Semaphore::new(BULK_CALLS_AT_ONCE),
            uploads: UploadWindow::new(),
            flow: self.local.flows.get(peer),
        };
        self.remotes.lock().entry(peer).or_insert_with(|| Arc::new(new())).clone()
    }

    /// The connection to `host`, and whether it was made during this call.
    async fn pooled(
        &self,
        remote: &Remote,
        host: &Host,
    ) -> Result<(Arc<PooledConnection>, bool), CallError> {
        let open =
            || remote.pooled.lock().clone().filter(|pooled| !pooled.connection.opener.is_closed());
        if let Some(pooled) = open() {
            return Ok((pooled, false));
        }
        let _dialling = remote.dialling.acquire().await;
        if let Some(pooled) = open() {
            return Ok((pooled, true));
        }
        let pooled = PooledConnection::new(
            self.dialer.dial(&valid_here(host.addrs()), Some(host.id())).await?,
        );
        *remote.pooled.lock() = Some(pooled.clone());
        Ok((pooled, true))
    }

    async fn exchange(
        &self,
        remote: &Remote,
        pooled: &PooledConnection,
        service: Service,
        request: &Message,
        idle_timeout: Duration,
    ) -> Result<Message, CallError> {
        let idle = pooled.idle.lock().pop();
        let is_new = idle.is_none();
        let mut stream = match idle {
            Some(stream) => stream,
            None => Framed::new(
                pooled.open(&self.local).await?,
                self.local.clone(),
                remote.flow.clone(),
            ),
        };
        let idle_timer = stream.idle_timer.clone();
        let work = async {
            // A member sends no request before the host has proved its membership. After the first
            // proof on a connection, a hello and its request are pipelined.
            let peer = pooled.connection.peer;
            let is_member = self.local.membership.is_some();
            let must_wait = is_member && !pooled.is_proven.load(Ordering::Relaxed);
            if is_new {
                self.say_hello(peer, &mut stream).await?;
            }
            if is_new && must_wait {
                self.hear_hello(peer, &mut stream).await?;
                pooled.is_proven.store(true, Ordering::Relaxed);
            }
            stream.is_bulk = service != Service::RING;
            let written = stream.write_frame(service.0, request).await;
            // A refusal says more than the failed write that follows from it.
            if is_new && !must_wait {
                self.hear_hello(peer, &mut stream).await?;
            }
            written.map_err(broken)?;
            let header = stream.read_header().await.map_err(broken)?;
            let reply = stream.read_parts(&header, service.max_len()).await.map_err(broken)?;
            Ok::<_, CallError>((header.tag, reply))
        };
        let is_quic_upload = pooled.connection.is_quic && request.len() >= GATHER_LEN;
        let factor = if is_quic_upload { BUSY_FACTOR_OF_QUIC_UPLOAD } else { BUSY_FACTOR };
        let timers = [&idle_timer, &remote.flow.bulk];
        let (tag, reply) = tokio::select! {
            biased;
            done = work => done?,
            () = all_idle_for(&timers, idle_timeout * factor) => return Err(CallError::TimedOut),
        };
        pooled.idle.lock().push(stream);
        if tag == ANSWERED { Ok(reply) } else { Err(reply.head::<Rejection>()?.into()) }
    }

    async fn say_hello(&self, peer: PeerId, stream: &mut Framed) -> Result<(), CallError> {
        stream.write_hello(self.hello(Side::Dialer, peer)).await.map_err(broken)
    }

    /// A member talks only to members.
    async fn hear_hello(&self, peer: PeerId, stream: &mut Framed) -> Result<(), CallError> {
        let is_right =
            stream.read_hello().await.map_err(broken)? == self.hello(Side::Listener, peer);
        is_right.then_some(()).ok_or(Rejection::NotMember.into())
    }

    fn hello(&self, side: Side, peer: PeerId) -> Hello {
        let proof =
            self.local.membership.as_ref().map(|ring| ring.proof(side, self.local.id, peer));
        proof.map_or(Hello::Stranger, Hello::Member)
    }
}

impl Remote {
    fn drop_connection(&self, failed: &Arc<PooledConnection>) {
        self.pooled.lock().take_if(|pooled| Arc::ptr_eq(pooled, failed));
    }
}

impl PooledConnection {
    fn new(connection: Connection) -> Arc<Self> {
        Arc::new(Self { connection, idle: Mutex::default(), is_proven: AtomicBool::new(false) })
    }

    async fn open(&self, local: &Local) -> Result<Box<dyn Duplex>, CallError> {
        if let Some((_, socket)) =
            local.local_socket.as_ref().filter(|(peer, _)| *peer == self.connection.peer)
        {
            match local_socket::connect(socket, local.id).await {
                Ok(stream) => return Ok(stream),
                Err(error) => tracing::debug!(%error, "using the port, not the local socket"),
            }
        }
        let closed = || CallError::Unreachable("the connection closed".into());
        let (stream_request, stream) = oneshot::channel();
        self.connection.opener.send(stream_request).await.map_err(|_| closed())?;
        stream.await.map_err(|_| closed())?.map_err(CallError::Unreachable)
    }
}

fn broken(error: io::Error) -> CallError {
    match error.kind() {
        io::ErrorKind::InvalidData => CallError::BadReply,
        _ => CallError::Unreachable(error.to_string()),
    }
}
