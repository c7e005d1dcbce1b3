//! Replacing a circuit with a direct connection, by DCUtR hole punching.
//!
//! The host that accepted the circuit initiates. The two ends exchange their addresses over the
//! circuit, and then dial each other at the same moment from their listening ports, so that each
//! NAT treats the other end's packets as replies. The same dials also find a path over a shared
//! LAN, or to a caller that has a public address.

use std::{
    collections::{HashMap, HashSet},
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use futures::{AsyncReadExt, future::join_all};
use libp2p::Multiaddr;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::{
    observer::Observer,
    wire::{self, HolePunch, HolePunchKind},
};
use crate::{
    Addr, PeerId,
    p2p::{
        conn::{
            command::Route,
            connection::{Connection, Path, Role},
            dial::Dialer,
            listen::{dialable, own_ips},
            local::Local,
            ports::Ports,
        },
        duplex::Duplex,
        multiaddr::{is_quic, socket_of},
        protocol::{DCUTR, UNSPOKEN},
    },
};

/// The pauses after successive failed attempts. The last pause repeats, in case a network has
/// changed. An attempt costs as much as minutes of ring upkeep, so a failed attempt is retried only
/// if there has been a transfer with the peer since, or after `FORGET_FAILURE_AFTER`.
const RETRY_AFTER: [Duration; 3] =
    [Duration::from_secs(1), Duration::from_secs(10), Duration::from_secs(600)];
/// On a retry, this end delays its dials by this much so that the caller dials first. A failed
/// attempt leaves the caller's NAT open, so an earlier TCP dial from this end would reach the
/// caller's listener, and both ends would wait for the other to begin the handshake.
const CALLER_HEAD_START: Duration = Duration::from_millis(100);
const MAX_CANDIDATES: usize = 10;
/// The most attempts at once, each with a different peer. They are limited because strangers can
/// start them.
const MAX_ATTEMPTS: usize = 32;
const FORGET_FAILURE_AFTER: Duration = Duration::from_secs(3600);
const MAX_FAILURES_KEPT: usize = 1024;
/// A direct connection that opened less than this long before a circuit makes a hole punch
/// unnecessary, because the caller had not seen it yet when it opened the circuit.
const JUST_CONNECTED: Duration = Duration::from_secs(2);

pub struct HolePuncher {
    local: Arc<Local>,
    dialer: Dialer,
    observer: Observer,
    ports: Arc<Ports>,
    /// Whether the host announces configured addresses instead of the machine's own.
    is_announced: bool,
    /// The peers with which an attempt is under way. Two attempts with one peer would collide on
    /// the same ports.
    busy: Mutex<HashSet<PeerId>>,
    /// When the last attempt with each peer began, if it failed.
    failed_at: Mutex<HashMap<PeerId, Instant>>,
}

/// A circuit that this end has accepted.
pub struct Circuit {
    pub connection: Arc<Connection>,
    /// The caller's IP address, as the relay reports it.
    pub caller_ip: Option<IpAddr>,
}

/// A guard that removes its peer from [`HolePuncher::busy`] when it is dropped.
struct Attempt<'a>(&'a HolePuncher, PeerId);

impl HolePuncher {
    pub fn new(local: Arc<Local>, dialer: Dialer, ports: Arc<Ports>, is_announced: bool) -> Self {
        let observer = Observer::new(dialer.clone(), ports.clone());
        Self {
            local,
            dialer,
            observer,
            ports,
            is_announced,
            busy: Mutex::default(),
            failed_at: Mutex::default(),
        }
    }

    pub fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    /// Tries until there is a direct connection, or the circuit closes.
    pub async fn initiate(&self, circuit: &Circuit) {
        let relayed = &circuit.connection;
        let is_direct = || {
            let direct = self.local.connections.direct(relayed.peer);
            direct.is_some_and(|direct| direct.opened_at + JUST_CONNECTED > relayed.opened_at)
        };
        let mut head_start = Duration::ZERO;
        for pause in RETRY_AFTER.into_iter().chain(std::iter::repeat(RETRY_AFTER[2])) {
            while !is_direct() && !self.is_worth_trying(relayed) {
                if timeout(RETRY_AFTER[0], relayed.closed()).await.is_ok() {
                    return;
                }
            }
            if is_direct() {
                return;
            }
            if let Some(_attempt) = self.begin(relayed.peer) {
                let began_at = Instant::now();
                match self.attempt(circuit, head_start).await {
                    Ok(()) => self.note_outcome(relayed.peer, (!is_direct()).then_some(began_at)),
                    Err(error) => {
                        tracing::debug!(peer = %relayed.peer, %error, "a hole punch was called off")
                    }
                }
            }
            head_start = CALLER_HEAD_START;
            if timeout(pause, relayed.closed()).await.is_ok() {
                return;
            }
        }
    }

