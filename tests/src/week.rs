//! Days in the life of a ring: crashes, disk losses, daily absences and partitions, with
//! publishes and fetches throughout.
//!
//! Faults come one at a time, half an hour apart, on top of the absences. That meets the condition
//! under which no content may be lost: fewer than k holders of a block are lost within one repair
//! time.

use std::{num::NonZeroU64, time::Duration};

use anyhow::{Result, ensure};
use bytes::Bytes;
use chordfs_blockstore::{BlockClient, SERVICE, Server, Settings};
use chordfs_chord::{PeerId, Ring, Transport, sim::Conditions};
use chordfs_fs_layer::{Files, Root};
use serde::Serialize;
use tokio::time::{Instant, sleep, sleep_until};

use crate::{
    intercept::Intercepted,
    oracle::Oracle,
    recorder::Recorder,
    storage::{AMPLE, Publisher, STORE_OVERHEAD, Storage, fetch, publish, room, unhurried},
};

const MINUTE: Duration = Duration::from_secs(60);
const DAY_MINUTES: u32 = 1440;
const FAULT_EVERY_MINUTES: u32 = 30;
const PUBLISH_EVERY_MINUTES: u32 = 10;
const ABSENT_MINUTES: u32 = 8 * 60;
/// One host in this many is off for part of each day.
const PART_TIMER_EVERY: usize = 5;
/// One host in this many has a quota that fills up about half way through the run.
const SMALL_HOST_EVERY: usize = 5;
/// In bytes a second: 1, 5, 20 and 100 Mbit/s.
const UPLINKS: [u64; 4] = [125_000, 625_000, 2_500_000, 12_500_000];
const MEAN_FILE_LEN: usize = 1 << 20;
const REPLICAS: usize = 3;

/// The result of a run. A lost file or a wrong byte is not counted here, but fails the run.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    /// Files that were acknowledged.
    pub files: usize,
    /// Publishes that were not acknowledged.
    pub failed_publishes: u32,
    /// Attempted fetches. Each enters through a random host that is up, even if a partition has cut
    /// that host off.
    pub fetches: u32,
    /// The fraction of the fetches that succeeded.
    pub availability: f64,
    /// Power cuts of a few minutes.
    pub crashes: u32,
    /// Hosts that came back with an empty disk.
    pub disk_losses: u32,
    /// Absences of eight hours.
    pub absences: u32,
    /// Partitions of a few minutes.
    pub partitions: u32,
    /// Hosts whose quotas were reached.
    pub full_hosts: usize,
    /// The bytes of every storage message between hosts: comparing, offering and sending. Blocks
    /// that are forwarded for a publisher are left out.
    pub repair_bytes: u64,
    /// The part of `repair_bytes` that is the contents of blocks.
    pub repair_payload_bytes: u64,
    /// The bytes that the oracle's ideal repair would have sent.
    pub least_repair_bytes: u64,
    /// `repair_bytes` divided by `least_repair_bytes`.
    pub repair_ratio: f64,
}

enum Recovery {
    Restart(PeerId),
    Heal,
}

struct Days {
    ring: Storage,
    rng: fastrand::Rng,
    oracle: Oracle,
    files: Vec<(Root, Bytes)>,
    recovery: Option<(u32, Recovery)>,
    /// The hosts that a partition has cut off.
    cut_off: Vec<PeerId>,
    report: Report,
}

/// Runs `hosts` for `hours`.
pub async fn run(hosts: usize, hours: u32, seed: u64) -> Result<Report> {
    let ring = unequal_ring(hosts, hours, seed).await?;
    let (oracle, mut rng) = (Oracle::of(&ring, REPLICAS), ring.cluster.rng());
    let peers = ring.cluster.shuffled_peers();
    let (part_timers, steady) = peers.split_at(hosts / PART_TIMER_EVERY);
    let bedtimes: Vec<_> = part_timers
        .iter()
        .map(|peer| (*peer, rng.u32(..DAY_MINUTES.min(hours * 60 + 1))))
        .collect();
    let mut days = Days {
        ring,
        rng,
        oracle,
        files: Vec::new(),
        recovery: None,
        cut_off: Vec::new(),
        report: Report::default(),
    };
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
    let stranger = Files::new(ring.client(false).await?);
    for (root, bytes) in &files {
        ensure!(
            fetch(&stranger, *root).await? == *bytes,
            "seed {seed}: a file came back different"
        );
    }
    (report.files, report.availability) =
        (files.len(), f64::from(fetched) / f64::from(report.fetches));
    let is_full = |server: &&Server| room(server) < MEAN_FILE_LEN as u64;
    report.full_hosts = ring.servers.values().filter(is_full).count();
    let calls = ring.disks.keys().map(|host| ring.cluster.network.calls_by(*host, SERVICE));
    report.repair_bytes = calls.map(|traffic| traffic.bytes).sum::<u64>() - ring.forwarded_bytes();
    report.repair_payload_bytes = ring.repaired_bytes();
    report.least_repair_bytes = oracle.sent_bytes();
    report.repair_ratio = report.repair_bytes as f64 / report.least_repair_bytes as f64;
    Ok(report)
}

