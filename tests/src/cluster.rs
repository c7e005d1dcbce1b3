//! Real Chord nodes on the simulated network, which a simulation starts and stops.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use chordfs_chord::{
    Config, Host, KeyRange, Memory, PeerId, Position, RingId, RingNode, Transport,
    sim::{Endpoint, Network, Snapshot},
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::{format_1::Format1, intercept::Intercepted};

/// A set of simulated hosts, each of which is up or down. Cheap to clone.
#[derive(Clone)]
pub struct Cluster {
    /// The network between them.
    pub network: Network,
    config: Config,
    state: Arc<Mutex<State>>,
}

struct State {
    rng: fastrand::Rng,
    up: Vec<Arc<RingNode>>,
    /// The positions of the hosts that are up.
    positions: BTreeMap<RingId, PeerId>,
    joining: BTreeSet<PeerId>,
    of_format_1: BTreeSet<PeerId>,
    down: BTreeMap<PeerId, (Host, Memory)>,
}

impl Cluster {
    /// Creates a cluster with no hosts.
    pub fn new(seed: u64, config: Config) -> Self {
        let state = State {
            rng: fastrand::Rng::with_seed(!seed),
            up: Vec::new(),
            positions: BTreeMap::new(),
            joining: BTreeSet::new(),
            of_format_1: BTreeSet::new(),
            down: BTreeMap::new(),
        };
        Self { network: Network::new(seed), config, state: Arc::new(Mutex::new(state)) }
    }

    /// A ring of `hosts`, joined one after another.
    pub async fn of(hosts: usize, seed: u64, config: Config) -> Result<Self> {
        let cluster = Self::new(seed, config);
        for _ in 0..hosts {
            cluster.join().await?;
        }
        Ok(cluster)
    }

    /// A random number generator derived from the cluster's seed.
    pub fn rng(&self) -> fastrand::Rng {
        self.state.lock().rng.fork()
    }

    /// A random point of the circle.
    pub fn random_key(&self) -> RingId {
        RingId::of_key(self.rng().u64(..).to_be_bytes())
    }

    /// The hosts that are up.
    pub fn nodes(&self) -> Vec<Arc<RingNode>> {
        self.state.lock().up.clone()
    }

    /// One of the hosts that are up.
    pub fn random_node(&self) -> Option<Arc<RingNode>> {
        let state = &mut *self.state.lock();
        state.rng.choice(&state.up).cloned()
    }

    /// One of the hosts that are up and that `machine` can reach.
    pub fn entry_for(&self, machine: &dyn Transport) -> Option<Host> {
        let uses_relays = machine.uses_relays();
        let state = &mut *self.state.lock();
        let hosts = state.up.iter().map(|node| node.host());
        let reachable: Vec<_> = hosts.filter(|host| uses_relays || !host.is_relayed()).collect();
        state.rng.choice(reachable).cloned()
    }

    /// The ids of the hosts that are up, in random order.
    pub fn shuffled_peers(&self) -> Vec<PeerId> {
        let mut peers: Vec<_> = self.nodes().iter().map(|node| node.host().id()).collect();
        self.rng().shuffle(&mut peers);
        peers
    }

    /// The ids of the hosts that have crashed.
    pub fn crashed(&self) -> Vec<PeerId> {
        self.state.lock().down.keys().copied().collect()
    }

    /// Adds a host through a random member, or as the founder if there is none.
    pub async fn join(&self) -> Result<Arc<RingNode>> {
        self.join_with(self.config.clone()).await
    }

    /// Like [`join`](Self::join), with settings of its own.
    pub async fn join_with(&self, config: Config) -> Result<Arc<RingNode>> {
        self.enter(self.network.add_member(), config).await
    }

    /// Like [`join`](Self::join), on a machine that the caller has set up.
    pub async fn join_on(&self, machine: Arc<dyn Transport>) -> Result<Arc<RingNode>> {
        self.enter(machine, self.config.clone()).await
    }

    /// Adds a machine whose host will act as a storage server of release 0.1. See [`Format1`].
    pub fn add_machine_of_format_1(&self) -> Arc<Endpoint> {
        let machine = self.network.add_member();
        self.network.set_uses_relays(machine.local().id(), false);
        self.state.lock().of_format_1.insert(machine.local().id());
        machine
    }

    fn program_on(&self, machine: Arc<dyn Transport>) -> Arc<dyn Transport> {
        let is_old = self.state.lock().of_format_1.contains(&machine.local().id());
        if is_old {
            Intercepted::new(machine.clone(), Format1(machine.local().id()))
        } else {
            machine
        }
    }

