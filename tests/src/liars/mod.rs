//! Rings in which a tenth of the hosts lie: what readers get, whom spot checks accuse, and what that costs.

mod conduct;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use chordfs_blockstore::{Block, BlockClient, Item, Lease, SERVICE, Settings, Want};
use chordfs_chord::{Config, Identity, PeerId, Ring, Transport, sim::Conditions};
use chordfs_fs_layer::{Files, Name, Root};
use futures::{StreamExt, stream};
use serde::Serialize;
use tokio::time::{Instant, sleep, timeout};

pub use self::conduct::Lie;
use self::conduct::{Gang, Spy};
use crate::{
    intercept::Intercepted,
    storage::{AMPLE, STORE_OVERHEAD, Storage, unhurried},
    trials::numbered,
};

const AT_ONCE: usize = 64;
/// A read that takes longer has failed.
const GIVE_UP_AFTER: Duration = Duration::from_secs(120);
const HOSTS_IN_A_LINK: usize = 4;
const MINUTE: Duration = Duration::from_secs(60);

/// A ring, and how its liars behave.
#[derive(Clone)]
pub struct Plot {
    /// The size of the ring.
    pub hosts: usize,
    /// What each liar does.
    pub lies: Vec<Lie>,
    /// Whether the liars speak for each other.
    pub colludes: bool,
    /// How many blocks are stored and read. There are a tenth as many names.
    pub blocks: u64,
}

/// How the reads of one kind of reader went.
#[derive(Debug, Serialize)]
pub struct Reads {
    /// Reads of a block with an honest holder that failed.
    pub failed: usize,
    /// The median time of a read.
    pub median_ms: u128,
    /// The 99th percentile of that time.
    pub p99_ms: u128,
    /// Reads of a name that gave an older version.
    pub older: usize,
    /// Reads of a name that failed.
    pub names_failed: usize,
    /// The median time of reading a name.
    pub name_median_ms: u128,
}

/// The outcome of [`Plot::read`]. Each pair is for strangers with a link, and for hosts.
#[derive(Debug, Serialize)]
pub struct Outcome {
    /// Before the lying begins.
    pub honest: [Reads; 2],
    /// Of what was stored both before and while the liars lie.
    pub lying: [Reads; 2],
    /// The share of the blocks stored while the liars lie that reached no honest host.
    pub misplaced: f64,
}

/// The outcome of [`Plot::spot_check`].
#[derive(Debug, Serialize)]
pub struct Checked {
    /// When the last liar was first accused. `None` if one never was.
    pub all_accused_after_minutes: Option<u64>,
    /// When every block that had an honest holder first had three.
    pub all_copied_after_minutes: Option<u64>,
    /// How many honest hosts were ever accused by an honest host.
    pub wrongly_accused: usize,
}

struct Stage {
    ring: Storage,
    gang: Arc<Gang>,
    liars: Vec<PeerId>,
}

impl Plot {
    async fn stage(&self, seed: u64) -> Result<Stage> {
        let (mut ring, gang) =
            (Storage::of(1, seed, unhurried(), Settings::default()).await?, Arc::<Gang>::default());
        for nth in 1..self.hosts {
            let machine = ring.cluster.network.add_member();
            let machine: Arc<dyn Transport> = match nth % 10 {
                5 => Intercepted::new(
                    machine.clone(),
                    gang.enlist(machine.local(), &self.lies, self.colludes),
                ),
                _ => machine,
            };
            ring.join_on(machine, AMPLE).await?;
        }
        ring.cluster.converge(10 * MINUTE).await?;
        ring.cluster.network.set_conditions(Conditions::WIDE_AREA);
        sleep(10 * MINUTE).await;
        Ok(Stage { liars: gang.members(), ring, gang })
    }

