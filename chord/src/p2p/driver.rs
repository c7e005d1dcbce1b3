//! The task that owns the libp2p swarm, and the handle that dials through it.

use std::{collections::HashMap, io, net::SocketAddr, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use libp2p::{
    Multiaddr, Swarm, SwarmBuilder, connection_limits,
    core::upgrade::Version,
    identify,
    identity::Keypair,
    multiaddr::Protocol,
    noise, ping,
    swarm::{ConnectionId, DialError, NetworkBehaviour, SwarmEvent, dial_opts::DialOpts},
    tcp,
};
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};

use super::{
    StartError,
    behaviour::{Dialled, Opener, PROTOCOL, Streams},
    muxer::{MAX_STREAMS, Yamux},
    server::Server,
    tls::Tls,
};
use crate::{Addr, CallError, Identity, PeerId};

/// The head start of each way to reach a host over the next. TCP goes first, as the faster.
const DIAL_STAGGER: Duration = Duration::from_millis(250);
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(10);
/// A connection closes this long after its last stream.
const IDLE_CONNECTION: Duration = Duration::from_secs(10);
/// Chord does its own liveness checks. These two are there to answer other libp2p stacks.
const PING_AND_IDENTIFY_EVERY: Duration = Duration::from_secs(3600);
const MAX_INBOUND_CONNECTIONS: u32 = 1024;
const MAX_INBOUND_HANDSHAKES: u32 = 256;

#[derive(NetworkBehaviour)]
#[behaviour(prelude = "libp2p::swarm::derive_prelude")]
struct Behaviour {
    limits: connection_limits::Behaviour,
    streams: Streams,
    identify: identify::Behaviour,
    ping: ping::Behaviour,
}

enum Command {
    Dial(Multiaddr, oneshot::Sender<Result<Dialled, CallError>>),
    Close(ConnectionId),
}

pub(super) struct Driver {
    swarm: Swarm<Behaviour>,
    commands: mpsc::UnboundedReceiver<Command>,
    dials: HashMap<ConnectionId, oneshot::Sender<Result<Dialled, CallError>>>,
}

/// Unbounded, but each command stands for a dial or a connection that already exists.
#[derive(Clone)]
pub(super) struct Dialer(mpsc::UnboundedSender<Command>);

/// A connection that this end dialled. Dropping it closes it.
pub(super) struct Connection {
    pub peer: PeerId,
    pub opener: Opener,
    id: ConnectionId,
    dialer: Dialer,
}

impl Drop for Connection {
    fn drop(&mut self) {
        let _ = self.dialer.0.send(Command::Close(self.id));
    }
}

impl Driver {
    pub fn new(identity: &Identity, server: Server) -> Result<(Self, Dialer), StartError> {
        let failed = |error: &dyn std::error::Error| StartError::Encryption(error.to_string());
        let key = Keypair::ed25519_from_bytes(identity.secret()).map_err(|e| failed(&e))?;
        let identify = identify::Config::new(PROTOCOL.to_string(), key.public())
            .with_agent_version(concat!("chordfs/", env!("CARGO_PKG_VERSION")).into())
            .with_interval(PING_AND_IDENTIFY_EVERY)
            .with_cache_size(0);
        let limits = connection_limits::ConnectionLimits::default()
            .with_max_established_incoming(Some(MAX_INBOUND_CONNECTIONS))
            .with_max_pending_incoming(Some(MAX_INBOUND_HANDSHAKES))
            .with_max_established_per_peer(Some(16));
        let behaviour = Behaviour {
            limits: connection_limits::Behaviour::new(limits),
            streams: Streams::new(server),
            identify: identify::Behaviour::new(identify),
            ping: ping::Behaviour::new(ping::Config::new().with_interval(PING_AND_IDENTIFY_EVERY)),
        };
        let Ok(swarm) = SwarmBuilder::with_existing_identity(key)
            .with_tokio()
            .with_tcp(tcp::Config::new(), (Tls::new, noise::Config::new), || Yamux)
            .map_err(|e| failed(&e))?
            .with_quic_config(|mut quic| {
                quic.max_concurrent_stream_limit = MAX_STREAMS as u32;
                quic
            })
            .with_behaviour(|_| behaviour);
        let swarm = swarm
            .with_swarm_config(|config| {
                config
                    .with_idle_connection_timeout(IDLE_CONNECTION)
                    .with_substream_upgrade_protocol_override(Version::V1Lazy)
            })
            .with_connection_timeout(HANDSHAKE_PATIENCE)
            .build();
        let (dialer, commands) = mpsc::unbounded_channel();
        Ok((Self { swarm, commands, dials: HashMap::new() }, Dialer(dialer)))
    }

    pub fn listen(&mut self, socket: SocketAddr, tcp: bool, quic: bool) -> io::Result<()> {
        // QUIC first: unlike TCP here, it notices a port that was taken a moment ago.
        let wanted = quic.then(|| quic_at(socket)).into_iter().chain(tcp.then(|| tcp_at(socket)));
        for multiaddr in wanted {
            self.swarm
                .listen_on(multiaddr)
                .map_err(|error| io::Error::other(root_cause(&error)))?;
        }
        Ok(())
    }

