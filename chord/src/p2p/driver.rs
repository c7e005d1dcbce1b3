//! The task that owns the libp2p swarm.

use std::{collections::HashMap, io, net::SocketAddr, sync::Arc, time::Duration};

use futures::StreamExt;
use libp2p::{
    Swarm, SwarmBuilder, Transport, connection_limits,
    core::upgrade::Version,
    identify,
    identity::Keypair,
    ping,
    swarm::{ConnectionId, DialError, NetworkBehaviour, SwarmEvent, dial_opts::DialOpts},
    tcp,
};
use tokio::sync::{mpsc, oneshot};

use super::{
    behaviour::{Dialled, Event, PROTOCOL, Streams},
    command::{Command, Commands, DialFailure},
    local::Local,
    multiaddr::{quic_at, tcp_at},
    muxer::MAX_STREAMS,
    options::StartError,
    server::Server,
    upgrade::Upgrade,
};
use crate::Identity;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection closes this long after its last stream.
const IDLE_CONNECTION: Duration = Duration::from_secs(10);
/// Chord does its own liveness checks. These two are there to answer other libp2p stacks.
const PING_AND_IDENTIFY_EVERY: Duration = Duration::from_secs(3600);
const MAX_INBOUND_CONNECTIONS: u32 = 1024;
/// Each call in flight can fill its stream's window and leave room for the others. Otherwise
/// requests that wait their turn could starve the ones that are being read.
const QUIC_STREAM_WINDOW: u32 = 512 << 10;
const QUIC_CONNECTION_WINDOW: u32 = 20 << 20;

#[derive(NetworkBehaviour)]
#[behaviour(prelude = "libp2p::swarm::derive_prelude")]
struct Behaviour {
    limits: connection_limits::Behaviour,
    streams: Streams,
    identify: identify::Behaviour,
    ping: ping::Behaviour,
}

pub(super) struct Driver {
    swarm: Swarm<Behaviour>,
    commands: mpsc::UnboundedReceiver<Command>,
    dials: HashMap<ConnectionId, oneshot::Sender<Result<Dialled, DialFailure>>>,
}

impl Driver {
    pub fn new(
        identity: &Identity,
        local: Arc<Local>,
        server: Server,
    ) -> Result<(Self, Commands), StartError> {
        let failed = |error: &dyn std::error::Error| StartError::Encryption(error.to_string());
        let key = Keypair::ed25519_from_bytes(identity.secret()).map_err(|e| failed(&e))?;
        let identify = identify::Config::new(PROTOCOL.to_string(), key.public())
            .with_agent_version(concat!("chordfs/", env!("CARGO_PKG_VERSION")).into())
            .with_interval(PING_AND_IDENTIFY_EVERY)
            .with_cache_size(0);
        let limits = connection_limits::ConnectionLimits::default()
            .with_max_established_incoming(Some(MAX_INBOUND_CONNECTIONS))
            .with_max_established_per_peer(Some(16));
        let behaviour = Behaviour {
            limits: connection_limits::Behaviour::new(limits),
            streams: Streams::new(local.clone(), server),
            identify: identify::Behaviour::new(identify),
            ping: ping::Behaviour::new(ping::Config::new().with_interval(PING_AND_IDENTIFY_EVERY)),
        };
        let upgrade = Upgrade::new(&key, local).map_err(|e| failed(&e))?;
        let tcp = tcp::tokio::Transport::new(tcp::Config::new())
            .and_then(|socket, point| upgrade.run(socket, point.is_dialer()));
        let Ok(swarm) = SwarmBuilder::with_existing_identity(key)
            .with_tokio()
            .with_quic_config(|mut quic| {
                quic.max_concurrent_stream_limit = MAX_STREAMS as u32;
                quic.max_stream_data = QUIC_STREAM_WINDOW;
                quic.max_connection_data = QUIC_CONNECTION_WINDOW;
                quic
            })
            .with_other_transport(|_| tcp);
        let Ok(swarm) = swarm.with_behaviour(|_| behaviour);
        let swarm = swarm
            .with_swarm_config(|config| {
                config
                    .with_idle_connection_timeout(IDLE_CONNECTION)
                    .with_substream_upgrade_protocol_override(Version::V1Lazy)
            })
            .with_connection_timeout(HANDSHAKE_TIMEOUT)
            .build();
        let (sender, commands) = mpsc::unbounded_channel();
        Ok((Self { swarm, commands, dials: HashMap::new() }, sender))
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
                Some(command) = self.commands.recv() => self.on_command(command),
                event = self.swarm.select_next_some() => self.on_event(event),
            }
        }
    }

    fn on_command(&mut self, command: Command) {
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

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        let (id, outcome) = match event {
            SwarmEvent::Behaviour(BehaviourEvent::Streams(Event::Evicted(id))) => {
                return self.on_command(Command::Close(id));
            }
            SwarmEvent::Behaviour(BehaviourEvent::Streams(Event::Dialled(dialled))) => {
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

fn describe(error: &DialError) -> DialFailure {
    let cause = match error {
        DialError::Transport(attempts) => attempts.first().map(|(_, error)| root_cause(error)),
        // libp2p leaves out the addresses that this end listens on.
        DialError::NoAddresses => Some("that is this machine's own address".into()),
        DialError::LocalPeerId { .. } => Some("the node there has this one's key".into()),
        _ => None,
    };
    let cause = cause.unwrap_or_else(|| root_cause(error));
    // libp2p's layers of wrapping hide the kind of the I/O error, and leave only its text.
    let refused = cause.to_lowercase().contains("refused");
    if refused { DialFailure::Refused } else { DialFailure::Other(cause) }
}

/// The innermost message of `error`, without any control characters that a peer put in it.
fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let last = chain.map(ToString::to_string).filter(|text| !text.is_empty()).last();
    last.unwrap_or_default().replace(char::is_control, " ")
}
