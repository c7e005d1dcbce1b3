//! `peers.json`: where this home's node sits, and whom it knows.

use chordfs_chord::{Addr, Host, Memory, PeerId, PositionIndex};
use serde::{Deserialize, Serialize};

use super::{Home, as_text};
use crate::error::Result;

const FILE: &str = "peers.json";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Peers {
    /// Where others dial this home's node. Empty if it has no place in the ring.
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
    pub addrs: Vec<Addr>,
}

impl Peers {
    pub fn memory(&self) -> Memory {
        let hosts = self.hosts.iter().map(|peer| Host::new(peer.peer_id, peer.addrs.clone()));
        Memory { positions: self.positions.clone(), hosts: hosts.collect() }
    }

    pub fn set_hosts(&mut self, hosts: &[Host]) {
        let peer = |host: &Host| Peer { peer_id: host.id(), addrs: host.addrs().to_vec() };
        self.hosts = hosts.iter().map(peer).collect();
    }

    /// Where to dial the other members.
    pub fn others(&self) -> impl Iterator<Item = Addr> {
        self.hosts.iter().flat_map(|peer| peer.addrs.clone())
    }
}

impl Home {
    pub(crate) fn peers(&self) -> Result<Peers> {
        Ok(self.read_json(FILE)?.unwrap_or_default())
    }

    pub(crate) fn save_peers(&self, peers: &Peers) -> Result<()> {
        self.write_json(FILE, peers)
    }
}
