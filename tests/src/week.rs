//! Days in the life of a ring: crashes, disk losses, daily absences and partitions, with
//! publishes and fetches throughout.
//!
//! Faults come one at a time, half an hour apart, on top of the absences. That keeps within
//! the promise: fewer than k holders of a block are lost within one repair time.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use anyhow::{Result, ensure};
use bytes::Bytes;
use chordfs_blockstore::{BlockHash, Settings};
use chordfs_chord::{PeerId, RingId, sim::Conditions};
use chordfs_fs_layer::Root;
use serde::Serialize;
use tokio::time::{Instant, sleep, sleep_until};

use crate::storage::{Storage, fetch, publish, unhurried};

const MINUTE: Duration = Duration::from_secs(60);
const DAY_MINUTES: u32 = 1440;
const FAULT_EVERY_MINUTES: u32 = 30;
const PUBLISH_EVERY_MINUTES: u32 = 10;
const ABSENT_MINUTES: u32 = 8 * 60;
/// One host in this many is off for part of each day.
const PART_TIMER_EVERY: usize = 5;
const REPLICAS: usize = 3;

/// What the days came to. A lost file or a wrong byte is an error instead.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    /// Files that were acknowledged.
    pub files: usize,
    /// Publishes that were not.
    pub failed_publishes: u32,
    /// Fetches, from any host that was up, cut off or not.
    pub fetches: u32,
    /// The part of them that succeeded.
    pub availability: f64,
    /// Power cuts of a few minutes.
    pub crashes: u32,
    /// Hosts that came back with an empty disk.
    pub disk_losses: u32,
    /// Absences of eight hours.
    pub absences: u32,
    /// Partitions of a few minutes.
    pub partitions: u32,
    /// What repair sent.
    pub repair_bytes: u64,
    /// What an all-knowing repair would have sent.
    pub least_repair_bytes: u64,
    /// The first over the second.
    pub repair_ratio: f64,
}

enum Recovery {
    Restart(PeerId),
    Heal,
}

/// Repair that knows the future. It ignores short faults, counts every copy wherever it is,
/// and makes one only when a block has fewer than k on hosts that are not away for long.
#[derive(Default)]
struct Oracle {
    positions: BTreeMap<RingId, PeerId>,
    away: BTreeSet<PeerId>,
    blocks: Vec<(BlockHash, u64, BTreeSet<PeerId>)>,
    sent_bytes: u64,
}

impl Oracle {
    fn repair(&mut self) {
        for (hash, len, copies) in &mut self.blocks {
            let successors = self.positions.range(hash.position()..).chain(&self.positions);
            for (_, peer) in successors.filter(|(_, peer)| !self.away.contains(peer)) {
                if copies.difference(&self.away).count() >= REPLICAS {
                    break;
                }
                self.sent_bytes += if copies.insert(*peer) { *len } else { 0 };
            }
        }
    }
}

struct Days {
    ring: Storage,
    rng: fastrand::Rng,
    oracle: Oracle,
    files: Vec<(Root, Bytes)>,
    recovery: Option<(u32, Recovery)>,
    report: Report,
}

/// Runs `hosts` for `hours`.
pub async fn run(hosts: usize, hours: u32, seed: u64) -> Result<Report> {
    let ring = Storage::of(hosts, seed, unhurried(), Settings::default()).await?;
    ring.cluster.network.set_conditions(Conditions::WIDE_AREA);
    let (mut oracle, mut rng) = (Oracle::default(), ring.cluster.rng());
    for node in ring.cluster.nodes() {
        oracle.positions.extend(node.ranges().iter().map(|range| (range.last, node.host().id())));
    }
    let peers = ring.cluster.shuffled_peers();
    let (part_timers, steady) = peers.split_at(hosts / PART_TIMER_EVERY);
    let bedtimes: Vec<_> = part_timers
        .iter()
        .map(|peer| (*peer, rng.u32(..DAY_MINUTES.min(hours * 60 + 1))))
        .collect();
    let mut days =
        Days { ring, rng, oracle, files: Vec::new(), recovery: None, report: Report::default() };
    let (start, mut fetched) = (Instant::now(), 0);
    for minute in 0..hours * 60 {
        sleep_until(start + MINUTE * minute).await;
        days.come_and_go(&bedtimes, minute).await?;
        days.recover(minute).await?;
        if minute % FAULT_EVERY_MINUTES == FAULT_EVERY_MINUTES / 2 {
            days.inject(steady, minute);
        }
        if minute % PUBLISH_EVERY_MINUTES == 0 {
            days.publish().await?;
        }
        fetched += u32::from(days.fetch_any().await?);
    }
    days.recover(u32::MAX).await?;
    sleep(MINUTE * 30).await;
    let Days { ring, oracle, files, mut report, .. } = days;
    for (root, bytes) in &files {
        ensure!(
            fetch(&ring.files(), *root).await? == *bytes,
            "seed {seed}: a file came back different"
        );
    }
    (report.files, report.availability) =
        (files.len(), f64::from(fetched) / f64::from(report.fetches));
    (report.repair_bytes, report.least_repair_bytes) = (ring.repaired_bytes(), oracle.sent_bytes);
    report.repair_ratio = report.repair_bytes as f64 / report.least_repair_bytes as f64;
    Ok(report)
}

