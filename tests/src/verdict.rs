//! Compares a publisher's verdict on health with an oracle that looks into every store.
//!
//! Whenever content is lost or down to one copy, the verdict must say so within a minute. Whenever
//! the ring is sound, the verdict must come back to `ok`.

use std::{collections::BTreeSet, convert::Infallible, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use chordfs_blockstore::{Block, BlockHash, Lease, Settings};
use chordfs_chord::{Config, PeerId, sim::Conditions};
use chordfs_fs_layer::{
    Baseline, Files, Ledger, Level, Root, Watched, Watcher, publication::series_of,
};
use parking_lot::Mutex;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

use crate::{
    home::SimHome,
    recorder::Recorder,
    storage::{AMPLE, Publisher, Storage},
};

const REPLICAS: u8 = 3;
const TOLD_WITHIN: Duration = Duration::from_secs(60);
const LOOK_EVERY: Duration = Duration::from_secs(2);
/// Longer than repair and a count take once every fault is over.
const RECOVERY: Duration = Duration::from_secs(600);
const FAULTS: usize = 6;
/// Nothing renews leases in this simulation, so this lease runs out during most schedules.
const SHORT_LEASE: Duration = Duration::from_secs(200);

/// The result of a schedule.
#[derive(Debug, Default)]
pub struct Outcome {
    /// How often content became endangered.
    pub risks: u32,
    /// How often content went missing.
    pub losses: u32,
    /// The longest that the verdict was better than the truth.
    pub slowest_warning: Duration,
}

/// What the schedule and the publisher's watching task share.
#[derive(Default)]
struct Shared {
    watched: Vec<Watched>,
    /// The hosts that the publisher's roster would list.
    hosts: BTreeSet<PeerId>,
    verdict: Level,
}

struct Publication {
    id: BlockHash,
    bytes: bytes::Bytes,
    blocks: Vec<Block>,
    /// When its lease ends, if that is soon.
    ends: Option<Instant>,
}

struct Schedule {
    ring: Storage,
    rng: fastrand::Rng,
    home: SimHome,
    recorder: Arc<Recorder>,
    publications: Vec<Publication>,
    shared: Arc<Mutex<Shared>>,
    /// The level that the oracle reported at the last check.
    truth: Level,
    /// Since when the verdict has been better than the oracle's level.
    flattering_since: Option<Instant>,
    outcome: Outcome,
}

/// Runs the schedule generated from `seed`.
pub fn run(seed: u64) -> Result<Outcome> {
    crate::simulate(schedule(seed))
        .with_context(|| format!("replay with `sim verdict --seed {seed} --runs 1`"))
}

async fn schedule(seed: u64) -> Result<Outcome> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (mut config, mut settings) = (Config::default(), Settings::default());
    (config.positions, config.choices) = ([1, 2][rng.usize(..2)], 4);
    settings.repair_after = Duration::from_secs([1, 30, 120][rng.usize(..3)]);
    // The largest ring has more hosts than one successor list covers.
    let ring =
        Storage::of([3, 3, 3, 4, 4, 5, 7, 20][rng.usize(..8)], seed, config, settings).await?;
    ring.cluster.network.set_conditions(Conditions::WIDE_AREA);
    let Publisher { files, recorder } = ring.publisher().await?;
    let home = SimHome::on(files, 1, 0)?;
    let shared = Arc::new(Mutex::new(Shared {
        hosts: ring.servers.keys().copied().collect(),
        ..Shared::default()
    }));
    let mut watching = JoinSet::new();
    watching.spawn(watch(home.files.clone(), home.ledger().clone(), shared.clone()));
    let mut schedule = Schedule {
        ring,
        rng,
        home,
        recorder,
        shared,
        publications: Vec::new(),
        truth: Level::Ok,
        flattering_since: None,
        outcome: Outcome::default(),
    };
    schedule.publish(Lease::YEAR).await?;
    for _ in 0..FAULTS {
        schedule.await_ok().await?;
        schedule.fault().await?;
    }
    schedule.await_ok().await.map(|()| schedule.outcome)
}

/// Watches the content's health as a node does, but keeps only the level and produces no messages.
async fn watch(files: Files, ledger: Ledger, shared: Arc<Mutex<Shared>>) -> Infallible {
    let mut watcher = Watcher::default();
    let conclude = |watcher: &Watcher| {
        let shared = &mut *shared.lock();
        let baseline =
            Baseline { replicas: REPLICAS, hosts: shared.hosts.clone(), is_repairing: false };
        shared.verdict =
            watcher.findings(&baseline).iter().map(|found| found.level).fold(Level::Ok, Level::max);
    };
    loop {
        watcher.watch(shared.lock().watched.clone());
        watcher.call_roll(&files).await;
        conclude(&watcher);
        watcher.count(&files, &ledger, false).await;
        conclude(&watcher);
        sleep(watcher.pause()).await;
    }
}

