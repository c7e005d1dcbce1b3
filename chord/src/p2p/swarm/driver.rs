//! The task that owns the libp2p swarm.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use futures::{FutureExt, StreamExt};
use libp2p::{
    Multiaddr, PeerId, Swarm, SwarmBuilder, Transport, connection_limits,
    core::upgrade::Version,
    identify,
    identity::Keypair,
    multiaddr::Protocol,
    ping,
    swarm::{ConnectionId, DialError, NetworkBehaviour, SwarmEvent, dial_opts::DialOpts},
};
use tokio::sync::{mpsc, oneshot};

use super::{
    behaviour::{Expected, Streams},
    handoff::Handoff,
};
use crate::{
    Addr,
    p2p::{
        conn::{
            command::{Command, Commands, DialFailure, Dialled, Route},
            connection::{Connection, InboundStream, Path, Role},
            local::Local,
            muxer::MAX_STREAMS,
            negotiation::Handshake,
            tcp,
            upgrade::Upgrade,
        },
        multiaddr::{quic_at, tcp_at},
        options::{Options, StartError},
        protocol::CALLS,
        rpc::server::RpcServer,
    },
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection closes this long after its last stream.
const IDLE_CONNECTION: Duration = Duration::from_secs(10);
/// The interval is long because Chord does its own liveness checks. Ping and identify are enabled
/// in order to answer other libp2p stacks.
const PING_AND_IDENTIFY_EVERY: Duration = Duration::from_secs(3600);
const MAX_INBOUND_CONNECTIONS: u32 = 1024;
/// Two hosts behind NAT need four circuits between them (two lanes in each direction), and a few
/// hole punches leave further connections open for a while.
const MAX_CONNECTIONS_PER_PEER: u32 = 24;
/// The connection's window is large enough for every call in flight to fill its stream's window and
/// still leave room for the others. Otherwise requests that wait for their turn could starve the
/// requests that are being read.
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

pub(crate) struct Driver {
    swarm: Swarm<Behaviour>,
    local: Arc<Local>,
    upgrade: Upgrade,
    handoff: Handoff,
    commands: mpsc::UnboundedReceiver<Command>,
    dials: HashMap<ConnectionId, oneshot::Sender<Dialled>>,
}

impl Driver {
    /// Streams of calls go to `server`, and all others to `other_streams`.
    pub fn new(
        options: &Options,
        local: Arc<Local>,
        server: RpcServer,
        other_streams: mpsc::Sender<InboundStream>,
    ) -> Result<(Self, Commands), StartError> {
        let failed = |error: &dyn std::error::Error| StartError::Encryption(error.to_string());
        let key = Keypair::ed25519_from_bytes(options.identity.secret()).map_err(|e| failed(&e))?;
        let identify = identify::Config::new(CALLS.to_string(), key.public())
            .with_agent_version(concat!("chordfs/", env!("CARGO_PKG_VERSION")).into())
            .with_interval(PING_AND_IDENTIFY_EVERY)
            .with_hide_listen_addrs(!options.announce.is_empty() || options.listen.is_empty())
            .with_cache_size(0);
        let limits = connection_limits::ConnectionLimits::default()
            .with_max_established_incoming(Some(MAX_INBOUND_CONNECTIONS))
            .with_max_established_per_peer(Some(MAX_CONNECTIONS_PER_PEER));
        let behaviour = Behaviour {
            limits: connection_limits::Behaviour::new(limits),
            streams: Streams::new(local.clone(), server, other_streams),
            identify: identify::Behaviour::new(identify),
            ping: ping::Behaviour::new(ping::Config::new().with_interval(PING_AND_IDENTIFY_EVERY)),
        };
        let upgrade = Upgrade::new(&key, local.clone()).map_err(|e| failed(&e))?;
        let handoff = Handoff::default();
        let (acceptor, shared) = (upgrade.clone(), local.clone());
        // libp2p's TCP transport only accepts connections. Every TCP dial goes through `handoff`.
        let accepted = libp2p::tcp::tokio::Transport::default().and_then(move |socket, point| {
            acceptor.run(socket, Role::Callee, shared.accepted.get(point.get_remote_address()))
        });
        let tcp = handoff.clone().or_transport(accepted).map(|either, _| either.into_inner());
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
        let mut swarm = swarm
            .with_swarm_config(|config| {
                config
                    .with_idle_connection_timeout(IDLE_CONNECTION)
                    .with_substream_upgrade_protocol_override(Version::V1Lazy)
            })
            .with_connection_timeout(HANDSHAKE_TIMEOUT)
            .build();
        for addr in options.announce.iter().flat_map(Addr::multiaddrs) {
            swarm.add_external_address(addr);
        }
        let (sender, commands) = mpsc::unbounded_channel();
        Ok((Self { swarm, local, upgrade, handoff, commands, dials: HashMap::new() }, sender))
    }

    pub async fn run(mut self) {
        loop {
            tokio::select! {
                Some(command) = self.commands.recv() => self.on_command(command),
                event = self.swarm.select_next_some() => self.on_event(event),
            }
        }
    }

    /// The outcome of a command is discarded if its sender has stopped waiting.
    fn on_command(&mut self, command: Command) {
        match command {
            Command::Dial(route, role, done) => match self.dial(route, role) {
                Ok(id) => drop(self.dials.insert(id, done)),
                Err(error) => drop(done.send(Err(describe(&error)))),
            },
            Command::Listen(addr, done) => {
                let listening = self.swarm.listen_on(addr).map(drop);
                drop(done.send(listening.map_err(|error| io::Error::other(root_cause(&error)))));
            }
        }
    }

    fn dial(&mut self, route: Route, role: Role) -> Result<ConnectionId, DialError> {
        let handshake = Handshake::new();
        let (upgrade, its_handshake) = (self.upgrade.clone(), handshake.clone());
        let at = |addr: Multiaddr| DialOpts::unknown_peer_id().address(addr);
        let (path, remote, options, prepared) = match route {
            Route::Tcp { to, from } => {
                let dial = async move {
                    upgrade.run(tcp::connect(to, from).await?, role, its_handshake).await
                };
                (Path::Tcp, to, at(tcp_at(to)), Some(dial.boxed()))
            }
            Route::Quic { to, is_from_listener: true } => (Path::Quic, to, at(quic_at(to)), None),
            Route::Quic { to, .. } => (Path::Quic, to, at(quic_at(to)).allocate_new_port(), None),
            Route::Circuit { stream, via } => {
                let dial = upgrade.run(stream, role, its_handshake);
                (Path::Relayed, via, at(Protocol::P2pCircuit.into()), Some(dial.boxed()))
            }
        };
        let options = options.build();
        let id = options.connection_id();
        self.swarm.behaviour_mut().streams.expect(id, Expected { path, remote, role, handshake });
        self.handoff.with(prepared, || self.swarm.dial(options)).map(|()| id)
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        let (id, outcome) = match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. }
                if endpoint.is_dialer() =>
            {
                let foreign = || DialFailure::Other("it is not a chordfs node".into());
                (connection_id, self.connection(peer_id, connection_id).ok_or_else(foreign))
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                (connection_id, Err(describe(&error)))
            }
            SwarmEvent::Behaviour(BehaviourEvent::Identify(identify::Event::Received {
                connection_id,
                peer_id,
                info,
            })) => {
                if let Some(connection) = self.connection(peer_id, connection_id) {
                    if info.protocols.contains(&CALLS) {
                        connection.negotiation.note_speaks_v2();
                    }
                    // Only the first identify message sets the address. Later messages repeat it.
                    let _ = connection.observed.set(info.observed_addr);
                }
                return;
            }
            SwarmEvent::IncomingConnectionError { send_back_addr, error, .. } => {
                return tracing::trace!(from = %send_back_addr, error = root_cause(&error), "a handshake failed");
            }
            SwarmEvent::ListenerClosed { reason: Err(error), .. } => {
                return tracing::error!(%error, "stopped listening on an address");
            }
            _ => return,
        };
        let has_failed = outcome.is_err();
        if self.dials.remove(&id).is_none_or(|done| done.send(outcome).is_err()) || has_failed {
            self.swarm.close_connection(id);
        }
    }

    fn connection(&self, peer: PeerId, id: ConnectionId) -> Option<Arc<Connection>> {
        self.local.connections.get(crate::PeerId::from_libp2p_bytes(&peer.to_bytes())?, id)
    }
}

fn describe(error: &DialError) -> DialFailure {
    let cause = match error {
        DialError::Transport(attempts) => attempts.first().map(|(_, error)| root_cause(error)),
        // libp2p refuses to dial an address that this end listens on, and is then left with no
        // address.
        DialError::NoAddresses => Some("that is this machine's own address".into()),
        DialError::LocalPeerId { .. } => Some("the node there has this one's key".into()),
        _ => None,
    };
    let cause = cause.unwrap_or_else(|| root_cause(error));
    // Match on the text, because libp2p's layers of wrapping hide the kind of the I/O error.
    let refused = cause.to_lowercase().contains("refused");
    if refused { DialFailure::Refused } else { DialFailure::Other(cause) }
}

/// The innermost message of `error`, without any control characters that a peer put in it.
fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let last = chain.map(ToString::to_string).filter(|text| !text.is_empty()).last();
    last.unwrap_or_default().replace(char::is_control, " ")
}
