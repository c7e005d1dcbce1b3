//! Being a relay: taking reservations from members, and splicing circuits onto them.

use std::{
    collections::HashMap,
    io,
    net::IpAddr,
    num::NonZeroU64,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, SystemTime},
};

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::Multiaddr;
use parking_lot::Mutex;
use tokio::{sync::OwnedSemaphorePermit, time::timeout};

use super::wire::{self, Hop, HopKind, Peer, Reservation, Status, Stop, StopKind};
use crate::{
    Addr, Host, PeerId,
    p2p::{
        conn::{
            connection::{Connection, Lane, MAX_CIRCUITS, Path, Purpose},
            local::Local,
        },
        duplex::Duplex,
        limits::{inbound::source, throttle::Throttle},
        liveness::idle_timer::IdleTimer,
        multiaddr::tcp_at,
        protocol::STOP,
    },
};

const MAX_RESERVATIONS: usize = 256;
/// The most addresses that a reservation lists. This many fit in one message, however long their
/// host names are.
const MAX_ADDRS_NAMED: usize = 8;
/// The most circuits that this relay carries for strangers, in total.
const MAX_STRANGER_CIRCUITS: usize = 256;
/// Strangers may take half of the circuits to one relayed host, which leaves the rest to members.
const MAX_STRANGER_CIRCUITS_PER_HOST: usize = MAX_CIRCUITS / 2;
/// The most circuits to one relayed host from strangers in one network.
const MAX_STRANGER_CIRCUITS_PER_HOST_AND_SOURCE: usize = 12;
/// The lifetime that a reservation states, because the protocol requires an expiry time. In fact a
/// reservation lasts as long as its connection.
const NOMINAL_LIFETIME: Duration = Duration::from_secs(3600);
const STOP_TIMEOUT: Duration = Duration::from_secs(15);
/// The idle timeout of a circuit. It is longer than either end keeps an idle connection.
const IDLE_CIRCUIT: Duration = Duration::from_secs(450);
/// The bytes per second that each direction of a member's upkeep circuit may carry. This limit
/// applies instead of the host's rate limits.
const UPKEEP_RATE: NonZeroU64 = NonZeroU64::new(128 << 10).expect("it is not zero");
/// A circuit's buffer starts small, because most circuits carry only small messages. It grows once
/// a read has filled it.
const FIRST_BUFFER_LEN: usize = 4 << 10;
const BUFFER_LEN: usize = 64 << 10;

pub struct Relay {
    local: Arc<Local>,
    is_on: bool,
    /// Where others dial this end.
    addrs: Mutex<Vec<Multiaddr>>,
    relayed_bytes: AtomicU64,
    /// How many circuits strangers have, by destination and source.
    of_strangers: Mutex<HashMap<(PeerId, IpAddr), usize>>,
}

/// A guard that counts one circuit against the relay's limits until it is dropped.
struct Admitted<'a> {
    relay: &'a Relay,
    stranger: Option<(PeerId, IpAddr)>,
    _permit: OwnedSemaphorePermit,
}

impl Relay {
    /// If `is_on` is false, the relay refuses every request.
    pub fn new(local: Arc<Local>, is_on: bool) -> Self {
        let (addrs, relayed_bytes, of_strangers) = Default::default();
        Self { local, is_on, addrs, relayed_bytes, of_strangers }
    }

    /// Sets the addresses that this relay lists in the reservations that it grants. `host` is this
    /// end.
    pub fn advertise(&self, host: &Host) {
        let named = |addr: Multiaddr| format!("{addr}/p2p/{}", host.id()).parse().ok();
        *self.addrs.lock() = host
            .direct_addrs()
            .flat_map(Addr::multiaddrs)
            .filter_map(named)
            .take(MAX_ADDRS_NAMED)
            .collect();
    }

    pub fn relayed_bytes(&self) -> u64 {
        self.relayed_bytes.load(Ordering::Relaxed)
    }

