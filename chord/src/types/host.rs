//! Hosts, and the positions they take on the ring.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Deserializer, Serialize, de};

use crate::{Addr, PeerId, RingId};

/// The most addresses that a host advertises.
pub(crate) const MAX_ADDRS: usize = 8;

/// A machine in the ring: its peer id and where to dial it. Cheap to clone.
#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct Host(Arc<Contact>);

#[derive(PartialEq, Eq, Serialize, Deserialize)]
struct Contact {
    id: PeerId,
    addrs: Vec<Addr>,
}

impl Host {
    /// The host `id`, reached at the first eight of `addrs`.
    pub fn new(id: PeerId, mut addrs: Vec<Addr>) -> Self {
        addrs.truncate(MAX_ADDRS);
        Self(Arc::new(Contact { id, addrs }))
    }

    /// Its peer id.
    pub fn id(&self) -> PeerId {
        self.0.id
    }

    /// Its addresses, best first.
    pub fn addrs(&self) -> &[Addr] {
        &self.0.addrs
    }

    /// Whether others may need a relay to reach it, as they do behind NAT.
    pub fn is_relayed(&self) -> bool {
        self.addrs().iter().any(|addr| addr.relay().is_some())
    }

    /// The relays through which this host can be reached.
    pub fn relays(&self) -> impl Iterator<Item = Self> {
        self.addrs().iter().filter_map(Addr::relay).map(|(id, addr)| Self::new(id, vec![addr]))
    }

    /// Its addresses that need no relay.
    pub fn direct_addrs(&self) -> impl Iterator<Item = &Addr> {
        self.addrs().iter().filter(|addr| addr.relay().is_none())
    }
}

impl<'de> Deserialize<'de> for Host {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let contact = Contact::deserialize(deserializer)?;
        if contact.addrs.len() > MAX_ADDRS {
            return Err(de::Error::custom("a host has too many addresses"));
        }
        Ok(Self(Arc::new(contact)))
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.id().fmt(f)
    }
}

/// Selects one of a host's possible positions. The index is bounded so that a host cannot try
/// indexes until it finds a position at any place that it likes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "u16")]
pub struct PositionIndex(u16);

impl PositionIndex {
    /// The number of valid indexes.
    pub const COUNT: u16 = 4096;
    pub(crate) const FIRST: Self = Self(0);

    /// Where this position of `peer` lies: at SHA-1(peer id, index).
    pub fn id_for(self, peer: PeerId) -> RingId {
        let mut input = [0; 40];
        input[..38].copy_from_slice(&peer.to_libp2p_bytes());
        input[38..].copy_from_slice(&self.0.to_be_bytes());
        RingId::of_key(input)
    }
}

impl TryFrom<u16> for PositionIndex {
    type Error = &'static str;

    fn try_from(index: u16) -> Result<Self, Self::Error> {
        if index < Self::COUNT { Ok(Self(index)) } else { Err("position index out of range") }
    }
}

/// One of a host's virtual nodes: a point on the ring, which the Chord paper calls a node.
///
/// The id is never sent. Every receiver computes it from the peer id and the index, so
/// a position that does not match its peer id cannot be expressed.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(Host, PositionIndex)", into = "(Host, PositionIndex)")]
pub struct Position {
    id: RingId,
    index: PositionIndex,
    host: Host,
}

impl Position {
    pub(crate) fn new(host: Host, index: PositionIndex) -> Self {
        Self { id: index.id_for(host.id()), index, host }
    }

    /// Like [`new`](Self::new), with an `id` that was computed before.
    pub(crate) fn known(host: Host, index: PositionIndex, id: RingId) -> Self {
        Self { id, index, host }
    }

    /// Where it lies on the circle.
    pub fn id(&self) -> RingId {
        self.id
    }

    /// The host that holds it.
    pub fn host(&self) -> &Host {
        &self.host
    }

    pub(crate) fn peer(&self) -> PeerId {
        self.host.id()
    }

    pub(crate) fn index(&self) -> PositionIndex {
        self.index
    }
}

impl From<(Host, PositionIndex)> for Position {
    fn from((host, index): (Host, PositionIndex)) -> Self {
        Self::new(host, index)
    }
}

impl From<Position> for (Host, PositionIndex) {
    fn from(position: Position) -> Self {
        (position.host, position.index)
    }
}

impl fmt::Debug for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}@{:?}", self.id, self.host)
    }
}

/// The hosts of `positions`, each once, in order of first appearance.
pub(crate) fn distinct_hosts<'a>(positions: impl IntoIterator<Item = &'a Position>) -> Vec<Host> {
    let mut hosts: Vec<Host> = Vec::new();
    for position in positions {
        if !hosts.iter().any(|host| host.id() == position.peer()) {
            hosts.push(position.host.clone());
        }
    }
    hosts
}