    pub async fn run(mut self) {
        loop {
            tokio::select! {
                Some(command) = self.commands.recv() => self.obey(command),
                event = self.swarm.select_next_some() => self.observe(event),
            }
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Dial(multiaddr, done) => {
                // From the listening port, two hosts that dial each other would collide.
                let dial =
                    DialOpts::unknown_peer_id().address(multiaddr).allocate_new_port().build();
                let id = dial.connection_id();
                match self.swarm.dial(dial) {
                    Ok(()) => drop(self.dials.insert(id, done)),
                    Err(error) => drop(done.send(Err(describe(&error)))),
                }
            }
            Command::Close(id) => drop(self.swarm.close_connection(id)),
        }
    }

    fn observe(&mut self, event: SwarmEvent<BehaviourEvent>) {
        let (id, outcome) = match event {
            SwarmEvent::Behaviour(BehaviourEvent::Streams(dialled)) => {
                (dialled.connection, Ok(dialled))
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                (connection_id, Err(describe(&error)))
            }
            SwarmEvent::ListenerClosed { reason: Err(error), .. } => {
                return tracing::error!(%error, "stopped listening on an address");
            }
            _ => return,
        };
        if self.dials.remove(&id).is_none_or(|done| done.send(outcome).is_err()) {
            self.swarm.close_connection(id);
        }
    }
}

impl Dialer {
    /// Connects by the first of `addrs` that works, to `expected` if that is given.
    pub async fn dial(
        &self,
        addrs: &[Addr],
        expected: Option<PeerId>,
    ) -> Result<Connection, CallError> {
        let tcp = addrs.iter().filter(|addr| addr.has_tcp()).map(|addr| (addr, false));
        let quic = addrs.iter().filter(|addr| addr.has_quic()).map(|addr| (addr, true));
        let mut waiting = tcp.chain(quic);
        let mut attempts = FuturesUnordered::new();
        let mut refused = Vec::new();
        let mut failure = CallError::Unreachable("it has no address".into());
        loop {
            // A refusal means that nothing runs there, which QUIC would take seconds to find out.
            let next = waiting.find(|(addr, _)| !refused.contains(addr));
            attempts.extend(
                next.map(|(addr, quic)| async move { (addr, self.dial_one(addr, quic).await) }),
            );
            match timeout(DIAL_STAGGER, attempts.next()).await {
                Ok(Some((_, Ok(found)))) if expected.is_none_or(|id| id == found.peer) => {
                    return Ok(found);
                }
                Ok(Some((addr, Ok(_)))) => {
                    refused.push(addr);
                    failure = CallError::Unreachable("another host is at its address".into());
                }
                Ok(Some((addr, Err(error)))) => {
                    if error == CallError::Unreachable(REFUSED.into()) {
                        refused.push(addr);
                    }
                    failure = error;
                }
                Ok(None) => return Err(failure),
                Err(_) => {}
            }
        }
    }

    async fn dial_one(&self, addr: &Addr, quic: bool) -> Result<Connection, CallError> {
        let sockets = addr.resolve().await.map_err(|e| CallError::Unreachable(e.to_string()))?;
        let dials = sockets.into_iter().map(|socket| {
            Box::pin(self.dial_multiaddr(if quic { quic_at(socket) } else { tcp_at(socket) }))
        });
        let dials: Vec<_> = dials.collect();
        if dials.is_empty() {
            return Err(CallError::Unreachable("its name has no address".into()));
        }
        Ok(futures::future::select_ok(dials).await?.0)
    }

    async fn dial_multiaddr(&self, multiaddr: Multiaddr) -> Result<Connection, CallError> {
        let stopped = || CallError::Unreachable("the network has been shut down".into());
        let (done, outcome) = oneshot::channel();
        self.0.send(Command::Dial(multiaddr, done)).map_err(|_| stopped())?;
        let Dialled { connection, peer, opener } = outcome.await.map_err(|_| stopped())??;
        let peer = PeerId::from_libp2p_bytes(&peer.to_bytes())
            .ok_or_else(|| CallError::Unreachable("it is not a chordfs node".into()))?;
        Ok(Connection { peer, opener, id: connection, dialer: self.clone() })
    }
}

const REFUSED: &str = "connection refused";

fn describe(error: &DialError) -> CallError {
    let cause = match error {
        DialError::Transport(attempts) => attempts.first().map(|(_, error)| root_cause(error)),
        _ => None,
    };
    let cause = cause.unwrap_or_else(|| root_cause(error));
    // libp2p's layers of wrapping hide the kind of the I/O error, and leave only its text.
    let refused = cause.to_lowercase().contains("refused");
    CallError::Unreachable(if refused { REFUSED.into() } else { cause })
}

/// The innermost message of `error`, without any control characters that a peer put in it.
fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let last = chain.map(ToString::to_string).filter(|text| !text.is_empty()).last();
    last.unwrap_or_default().replace(char::is_control, " ")
}

fn tcp_at(socket: SocketAddr) -> Multiaddr {
    Multiaddr::from(socket.ip()).with(Protocol::Tcp(socket.port()))
}

fn quic_at(socket: SocketAddr) -> Multiaddr {
    Multiaddr::from(socket.ip()).with(Protocol::Udp(socket.port())).with(Protocol::QuicV1)
}
