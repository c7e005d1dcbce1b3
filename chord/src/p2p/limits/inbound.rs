//! Admission control: limits on the connections and handshakes of peers that dial this host.
//!
//! Strangers can hold only part of the connections, and one address only part of the
//! handshakes, so that a member always gets in.

use std::{
    collections::{HashMap, VecDeque},
    net::{IpAddr, Ipv6Addr},
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
};

use chordfs_platform::process::share_of_descriptors;
use libp2p::{Multiaddr, PeerId, swarm::ConnectionId};
use parking_lot::Mutex;

use crate::{
    group::Standing,
    p2p::{
        compression::Compressor,
        liveness::flow::Flow,
        multiaddr::{is_quic, socket_of},
    },
};

const MAX_STRANGERS_ON_TCP: usize = 512;
/// Lower than the limit for TCP because a QUIC connection can take more memory: its receive windows
/// are set before the peer has proved anything.
const MAX_STRANGERS_ON_QUIC: usize = 16;
/// The most handshakes in progress, counted separately for TCP and QUIC. libp2p begins a QUIC
/// handshake before the source address is validated, so forged packets can take all of QUIC's
/// slots. Addresses from which members have connected therefore get the extra slots below.
const MAX_HANDSHAKES: usize = 512;
const MAX_HANDSHAKES_OF_MEMBER_SOURCES: usize = 128;
const MAX_MEMBER_SOURCES: usize = 256;
const MAX_HANDSHAKES_PER_SOURCE: usize = 128;

/// The state that all connections with one peer share. It sets the limits that apply when the peer
/// calls this host.
pub(crate) struct InboundPeer {
    /// The membership that the peer has last proved, on a connection in either direction.
    standing: Mutex<Option<Standing>>,
    /// Whether this end makes calls to the peer over a connection that the peer dialled.
    is_callee: AtomicBool,
    pub flow: Arc<Flow>,
    /// Compresses what this end sends to the peer, in requests and in replies.
    pub compressor: Arc<Compressor>,
}

/// Lets the layers of a connection, which libp2p makes one by one, share its [`InboundPeer`].
#[derive(Default)]
pub(crate) struct InboundPeers(Mutex<HashMap<PeerId, Weak<InboundPeer>>>);

/// Tracks the inbound handshakes and connections, in order to enforce the limits on them.
#[derive(Default)]
pub(crate) struct InboundLimits {
    handshakes: HashMap<ConnectionId, Origin>,
    established: HashMap<ConnectionId, (Arc<InboundPeer>, Origin)>,
    /// The sources from which members have connected, the most recent last.
    member_sources: VecDeque<IpAddr>,
}

#[derive(Clone, Copy, PartialEq)]
struct Origin {
    source: Option<IpAddr>,
    is_quic: bool,
}

