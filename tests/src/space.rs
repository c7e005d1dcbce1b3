//! Deleting, against a plain model of who still wants what.
//!
//! Homes publish overlapping files, mirror and release them, in races and amid crashes, while every
//! host collects garbage after each step. Nothing that is wanted may ever be lost, and in the end all
//! the rest must go.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use chordfs_blockstore::{BlockHash, Lease, Settings};
use chordfs_chord::{PeerId, Protocol, sim::Conditions};
use chordfs_fs_layer::{Files, Root};
use serde::Serialize;
use tokio::time::{sleep, timeout};

use crate::{
    home::SimHome,
    storage::{AMPLE, STORE_OVERHEAD, Storage, fetch, unhurried},
};

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);
/// Longer than the ring takes to heal and repair.
const HEALING_TIME: Duration = Duration::from_secs(900);
/// Files are parts of this many bytes, and so share chunks.
const POOL_LEN: usize = 1200 << 10;

/// What a schedule came to.
#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Outcome {
    /// Publishes that were acknowledged.
    pub publishes: u32,
    /// Releases that ran beside a publish.
    pub races: u32,
    /// What all releases came to.
    pub released_bytes: u64,
}

struct Schedule {
    ring: Storage,
    rng: fastrand::Rng,
    pool: Bytes,
    /// The last two are homes of one member.
    homes: Vec<SimHome>,
    contents: BTreeMap<BlockHash, Bytes>,
    absent: Option<PeerId>,
    /// A host of format 1 makes leases that are nobody's, and so does one that has lost its index.
    may_have_unowned: bool,
    outcome: Outcome,
}

/// Runs the schedule that `seed` stands for.
pub fn run(seed: u64) -> Result<Outcome> {
    let schedule = async {
        let mut schedule = Schedule::start(seed).await?;
        for step in 0..24 {
            schedule.step().await?;
            schedule.check().await.with_context(|| format!("after step {step}"))?;
        }
        schedule.finish().await
    };
    crate::simulate(schedule)
        .with_context(|| format!("replay with `sim space --seed {seed} --runs 1`"))
}

/// Has every host drop what it may. Returns the bytes of the blocks that they still store.
pub async fn collect_everywhere(ring: &Storage) -> Result<u64> {
    let mut stored = 0;
    for server in ring.servers.values() {
        server.collect_garbage().await?;
        stored += server.store().usage().stored_bytes;
    }
    Ok(stored)
}

impl Schedule {
    async fn start(seed: u64) -> Result<Self> {
        let (mut rng, mut config) = (fastrand::Rng::with_seed(seed), unhurried());
        (config.positions, config.choices) = (rng.usize(1..=2), 4);
        let mut ring = Storage::of(rng.usize(3..=5), seed, config, Settings::default()).await?;
        let has_format_1 = rng.u8(..4) == 0;
        if has_format_1 {
            ring.join_on(ring.cluster.add_machine_of_format_1(), AMPLE).await?;
        }
        if seed.is_multiple_of(2) {
            // One host speaks the protocol of release 0.2, whose leases have owners too.
            ring.cluster.network.set_protocol(ring.cluster.shuffled_peers()[0], Protocol::V1);
        }
        ring.cluster.network.set_conditions(Conditions {
            jitter: Duration::from_millis(150),
            ..Conditions::WIDE_AREA
        });
        sleep(HEALING_TIME).await;
        let mut homes = Vec::new();
        for (member, account) in [(1, 0), (2, 0), (2, 1)] {
            homes.push(SimHome::new(&ring, member, account).await?);
        }
        let (pool, outcome) = (ring.random_bytes(POOL_LEN), Outcome::default());
        Ok(Self {
            ring,
            rng,
            pool,
            homes,
            contents: BTreeMap::new(),
            absent: None,
            may_have_unowned: has_format_1,
            outcome,
        })
    }

    async fn step(&mut self) -> Result<()> {
        let [at, other] = [(); 2].map(|()| self.rng.usize(..self.homes.len()));
        let (home, series) = (&self.homes[at], ["a", "b"][self.rng.usize(..2)]);
        let own = self.rng.choice(home.wanted());
        let [start, end] =
            [self.rng.usize(..3), self.rng.usize(4..=6)].map(|sixth| sixth * POOL_LEN / 6);
        let (mut bytes, delay) =
            (self.pool.slice(start..end), Duration::from_millis(self.rng.u64(..1500)));
        let mut published = None;
        match (self.rng.u8(..12), own) {
            (0 | 1, Some((of, id))) => self.outcome.released_bytes += home.release(&of, id).await?,
            (2..=4, Some((of, id))) => {
                // The model lacks what a publish had finished just as it was cancelled.
                if let (true, Some(same)) = (self.rng.bool(), self.contents.get(&id)) {
                    bytes = same.clone();
                }
                let publisher = &self.homes[if self.rng.bool() { at } else { other }];
                let release = async {
                    sleep(delay).await;
                    let released = home.release(&of, id).await?;
                    collect_everywhere(&self.ring).await.map(|_| released)
                };
                let (id, released) =
                    tokio::join!(publisher.publish("race", bytes.clone(), Lease::YEAR), release);
                (published, self.outcome.races) = (Some(id?), self.outcome.races + 1);
                self.outcome.released_bytes += released?;
            }
            (5, Some((_, id))) => self.homes[other].mirror("mirror", id).await?,
            (6, _) => {
                published = timeout(delay, home.publish(series, bytes.clone(), Lease::YEAR))
                    .await
                    .ok()
                    .transpose()?
            }
            (7, _) => {
                let id = home.publish("brief", bytes.clone(), MINUTE.into()).await?;
                home.unpublish("brief", id).await?;
                sleep(2 * MINUTE).await;
            }
            (8 | 9, _) => self.fault().await?,
            (10, _) => {
                sleep(HOUR).await;
                home.tend().await?;
            }
            _ => published = Some(home.publish(series, bytes.clone(), Lease::YEAR).await?),
        }
        self.outcome.publishes += u32::from(published.is_some());
        self.contents.extend(published.map(|id| (id, bytes)));
        Ok(())
    }

