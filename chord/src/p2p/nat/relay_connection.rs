//! A connection to a relay that carries circuits. It is probed for as long as it is open, and
//! closed if the relay falls silent.

use std::{io, sync::Arc, time::Duration};

use tokio::{
    task::JoinSet,
    time::{sleep, sleep_until, timeout},
};

use super::wire::{self, Hop};
use crate::{
    Host, Message, Service,
    p2p::{
        conn::{
            connection::{Connection, Owned, Path, Purpose},
            dial::{Addrs, Dialer},
            local::Local,
        },
        duplex::Duplex,
        liveness::{flow::Flow, idle_timer::all_idle_for},
        protocol::HOP,
        stream::framed::Framed,
    },
};

const OPEN_TIMEOUT: Duration = Duration::from_secs(5);
/// A relay connection that has been in use is probed once it is quiet for this long.
const PROBE_AFTER: Duration = Duration::from_secs(3);
/// The longest interval between probes. The probes also keep the reservation and the NAT mapping
/// alive.
const PROBE_EVERY: Duration = Duration::from_secs(12);
/// A relay that stays silent for this long during a probe is given up, and its circuits move to
/// another relay.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
/// The probe timeout while this end's own uploads fill its link. It also applies on QUIC, which has
/// a timeout of its own.
const BUSY_PROBE_TIMEOUT: Duration = Duration::from_secs(60);

/// Dropping it closes the connection.
pub struct RelayConnection {
    pub connection: Owned,
    _monitor: JoinSet<()>,
}

impl RelayConnection {
    /// Connects to `relay`, and exchanges proofs of membership with it.
    pub async fn open(
        local: &Arc<Local>,
        dialer: &Dialer,
        relay: &Host,
        purpose: Purpose,
    ) -> io::Result<Self> {
        let open = async {
            let connection =
                dialer.dial_host(relay, Addrs::LastUsedFirst).await.map_err(io::Error::other)?;
            connection.set_aside(purpose);
            let protocol = connection.negotiation.protocol();
            let stream = connection.open_for_calls(protocol).await.map_err(io::Error::other)?;
            let mut probes = Framed::new(stream, local.clone(), Flow::new(), protocol);
            probes.say_hello(relay.id()).await.map_err(io::Error::other)?;
            let standing = probes.hear_hello(relay.id()).await.map_err(io::Error::other)?;
            connection.inbound_peer.set_standing(standing);
            let mut monitor = JoinSet::new();
            monitor.spawn(close_when_silent(local.clone(), connection.clone(), probes));
            Ok(Self { connection, _monitor: monitor })
        };
        timeout(OPEN_TIMEOUT, open).await?
    }

    /// Sends `request` and fails unless the relay agrees. Returns the stream, which after a connect
    /// request carries the circuit.
    pub async fn request(&self, request: &Hop) -> io::Result<Box<dyn Duplex>> {
        let mut stream = self.connection.open(HOP).await.map_err(io::Error::other)?;
        wire::write(&mut stream, request).await?;
        wire::check(wire::read::<Hop>(&mut stream).await?.status)?;
        Ok(stream)
    }
}

async fn close_when_silent(local: Arc<Local>, connection: Arc<Connection>, mut probes: Framed) {
    let heard = &connection.flow.heard;
    let timers = [heard, &local.uplink];
    let error = loop {
        let last_heard = heard.last();
        let falls_quiet = async {
            while heard.last() == last_heard {
                sleep(PROBE_AFTER).await;
            }
            while heard.last().elapsed() < PROBE_AFTER {
                sleep_until(heard.last() + PROBE_AFTER).await;
            }
        };
        let _either_will_do = timeout(PROBE_EVERY, falls_quiet).await;
        let outcome = tokio::select! {
            biased;
            outcome = probe(&mut probes) => outcome,
            () = all_idle_for(&timers, PROBE_TIMEOUT), if connection.path == Path::Tcp => {
                Err(io::ErrorKind::TimedOut.into())
            }
            () = heard.idle_for(BUSY_PROBE_TIMEOUT) => Err(io::ErrorKind::TimedOut.into()),
        };
        if let Err(error) = outcome {
            break error;
        }
    };
    tracing::debug!(relay = %connection.peer, %error, "lost the connection to a relay");
    connection.close();
}

/// Sends an empty ring request and waits for the reply. The relay rejects the request at once,
/// because ring requests do not queue for a permit.
async fn probe(stream: &mut Framed) -> io::Result<()> {
    stream.write_frame(Service::RING.0, &Message::new(&())).await?;
    let header = stream.read_header().await?;
    stream.read_parts(&header, Service::RING.max_len()).await.map(drop)
}
