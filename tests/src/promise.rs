//! Tests the promise that acknowledged content is not lost, where that promise is hardest to keep:
//! in a small ring of unequal hosts on slow links. Every host is replaced while content is
//! published and expires.
//!
//! Faults come one at a time, and two hosts always have room, so nothing may be lost. Within one
//! repair time after each fault, the ring must again pass the check against the [`Acknowledged`] of
//! acknowledged content.

use std::{collections::VecDeque, num::NonZeroU64, time::Duration};

use anyhow::{Context, Result, ensure};
use chordfs_blockstore::{Block, Error as StorageError, Identity, Item, Lease, Settings};
use chordfs_chord::{Config, PeerId, sim::Conditions};
use chordfs_fs_layer::{Error as FileError, Files, Name, Progress, PublishOptions, Root, Source};
use serde::Serialize;
use tokio::time::{Instant, sleep};

use crate::{
    acknowledged::Acknowledged,
    storage::{AMPLE, Publisher, STORE_OVERHEAD, Storage, room},
};

const REPLICAS: usize = 3;
const SHORT_LEASE: Duration = Duration::from_secs(20);
/// The time allowed for healing on top of `repair-after` and the copying. It covers noticing the
/// fault, and recovering from a sender that died.
const HEALING_SLACK: Duration = Duration::from_secs(60);
const MEGABIT: u64 = 125_000;

/// The result of a schedule. Two runs with the same seed must give the same result.
#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Outcome {
    /// Publishes that were acknowledged.
    pub publishes: u32,
    /// Publishes that full hosts refused.
    pub refusals: u32,
    /// Hosts that went for good.
    pub replacements: u32,
    /// The longest that a healing took, beyond `repair-after`.
    pub slowest_healing: Duration,
    /// The bytes that repair sent.
    pub repair_bytes: u64,
}

#[derive(Clone, Copy)]
enum Content {
    SmallBlocks,
    File,
    ShortLivedFile,
    Versions,
}

struct Schedule {
    ring: Storage,
    rng: fastrand::Rng,
    acknowledged: Acknowledged,
    author: Identity,
    /// The hosts of the ring, oldest first.
    hosts: VecDeque<PeerId>,
    /// The hosts that mirror a name.
    mirrors: Vec<(PeerId, Name)>,
    repair_after: Duration,
    /// The rate of the slowest uplinks, in bytes a second.
    thin_uplink: u64,
    /// The chance that a new host has a small quota.
    small_share: f64,
    outcome: Outcome,
}

/// Runs the schedule generated from `seed`.
pub fn run(seed: u64) -> Result<Outcome> {
    crate::simulate(schedule(seed))
        .with_context(|| format!("replay with `sim promise --seed {seed} --runs 1`"))
}

async fn schedule(seed: u64) -> Result<Outcome> {
    let mut schedule = Schedule::start(seed).await?;
    for kind in [Content::Versions, Content::File, Content::SmallBlocks] {
        schedule.publish(kind).await?;
    }
    if schedule.rng.bool() {
        schedule.fill_small_disks().await?;
        schedule.publish(Content::Versions).await?;
    }
    for _ in 0..schedule.hosts.len() {
        if schedule.rng.u8(..4) > 0 {
            schedule.everyday_event().await?;
        }
        schedule.replace_oldest().await?;
    }
    schedule.acknowledged.read_everything(&schedule.ring).await?;
    Ok(Outcome { repair_bytes: schedule.ring.repaired_bytes(), ..schedule.outcome })
}

