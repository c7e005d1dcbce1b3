//! The ring, the block store and the file layer on the simulated network, with hosts that have
//! disks and can come and go.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use bytes::Bytes;
use chordfs_blockstore::{Activity, BlockClient, ItemId, MemoryDisk, Server, Settings, Store};
use chordfs_chord::{Config, PeerId, Ring, RingNode, Transport};
use chordfs_fs_layer::{Files, PublishOptions, Published, Root, Source};
use futures::TryStreamExt;

use crate::{cluster::Cluster, intercept::Intercepted, recorder::Recorder};

/// A quota larger than any simulation needs.
pub const AMPLE: u64 = 1 << 32;

/// The part of a quota that a store keeps back for compaction and for its index.
pub const STORE_OVERHEAD: u64 = 3 << 20;

/// A ring whose hosts store blocks.
pub struct Storage {
    /// The ring underneath.
    pub cluster: Cluster,
    /// The hosts that are up.
    pub servers: BTreeMap<PeerId, Server>,
    /// The disk of every host, up or not, and its quota.
    pub disks: BTreeMap<PeerId, (MemoryDisk, u64)>,
    settings: Settings,
    /// The final activity counters of the servers that have stopped.
    earlier: Vec<Activity>,
}

/// A member that runs no node.
pub struct Publisher {
    /// The publisher's access to the ring.
    pub files: Files,
    /// Notes the blocks that it sends.
    pub recorder: Arc<Recorder>,
}

impl Publisher {
    /// The id of its machine.
    pub fn peer(&self) -> PeerId {
        self.files.client().ring().transport().local().id()
    }
}

impl Storage {
    /// A ring of `hosts` with empty disks.
    pub async fn of(hosts: usize, seed: u64, config: Config, settings: Settings) -> Result<Self> {
        // Even a simulated store keeps its index in an open file, so a large ring needs many file
        // descriptors.
        crate::raise_file_limit()?;
        let (cluster, servers, disks) =
            (Cluster::new(seed, config), BTreeMap::new(), BTreeMap::new());
        let mut storage = Self { cluster, servers, disks, settings, earlier: Vec::new() };
        for _ in 0..hosts {
            storage.join(AMPLE).await?;
        }
        storage.cluster.converge(Duration::from_secs(120)).await?;
        Ok(storage)
    }

    /// Adds a host that may store `quota` bytes.
    pub async fn join(&mut self, quota: u64) -> Result<PeerId> {
        self.join_on(self.cluster.network.add_member(), quota).await
    }

    /// Like `join`, on a machine that the caller has set up.
    pub async fn join_on(&mut self, machine: Arc<dyn Transport>, quota: u64) -> Result<PeerId> {
        let node = self.cluster.join_on(machine).await?;
        self.disks.insert(node.host().id(), (MemoryDisk::default(), quota));
        self.serve(node)
    }

    /// Cuts the power of `peer`.
    pub fn crash(&mut self, peer: PeerId) {
        self.kill(peer);
        let seed = self.cluster.rng().u64(..);
        self.disks.entry(peer).and_modify(|(disk, _)| *disk = disk.after_power_cut(seed));
    }

    /// Ends the process of `peer`. Its disk keeps all that was written.
    pub fn kill(&mut self, peer: PeerId) {
        self.cluster.crash(peer);
        self.earlier.extend(self.servers.remove(&peer).map(|server| server.activity()));
    }

    /// Shuts `peer` down as its owner would. It tells no other host.
    pub fn shut_down(&mut self, peer: PeerId) -> Result<()> {
        self.servers.get(&peer).context("that host is not up")?.store().flush()?;
        self.kill(peer);
        Ok(())
    }

    /// Crashes `peer`, and gives it an empty disk.
    pub fn lose_disk(&mut self, peer: PeerId) {
        self.crash(peer);
        self.disks.entry(peer).and_modify(|(disk, _)| *disk = MemoryDisk::default());
    }