    /// Stores and reads blocks and names, first in the honest ring and then while its liars lie.
    pub async fn read(&self, seed: u64) -> Result<Outcome> {
        let stage = self.stage(seed).await?;
        let blocks = Vec::from_iter((0..self.blocks).map(numbered));
        let (early, late) = blocks.split_at(blocks.len() / 2);
        let author = Identity::from_secret([7; 32]);
        let name =
            |nth| Ok(Name { publisher: author.peer_id(), label: format!("name{nth}").parse()? });
        let names = (0..self.blocks / 10).map(name).collect::<Result<Vec<_>>>()?;
        stage.store(early).await;
        let first = stage.sign(&author, &names, &blocks[0]).await;
        let spy =
            Intercepted::new(stage.ring.cluster.network.add_stranger(), Spy(stage.gang.clone()));
        let spy = Files::new(stage.ring.connect(spy).await?);
        for name in &names {
            spy.newest_version(name, None).await?;
        }
        let honest = stage.read(&[early, early].concat(), &first).await;

        stage.gang.begin();
        sleep(10 * MINUTE).await;
        stage.store(late).await;
        let second = stage.sign(&author, &names, &blocks[1]).await;
        let misplaced = late.iter().filter(|block| stage.honest_copies(block) == 0).count() as f64
            / late.len() as f64;
        let held =
            Vec::from_iter(blocks.iter().filter(|block| stage.honest_copies(block) > 0).cloned());
        Ok(Outcome { honest, lying: stage.read(&held, &second).await, misplaced })
    }

    /// Runs for a day. Of the honest hosts, a tenth is very slow, a tenth sleeps at times, and some are full.
    pub async fn spot_check(&self, seed: u64) -> Result<Checked> {
        let mut stage = self.stage(seed).await?;
        let mut honest = stage.ring.cluster.shuffled_peers();
        honest.retain(|peer| !stage.liars.contains(peer));
        let (slow, sleepy) = (&honest[..self.hosts / 10], &honest[self.hosts / 10..self.hosts / 5]);
        for _ in 0..self.hosts / 20 {
            stage.ring.join(STORE_OVERHEAD).await?;
        }
        let mut blocks = Vec::from_iter((0..self.blocks).map(numbered));
        stage.gang.begin();
        stage.store(&blocks).await;
        blocks.retain(|block| stage.honest_copies(block) > 0);
        let (mut accused, mut rng) = (BTreeSet::new(), stage.ring.cluster.rng());
        let mut checked = Checked {
            all_accused_after_minutes: None,
            all_copied_after_minutes: None,
            wrongly_accused: 0,
        };
        for minutes in (10..=24 * 60).step_by(10) {
            for _ in 0..10 {
                slow.iter().for_each(|peer| {
                    stage.ring.cluster.network.pause(*peer, Duration::from_millis(rng.u64(..4500)))
                });
                sleep(MINUTE).await;
            }
            for peer in sleepy.iter().filter(|_| rng.u32(..36) == 0) {
                stage.ring.cluster.network.pause(*peer, 60 * MINUTE);
            }
            accused.extend(stage.honest_clients().iter().flat_map(BlockClient::accused));
            if stage.liars.iter().all(|liar| accused.contains(liar)) {
                checked.all_accused_after_minutes.get_or_insert(minutes);
            }
            if checked.all_copied_after_minutes.is_none()
                && blocks.iter().all(|block| stage.honest_copies(block) >= 3)
            {
                checked.all_copied_after_minutes = Some(minutes);
            }
        }
        Ok(Checked {
            wrongly_accused: accused.iter().filter(|peer| !stage.liars.contains(peer)).count(),
            ..checked
        })
    }
}

/// The bytes that each of `hosts` honest hosts sends in a second, over two idle hours at the default timers.
pub async fn idle_traffic(hosts: usize, seed: u64) -> Result<f64> {
    const MEASURED: Duration = Duration::from_secs(7200);
    let ring = Storage::of(hosts, seed, Config::default(), Settings::default()).await?;
    let blocks = (0..hosts as u64 * 40).map(numbered).map(Item::from);
    ring.files().client().put(blocks.collect(), Lease::YEAR).await?;
    sleep(10 * MINUTE).await;
    let sent =
        || ring.cluster.network.ring_traffic().bytes + ring.cluster.network.traffic(SERVICE).bytes;
    let before = sent();
    sleep(MEASURED).await;
    Ok((sent() - before) as f64 / hosts as f64 / MEASURED.as_secs_f64())
}

impl Stage {
    fn honest_clients(&self) -> Vec<BlockClient> {
        let honest = self.ring.servers.iter().filter(|(peer, _)| !self.liars.contains(peer));
        honest.map(|(_, server)| server.client().clone()).collect()
    }

    fn honest_host(&self) -> Result<BlockClient> {
        Ok(self
            .ring
            .cluster
            .rng()
            .choice(self.honest_clients())
            .context("no host is honest")?
            .afresh())
    }

