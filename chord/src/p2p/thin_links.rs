//! Tests of the real RPC client, RPC server, yamux and TLS on a simulated slow link, in virtual
//! time.
//!
//! [`crate::sim`] carries whole messages, and assumes that a slow transfer is never mistaken for a
//! dead host. These tests check that the real transport meets that assumption.

use std::{
    future::poll_fn,
    io,
    num::NonZeroU64,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use chordfs_test_runtime::simulated_test;
use futures::future::{BoxFuture, join_all};
use libp2p::{
    core::muxing::{StreamMuxerBox, StreamMuxerExt},
    identity::Keypair,
    swarm::ConnectionId,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream, duplex, split},
    sync::mpsc,
    time::{Instant, sleep},
};
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};

use super::{
    Local, Options,
    conn::{
        command::Command,
        connection::{Connection, Path, Role, StreamRequest},
        dial::Dialer,
        negotiation::Handshake,
        upgrade::Upgrade,
    },
    limits::throttle::Throttle,
    liveness::{flow::Flow, send_queue::SendQueue},
    nat::CircuitDialer,
    rpc::{client::RpcClient, pool::Connector, server::RpcServer},
};
use crate::{
    CallError, Caller, Charter, Handler, Host, Identity, Membership, Message, Rejection, Service,
};

const BULK: Service = Service(16);
const CALL_TIMEOUT: Duration = Duration::from_secs(15);
const RING_TIMEOUT: Duration = Duration::from_secs(5);
const KILOBIT: u64 = 125;
/// How many bytes the kernel accepts from a writer before it blocks: in the usual case, and behind
/// a router with a deep queue.
const SOCKET_BUFFER: usize = 64 << 10;
const BLOATED_BUFFER: usize = 4 << 20;
const PACKET_LEN: usize = 1400;

/// Answers with as many bytes as the request asks for. It never answers a request for 0 bytes.
struct Source;

impl Handler for Source {
    fn handle(&self, _: Caller, request: Message) -> BoxFuture<'_, Result<Message, Rejection>> {
        Box::pin(async move {
            match request.head::<usize>()? {
                0 => std::future::pending().await,
                len => Ok(Message::with_payloads(&(), vec![vec![0; len].into()])),
            }
        })
    }
}

/// A simulated TCP socket, which counts the bytes that were written and have not crossed the link
/// yet.
struct Tcp(Compat<DuplexStream>, Arc<AtomicU64>);

impl SendQueue for Tcp {
    fn unacknowledged(&self) -> Option<u64> {
        Some(self.1.load(Ordering::Relaxed))
    }
}

impl futures::AsyncRead for Tcp {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl futures::AsyncWrite for Tcp {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let len = ready!(Pin::new(&mut self.0).poll_write(cx, bytes))?;
        self.1.fetch_add(len as u64, Ordering::Relaxed);
        Poll::Ready(Ok(len))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_close(cx)
    }
}

/// One end's uplink, which its connections share packet by packet.
#[derive(Clone)]
struct Uplink {
    throttle: Arc<Throttle>,
    is_cut: Arc<AtomicBool>,
}

#[derive(Clone)]
struct TestHost {
    local: Arc<Local>,
    key: Keypair,
    uplink: Uplink,
    socket_buffer: usize,
    server: RpcServer,
    _handler: Arc<dyn Handler>,
}

impl TestHost {
    fn new(ring: &Membership, kilobits: u64) -> Self {
        let identity = Identity::generate().unwrap();
        let key = Keypair::ed25519_from_bytes(identity.secret()).unwrap();
        let local = Local::new(&Options::new(identity, Some(ring.clone())));
        let handler: Arc<dyn Handler> = Arc::new(Source);
        for service in [Service::RING, BULK] {
            local.handlers.set(service, Arc::downgrade(&handler));
        }
        let throttle = Arc::new(Throttle::new(NonZeroU64::new(kilobits * KILOBIT).unwrap()));
        let uplink = Uplink { throttle, is_cut: Arc::default() };
        Self {
            server: RpcServer::new(local.clone()),
            local,
            key,
            uplink,
            socket_buffer: SOCKET_BUFFER,
            _handler: handler,
        }
    }

