//! What a simulated ring has acknowledged, and the checks that it still keeps all of that.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use chordfs_blockstore::{Block, ItemId, Record, Server};
use chordfs_fs_layer::{Files, Name, Root};

use crate::storage::{Storage, fetch, room};

/// The bytes of a frame that are not its item.
const FRAME_HEADER_LEN: u64 = 49;

/// Acknowledged content whose lease outlasts the simulation.
#[derive(Default)]
pub struct Acknowledged {
    /// Each with its length.
    items: Vec<(ItemId, u64)>,
    files: Vec<(Root, Bytes)>,
    /// With the number of each one's newest version.
    names: Vec<(Name, u64)>,
}

impl Acknowledged {
    /// Notes blocks, of a file or by themselves.
    pub fn add_blocks(&mut self, blocks: Vec<Block>) {
        self.items
            .extend(blocks.iter().map(|block| (block.hash().into(), block.data().len() as u64)));
    }

    /// Notes what a file must read as.
    pub fn add_file(&mut self, root: Root, bytes: Bytes) {
        self.files.push((root, bytes));
    }

    /// Notes the newest version of `name`, and its `records`.
    pub fn add_version(&mut self, name: Name, number: u64, records: &[Record]) {
        self.items
            .extend(records.iter().map(|record| (record.into(), record.as_bytes().len() as u64)));
        self.names.retain(|(other, _)| *other != name);
        self.names.push((name, number));
    }

    /// The names that have a version.
    pub fn names(&self) -> Vec<&Name> {
        self.names.iter().map(|(name, _)| name).collect()
    }

    /// The size of one copy of everything.
    pub fn bytes(&self) -> u64 {
        self.items.iter().map(|(_, len)| len).sum()
    }

    /// Demands that nothing is pending, that each block and record has `replicas` copies or else
    /// no other host has room for it, and that each name gives its newest version.
    pub async fn check(&self, ring: &Storage, replicas: usize) -> Result<()> {
        let pending: u64 =
            ring.servers.values().map(|server| server.activity().pending_repairs).sum();
        ensure!(pending == 0, "{pending} repairs are pending");
        for (item, len) in &self.items {
            let holders = ring.holders(*item);
            ensure!(!holders.is_empty(), "{item:?} is lost");
            let fits = |server: &Server| room(server) >= len + FRAME_HEADER_LEN;
            let mut others = ring.servers.iter().filter(|(peer, _)| !holders.contains(peer));
            ensure!(
                holders.len() >= replicas || !others.any(|(_, server)| fits(server)),
                "{item:?} has {} copies, though a host has room and nothing is pending",
                holders.len()
            );
        }
        self.check_names(ring).await
    }

    /// Demands that a stranger who has seen nothing gets the newest version of each name.
    pub async fn check_names(&self, ring: &Storage) -> Result<()> {
        let stranger = Files::new(ring.client(false).await?);
        for (name, number) in &self.names {
            let found = stranger.newest_version(name, None).await?.number();
            ensure!(found >= *number, "a name gives an old version: {found} after {number}");
        }
        Ok(())
    }

    /// Demands that a stranger gets every file back.
    pub async fn read_everything(&self, ring: &Storage) -> Result<()> {
        let stranger = Files::new(ring.client(false).await?);
        for (root, bytes) in &self.files {
            let fetched = fetch(&stranger, *root).await.context("a file cannot be fetched")?;
            ensure!(fetched == *bytes, "a file came back different");
        }
        Ok(())
    }
}