    fn is_worth_trying(&self, relayed: &Connection) -> bool {
        let transfer = &relayed.inbound_peer.flow.bulk;
        let failed_at = self.failed_at.lock().get(&relayed.peer).copied();
        failed_at.is_none_or(|at| transfer.last() > at || at.elapsed() > FORGET_FAILURE_AFTER)
    }

    fn note_outcome(&self, peer: PeerId, failed_at: Option<Instant>) {
        let mut all = self.failed_at.lock();
        all.retain(|other, at| *other != peer && at.elapsed() < FORGET_FAILURE_AFTER);
        if all.len() < MAX_FAILURES_KEPT {
            all.extend(failed_at.map(|at| (peer, at)));
        }
    }

    async fn attempt(
        &self,
        Circuit { connection: relayed, caller_ip }: &Circuit,
        head_start: Duration,
    ) -> io::Result<()> {
        let own = self.candidates(relayed.remote, |_| true).await;
        let mut stream = relayed.open(DCUTR).await.map_err(io::Error::other)?;
        let (mut theirs, round_trip) = trade_addrs(&mut stream, &own, echo(relayed)).await?;
        // Dial a stranger only at the IP address that the relay saw. Otherwise anyone could make
        // this host send packets anywhere.
        if !relayed.inbound_peer.is_member() {
            theirs.retain(|(socket, _)| Some(socket.ip()) == *caller_ip);
        }
        let dials = self.plan_dials(theirs, Role::Callee).await;
        send(&mut stream, HolePunchKind::Sync, &[]).await?;
        sleep((round_trip / 2).min(RETRY_AFTER[0]) + head_start).await;
        self.dial_all(relayed.peer, dials).await;
        Ok(())
    }

    /// Runs the caller's side of a hole punch, on a stream that the other end of its circuit has
    /// opened.
    pub async fn respond(
        &self,
        relayed: &Connection,
        mut stream: Box<dyn Duplex>,
    ) -> io::Result<()> {
        if relayed.path != Path::Relayed || relayed.role != Role::Caller {
            return Err(io::Error::other("this is no circuit that this end dialled"));
        }
        // If both ends have dialled a circuit and both initiate, the end with the lower id gives
        // way: it responds, while the end with the higher id refuses.
        let attempt = self.begin(relayed.peer);
        if attempt.is_none() && self.local.id > relayed.peer {
            return Err(io::Error::other("another hole punch is under way"));
        }
        let theirs = receive(&mut stream, HolePunchKind::Connect).await?;
        // This end's LAN addresses are left out, because its own dials to the peer's LAN addresses
        // will find a shared network.
        let own = self.candidates(relayed.remote, |addr| !addr.is_private()).await;
        send(&mut stream, HolePunchKind::Connect, &own).await?;
        let dials = self.plan_dials(theirs, Role::Caller).await;
        receive(&mut stream, HolePunchKind::Sync).await?;
        self.dial_all(relayed.peer, dials).await;
        Ok(())
    }

