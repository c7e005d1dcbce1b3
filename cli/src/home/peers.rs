//! `peers.json`: the addresses and positions of this home's node, and the other hosts that it
//! knows.

use chordfs_chord::{Addr, Host, Memory, PeerId, PositionIndex};
use chordfs_fs_layer::as_text;
use serde::{Deserialize, Serialize};

use super::{Home, entry_points::entry_points};
use crate::{compat, error::Result};

const FILE: &str = "peers.json";
const MAX_HOSTS: usize = 64;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Peers {
    /// The addresses at which other hosts dial this home's node. Empty if the node has no position
    /// in the ring.
    #[serde(serialize_with = "compat::portable_addrs")]
    pub addrs: Vec<Addr>,
    /// The addresses at which commands on this machine dial the node.
    pub local_addrs: Vec<Addr>,
    /// The node's positions in the ring. Empty until a node has run.
    pub positions: Vec<PositionIndex>,
    pub hosts: Vec<Peer>,
    /// The number of entries at the start of `hosts` that were in the ring when this was written.
    pub present: usize,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Peer {
    #[serde(with = "as_text")]
    peer_id: PeerId,
    #[serde(serialize_with = "compat::portable_addrs")]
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
        self.present = hosts.len();
    }

    /// Puts the `live` hosts first. The other known hosts stay in the list after them, unless
    /// `are_gone` says that they have left for good.
    pub fn learn(&mut self, live: &[Host], are_gone: impl Fn(PeerId) -> bool) {
        let known = self.hosts();
        let present = &known[..self.present.min(known.len())];
        if live.is_empty()
            || (present.len() == live.len() && live.iter().all(|host| present.contains(host)))
        {
            return;
        }
        let is_away =
            |old: &&Host| !are_gone(old.id()) && live.iter().all(|host| host.id() != old.id());
        let all: Vec<_> =
            live.iter().chain(known.iter().filter(is_away)).take(MAX_HOSTS).cloned().collect();
        self.set_hosts(&all);
        self.present = live.len().min(MAX_HOSTS);
    }

    /// The addresses at which to dial the other members. Addresses that are likely to work from
    /// anywhere come first, and the LAN addresses of hosts behind NAT come last.
    pub fn others(&self) -> impl Iterator<Item = Addr> {
        let hosts = self.hosts();
        let relayed = hosts.iter().filter(|host| host.is_relayed());
        let lan = relayed.map(|host| Host::new(host.id(), host.direct_addrs().cloned().collect()));
        let all = entry_points(&hosts).into_iter().chain(lan);
        all.flat_map(|host| host.addrs().to_vec()).collect::<Vec<_>>().into_iter()
    }
}

impl Home {
    pub(crate) fn peers(&self) -> Result<Peers> {
        Ok(self.read_json(FILE)?.unwrap_or_default())
    }

    /// Writes the file if `edit` changes its contents. A damaged file is rewritten, starting from
    /// empty contents.
    pub(crate) fn edit_peers(&self, edit: impl FnOnce(&mut Peers)) -> Result<()> {
        let _lock = self.lock_for_editing()?;
        let saved = self.peers().ok();
        let mut peers = saved.clone().unwrap_or_default();
        edit(&mut peers);
        if saved.as_ref() == Some(&peers) { Ok(()) } else { self.write_json(FILE, &peers) }
    }
}