    /// One host at a time is away, or is replaced.
    async fn fault(&mut self) -> Result<()> {
        let anyone = self.ring.cluster.shuffled_peers()[0];
        match self.absent.take() {
            Some(peer) => self.ring.restart(peer).await?,
            None if self.rng.bool() => {
                let is_power_cut = self.rng.u8(..3) == 0;
                self.may_have_unowned |= is_power_cut;
                if is_power_cut {
                    self.ring.crash(anyone)
                } else {
                    self.ring.kill(anyone)
                }
                self.absent = Some(anyone);
            }
            None => {
                self.ring.join(AMPLE).await?;
                self.ring.crash(anyone);
            }
        }
        sleep(HEALING_TIME).await;
        // A home that stays away until every host that it knows has gone needs a new invite.
        for home in &self.homes {
            home.files.client().ring().locate(self.ring.cluster.random_key()).await?;
        }
        Ok(())
    }

    async fn check(&self) -> Result<()> {
        collect_everywhere(&self.ring).await?;
        let stranger = Files::new(self.ring.client(false).await?);
        let wanted: BTreeSet<_> =
            self.homes.iter().flat_map(SimHome::wanted).map(|(_, id)| id).collect();
        for id in wanted {
            let fetched =
                fetch(&stranger, Root::plain(id)).await.context("what is wanted was dropped")?;
            ensure!(
                self.contents.get(&id).is_none_or(|bytes| *bytes == fetched),
                "a file came back different"
            );
        }
        Ok(())
    }

    /// The homes let go one by one, perhaps while a host is away.
    async fn finish(mut self) -> Result<Outcome> {
        // A claim is withdrawn only once its publish is certain to be dead.
        sleep(HOUR).await;
        for at in 0..self.homes.len() {
            self.homes[at].release_all().await?;
            self.check().await?;
        }
        if self.absent.is_some() {
            self.fault().await?;
        }
        sleep(7 * HOUR).await;
        for home in &self.homes {
            home.tend().await?;
        }
        for server in self.ring.servers.values().filter(|_| self.may_have_unowned) {
            server.end_unowned_leases().await?;
        }
        let left = collect_everywhere(&self.ring).await?;
        ensure!(left == 0, "{left} bytes that nobody wants cannot be freed");
        Ok(self.outcome)
    }
}

/// What a run of nightly releases came to.
#[derive(Debug, Serialize)]
pub struct Nightly {
    /// What one copy of every version takes.
    pub published_bytes: u64,
    /// What all hosts together have room for.
    pub room_bytes: u64,
    /// What they hold after the last night and a `gc`.
    pub stored_bytes: u64,
    /// The size of the publisher's ledger then.
    pub ledger_bytes: u64,
}

/// A publisher keeps two versions and a mirror one, on four hosts with room for five. Every tenth
/// night one host is off. No publish may be refused, and what is kept must be whole.
pub async fn nightly(nights: u64, seed: u64) -> Result<Nightly> {
    const VERSION_LEN: u64 = 600_000;
    const ROOM: u64 = 5 * VERSION_LEN;
    let mut config = unhurried();
    config.positions = 2;
    let mut ring = Storage::of(0, seed, config, Settings::default()).await?;
    for _ in 0..4 {
        ring.join(STORE_OVERHEAD + ROOM).await?;
    }
    sleep(HEALING_TIME).await;
    let (publisher, mirror) = (SimHome::new(&ring, 1, 0).await?, SimHome::new(&ring, 2, 0).await?);
    let mut versions = Vec::new();
    for night in 0..nights {
        let off = (night % 10 == 5).then(|| ring.cluster.shuffled_peers()[0]);
        off.map(|peer| ring.shut_down(peer)).transpose()?;
        sleep(HEALING_TIME).await;
        let bytes = ring.random_bytes(VERSION_LEN as usize);
        let id = publisher.publish("nightly", bytes.clone(), Lease::YEAR).await;
        let id = id.with_context(|| format!("in night {night}"))?;
        mirror.mirror("mirror", id).await?;
        if let Some((last, _)) = versions.last() {
            mirror.release("mirror", *last).await?;
        }
        versions.push((id, bytes));
        if versions.len() > 2 {
            publisher.release("nightly", versions.remove(0).0).await?;
        }
        if let Some(peer) = off {
            ring.restart(peer).await?;
        }
        for _ in 0..2 {
            sleep(DAY / 2).await;
            tokio::try_join!(publisher.tend(), mirror.tend())?;
        }
        for (id, bytes) in &versions {
            ensure!(
                fetch(&ring.files(), Root::plain(*id)).await? == bytes,
                "a version came back different"
            );
        }
    }
    let ledger = crate::trees::files_in(publisher.path());
    Ok(Nightly {
        published_bytes: nights * VERSION_LEN,
        room_bytes: 4 * ROOM,
        stored_bytes: collect_everywhere(&ring).await?,
        ledger_bytes: ledger.iter().flat_map(std::fs::metadata).map(|file| file.len()).sum(),
    })
}