async fn unequal_ring(hosts: usize, hours: u32, seed: u64) -> Result<Storage> {
    let mut ring = Storage::of(0, seed, unhurried(), Settings::default()).await?;
    let files = (hours * 60 / PUBLISH_EVERY_MINUTES) as usize;
    let share = (files * MEAN_FILE_LEN * REPLICAS / hosts) as u64;
    for nth in 0..hosts {
        let is_small = nth % SMALL_HOST_EVERY == 0;
        let peer = ring.join(if is_small { STORE_OVERHEAD + share / 2 } else { AMPLE }).await?;
        ring.cluster.network.set_uplink(peer, NonZeroU64::new(UPLINKS[nth % UPLINKS.len()]));
    }
    ring.cluster.converge(2 * MINUTE).await?;
    ring.cluster.network.set_conditions(Conditions::WIDE_AREA);
    Ok(ring)
}

impl Days {
    async fn come_and_go(&mut self, bedtimes: &[(PeerId, u32)], minute: u32) -> Result<()> {
        for (peer, bedtime) in bedtimes {
            match minute.checked_sub(*bedtime).map(|since| since % DAY_MINUTES) {
                Some(0) => {
                    self.report.absences += 1;
                    self.ring.shut_down(*peer)?;
                    self.oracle.falls_asleep(*peer);
                }
                Some(ABSENT_MINUTES) => {
                    self.oracle.wakes(*peer);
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
                self.oracle.loses_disk(victim);
                Recovery::Restart(victim)
            }
            1 => {
                self.report.partitions += 1;
                let mut peers: Vec<_> = self.ring.disks.keys().copied().collect();
                self.rng.shuffle(&mut peers);
                let (few, rest) = peers.split_at(self.rng.usize(1..REPLICAS));
                self.ring.cluster.network.partition(few, rest);
                self.cut_off = few.to_vec();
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
            Some((_, Recovery::Heal)) => {
                self.ring.cluster.network.heal();
                self.cut_off.clear();
            }
            None => {}
        }
        Ok(())
    }

    /// Creates a client on a machine of its own, so that its traffic is not counted as repair. The
    /// client enters through a random host, and is on the same side of any partition as that host.
    async fn command(&self) -> Result<Publisher> {
        let (network, entry) = (&self.ring.cluster.network, self.ring.any_node()?);
        let machine = Intercepted::new(network.add_member(), Recorder::default());
        let recorder = machine.interceptor.clone();
        let side = |peer: &PeerId| self.cut_off.contains(peer);
        let beyond = self.ring.disks.keys().filter(|peer| side(peer) != side(&entry.host().id()));
        network.partition(&[machine.local().id()], &beyond.copied().collect::<Vec<_>>());
        let ring = Ring::connect(machine, entry.host().addrs()).await?;
        Ok(Publisher { files: Files::new(BlockClient::new(ring, REPLICAS as u8)), recorder })
    }

    async fn publish(&mut self) -> Result<()> {
        let bytes = self.ring.random_bytes(self.rng.usize(1000..2 * MEAN_FILE_LEN));
        let publisher = self.command().await?;
        match publish(&publisher.files, &bytes).await {
            Ok(published) => self.files.push((published.root, bytes)),
            Err(_) => self.report.failed_publishes += 1,
        }
        for block in publisher.recorder.take() {
            self.oracle.add(&block, self.ring.holders(block.hash()));
        }
        Ok(())
    }

    /// Returns whether it got the file.
    async fn fetch_any(&mut self) -> Result<bool> {
        let Some((root, bytes)) = self.rng.choice(&self.files) else { return Ok(false) };
        self.report.fetches += 1;
        let fetched = fetch(&self.command().await?.files, *root).await.ok();
        ensure!(
            fetched.as_ref().is_none_or(|fetched| fetched == bytes),
            "a fetch gave wrong bytes"
        );
        Ok(fetched.is_some())
    }
}