    async fn enter(&self, machine: Arc<dyn Transport>, config: Config) -> Result<Arc<RingNode>> {
        let (machine, config) = (self.program_on(machine), self.seeded(config));
        let peer = machine.local().id();
        self.state.lock().joining.insert(peer);
        let node = match self.entry_for(&*machine) {
            Some(member) => {
                RingNode::join(machine, config, Memory::default(), member.addrs()).await
            }
            None => Ok(RingNode::found(machine, config, Memory::default())),
        };
        self.state.lock().joining.remove(&peer);
        let node = self.add(node?);
        // On a network without delays, this short sleep lets all work that the join triggered
        // finish.
        sleep(Duration::from_millis(1)).await;
        Ok(node)
    }

    /// Cuts the power of `peer`. It keeps what a real host has on disk.
    pub fn crash(&self, peer: PeerId) {
        self.network.crash(peer);
        if let Some(node) = self.remove(peer) {
            self.state.lock().down.insert(peer, (node.host().clone(), node.memory()));
        }
    }

    /// Starts a crashed host again, with no invite.
    pub async fn restart(&self, peer: PeerId) -> Option<Arc<RingNode>> {
        let (host, memory) = self.state.lock().down.remove(&peer)?;
        let (machine, config) =
            (self.program_on(self.network.restart(&host)), self.seeded(self.config.clone()));
        let resumed = RingNode::resume(machine.clone(), config.clone(), memory.clone()).await;
        Some(self.add(resumed.unwrap_or_else(|_| RingNode::found(machine, config, memory))))
    }

    /// Has `peer` leave for good, telling its neighbours.
    pub async fn leave(&self, peer: PeerId) {
        if let Some(node) = self.remove(peer) {
            node.leave().await;
            self.network.crash(peer);
        }
    }

    /// Whether `peer` has joined and not gone.
    pub fn is_up(&self, peer: PeerId) -> bool {
        self.state.lock().up.iter().any(|node| node.host().id() == peer)
    }

    /// Whether `position` owns `key` among the hosts that are up. If a host that is still joining
    /// would own the key, both that host and the current owner are accepted.
    pub fn is_owner(&self, position: &Position, key: RingId) -> bool {
        let state = self.state.lock();
        let next = state.positions.range(key..).next().or(state.positions.first_key_value());
        let Some((owner, _)) = next else { return false };
        let is_closer = KeyRange::new(key.previous(), *owner).contains(position.id());
        position.id() == *owner || (is_closer && state.joining.contains(&position.host().id()))
    }

    /// A snapshot of the routing state of all hosts that are up.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::of(self.nodes().iter().map(|node| &**node))
    }

    /// Waits until the ring is perfect and lookups find the right owners, and returns how long that
    /// took.
    pub async fn converge(&self, within: Duration) -> Result<Duration> {
        self.converge_among(&self.nodes(), within).await
    }

    /// Like [`converge`](Self::converge), for a ring of only `nodes`.
    pub async fn converge_among(
        &self,
        nodes: &[Arc<RingNode>],
        within: Duration,
    ) -> Result<Duration> {
        let start = Instant::now();
        loop {
            let (waited, verdict) = (start.elapsed(), self.check(nodes).await);
            if verdict.is_ok() || waited >= within {
                return verdict.map(|()| waited).context(format!("not healed in {within:?}"));
            }
            sleep((waited / 16).max(Duration::from_millis(250))).await;
        }
    }

    async fn check(&self, nodes: &[Arc<RingNode>]) -> Result<()> {
        let snapshot = Snapshot::of(nodes.iter().map(|node| &**node));
        snapshot.check_ideal(self.config.successor_hosts)?;
        for node in nodes.iter().take(32) {
            let key = self.random_key();
            let found = node.ring().find_successor(key).await?;
            ensure!(Some(found.owner()) == snapshot.owner(key), "a wrong owner for {key:?}");
        }
        Ok(())
    }

    fn seeded(&self, mut config: Config) -> Config {
        config.seed = Some(self.rng().u64(..));
        config
    }

    fn add(&self, node: RingNode) -> Arc<RingNode> {
        let node = Arc::new(node);
        let (peer, mut state) = (node.host().id(), self.state.lock());
        state
            .positions
            .extend(node.memory().positions.iter().map(|index| (index.id_for(peer), peer)));
        state.up.push(node.clone());
        node
    }

    fn remove(&self, peer: PeerId) -> Option<Arc<RingNode>> {
        let State { up, positions, .. } = &mut *self.state.lock();
        positions.retain(|_, holder| *holder != peer);
        Some(up.swap_remove(up.iter().position(|node| node.host().id() == peer)?))
    }
}
