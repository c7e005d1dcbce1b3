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
    Local,
    dial::{Connection, Dialer},
    flow::Flow,
    frame::{ANSWERED, Duplex, Framed, GATHER_LEN, Hello},
    listen::valid_here,
    pulse::all_stopped_for,
    shortcut,
    upload_window::UploadWindow,
};
use crate::{Addr, CallError, Host, Message, PeerId, Rejection, Service, membership::Side};

/// Calls in flight to one host. Ring upkeep has turns of its own, so that it never waits
/// behind a transfer.
const RING_CALLS_AT_ONCE: usize = 16;
const BULK_CALLS_AT_ONCE: usize = 32;
/// An unused stream is closed after this long, and a connection with its last stream. It
/// outlasts upkeep that comes every five minutes, since a handshake costs as much as thirty calls.
const IDLE_STREAM: Duration = Duration::from_secs(330);
const DISCOVER_PATIENCE: Duration = Duration::from_secs(5);
/// While a host answers other calls, one call may stand still for this many times its patience.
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
    link: Mutex<Option<Arc<Link>>>,
    /// Held while dialling, so that a burst of calls makes one connection.
    dialling: Semaphore,
    /// Held while asking for a sign of life.
    asking: Semaphore,
    ring_turns: Semaphore,
    bulk_turns: Semaphore,
    uploads: UploadWindow,
    flow: Arc<Flow>,
}