    /// Answers a request of the hop protocol, and carries its circuit if it opens one.
    pub async fn serve(&self, from: &Connection, mut stream: Box<dyn Duplex>) -> io::Result<()> {
        let request: Hop = wire::read(&mut stream).await?;
        let outcome = match HopKind::try_from(request.kind) {
            _ if from.path == Path::Relayed => Err(Status::PermissionDenied),
            Ok(HopKind::Reserve) => match self.reserve(from, request.lane()) {
                Ok(reply) => return wire::write(&mut stream, &reply).await,
                Err(status) => Err(status),
            },
            Ok(HopKind::Connect) => self.connect(from, &request).await,
            _ => Err(Status::UnexpectedMessage),
        };
        let status = outcome.as_ref().err().copied().unwrap_or(Status::Ok);
        wire::write(&mut stream, &Hop::reply(status)).await?;
        let (destination, _admitted) = outcome.map_err(io::Error::other)?;
        self.splice(stream, destination, lane_of(from, &request)).await
    }

    fn reserve(&self, from: &Connection, lane: Lane) -> Result<Hop, Status> {
        if !from.inbound_peer.standing().is_some_and(|standing| self.local.admits(standing)) {
            return Err(Status::PermissionDenied);
        }
        let connections = &self.local.connections;
        if connections.reservations() >= MAX_RESERVATIONS
            && connections.reserved(from.peer, lane).is_none()
        {
            return Err(Status::ResourceLimitExceeded);
        }
        let addrs = wire::encode_addrs(&self.addrs.lock());
        if !self.is_on || addrs.is_empty() || !from.set_aside(Purpose::Reservation(lane)) {
            return Err(Status::ReservationRefused);
        }
        tracing::debug!(peer = %from.peer, ?lane, "a member has reserved");
        let expire = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + NOMINAL_LIFETIME;
        Ok(Hop {
            reservation: Some(Reservation { expire: expire.as_secs(), addrs }),
            ..Hop::reply(Status::Ok)
        })
    }

    /// Opens the second half of a circuit, from this relay to the destination. The destination is
    /// always a member, because only members have reservations.
    async fn connect(
        &self,
        from: &Connection,
        request: &Hop,
    ) -> Result<(Box<dyn Duplex>, Admitted<'_>), Status> {
        if !self.local.is_public() && !from.inbound_peer.is_member() {
            return Err(Status::PermissionDenied);
        }
        from.set_aside(Purpose::OutgoingCircuits);
        let peer = request.peer.as_ref().and_then(Peer::id).ok_or(Status::MalformedMessage)?;
        let to = self.local.connections.reserved(peer, lane_of(from, request));
        let to = to.ok_or(Status::NoReservation)?;
        let admitted = self.admit(from, &to).ok_or(Status::ResourceLimitExceeded)?;
        let stop = async {
            let mut stream = to.open(STOP).await.map_err(io::Error::other)?;
            let peer = Some(Peer::new(from.peer, &[tcp_at(from.remote)]));
            wire::write(&mut stream, &Stop { kind: StopKind::Connect.into(), peer, status: None })
                .await?;
            wire::check(wire::read::<Stop>(&mut stream).await?.status).map(|()| stream)
        };
        match timeout(STOP_TIMEOUT, stop).await.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(stream) => Ok((stream, admitted)),
            Err(error) => {
                tracing::debug!(%peer, %error, "a host did not take a circuit");
                Err(Status::ConnectionFailed)
            }
        }
    }

    fn admit(&self, from: &Connection, to: &Connection) -> Option<Admitted<'_>> {
        let permit = to.circuits.clone().try_acquire_owned().ok()?;
        let stranger =
            (!from.inbound_peer.is_member()).then(|| (to.peer, source(from.remote.ip())));
        if let Some(key) = stranger {
            let mut counts = self.of_strangers.lock();
            let to_host = counts.iter().filter(|((host, _), _)| *host == to.peer);
            let is_full = counts.values().sum::<usize>() >= MAX_STRANGER_CIRCUITS
                || to_host.map(|(_, count)| count).sum::<usize>() >= MAX_STRANGER_CIRCUITS_PER_HOST
                || counts
                    .get(&key)
                    .is_some_and(|count| *count >= MAX_STRANGER_CIRCUITS_PER_HOST_AND_SOURCE);
            if is_full {
                return None;
            }
            *counts.entry(key).or_default() += 1;
        }
        Some(Admitted { relay: self, stranger, _permit: permit })
    }

    /// Copies in both directions, until either direction ends or both are idle.
    async fn splice(
        &self,
        one: Box<dyn Duplex>,
        other: Box<dyn Duplex>,
        lane: Lane,
    ) -> io::Result<()> {
        let (from_one, to_one) = one.split();
        let (from_other, to_other) = other.split();
        let idle_timer = IdleTimer::new();
        tokio::select! {
            ended = self.copy(from_one, to_other, lane, &idle_timer) => ended,
            ended = self.copy(from_other, to_one, lane, &idle_timer) => ended,
            () = idle_timer.idle_for(IDLE_CIRCUIT) => Err(io::ErrorKind::TimedOut.into()),
        }
    }

    async fn copy(
        &self,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
        lane: Lane,
        idle_timer: &IdleTimer,
    ) -> io::Result<()> {
        let upkeep = Throttle::new(UPKEEP_RATE);
        let throttles: Vec<_> = match lane {
            Lane::Upkeep => vec![&upkeep],
            Lane::Bulk => vec![&*self.local.limits.up, &*self.local.limits.down],
        };
        let most =
            || throttles.iter().map(|throttle| throttle.piece_len()).fold(BUFFER_LEN, usize::min);
        let mut buffer = vec![0; FIRST_BUFFER_LEN.min(most())];
        loop {
            let len = from.read(&mut buffer).await?;
            if len == 0 {
                return to.close().await;
            }
            to.write_all(&buffer[..len]).await?;
            to.flush().await?;
            idle_timer.reset();
            for count in [&self.relayed_bytes, &self.local.sent_bytes, &self.local.received_bytes] {
                count.fetch_add(len as u64, Ordering::Relaxed);
            }
            futures::future::join_all(throttles.iter().map(|throttle| throttle.pay(len))).await;
            if len == buffer.len() {
                buffer.resize(most(), 0);
            }
        }
    }
}