impl InboundPeer {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            standing: Mutex::default(),
            is_callee: false.into(),
            flow: Flow::new(),
            compressor: Arc::default(),
        })
    }

    pub fn is_member(&self) -> bool {
        self.standing().is_some()
    }

    pub fn standing(&self) -> Option<Standing> {
        *self.standing.lock()
    }

    /// Whether the limits on strangers are lifted for this peer. They are also lifted for a peer
    /// that this end calls, because they would hold up its replies.
    pub fn is_trusted(&self) -> bool {
        self.is_member() || self.is_callee.load(Ordering::Relaxed)
    }

    pub fn expect_replies(&self) {
        self.is_callee.store(true, Ordering::Relaxed);
    }

    pub fn set_standing(&self, standing: Option<Standing>) {
        *self.standing.lock() = standing;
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
        let origin = Origin::of(remote);
        let all = || self.handshakes.values().filter(|other| other.is_quic == origin.is_quic);
        let is_full = |limit| all().count() >= limit;
        let most =
            if origin.is_quic { MAX_HANDSHAKES } else { share_of_descriptors(MAX_HANDSHAKES) };
        let is_crowded = is_full(most)
            && (is_full(most + share_of_descriptors(MAX_HANDSHAKES_OF_MEMBER_SOURCES))
                || !self.has_member_at(origin));
        let from_there = all().filter(|other| **other == origin).count();
        let has_room = !is_crowded && from_there < MAX_HANDSHAKES_PER_SOURCE;
        if has_room {
            self.handshakes.insert(id, origin);
        }
        has_room
    }

    fn has_member_at(&self, origin: Origin) -> bool {
        let is_there = |(peer, other): &(Arc<InboundPeer>, Origin)| {
            peer.is_member() && other.source == origin.source
        };
        origin.source.is_some_and(|source| self.member_sources.contains(&source))
            || self.established.values().any(is_there)
    }

    /// Admits a connection. If the limit on strangers has been reached, returns the connection to
    /// evict, which is that of the stranger who has been quiet the longest.
    pub fn admit(
        &mut self,
        id: ConnectionId,
        remote: &Multiaddr,
        inbound_peer: Arc<InboundPeer>,
    ) -> Option<ConnectionId> {
        let origin = Origin::of(remote);
        let most = if origin.is_quic {
            MAX_STRANGERS_ON_QUIC
        } else {
            share_of_descriptors(MAX_STRANGERS_ON_TCP)
        };
        let strangers: Vec<_> = (self.established.iter())
            .filter(|(_, (other, from))| from.is_quic == origin.is_quic && !other.is_trusted())
            .map(|(id, (other, _))| (other.flow.heard.last(), *id))
            .collect();
        let is_crowded = strangers.len() >= most;
        let evicted = strangers.into_iter().min().filter(|_| is_crowded).map(|(_, id)| id);
        evicted.inspect(|id| self.forget(*id));
        self.handshakes.remove(&id);
        self.established.insert(id, (inbound_peer, origin));
        evicted
    }

    pub fn forget(&mut self, id: ConnectionId) {
        self.handshakes.remove(&id);
        if let Some((peer, Origin { source: Some(source), .. })) = self.established.remove(&id)
            && peer.is_member()
        {
            self.member_sources.retain(|other| *other != source);
            self.member_sources.push_back(source);
            if self.member_sources.len() > MAX_MEMBER_SOURCES {
                self.member_sources.pop_front();
            }
        }
    }
}

impl Origin {
    fn of(remote: &Multiaddr) -> Self {
        Self {
            source: socket_of(remote).map(|socket| source(socket.ip())),
            is_quic: is_quic(remote),
        }
    }
}

/// The source that per-address limits count `ip` under: an IPv4 address itself, or the /64 network
/// of an IPv6 address, because one machine may have a whole /64.
pub(crate) fn source(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V4(_) => ip,
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use chordfs_test_runtime::simulated_test;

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

    #[test]
    fn quic_packets_from_forged_addresses_keep_no_member_out() {
        let mut limits = InboundLimits::default();
        let at = |text: String| text.parse::<Multiaddr>().unwrap();
        let quic = |ip: &str| at(format!("/ip4/{ip}/udp/1/quic-v1"));
        let member = InboundPeer::new();
        member.set_standing(Some(Standing::Secret));
        limits.admit(id(0), &quic("192.0.2.1"), member);
        limits.forget(id(0));
        let forged = (1..2000).map(|n| (id(n), quic(&format!("198.18.{}.{}", n / 256, n % 256))));
        let begun = forged.filter(|(id, from)| limits.begin_handshake(*id, from)).count();
        assert_eq!(begun, MAX_HANDSHAKES);
        assert!(limits.begin_handshake(id(2000), &at("/ip4/192.0.2.2/tcp/1".into())));
        assert!(limits.begin_handshake(id(2001), &quic("192.0.2.1")));
    }

    #[simulated_test]
    async fn the_quietest_stranger_makes_way_and_never_a_member() {
        let (mut limits, remote) =
            (InboundLimits::default(), "/ip4/192.0.2.1/udp/1/quic-v1".parse().unwrap());
        let mut inbound_peers = vec![InboundPeer::new()];
        inbound_peers[0].set_standing(Some(Standing::Secret));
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