/// A connection and its idle streams, the most recently used last.
struct Link {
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
        let dial = timeout(DISCOVER_PATIENCE, self.dialer.dial(&addrs, None));
        let connection = dial.await.map_err(|_| CallError::TimedOut)??;
        let peer = connection.peer;
        self.remote(peer).link.lock().get_or_insert_with(|| Link::new(connection));
        Ok(Host::new(peer, addrs))
    }

    pub async fn call(
        &self,
        to: &Host,
        service: Service,
        request: &Message,
        patience: Duration,
    ) -> Result<Message, CallError> {
        let remote = self.remote(to.id());
        let turns = if service == Service::RING { &remote.ring_turns } else { &remote.bulk_turns };
        let attempts = async {
            let is_upload = service != Service::RING && request.len() >= GATHER_LEN;
            let _slot = if is_upload { Some(remote.uploads.enter().await) } else { None };
            let _turn = turns.acquire().await;
            let mut may_retry = true;
            loop {
                let (link, is_new) = self.link(&remote, to).await?;
                // A NAT or a firewall may have forgotten a quiet connection, and drop what it carries.
                let may_be_forgotten =
                    may_retry && !is_new && remote.flow.heard.last().elapsed() > patience;
                let forgotten = async {
                    sleep(patience / 2).await;
                    if remote.flow.heard.last().elapsed() < patience {
                        std::future::pending().await
                    }
                };
                let outcome = tokio::select! {
                    biased;
                    outcome = self.exchange(&remote, &link, service, request, patience) => outcome,
                    () = forgotten, if may_be_forgotten => Err(CallError::Unreachable(String::new())),
                };
                if !matches!(outcome, Err(CallError::Unreachable(_))) {
                    return outcome;
                }
                remote.drop_link(&link);
                // An old connection may have ended unnoticed, which says nothing of the host.
                if is_new || !std::mem::take(&mut may_retry) {
                    return outcome;
                }
            }
        };
        let asking = self.ask_for_signs_of_life(&remote, to, patience);
        tokio::select! {
            biased;
            outcome = attempts => outcome,
            () = self.silence(&remote, service, patience) => {
                *remote.link.lock() = None;
                Err(CallError::TimedOut)
            }
            never = asking, if service != Service::RING => match never {},
        }
    }

    /// Returns once the host has been silent for `patience`. While this end's own uploads fill its
    /// link, one connection can starve for longer than that, so a transfer then waits on, and so
    /// does ring upkeep that is queued behind one.
    async fn silence(&self, remote: &Remote, service: Service, patience: Duration) {
        let heard = &remote.flow.heard;
        let pulses = [heard, &self.local.uplink];
        let upkeep_is_unhindered = async {
            heard.stopped_for(patience).await;
            while remote.uploads.is_busy() {
                heard.stopped_for(patience).await;
            }
        };
        tokio::select! {
            biased;
            () = upkeep_is_unhindered, if service == Service::RING => {}
            () = all_stopped_for(&pulses, patience) => {}
            () = heard.stopped_for(patience * BUSY_FACTOR) => {}
        }
    }

    /// Tells a busy or throttled host from a dead one: it still answers a hello.
    async fn ask_for_signs_of_life(
        &self,
        remote: &Remote,
        host: &Host,
        patience: Duration,
    ) -> Infallible {
        loop {
            remote.flow.heard.stopped_for(patience / 2).await;
            let link = remote.link.lock().clone();
            if let Ok(_alone) = remote.asking.try_acquire()
                && let Some(link) = link
                && let Ok(stream) = link.open(&self.local).await
            {
                let mut stream = Framed::new(stream, self.local.clone(), remote.flow.clone());
                let _ = self.say_hello(host.id(), &mut stream).await;
                let _ = self.hear_hello(host.id(), &mut stream).await;
            }
        }
    }

    pub async fn close_idle_streams(self: Arc<Self>) {
        loop {
            sleep(IDLE_STREAM / 16).await;
            self.remotes.lock().retain(|_, remote| {
                let link = remote.link.lock().clone();
                let has_streams = link.is_some_and(|link| {
                    let mut idle = link.idle.lock();
                    idle.retain(|stream| stream.pulse.last().elapsed() < IDLE_STREAM);
                    !idle.is_empty()
                });
                has_streams || Arc::strong_count(remote) > 1
            });
        }
    }

    fn remote(&self, peer: PeerId) -> Arc<Remote> {
        let new = || Remote {
            link: Mutex::new(None),
            dialling: Semaphore::new(1),
            asking: Semaphore::new(1),
            ring_turns: Semaphore::new(RING_CALLS_AT_ONCE),
            bulk_turns: Semaphore::new(BULK_CALLS_AT_ONCE),
            uploads: UploadWindow::new(),
            flow: self.local.flows.get(peer),
        };
        self.remotes.lock().entry(peer).or_insert_with(|| Arc::new(new())).clone()
    }

    /// The connection to `host`, and whether it was made during this call.
    async fn link(&self, remote: &Remote, host: &Host) -> Result<(Arc<Link>, bool), CallError> {
        let open = || remote.link.lock().clone().filter(|link| !link.connection.opener.is_closed());
        if let Some(link) = open() {
            return Ok((link, false));
        }
        let _dialling = remote.dialling.acquire().await;
        if let Some(link) = open() {
            return Ok((link, true));
        }
        let link = Link::new(self.dialer.dial(&valid_here(host.addrs()), Some(host.id())).await?);
        *remote.link.lock() = Some(link.clone());
        Ok((link, true))
    }

    async fn exchange(
        &self,
        remote: &Remote,
        link: &Link,
        service: Service,
        request: &Message,
        patience: Duration,
    ) -> Result<Message, CallError> {
        let idle = link.idle.lock().pop();
        let is_new = idle.is_none();
        let mut stream = match idle {
            Some(stream) => stream,
            None => {
                Framed::new(link.open(&self.local).await?, self.local.clone(), remote.flow.clone())
            }
        };
        let pulse = stream.pulse.clone();
        let work = async {
            // A member says nothing to a host before it has seen its proof, but once is enough.
            let (peer, is_member) = (link.connection.peer, self.local.membership.is_some());
            let must_wait = is_member && !link.is_proven.load(Ordering::Relaxed);
            if is_new {
                self.say_hello(peer, &mut stream).await?;
            }
            if is_new && must_wait {
                self.hear_hello(peer, &mut stream).await?;
                link.is_proven.store(true, Ordering::Relaxed);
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
        let is_quic_upload = link.connection.is_quic && request.len() >= GATHER_LEN;
        let factor = if is_quic_upload { BUSY_FACTOR_OF_QUIC_UPLOAD } else { BUSY_FACTOR };
        let pulses = [&pulse, &remote.flow.bulk];
        let (tag, reply) = tokio::select! {
            biased;
            done = work => done?,
            () = all_stopped_for(&pulses, patience * factor) => return Err(CallError::TimedOut),
        };
        link.idle.lock().push(stream);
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
    fn drop_link(&self, failed: &Arc<Link>) {
        self.link.lock().take_if(|link| Arc::ptr_eq(link, failed));
    }
}

impl Link {
    fn new(connection: Connection) -> Arc<Self> {
        Arc::new(Self { connection, idle: Mutex::default(), is_proven: AtomicBool::new(false) })
    }

    async fn open(&self, local: &Local) -> Result<Box<dyn Duplex>, CallError> {
        if let Some((_, socket)) =
            local.shortcut.as_ref().filter(|(peer, _)| *peer == self.connection.peer)
            && let Ok(stream) = shortcut::connect(socket, local.id).await
        {
            return Ok(stream);
        }
        let closed = || CallError::Unreachable("the connection closed".into());
        let (wish, stream) = oneshot::channel();
        self.connection.opener.send(wish).await.map_err(|_| closed())?;
        stream.await.map_err(|_| closed())?.map_err(CallError::Unreachable)
    }
}

fn broken(error: io::Error) -> CallError {
    match error.kind() {
        io::ErrorKind::InvalidData => CallError::BadReply,
        _ => CallError::Unreachable(error.to_string()),
    }
}