    /// An RPC client for calling `host` from this host. Each of its dials makes a connection over
    /// the uplinks of both hosts.
    fn caller_of(&self, host: &Self) -> Route {
        let (commands, mut dials) = mpsc::unbounded_channel();
        let (near, far) = (self.clone(), host.clone());
        tokio::spawn(async move {
            while let Some(command) = dials.recv().await {
                if let Command::Dial(_, _, done) = command {
                    let (near, far) = (near.clone(), far.clone());
                    tokio::spawn(async move { drop(done.send(Ok(connect(near, far).await))) });
                }
            }
        });
        let addrs = vec!["/ip4/127.0.0.1/tcp/1".parse().unwrap()];
        let (local, dialer) = (self.local.clone(), Dialer::new(commands));
        let circuits = CircuitDialer::new(local.clone(), dialer.clone());
        Route(
            RpcClient::new(Connector { local, dialer, circuits }),
            Host::new(host.local.id, addrs),
        )
    }

    async fn upgrade(&self, socket: Tcp, role: Role, flow: Arc<Flow>) -> StreamMuxerBox {
        let upgrade = Upgrade::new(&self.key, self.local.clone()).unwrap();
        upgrade.run(socket, role, Handshake { flow, ..Handshake::new() }).await.unwrap().1
    }
}

struct Route(RpcClient, Host);

impl Route {
    async fn transfer(&self, up: usize, down: usize) -> Result<(), CallError> {
        let request = Message::with_payloads(&down, vec![vec![0; up].into()]);
        self.0.call(&self.1, BULK, &request, CALL_TIMEOUT).await.map(drop)
    }

    /// Sends ring requests until one fails, and returns the error. Like a transfer, ring upkeep
    /// must not mistake a busy host for a dead one.
    async fn stabilize(&self) -> CallError {
        loop {
            let request = Message::new(&100usize);
            if let Err(error) = self.0.call(&self.1, Service::RING, &request, RING_TIMEOUT).await {
                return error;
            }
            sleep(Duration::from_secs(3)).await;
        }
    }
}

async fn carry(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    uplink: Uplink,
    queued: Arc<AtomicU64>,
) {
    let mut packet = [0; PACKET_LEN];
    while let Ok(len @ 1..) = from.read(&mut packet).await {
        uplink.throttle.pay(len).await;
        if uplink.is_cut.load(Ordering::Relaxed) {
            return std::future::pending().await;
        }
        if to.write_all(&packet[..len]).await.is_err() {
            return;
        }
        queued.fetch_sub(len as u64, Ordering::Relaxed);
    }
}

async fn connect(near: TestHost, far: TestHost) -> Arc<Connection> {
    let ((dialer, near_wire), (listener, far_wire)) =
        (duplex(near.socket_buffer), duplex(far.socket_buffer));
    let [dialer, listener] = [dialer, listener].map(|end| Tcp(end.compat(), Arc::default()));
    let ((from_near, to_near), (from_far, to_far)) = (split(near_wire), split(far_wire));
    tokio::spawn(carry(from_near, to_far, near.uplink.clone(), dialer.1.clone()));
    tokio::spawn(carry(from_far, to_near, far.uplink.clone(), listener.1.clone()));
    let (caller, peer) = (near.local.id, far.local.id);
    let inbound_peer = far.local.inbound_peers.get(near.key.public().to_peer_id());
    let [flow, far_flow] = [Flow::new(), Flow::new()];
    far_flow.lead(&inbound_peer.flow);
    let server = far.server.for_connection(inbound_peer.clone(), None);
    tokio::spawn(async move {
        let mut muxer = far.upgrade(listener, Role::Callee, far_flow).await;
        poll_fn(|cx| {
            let ended = muxer.poll_unpin(cx);
            while let Poll::Ready(Ok(stream)) = muxer.poll_inbound_unpin(cx) {
                tokio::spawn(server.clone().serve(caller, Box::new(stream)));
            }
            ended.map(drop)
        })
        .await;
    });
    let (mut muxer, (opener, mut stream_requests)) =
        (near.upgrade(dialer, Role::Caller, flow.clone()).await, mpsc::channel(8));
    let mut waiting: Option<StreamRequest> = None;
    tokio::spawn(poll_fn(move |cx| {
        loop {
            if waiting.is_none()
                && let Poll::Ready(stream_request) = stream_requests.poll_recv(cx)
            {
                waiting = stream_request;
            }
            let Some(Poll::Ready(Ok(stream))) =
                waiting.is_some().then(|| muxer.poll_outbound_unpin(cx))
            else {
                return muxer.poll_unpin(cx).map(drop);
            };
            waiting.take().map(|(_, reply)| reply.send(Ok(Box::new(stream))));
        }
    }));
    Arc::new(Connection {
        id: ConnectionId::new_unchecked(0),
        peer,
        path: Path::Tcp,
        role: Role::Caller,
        remote: ([127, 0, 0, 1], 1).into(),
        source: None,
        opened_at: Instant::now(),
        flow,
        inbound_peer,
        negotiation: Default::default(),
        observed: Default::default(),
        purpose: Default::default(),
        circuits: Arc::new(tokio::sync::Semaphore::new(0)),
        streams: opener,
        closer: mpsc::unbounded_channel().0,
    })
}