    /// Starts a crashed host again.
    pub async fn restart(&mut self, peer: PeerId) -> Result<()> {
        let node = self.cluster.restart(peer).await.context("that host is not down")?;
        self.serve(node).map(drop)
    }

    /// The file layer, accessed through a random host that is up.
    pub fn files(&self) -> Files {
        let server = self.cluster.rng().choice(self.servers.values());
        Files::new(server.expect("a host that is up").client().clone())
    }

    /// A client on a machine of its own.
    pub async fn client(&self, is_member: bool) -> Result<BlockClient> {
        let network = &self.cluster.network;
        self.connect(if is_member { network.add_member() } else { network.add_stranger() }).await
    }

    /// A member on a machine of its own.
    pub async fn publisher(&self) -> Result<Publisher> {
        let machine = Intercepted::new(self.cluster.network.add_member(), Recorder::default());
        let recorder = machine.interceptor.clone();
        Ok(Publisher { files: Files::new(self.connect(machine).await?), recorder })
    }

    /// One of the hosts that are up.
    pub fn any_node(&self) -> Result<Arc<RingNode>> {
        self.cluster.random_node().context("no host is up")
    }

    /// A client on `machine`.
    pub async fn connect(&self, machine: Arc<dyn Transport>) -> Result<BlockClient> {
        let entry = self.cluster.entry_for(&*machine).context("no host is up")?;
        Ok(BlockClient::new(Ring::connect(machine, entry.addrs()).await?, self.settings.replicas))
    }

    /// The hosts that are up and have `item` on disk.
    pub fn holders(&self, item: impl Into<ItemId>) -> Vec<PeerId> {
        let item = item.into();
        let has_it = |server: &Server| server.store().has(item).is_ok_and(|has_it| has_it);
        self.servers.iter().filter(|(_, server)| has_it(server)).map(|(peer, _)| *peer).collect()
    }

    /// The bytes that all hosts have ever sent as repairs.
    pub fn repaired_bytes(&self) -> u64 {
        self.activities().map(|activity| activity.repaired_bytes).sum()
    }

    /// The bytes that all hosts have ever passed on for publishers.
    pub fn forwarded_bytes(&self) -> u64 {
        self.activities().map(|activity| activity.forwarded_bytes).sum()
    }

    fn activities(&self) -> impl Iterator<Item = Activity> {
        self.earlier.iter().copied().chain(self.servers.values().map(Server::activity))
    }

    /// Random bytes derived from the seed.
    pub fn random_bytes(&self, len: usize) -> Bytes {
        let mut bytes = vec![0; len];
        self.cluster.rng().fill(&mut bytes);
        bytes.into()
    }

    fn serve(&mut self, node: Arc<RingNode>) -> Result<PeerId> {
        let peer = node.host().id();
        let (disk, quota) = self.disks[&peer].clone();
        self.servers.insert(
            peer,
            Server::start(node, Store::in_memory(disk, quota)?, self.settings.clone()),
        );
        Ok(peer)
    }
}

/// How many more bytes of frames `server` can take.
pub fn room(server: &Server) -> u64 {
    const INDEX_HEADROOM: u64 = 1 << 20;
    let usage = server.store().usage();
    usage.quota.saturating_sub(usage.disk_bytes + INDEX_HEADROOM)
}

/// Ring timers that are slow enough to simulate days with.
pub fn unhurried() -> Config {
    let (mut config, period) = (Config::default(), Duration::from_secs(30));
    (config.stabilize_every, config.fix_finger_every, config.probe_every) =
        (period, 4 * period, period);
    config
}

/// Publishes `bytes` as a file.
pub async fn publish(files: &Files, bytes: &Bytes) -> Result<Published, chordfs_fs_layer::Error> {
    files.publish(Source::Bytes(bytes.clone()), PublishOptions::default()).await
}

/// The whole file at `root`.
pub async fn fetch(files: &Files, root: Root) -> Result<Bytes, chordfs_fs_layer::Error> {
    let file = files.open(root).await?.into_file()?;
    Ok(files.read(&file, 0..u64::MAX, 4).try_collect::<Vec<_>>().await?.concat().into())
}