impl Schedule {
    async fn publish(&mut self, lease: Lease) -> Result<()> {
        let bytes = self.ring.random_bytes(self.rng.usize(1000..2_000_000));
        let id = self.home.publish("content", bytes.clone(), lease).await?;
        let ends = (lease != Lease::YEAR).then(|| Instant::now() + lease.duration());
        self.publications.push(Publication { id, bytes, blocks: self.recorder.take(), ends });
        let (series, selection) = (series_of(None, b"content"), Root::plain(id).into());
        self.shared.lock().watched.push(Watched {
            series,
            selection,
            lease,
            leased_at: None,
            has_parity: false,
        });
        Ok(())
    }

    /// Injects one fault, watches for a while, and then does what people would to mend it.
    async fn fault(&mut self) -> Result<()> {
        let (peers, block) =
            (self.ring.cluster.shuffled_peers(), self.publications[0].blocks[0].clone());
        // Target the holders of one block, because random faults would seldom endanger content in a
        // large ring. At least one host is spared, so that there is still a ring to ask.
        let mut hit = self.ring.holders(block.hash());
        hit.truncate(self.rng.usize(1..=REPLICAS.into()).min(peers.len() - 1));
        let time = Duration::from_secs([20, 90, 200][self.rng.usize(..3)]);
        match self.rng.u8(..6) {
            0 | 1 => {
                let is_silent = self.rng.bool();
                for peer in &hit {
                    self.ring.crash(*peer);
                    if !is_silent {
                        self.ring.cluster.network.kill(*peer);
                    }
                }
                self.observe(time).await?;
                for peer in hit {
                    self.ring.restart(peer).await?;
                }
            }
            // The hosts lose their disks and restart so quickly that no host is ever seen to be
            // away.
            2 => {
                for peer in &hit {
                    self.ring.lose_disk(*peer);
                }
                for peer in hit {
                    self.ring.restart(peer).await?;
                }
                self.observe(time).await?;
            }
            // The stores find the damage when the oracle reads the block, as they would in a scrub.
            3 => {
                hit.iter().for_each(|peer| _ = self.ring.disks[peer].0.rot(block.data()));
                self.observe(time).await?;
            }
            4 => {
                hit.iter().for_each(|peer| self.ring.crash(*peer));
                self.observe(time).await?;
                for gone in hit {
                    let newcomer = self.ring.join(AMPLE).await?;
                    let hosts = &mut self.shared.lock().hosts;
                    hosts.insert(newcomer);
                    hosts.remove(&gone);
                }
            }
            _ => {
                self.publish(SHORT_LEASE.into()).await?;
                self.observe(SHORT_LEASE + time).await?;
                let ended = self.publications.pop().context("it was just published")?;
                self.shared.lock().watched.pop();
                self.home.unpublish("content", ended.id).await?;
            }
        }
        self.observe(TOLD_WITHIN + 2 * LOOK_EVERY).await?;
        if self.truth == Level::Missing {
            let bytes = self.publications[0].bytes.clone();
            self.home.publish("content", bytes, Lease::YEAR).await?;
            self.recorder.take();
            let leased_at = &mut self.shared.lock().watched[0].leased_at;
            *leased_at = Some(leased_at.unwrap_or(0) + 1);
        }
        Ok(())
    }

    async fn await_ok(&mut self) -> Result<()> {
        let started = Instant::now();
        while self.truth != Level::Ok || self.shared.lock().verdict != Level::Ok {
            let verdict = self.shared.lock().verdict;
            ensure!(
                started.elapsed() < RECOVERY,
                "the ring is {}, and the verdict stays {verdict}",
                self.truth
            );
            self.observe(LOOK_EVERY).await?;
        }
        Ok(())
    }

    /// Lets `time` pass, and keeps checking the verdict against the oracle meanwhile.
    async fn observe(&mut self, time: Duration) -> Result<()> {
        let end = Instant::now() + time;
        while Instant::now() < end {
            let (truth, verdict) = (self.oracle(), self.shared.lock().verdict);
            if std::mem::replace(&mut self.truth, truth) != truth {
                self.outcome.risks += u32::from(truth == Level::AtRisk);
                self.outcome.losses += u32::from(truth == Level::Missing);
            }
            let is_flattering = truth >= Level::AtRisk && verdict < truth;
            self.flattering_since =
                is_flattering.then(|| self.flattering_since.unwrap_or_else(Instant::now));
            let late = self.flattering_since.map_or(Duration::ZERO, |since| since.elapsed());
            self.outcome.slowest_warning = self.outcome.slowest_warning.max(late);
            ensure!(
                late <= TOLD_WITHIN,
                "content has been {truth} for {late:?}, and the verdict is {verdict}"
            );
            sleep(LOOK_EVERY).await;
        }
        Ok(())
    }

    fn oracle(&self) -> Level {
        let of = |one: &Publication| match one
            .blocks
            .iter()
            .map(|block| self.ring.holders(block.hash()).len())
            .min()
        {
            Some(0) => Level::Missing,
            Some(1) => Level::AtRisk,
            _ if one.ends.is_some_and(|end| end <= Instant::now() + SHORT_LEASE / 5) => {
                Level::AtRisk
            }
            Some(copies) if copies < REPLICAS.into() => Level::Degraded,
            _ => Level::Ok,
        };
        self.publications.iter().map(of).fold(Level::Ok, Level::max)
    }
}
