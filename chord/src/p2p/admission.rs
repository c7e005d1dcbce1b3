//! Admission control: the peers that dial this host, and how many of them it lets stay.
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

use super::{flow::Flow, multiaddr::is_quic};

const MAX_STRANGERS_ON_TCP: usize = 512;
/// QUIC's windows are set before anyone has proved anything, so each of these can cost more.
const MAX_STRANGERS_ON_QUIC: usize = 16;
const MAX_HANDSHAKES: usize = 512;
const MAX_HANDSHAKES_PER_SOURCE: usize = 128;

/// A peer that has dialled this host.
pub(super) struct InboundPeer {
    is_member: AtomicBool,
    pub flow: Arc<Flow>,
}

/// Lets the layers of a connection, which libp2p makes one by one, share its [`InboundPeer`].
#[derive(Default)]
pub(super) struct InboundPeers(Mutex<HashMap<PeerId, Weak<InboundPeer>>>);

/// The inbound connections.
#[derive(Default)]
pub(super) struct InboundLimits {
    handshakes: HashMap<ConnectionId, Option<IpAddr>>,
    /// With whether each is on QUIC.
    established: HashMap<ConnectionId, (Arc<InboundPeer>, bool)>,
}

impl InboundPeer {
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

impl InboundPeers {
    pub fn has(&self, wanted: crate::PeerId) -> bool {
        let is_it =
            |peer: &PeerId| crate::PeerId::from_libp2p_bytes(&peer.to_bytes()) == Some(wanted);
        self.0
            .lock()
            .iter()
            .any(|(peer, inbound_peer)| inbound_peer.strong_count() > 0 && is_it(peer))
    }

    pub fn get(&self, peer: PeerId) -> Arc<InboundPeer> {
        let mut inbound_peers = self.0.lock();
        inbound_peers.get(&peer).and_then(Weak::upgrade).unwrap_or_else(|| {
            let inbound_peer = InboundPeer::new();
            inbound_peers.retain(|_, other| other.strong_count() > 0);
            inbound_peers.insert(peer, Arc::downgrade(&inbound_peer));
            inbound_peer
        })
    }
}

impl InboundLimits {
    /// Whether a handshake with `remote` may begin.
    pub fn begin_handshake(&mut self, id: ConnectionId, remote: &Multiaddr) -> bool {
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
        inbound_peer: Arc<InboundPeer>,
    ) -> Option<ConnectionId> {
        let is_quic = is_quic(remote);
        let most = if is_quic { MAX_STRANGERS_ON_QUIC } else { MAX_STRANGERS_ON_TCP };
        let strangers: Vec<_> = (self.established.iter())
            .filter(|(_, (other, on_quic))| *on_quic == is_quic && !other.is_member())
            .map(|(id, (other, _))| (other.flow.heard.last(), *id))
            .collect();
        let is_crowded = strangers.len() >= most;
        let evicted = strangers.into_iter().min().filter(|_| is_crowded).map(|(_, id)| id);
        evicted.inspect(|id| self.forget(*id));
        self.handshakes.remove(&id);
        self.established.insert(id, (inbound_peer, is_quic));
        evicted
    }

    pub fn forget(&mut self, id: ConnectionId) {
        self.handshakes.remove(&id);
        self.established.remove(&id);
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
        let mut limits = InboundLimits::default();
        let mut begin_handshake = |number, network| {
            let remote = format!("/ip6/2001:db8:{network}::{number:x}/tcp/1");
            limits.begin_handshake(id(number), &remote.parse().unwrap())
        };
        let let_in = (0..MAX_HANDSHAKES).filter(|number| begin_handshake(*number, 1)).count();
        assert_eq!(let_in, MAX_HANDSHAKES_PER_SOURCE);
        assert!(begin_handshake(MAX_HANDSHAKES, 2));
    }

    #[tokio::test(start_paused = true)]
    async fn the_quietest_stranger_makes_way_and_never_a_member() {
        let (mut limits, remote) =
            (InboundLimits::default(), "/ip4/192.0.2.1/udp/1/quic-v1".parse().unwrap());
        let mut inbound_peers = vec![InboundPeer::new()];
        inbound_peers[0].has_proved_membership();
        for _ in 0..MAX_STRANGERS_ON_QUIC {
            tokio::time::advance(Duration::from_secs(1)).await;
            inbound_peers.push(InboundPeer::new());
        }
        for (number, inbound_peer) in inbound_peers.iter().enumerate() {
            assert_eq!(limits.admit(id(number), &remote, inbound_peer.clone()), None);
        }
        inbound_peers[1].flow.heard.reset();
        assert_eq!(limits.admit(id(100), &remote, InboundPeer::new()), Some(id(2)));
    }
}