fn ring() -> Membership {
    Membership::generate(Charter { replicas: 3, private: false }).unwrap()
}

/// Runs `calls` transfers on each of `routes` at once, with ring upkeep beside them.
async fn all_succeed(routes: &[Route], calls: usize, up: usize, down: usize) {
    let transfers = routes.iter().flat_map(|route| (0..calls).map(|_| route.transfer(up, down)));
    let upkeep = routes.iter().map(|route| Box::pin(route.stabilize()));
    tokio::select! {
        outcomes = join_all(transfers) => {
            let failures: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
            assert_eq!(failures, [], "with {} routes", routes.len());
        }
        (error, ..) = futures::future::select_all(upkeep) => {
            panic!("ring upkeep failed with {} routes: {error}", routes.len());
        }
    }
}

#[simulated_test]
async fn uploads_that_share_a_thin_uplink_all_arrive() {
    for (kilobits, hosts, calls, socket_buffer) in [
        (1000, 5, 8, SOCKET_BUFFER),
        (128, 1, 12, SOCKET_BUFFER),
        (1000, 30, 2, SOCKET_BUFFER),
        (256, 5, 2, BLOATED_BUFFER),
    ] {
        let (ring, mut routes) = (ring(), Vec::new());
        let laptop = TestHost { socket_buffer, ..TestHost::new(&ring, kilobits) };
        routes.extend((0..hosts).map(|_| laptop.caller_of(&TestHost::new(&ring, 100_000))));
        all_succeed(&routes, calls, 1 << 20, 1).await;
    }
}

#[simulated_test]
async fn slow_publishers_do_not_keep_a_host_from_each_other() {
    let ring = ring();
    let host = TestHost::new(&ring, 100_000);
    let routes: Vec<_> = (0..4).map(|_| TestHost::new(&ring, 256).caller_of(&host)).collect();
    all_succeed(&routes, 12, 1 << 20, 1).await;
}

#[simulated_test]
async fn readers_that_share_a_hosts_thin_uplink_are_all_served() {
    for (kilobits, readers, calls) in [(1000, 8, 2), (128, 1, 12)] {
        let ring = ring();
        let host = TestHost::new(&ring, kilobits);
        let reader = |_| TestHost::new(&ring, 100_000).caller_of(&host);
        all_succeed(&(0..readers).map(reader).collect::<Vec<_>>(), calls, 0, 1 << 20).await;
    }
}

#[simulated_test]
async fn a_host_that_dies_or_hangs_is_still_given_up() {
    let ring = ring();
    let (laptop, host) = (TestHost::new(&ring, 1000), TestHost::new(&ring, 100_000));
    let (route, started) = (laptop.caller_of(&host), Instant::now());
    tokio::select! {
        outcome = route.transfer(1 << 20, 0) => assert_eq!(outcome, Err(CallError::TimedOut)),
        error = route.stabilize() => panic!("a host whose disk hangs is alive: {error}"),
    }
    assert!(started.elapsed() < 10 * CALL_TIMEOUT, "{:?}", started.elapsed());

    let cut = async {
        sleep(Duration::from_secs(5)).await;
        laptop.uplink.is_cut.store(true, Ordering::Relaxed);
        Instant::now()
    };
    let (outcome, cut_at) = tokio::join!(route.transfer(3 << 20, 1), cut);
    assert_eq!(outcome, Err(CallError::TimedOut));
    assert!(cut_at.elapsed() < 2 * CALL_TIMEOUT, "{:?}", cut_at.elapsed());
}