impl Days {
    async fn come_and_go(&mut self, bedtimes: &[(PeerId, u32)], minute: u32) -> Result<()> {
        for (peer, bedtime) in bedtimes {
            match minute.checked_sub(*bedtime).map(|since| since % DAY_MINUTES) {
                Some(0) => {
                    self.report.absences += 1;
                    self.ring.crash(*peer);
                    self.oracle.away.insert(*peer);
                    self.oracle.repair();
                }
                Some(ABSENT_MINUTES) => {
                    self.oracle.away.remove(peer);
                    self.ring.restart(*peer).await?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn inject(&mut self, steady: &[PeerId], minute: u32) {
        let victim = steady[self.rng.usize(..steady.len())];
        let recovery = match self.rng.u8(..8) {
            0 => {
                self.report.disk_losses += 1;
                self.ring.lose_disk(victim);
                for (_, _, copies) in &mut self.oracle.blocks {
                    copies.remove(&victim);
                }
                self.oracle.repair();
                Recovery::Restart(victim)
            }
            1 => {
                self.report.partitions += 1;
                let mut peers: Vec<_> = self.ring.disks.keys().copied().collect();
                self.rng.shuffle(&mut peers);
                let (few, rest) = peers.split_at(self.rng.usize(1..REPLICAS));
                self.ring.cluster.network.partition(few, rest);
                Recovery::Heal
            }
            _ => {
                self.report.crashes += 1;
                self.ring.crash(victim);
                Recovery::Restart(victim)
            }
        };
        self.recovery = Some((minute + self.rng.u32(1..=8), recovery));
    }

    async fn recover(&mut self, minute: u32) -> Result<()> {
        match self.recovery.take_if(|(due, _)| *due <= minute) {
            Some((_, Recovery::Restart(peer))) => self.ring.restart(peer).await?,
            Some((_, Recovery::Heal)) => self.ring.cluster.network.heal(),
            None => {}
        }
        Ok(())
    }

    /// Files are one chunk long, so that the oracle can name their blocks.
    async fn publish(&mut self) -> Result<()> {
        let bytes = self.ring.random_bytes(self.rng.usize(1000..16_000));
        let files = self.ring.files();
        let Ok(published) = publish(&files, &bytes).await else {
            self.report.failed_publishes += 1;
            return Ok(());
        };
        for hash in [published.root.id, BlockHash::of(&bytes)] {
            let holders = self.ring.holders(hash);
            let block = self.ring.servers[&holders[0]].store().get(hash)?;
            let len = block.map_or(0, |block| block.data().len() as u64);
            self.oracle.blocks.push((hash, len, holders.into_iter().collect()));
        }
        self.files.push((published.root, bytes));
        Ok(())
    }

    /// Returns whether it got the file.
    async fn fetch_any(&mut self) -> Result<bool> {
        let Some((root, bytes)) = self.rng.choice(&self.files) else { return Ok(false) };
        self.report.fetches += 1;
        let fetched = fetch(&self.ring.files(), *root).await.ok();
        ensure!(
            fetched.as_ref().is_none_or(|fetched| fetched == bytes),
            "a fetch gave wrong bytes"
        );
        Ok(fetched.is_some())
    }
}