impl Schedule {
    async fn start(seed: u64) -> Result<Self> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut config, mut settings) = (Config::default(), Settings::default());
        // Small rings and few positions are the most likely to go wrong, and the quickest to run.
        config.positions = [1, 1, 1, 1, 2, 2, 2, 8][rng.usize(..8)];
        let hosts = [3, 3, 3, 3, 3, 3, 3, 4, 4, 4, 4, 5, 5, 6, 7, 8, 9][rng.usize(..17)];
        config.choices = 4;
        settings.repair_after = Duration::from_secs([1, 1, 2, 30][rng.usize(..4)]);
        let mut schedule = Self {
            repair_after: settings.repair_after,
            thin_uplink: MEGABIT * [1, 2, 20, 100][rng.usize(..4)],
            ring: Storage::of(0, seed, config, settings).await?,
            small_share: [0.0, 0.5, 1.0][rng.usize(..3)],
            rng,
            acknowledged: Acknowledged::default(),
            author: Identity::from_secret([1; 32]),
            hosts: VecDeque::new(),
            mirrors: Vec::new(),
            outcome: Outcome::default(),
        };
        for nth in 0..hosts {
            schedule.join(nth < 2 + usize::from(hosts > 5)).await?;
        }
        schedule.rng.shuffle(schedule.hosts.make_contiguous());
        schedule.ring.cluster.network.set_conditions(Conditions::WIDE_AREA);
        schedule.heal("the start").await?;
        Ok(schedule)
    }

    async fn join(&mut self, must_be_roomy: bool) -> Result<()> {
        let is_roomy = must_be_roomy || self.rng.f64() >= self.small_share;
        let quota = if is_roomy { AMPLE } else { STORE_OVERHEAD + (4000 << self.rng.u8(..8)) };
        let peer = self.ring.join(quota).await?;
        self.choose_uplink(peer);
        self.hosts.push_back(peer);
        Ok(())
    }

    fn choose_uplink(&mut self, peer: PeerId) {
        let rate = self.thin_uplink * [1, 1, 10][self.rng.usize(..3)];
        self.ring.cluster.network.set_uplink(peer, NonZeroU64::new(rate));
    }

    fn roomy_hosts(&self) -> Vec<PeerId> {
        self.hosts.iter().copied().filter(|peer| self.ring.disks[peer].1 == AMPLE).collect()
    }

    fn any_host(&mut self) -> PeerId {
        self.hosts[self.rng.usize(..self.hosts.len())]
    }

    async fn everyday_event(&mut self) -> Result<()> {
        let peer = self.any_host();
        match self.rng.u8(..12) {
            0 => {
                self.ring.servers[&peer].collect_garbage().await?;
                self.heal("a gc").await
            }
            1 => {
                self.ring.crash(peer);
                sleep(Duration::from_secs(self.rng.u64(..40))).await;
                self.ring.restart(peer).await?;
                self.heal("a power cut").await
            }
            2 => {
                self.ring.lose_disk(peer);
                self.mirrors.retain(|(host, _)| *host != peer);
                self.ring.restart(peer).await?;
                self.heal("a lost disk").await
            }
            3 => self.start_mirror().await,
            // Long enough for short leases to end, and now and then for a quiet round of repair.
            4 => {
                sleep(Duration::from_secs([25, 25, 25, 320][self.rng.usize(..4)])).await;
                Ok(())
            }
            5 => self.publish(Content::SmallBlocks).await,
            6 => self.publish(Content::File).await,
            7 | 8 => self.publish(Content::ShortLivedFile).await,
            _ => self.publish(Content::Versions).await,
        }
    }

    /// Lowers the quota of each small host until it has no free byte, as if other programs had
    /// filled its disk.
    async fn fill_small_disks(&mut self) -> Result<()> {
        let roomy = self.roomy_hosts();
        for peer in self.hosts.iter().filter(|peer| !roomy.contains(peer)) {
            let left = room(&self.ring.servers[peer]);
            self.ring.shut_down(*peer)?;
            self.ring.disks.entry(*peer).and_modify(|(_, quota)| *quota -= left);
            self.ring.restart(*peer).await?;
        }
        self.heal("disks have filled up").await
    }

    /// Adds a host and then removes the oldest host, which may still be sending the new host its
    /// share of the blocks.
    async fn replace_oldest(&mut self) -> Result<()> {
        let (oldest, roomy) = (self.hosts[0], self.roomy_hosts());
        self.join(roomy.len() <= 2 + usize::from(self.hosts.len() > 5) && roomy.contains(&oldest))
            .await?;
        sleep(Duration::from_millis(self.rng.u64(..3000))).await;
        self.hosts.pop_front();
        self.mirrors.retain(|(host, _)| *host != oldest);
        self.ring.crash(oldest);
        if self.rng.bool() {
            self.ring.cluster.network.kill(oldest);
        }
        self.ring.disks.remove(&oldest);
        self.outcome.replacements += 1;
        self.heal("a replacement").await
    }

    async fn heal(&mut self, after: &str) -> Result<()> {
        // Every copy may have to cross the thinnest link.
        let copying = REPLICAS as u64 * self.acknowledged.bytes() / self.thin_uplink;
        let limit = self.repair_after + HEALING_SLACK + Duration::from_secs(copying);
        let started = Instant::now();
        self.ring.cluster.converge(limit).await?;
        loop {
            sleep(Duration::from_secs(1).max(started.elapsed() / 4)).await;
            let verdict = self.acknowledged.check(&self.ring, REPLICAS).await;
            if verdict.is_ok() || started.elapsed() > limit {
                let took = started.elapsed().saturating_sub(self.repair_after);
                self.outcome.slowest_healing = self.outcome.slowest_healing.max(took);
                return verdict.with_context(|| format!("not healed {limit:?} after {after}"));
            }
        }
    }

    async fn publish(&mut self, content: Content) -> Result<()> {
        let publisher = &self.ring.publisher().await?;
        self.choose_uplink(publisher.peer());
        let outcome = match content {
            Content::SmallBlocks => self.publish_small_blocks(&publisher.files).await,
            Content::File => self.publish_file(publisher, 900_000, Lease::YEAR).await.map(drop),
            Content::ShortLivedFile => {
                self.publish_file(publisher, 300_000, SHORT_LEASE.into()).await.map(drop)
            }
            Content::Versions => self.publish_versions(publisher).await,
        };
        match outcome {
            Ok(()) => self.outcome.publishes += 1,
            Err(error) if is_no_room(&error) && self.roomy_hosts().len() < REPLICAS => {
                self.outcome.refusals += 1;
            }
            Err(error) => return Err(error.context("a publish failed in a healthy ring")),
        }
        Ok(())
    }

    /// Publishes small blocks, which model a folder of small files and fill the last gaps in a
    /// store.
    async fn publish_small_blocks(&mut self, files: &Files) -> Result<()> {
        let block = |_| Block::new(self.ring.random_bytes(self.rng.usize(16..400)));
        let blocks: Vec<_> = (0..40).map(block).collect();
        let items = blocks.iter().cloned().map(Item::from).collect();
        let stored = files.client().put(items, Lease::YEAR).await.map_err(FileError::from)?;
        ensure!(usize::from(stored.copies) == REPLICAS, "{} copies", stored.copies);
        self.acknowledged.add_blocks(blocks);
        Ok(())
    }

    async fn publish_file(
        &mut self,
        publisher: &Publisher,
        max_len: usize,
        lease: Lease,
    ) -> Result<Root> {
        let bytes = self.ring.random_bytes(self.rng.usize(max_len / 4..max_len));
        let mut options = PublishOptions::default();
        options.lease = lease;
        let published = publisher.files.publish(Source::Bytes(bytes.clone()), options).await?;
        ensure!(usize::from(published.copies) == REPLICAS, "{} copies", published.copies);
        if lease == Lease::YEAR {
            self.acknowledged.add_blocks(publisher.recorder.take());
            self.acknowledged.add_file(published.root, bytes);
        }
        Ok(published.root)
    }

    /// Publishes a new version of a few names. A stranger must see the new versions at once, and
    /// the mirrors of the names must be able to follow.
    async fn publish_versions(&mut self, publisher: &Publisher) -> Result<()> {
        let root = self.publish_file(publisher, 20_000, Lease::YEAR).await?;
        let files = &publisher.files;
        for number in 2..self.hosts.len() {
            let label = format!("name {number}").parse()?;
            let (version, records) =
                files.publish_version(&self.author, &label, root, None, Lease::YEAR).await?;
            let name = Name { publisher: self.author.peer_id(), label };
            self.acknowledged.add_version(name, version.number(), &records);
        }
        self.acknowledged.check_names(&self.ring).await?;
        for (host, name) in &self.mirrors {
            self.mirror(*host, name).await?;
        }
        Ok(())
    }

    async fn start_mirror(&mut self) -> Result<()> {
        let name = self.rng.choice(self.acknowledged.names()).cloned();
        let Some((host, name)) = self.rng.choice(self.roomy_hosts()).zip(name) else {
            return Ok(());
        };
        self.mirror(host, &name).await?;
        self.mirrors.retain(|(other, _)| *other != host);
        self.mirrors.push((host, name));
        Ok(())
    }

    /// Updates the mirror of `name` as a node with one mirror would. The host has room, so the
    /// update must succeed.
    async fn mirror(&self, host: PeerId, name: &Name) -> Result<()> {
        let server = &self.ring.servers[&host];
        let (files, pins) = (Files::new(server.client().clone()), server.pins().await?);
        let following = async {
            let newest = files.newest_version(name, None).await?;
            files.mirror(newest.root(None), &pins, Lease::YEAR, &Progress::default()).await?;
            pins.keep(vec![newest.record().clone().into()], Lease::YEAR).await?;
            anyhow::Ok(pins.finish().await?)
        };
        following.await.map_err(|error| anyhow::anyhow!("a mirror is held back: {error:#}"))
    }
}

fn is_no_room(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(FileError::Storage(StorageError::NoRoom { .. })))
}
