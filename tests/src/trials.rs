//! Storage experiments that each give one figure.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Result, ensure};
use chordfs_blockstore::{Block, Item, Lease, SERVICE, Settings};
use chordfs_chord::sim::Conditions;
use serde::Serialize;
use tokio::time::sleep;

use crate::storage::{Storage, fetch, publish, unhurried};

/// What each size of file is called, how many blocks it has, and how many such files there are.
const FILES: [(&str, usize, usize); 3] = [("small", 2, 500), ("10MiB", 42, 50), ("1GiB", 4100, 2)];
const DRAWS: usize = 400;

/// A tiny block that stands for any block.
pub fn numbered(number: u64) -> Block {
    Block::new(number.to_be_bytes().to_vec().into())
}

/// By the percentage of hosts that go at once and by size of file, the share of whole files
/// that survive. Blocks are placed by the real code, and then many sets of hosts are drawn.
pub async fn survival(
    hosts: usize,
    replicas: u8,
    seed: u64,
) -> Result<BTreeMap<usize, BTreeMap<&'static str, f64>>> {
    let mut settings = Settings::default();
    settings.replicas = replicas;
    let ring = Storage::of(hosts, seed, unhurried(), settings).await?;
    let (mut numbers, mut shares) = (0.., BTreeMap::<_, BTreeMap<_, _>>::new());
    for (size, blocks, count) in FILES {
        let blocks: Vec<_> = numbers.by_ref().take(blocks * count).map(numbered).collect();
        ring.files()
            .client()
            .put(blocks.iter().cloned().map(Item::from).collect(), Lease::YEAR)
            .await?;
        let holders: Vec<_> = blocks.iter().map(|block| ring.holders(block.hash())).collect();
        for percent in [10, 20, 30, 40, 50] {
            let whole_after_a_draw = |_| {
                let gone = &mut ring.cluster.shuffled_peers()[..hosts * percent / 100];
                gone.sort();
                let survives =
                    |holders: &Vec<_>| holders.iter().any(|peer| gone.binary_search(peer).is_err());
                holders
                    .chunks(blocks.len() / count)
                    .filter(|file| file.iter().all(survives))
                    .count()
            };
            let whole: usize = (0..DRAWS).map(whole_after_a_draw).sum();
            shares.entry(percent).or_default().insert(size, whole as f64 / (DRAWS * count) as f64);
        }
    }
    Ok(shares)
}

/// The busiest host's part of all bytes served, when each host fetches one file ten times.
pub async fn release_day(hosts: usize, has_caches: bool, seed: u64) -> Result<f64> {
    let mut settings = Settings::default();
    settings.cache_bytes *= usize::from(has_caches);
    let ring = Storage::of(hosts, seed, unhurried(), settings).await?;
    for node in ring.cluster.nodes() {
        node.fix_fingers().await;
    }
    ring.cluster.network.set_conditions(Conditions::WIDE_AREA);
    let bytes = ring.random_bytes(10_000);
    let root = publish(&ring.files(), &bytes).await?.root;
    for _ in 0..10 {
        let fetches = (0..hosts).zip(ring.servers.values()).map(async |(turn, server)| {
            sleep(Duration::from_secs(60).mul_f64(turn as f64 / hosts as f64)).await;
            fetch(&chordfs_fs_layer::Files::new(server.client().clone()), root).await
        });
        let fetched = futures::future::try_join_all(fetches).await?;
        ensure!(fetched.iter().all(|fetched| *fetched == bytes), "a fetch gave wrong bytes");
    }
    let served: Vec<_> =
        ring.servers.values().map(|server| server.activity().served_bytes).collect();
    Ok(served.iter().copied().max().unwrap_or(0) as f64 / served.iter().sum::<u64>() as f64)
}

/// What one round of repair on both of two hosts cost.
#[derive(Debug, Serialize)]
pub struct Round {
    /// Their messages.
    pub wire_bytes: u64,
    /// What they read from their segments.
    pub disk_bytes: u64,
}

/// Two hosts that have the same `blocks` compare them.
pub async fn round_in_sync(blocks: u64, seed: u64) -> Result<Round> {
    // Before the scrub starts, which does read the segments.
    let (mut settings, period) = (Settings::default(), Duration::from_secs(60));
    settings.compare_every = period;
    let ring = Storage::of(2, seed, unhurried(), settings).await?;
    for first in (0..blocks).step_by(4096) {
        let items: Vec<_> =
            (first..blocks.min(first + 4096)).map(|number| numbered(number).into()).collect();
        ring.servers
            .values()
            .try_for_each(|server| server.store().put(items.clone(), Lease::YEAR))?;
    }
    let totals = || Round {
        wire_bytes: ring.cluster.network.traffic(SERVICE).bytes,
        disk_bytes: ring.disks.values().map(|(disk, _)| disk.bytes_read()).sum(),
    };
    sleep(period / 2).await;
    let before = totals();
    sleep(period).await;
    let after = totals();
    Ok(Round {
        wire_bytes: after.wire_bytes - before.wire_bytes,
        disk_bytes: after.disk_bytes - before.disk_bytes,
    })
}
