//! An ideal repair that knows the future. The traffic of the real repair is measured against it.
//!
//! The oracle knows that every absent host returns, so it also counts copies on sleeping hosts. It
//! makes a new copy only when a lost disk leaves a block with fewer than k copies. The new copy
//! goes to the first host after the block that is awake and has room.

use std::collections::{BTreeMap, BTreeSet};

use chordfs_blockstore::Block;
use chordfs_chord::{PeerId, RingId};

use crate::storage::{STORE_OVERHEAD, Storage};

/// Tracks where the copies would be under the ideal repair.
pub struct Oracle {
    replicas: usize,
    positions: BTreeMap<RingId, PeerId>,
    room: BTreeMap<PeerId, u64>,
    asleep: BTreeSet<PeerId>,
    blocks: Vec<Copies>,
    sent_bytes: u64,
}

struct Copies {
    position: RingId,
    len: u64,
    hosts: BTreeSet<PeerId>,
}

impl Oracle {
    /// Creates an oracle for the hosts of `ring`, which must all be up and empty.
    pub fn of(ring: &Storage, replicas: usize) -> Self {
        let mut positions = BTreeMap::new();
        for node in ring.cluster.nodes() {
            positions.extend(node.ranges().iter().map(|range| (range.last, node.host().id())));
        }
        let room = ring.disks.iter().map(|(peer, (_, quota))| (*peer, quota - STORE_OVERHEAD));
        let (asleep, blocks) = Default::default();
        Self { replicas, positions, room: room.collect(), asleep, blocks, sent_bytes: 0 }
    }

    /// Notes where a publisher put `block`.
    pub fn add(&mut self, block: &Block, hosts: Vec<PeerId>) {
        let (position, len) = (block.hash().position(), block.data().len() as u64);
        for host in &hosts {
            self.room.entry(*host).and_modify(|room| *room = room.saturating_sub(len));
        }
        self.blocks.push(Copies { position, len, hosts: hosts.into_iter().collect() });
    }

    /// Stops `host` from taking new copies. The copies that it already has still count.
    pub fn falls_asleep(&mut self, host: PeerId) {
        self.asleep.insert(host);
    }

    /// `host` takes copies again.
    pub fn wakes(&mut self, host: PeerId) {
        self.asleep.remove(&host);
    }

    /// Drops every copy on `host`, and makes new copies of the blocks that are left with too few.
    pub fn loses_disk(&mut self, host: PeerId) {
        for block in &self.blocks {
            if block.hosts.contains(&host) {
                self.room.entry(host).and_modify(|room| *room += block.len);
            }
        }
        for Copies { position, len, hosts } in &mut self.blocks {
            if !hosts.remove(&host) {
                continue;
            }
            for (_, next) in self.positions.range(*position..).chain(&self.positions) {
                let room = self.room.entry(*next).or_default();
                let may_take = !self.asleep.contains(next) && *room >= *len;
                if hosts.len() < self.replicas && may_take && hosts.insert(*next) {
                    *room -= *len;
                    self.sent_bytes += *len;
                }
            }
        }
    }

    /// The total size of the blocks that the ideal repair has sent.
    pub fn sent_bytes(&self) -> u64 {
        self.sent_bytes
    }
}

#[cfg(test)]
mod tests {
    use chordfs_blockstore::Settings;
    use chordfs_test_runtime::simulated_test;

    use super::*;
    use crate::{storage::unhurried, trials::numbered};

    #[simulated_test]
    async fn a_copy_on_a_sleeping_host_counts() -> anyhow::Result<()> {
        let ring = Storage::of(5, 1, unhurried(), Settings::default()).await?;
        let (mut oracle, hosts) = (Oracle::of(&ring, 3), ring.cluster.shuffled_peers());
        oracle.add(&numbered(0), hosts[..3].to_vec());
        oracle.falls_asleep(hosts[0]);
        oracle.loses_disk(hosts[4]);
        assert_eq!(oracle.sent_bytes(), 0);
        oracle.loses_disk(hosts[1]);
        assert_eq!(oracle.sent_bytes(), numbered(0).data().len() as u64);
        Ok(())
    }
}