/// The lane for a requested circuit. A stranger always gets the bulk lane, because it has no ring
/// upkeep to do and could otherwise bypass the rate limits by asking for the upkeep lane.
fn lane_of(from: &Connection, request: &Hop) -> Lane {
    if from.inbound_peer.is_member() { request.lane() } else { Lane::Bulk }
}

impl Drop for Admitted<'_> {
    fn drop(&mut self) {
        let Some(key) = self.stranger else { return };
        let mut counts = self.relay.of_strangers.lock();
        counts.entry(key).and_modify(|count| *count -= 1);
        counts.retain(|_, count| *count > 0);
    }
}

#[cfg(test)]
mod tests {
    use chordfs_test_runtime::async_test;

    use super::*;
    use crate::{
        Charter, Identity, Membership, Transport,
        p2p::{Endpoint, Options, nat::relay_connection::RelayConnection},
    };

    #[async_test]
    async fn a_reservation_names_the_addresses_of_its_relay() {
        let ring = Membership::generate(Charter::default()).unwrap();
        let options = || Options::new(Identity::generate().unwrap(), Some(ring.clone()));
        let mut listening = options();
        listening.is_relay = true;
        listening.listen = vec!["/ip4/127.0.0.1/tcp/0".parse().unwrap()];
        let relay = Endpoint::start(listening).await.unwrap();
        let (member, host) = (Endpoint::start(options()).await.unwrap(), relay.local());
        let to_relay =
            RelayConnection::open(&member.local, &member.dialer, &host, Purpose::IncomingCircuits);
        let to_relay = to_relay.await.unwrap();
        let mut stream = to_relay.connection.open(crate::p2p::protocol::HOP).await.unwrap();
        wire::write(&mut stream, &Hop::request(HopKind::Reserve, None, Lane::Bulk)).await.unwrap();
        let granted = wire::read::<Hop>(&mut stream).await.unwrap().reservation.unwrap();
        let named: Vec<_> =
            wire::decode_addrs(granted.addrs).map(|addr| addr.to_string()).collect();
        assert_eq!(named, [format!("{}/p2p/{}", host.addrs()[0], host.id())]);
    }
}
