//! The ring in which the homes publish, and its faults.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Context, Result};
use chordfs_blockstore::{BlockClient, BlockHash, Settings};
use chordfs_chord::{PeerId, Protocol, Ring, Transport, sim::Conditions};
use chordfs_fs_layer::{Error, Files};
use tokio::time::{Instant, sleep};

use crate::{
    home::{Keys, SimHome},
    storage::{AMPLE, Storage, unhurried},
};

/// Longer than the ring takes to heal and repair.
const HEALING_TIME: Duration = Duration::from_secs(900);
/// The homes' clocks start here, so that a wrong clock can be behind.
const FIRST_UNIX_TIME: Duration = Duration::from_secs(1_000_000);

pub struct World {
    pub ring: Storage,
    rng: fastrand::Rng,
    started: Instant,
    has_format_1: bool,
    fault: Option<Fault>,
    was_split: bool,
    /// The contents of killed publishes. The ring may have dropped their blocks while their claims remain.
    pub killed: BTreeSet<BlockHash>,
}

enum Fault {
    Away(PeerId),
    /// The hosts of each side. Homes with an even number are on the first.
    Split([Vec<PeerId>; 2]),
    /// The network is whole again, and the ring may not have noticed yet.
    Healing,
}

impl World {
    /// A ring of four to seven hosts, which may run any of the three releases.
    pub async fn new(seed: u64, mut rng: fastrand::Rng) -> Result<Self> {
        let mut config = unhurried();
        (config.positions, config.choices) = (1, 4);
        let mut ring = Storage::of(rng.usize(4..=6), seed, config, Settings::default()).await?;
        for peer in ring.cluster.shuffled_peers().into_iter().take(rng.usize(..3)) {
            ring.cluster.network.set_protocol(peer, Protocol::V1);
        }
        let has_format_1 = rng.u8(..4) == 0;
        if has_format_1 {
            ring.join_on(ring.cluster.add_machine_of_format_1(), AMPLE).await?;
            ring.cluster.converge(HEALING_TIME).await?;
        }
        let conditions = Conditions { jitter: Duration::from_millis(150), ..Conditions::WIDE_AREA };
        ring.cluster.network.set_conditions(conditions);
        Ok(Self {
            ring,
            rng,
            started: Instant::now(),
            has_format_1,
            fault: None,
            was_split: false,
            killed: BTreeSet::new(),
        })
    }

    pub fn now(&self) -> Duration {
        FIRST_UNIX_TIME + self.started.elapsed()
    }

    pub fn is_sound(&self) -> bool {
        self.fault.is_none()
    }

    pub fn has_always_been_whole(&self) -> bool {
        !self.was_split
    }

    /// An operation may fail only while the ring has a fault, or if it is a release that cannot tell what a
    /// killed publish needs. Returns `None` if it has failed.
    pub fn tolerate<T>(&self, outcome: Result<T>) -> Result<Option<T>> {
        let is_held_back = |error: &anyhow::Error| matches!(error.downcast_ref(), Some(Error::Unlisted(id)) if self.killed.contains(id));
        match outcome {
            Err(error) if !self.is_sound() || is_held_back(&error) => {
                tracing::debug!("an operation has failed: {error:#}");
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    pub async fn empty_home(&self) -> Result<SimHome> {
        let keys = Keys { member: 2, account: self.ring.cluster.rng().u32(..), publisher: 1 };
        SimHome::with_keys(self.connect(0).await?, keys, self.now())
    }

    /// A new process of `home`, which has the number `at`.
    pub async fn process_of(&self, home: &SimHome, at: usize) -> Result<SimHome> {
        Ok(home.through(self.connect(at % 2).await?))
    }

    async fn connect(&self, side: usize) -> Result<Files> {
        let Some(Fault::Split(sides)) = &self.fault else {
            return Ok(Files::new(self.ring.client(true).await?));
        };
        let (network, nodes) = (&self.ring.cluster.network, self.ring.cluster.nodes());
        let machine = network.add_member();
        network.partition(&[machine.local().id()], &sides[1 - side]);
        let entry =
            nodes.iter().find(|node| sides[side].contains(&node.host().id())).context("a host")?;
        let ring = Ring::connect(machine, entry.host().addrs()).await?;
        Ok(Files::new(BlockClient::new(ring, Settings::default().replicas)))
    }

    /// Begins a fault, or ends the present one. The next step may come before the ring has noticed.
    pub async fn fault(&mut self) -> Result<()> {
        let mut peers = self.ring.cluster.shuffled_peers();
        match &self.fault {
            Some(Fault::Split(_)) if self.rng.bool() => {
                self.ring.cluster.network.heal();
                self.fault = Some(Fault::Healing);
                sleep(Duration::from_secs(self.rng.u64(..120))).await;
                return Ok(());
            }
            Some(_) => return self.mend().await,
            None if self.rng.u8(..3) == 0 => {
                self.ring.shut_down(peers[0])?;
                self.fault = Some(Fault::Away(peers[0]));
            }
            None => {
                let other = peers.split_off(self.rng.usize(1..peers.len()));
                self.ring.cluster.network.partition(&peers, &other);
                (self.fault, self.was_split) = (Some(Fault::Split([peers, other])), true);
            }
        }
        sleep(if self.rng.u8(..4) == 0 { Duration::ZERO } else { HEALING_TIME / 3 }).await;
        Ok(())
    }

    pub async fn mend(&mut self) -> Result<()> {
        match self.fault.take() {
            None => return Ok(()),
            Some(Fault::Away(peer)) => self.ring.restart(peer).await?,
            Some(Fault::Split(_) | Fault::Healing) => self.ring.cluster.network.heal(),
        }
        self.ring.cluster.converge(2 * HEALING_TIME).await?;
        sleep(HEALING_TIME / 3).await;
        Ok(())
    }

    /// A host of release 0.1 makes leases that no home can end, so the hosts' owners must.
    pub async fn end_unowned_leases(&self) -> Result<()> {
        for server in self.ring.servers.values().filter(|_| self.has_format_1) {
            server.end_unowned_leases().await?;
        }
        Ok(())
    }
}
