//! `peers.json`: where this home's node sits, and whom it knows.

use chordfs_chord::{Addr, Host, Memory, PeerId, PositionIndex};
use serde::{Deserialize, Serialize, Serializer};

use super::{Home, as_text};
use crate::{entry_points::entry_points, error::Result};

const FILE: &str = "peers.json";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Peers {
    /// Where others dial this home's node. Empty if it has no place in the ring.
    #[serde(serialize_with = "as_format_1")]
    pub addrs: Vec<Addr>,
    /// Where commands on this machine dial it.
    pub local_addrs: Vec<Addr>,
    /// Empty until a node has run.
    pub positions: Vec<PositionIndex>,
    pub hosts: Vec<Peer>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Peer {
    #[serde(with = "as_text")]
    peer_id: PeerId,
    #[serde(serialize_with = "as_format_1")]
    pub addrs: Vec<Addr>,
}

impl Peers {
    pub fn memory(&self) -> Memory {
        Memory { positions: self.positions.clone(), hosts: self.hosts() }
    }

    pub fn hosts(&self) -> Vec<Host> {
        self.hosts.iter().map(|peer| Host::new(peer.peer_id, peer.addrs.clone())).collect()
    }

    pub fn set_hosts(&mut self, hosts: &[Host]) {
        let peer = |host: &Host| Peer { peer_id: host.id(), addrs: host.addrs().to_vec() };
        self.hosts = hosts.iter().map(peer).collect();
    }

    /// Where to dial the other members: first what is likely to work from anywhere, and last the
    /// LAN addresses of hosts behind NAT.
    pub fn others(&self) -> impl Iterator<Item = Addr> {
        let hosts = self.hosts();
        let relayed = hosts.iter().filter(|host| host.is_relayed());
        let lan = relayed.map(|host| Host::new(host.id(), host.direct_addrs().cloned().collect()));
        let all = entry_points(&hosts).into_iter().chain(lan);
        all.flat_map(|host| host.addrs().to_vec()).collect::<Vec<_>>().into_iter()
    }
}

/// So that the file stays readable for an older program on the same home.
fn as_format_1<S: Serializer>(addrs: &[Addr], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(addrs.iter().map(Addr::to_format_1))
}

impl Home {
    pub(crate) fn peers(&self) -> Result<Peers> {
        Ok(self.read_json(FILE)?.unwrap_or_default())
    }

    pub(crate) fn save_peers(&self, peers: &Peers) -> Result<()> {
        self.write_json(FILE, peers)
    }
}