    fn honest_copies(&self, block: &Block) -> usize {
        self.ring.holders(block.hash()).iter().filter(|peer| !self.liars.contains(peer)).count()
    }

    /// A new reader, with a link that names any hosts.
    async fn stranger(&self) -> Result<BlockClient> {
        let named =
            self.ring.cluster.rng().choose_multiple(self.ring.cluster.nodes(), HOSTS_IN_A_LINK);
        let mut addrs = Vec::from_iter(
            named.iter().map(|node| node.host().addrs()[0].of_peer(node.host().id())),
        );
        self.ring.cluster.rng().shuffle(&mut addrs);
        Ok(BlockClient::new(
            Ring::connect(self.ring.cluster.network.add_stranger(), &addrs).await?,
            3,
        ))
    }

    /// A put that fails shows later, as a block without an honest holder.
    async fn store(&self, blocks: &[Block]) {
        let put = async |few: &[Block]| {
            anyhow::Ok(
                self.honest_host()?
                    .put(few.iter().cloned().map(Item::from).collect(), Lease::YEAR)
                    .await?,
            )
        };
        stream::iter(blocks.chunks(4)).map(put).buffer_unordered(4 * AT_ONCE).count().await;
    }

    /// Signs the next version of each name, and returns those versions that an honest host holds.
    async fn sign(&self, author: &Identity, names: &[Name], root: &Block) -> Vec<(Name, u64)> {
        let sign = async |name: &Name| {
            let files = Files::new(self.honest_host().ok()?);
            let (version, records) = files
                .publish_version(author, &name.label, Root::plain(root.hash()), None, Lease::YEAR)
                .await
                .ok()?;
            let is_held =
                |record| self.ring.holders(record).iter().any(|peer| !self.liars.contains(peer));
            records.iter().all(is_held).then(|| (name.clone(), version.number()))
        };
        stream::iter(names)
            .map(sign)
            .buffer_unordered(AT_ONCE)
            .filter_map(std::future::ready)
            .collect()
            .await
    }

    async fn read(&self, blocks: &[Block], versions: &[(Name, u64)]) -> [Reads; 2] {
        [self.read_as(true, blocks, versions).await, self.read_as(false, blocks, versions).await]
    }

    async fn read_as(
        &self,
        is_stranger: bool,
        blocks: &[Block],
        versions: &[(Name, u64)],
    ) -> Reads {
        let reader = async || if is_stranger { self.stranger().await } else { self.honest_host() };
        let get = |block: &Block| {
            let want = Want { hash: block.hash(), max_len: block.data().len() };
            timed(async move { Ok(reader().await?.get(&[want]).await?) })
        };
        let got: Vec<_> = stream::iter(blocks).map(get).buffer_unordered(AT_ONCE).collect().await;
        let is_older = |(name, newest): (Name, u64)| {
            timed(async move {
                Ok(Files::new(reader().await?).newest_version(&name, None).await?.number() < newest)
            })
        };
        let each_often = versions
            .iter()
            .cycle()
            .take(if versions.is_empty() { 0 } else { blocks.len() / 2 })
            .cloned();
        let named: Vec<_> =
            stream::iter(each_often).map(is_older).buffer_unordered(AT_ONCE).collect().await;
        Reads {
            failed: got.iter().filter(|(_, block)| block.is_none()).count(),
            median_ms: percentile(&got, 50),
            p99_ms: percentile(&got, 99),
            older: named.iter().filter(|(_, is_older)| *is_older == Some(true)).count(),
            names_failed: named.iter().filter(|(_, is_older)| is_older.is_none()).count(),
            name_median_ms: percentile(&named, 50),
        }
    }
}

async fn timed<T>(read: impl Future<Output = Result<T>>) -> (Duration, Option<T>) {
    let started = Instant::now();
    let outcome = timeout(GIVE_UP_AFTER, read).await.ok().and_then(Result::ok);
    (started.elapsed(), outcome)
}

fn percentile<T>(reads: &[(Duration, T)], percent: usize) -> u128 {
    let mut times = Vec::from_iter(reads.iter().map(|(time, _)| time.as_millis()));
    times.sort_unstable();
    times.get(times.len() * percent / 100).copied().unwrap_or_default()
}