    fn begin(&self, peer: PeerId) -> Option<Attempt<'_>> {
        let mut busy = self.busy.lock();
        (busy.len() < MAX_ATTEMPTS && busy.insert(peer)).then(|| Attempt(self, peer))
    }

    /// The addresses to offer to the peer: this end's addresses as `relay` sees them, and the
    /// machine's own addresses that pass `wanted`.
    async fn candidates(
        &self,
        relay: SocketAddr,
        wanted: impl Fn(&Addr) -> bool,
    ) -> Vec<Multiaddr> {
        let mut candidates = self.observer.observed_by(relay).await;
        if !self.is_announced {
            let own = dialable(&self.ports.listening().await);
            for addr in own.iter().filter(|addr| wanted(addr)).flat_map(Addr::multiaddrs) {
                if !candidates.contains(&addr) {
                    candidates.push(addr);
                }
            }
        }
        candidates.truncate(MAX_CANDIDATES);
        candidates
    }

    /// Plans the dials that could reach `candidates`. This is done in advance, so that no local
    /// work delays the dials at the agreed moment.
    async fn plan_dials(
        &self,
        mut candidates: Vec<(SocketAddr, Path)>,
        role: Role,
    ) -> Vec<(Route, Role)> {
        // Skip addresses that lead back to this machine. The peer may have the same private
        // address, because many home networks use the same ranges.
        let own = own_ips();
        candidates.retain(|(to, _)| !own.contains(&to.ip()) && !to.ip().is_loopback());
        let mut dials = Vec::new();
        for (to, path) in candidates {
            let from = self.ports.socket_towards(to).await.ok();
            if path == Path::Quic {
                dials.push((Route::Quic { to, is_from_listener: true }, role));
                continue;
            }
            if from.is_some() || role == Role::Caller {
                dials.push((Route::Tcp { to, from }, role));
            }
            // Also dial from a new port. If the caller is not behind NAT, that dial reaches it
            // whatever kind of NAT this end is behind.
            if role == Role::Callee {
                dials.push((Route::Tcp { to, from: None }, Role::ReversedCallee));
            }
        }
        dials
    }

    /// Runs all `dials` at once. It returns no connection, because the next call to `peer` finds
    /// any direct connection, whichever end made it.
    async fn dial_all(&self, peer: PeerId, dials: Vec<(Route, Role)>) {
        let dial = async |(route, role)| match self.dialer.connect(route, role, peer).await {
            Ok(direct) => {
                tracing::debug!(%peer, path = ?direct.path, at = %direct.remote, "punched through")
            }
            Err(error) => tracing::trace!(%peer, %error, "a dial of a hole punch failed"),
        };
        join_all(dials.into_iter().map(dial)).await;
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        self.0.busy.lock().remove(&self.1);
    }
}

/// The initiator's first exchange. Returns the caller's addresses and the time of a round trip.
///
/// DCUtR measures the round trip by timing this exchange, but the caller first has to ask its relay
/// for its addresses. That delay would be mistaken for latency and make this end dial late, so
/// `echo` is timed in parallel instead.
async fn trade_addrs(
    stream: &mut impl Duplex,
    own: &[Multiaddr],
    echo: impl Future<Output = ()>,
) -> io::Result<(Vec<(SocketAddr, Path)>, Duration)> {
    let started = Instant::now();
    let mut exchange = std::pin::pin!(async {
        send(stream, HolePunchKind::Connect, own).await?;
        receive(stream, HolePunchKind::Connect).await
    });
    tokio::select! {
        theirs = &mut exchange => Ok((theirs?, started.elapsed())),
        () = echo => {
            let round_trip = started.elapsed();
            Ok((exchange.await?, round_trip))
        }
    }
}

/// Returns after one round trip on `connection`. It proposes a protocol that the peer refuses at
/// once, so the time includes no work by the peer.
async fn echo(connection: &Connection) {
    if let Ok(mut stream) = connection.open(UNSPOKEN).await {
        let _the_refusal = stream.read(&mut [0]).await;
    }
}

async fn send(
    stream: &mut impl Duplex,
    kind: HolePunchKind,
    addrs: &[Multiaddr],
) -> io::Result<()> {
    wire::write(stream, &HolePunch { kind: kind.into(), addrs: wire::encode_addrs(addrs) }).await
}

/// Reads a message of `kind`, and returns its addresses.
async fn receive(
    stream: &mut impl Duplex,
    kind: HolePunchKind,
) -> io::Result<Vec<(SocketAddr, Path)>> {
    let message: HolePunch = wire::read(stream).await?;
    if message.kind != i32::from(kind) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "a message came out of turn"));
    }
    let candidate = |addr: Multiaddr| {
        Some((socket_of(&addr)?, if is_quic(&addr) { Path::Quic } else { Path::Tcp }))
    };
    Ok(wire::decode_addrs(message.addrs).filter_map(candidate).take(MAX_CANDIDATES).collect())
}

#[cfg(test)]
mod tests {
    use chordfs_test_runtime::simulated_test;
    use tokio_util::compat::TokioAsyncReadCompatExt;

    use super::*;

    #[simulated_test]
    async fn the_callers_own_work_does_not_count_as_distance() {
        let (round_trip, work) = (Duration::from_millis(40), Duration::from_millis(300));
        let (near, far) = tokio::io::duplex(1024);
        let (mut near, mut far) = (near.compat(), far.compat());
        let caller = async {
            receive(&mut far, HolePunchKind::Connect).await?;
            sleep(round_trip + work).await;
            send(&mut far, HolePunchKind::Connect, &[]).await
        };
        let traded = tokio::try_join!(trade_addrs(&mut near, &[], sleep(round_trip)), caller);
        assert_eq!(traded.unwrap().0.1, round_trip);
    }
}
