//! The peers that dial this host, and how many of them it lets stay.
//!
//! Strangers can hold only part of the connections, and one address only part of the
//! handshakes, so that a member always gets in.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv6Addr},
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
};

use libp2p::{Multiaddr, PeerId, multiaddr::Protocol, swarm::ConnectionId};
use parking_lot::Mutex;

use super::flow::Flow;

const MAX_STRANGERS_ON_TCP: usize = 512;
/// QUIC's windows are set before anyone has proved anything, so each of these can cost more.
const MAX_STRANGERS_ON_QUIC: usize = 16;
const MAX_HANDSHAKES: usize = 512;
const MAX_HANDSHAKES_PER_SOURCE: usize = 128;

/// A peer that has dialled this host.
pub(super) struct Guest {
    is_member: AtomicBool,
    pub flow: Arc<Flow>,
}

/// Lets the layers of a connection, which libp2p makes one by one, share its [`Guest`].
#[derive(Default)]
pub(super) struct Guests(Mutex<HashMap<PeerId, Weak<Guest>>>);

/// The inbound connections.
#[derive(Default)]
pub(super) struct Door {
    handshakes: HashMap<ConnectionId, Option<IpAddr>>,
    /// With whether each is on QUIC.
    inside: HashMap<ConnectionId, (Arc<Guest>, bool)>,
}

impl Guest {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { is_member: AtomicBool::new(false), flow: Flow::new() })
    }

    pub fn is_member(&self) -> bool {
        self.is_member.load(Ordering::Relaxed)
    }

    pub fn has_proved_membership(&self) {
        self.is_member.store(true, Ordering::Relaxed);
    }
}

impl Guests {
    pub fn has(&self, wanted: crate::PeerId) -> bool {
        let is_it =
            |peer: &PeerId| crate::PeerId::from_libp2p_bytes(&peer.to_bytes()) == Some(wanted);
        self.0.lock().iter().any(|(peer, guest)| guest.strong_count() > 0 && is_it(peer))
    }

    pub fn get(&self, peer: PeerId) -> Arc<Guest> {
        let mut guests = self.0.lock();
        guests.get(&peer).and_then(Weak::upgrade).unwrap_or_else(|| {
            let guest = Guest::new();
            guests.retain(|_, other| other.strong_count() > 0);
            guests.insert(peer, Arc::downgrade(&guest));
            guest
        })
    }
}

impl Door {
    /// Whether a handshake with `remote` may begin.
    pub fn knock(&mut self, id: ConnectionId, remote: &Multiaddr) -> bool {
        let source = source(remote);
        let from_there = self.handshakes.values().filter(|other| **other == source).count();
        let has_room =
            self.handshakes.len() < MAX_HANDSHAKES && from_there < MAX_HANDSHAKES_PER_SOURCE;
        if has_room {
            self.handshakes.insert(id, source);
        }
        has_room
    }

    /// Lets a connection in. Returns the one that must make way: of the strangers, the one
    /// that has been quiet the longest.
    pub fn admit(
        &mut self,
        id: ConnectionId,
        remote: &Multiaddr,
        guest: Arc<Guest>,
    ) -> Option<ConnectionId> {
        let is_quic = remote.iter().any(|part| part == Protocol::QuicV1);
        let most = if is_quic { MAX_STRANGERS_ON_QUIC } else { MAX_STRANGERS_ON_TCP };
        let strangers: Vec<_> = (self.inside.iter())
            .filter(|(_, (other, on_quic))| *on_quic == is_quic && !other.is_member())
            .map(|(id, (other, _))| (other.flow.heard.last(), *id))
            .collect();
        let is_crowded = strangers.len() >= most;
        let evicted = strangers.into_iter().min().filter(|_| is_crowded).map(|(_, id)| id);
        evicted.inspect(|id| self.forget(*id));
        self.handshakes.remove(&id);
        self.inside.insert(id, (guest, is_quic));
        evicted
    }

    pub fn forget(&mut self, id: ConnectionId) {
        self.handshakes.remove(&id);
        self.inside.remove(&id);
    }
}

/// An IPv4 address, or an IPv6 network, since one machine may have all of a /64.
fn source(remote: &Multiaddr) -> Option<IpAddr> {
    match remote.iter().next()? {
        Protocol::Ip4(ip) => Some(ip.into()),
        Protocol::Ip6(ip) => Some(Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn id(number: usize) -> ConnectionId {
        ConnectionId::new_unchecked(number)
    }

    #[test]
    fn one_network_cannot_take_every_handshake() {
        let mut door = Door::default();
        let mut knock = |number, network| {
            let remote = format!("/ip6/2001:db8:{network}::{number:x}/tcp/1");
            door.knock(id(number), &remote.parse().unwrap())
        };
        let let_in = (0..MAX_HANDSHAKES).filter(|number| knock(*number, 1)).count();
        assert_eq!(let_in, MAX_HANDSHAKES_PER_SOURCE);
        assert!(knock(MAX_HANDSHAKES, 2));
    }

    #[tokio::test(start_paused = true)]
    async fn the_quietest_stranger_makes_way_and_never_a_member() {
        let (mut door, remote) = (Door::default(), "/ip4/192.0.2.1/udp/1/quic-v1".parse().unwrap());
        let mut guests = vec![Guest::new()];
        guests[0].has_proved_membership();
        for _ in 0..MAX_STRANGERS_ON_QUIC {
            tokio::time::advance(Duration::from_secs(1)).await;
            guests.push(Guest::new());
        }
        for (number, guest) in guests.iter().enumerate() {
            assert_eq!(door.admit(id(number), &remote, guest.clone()), None);
        }
        guests[1].flow.heard.beat();
        assert_eq!(door.admit(id(100), &remote, Guest::new()), Some(id(2)));
    }
}
