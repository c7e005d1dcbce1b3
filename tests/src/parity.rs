//! Whether content with parity outlasts the sudden loss of half the hosts, and how long it then takes
//! to fetch.

use std::{num::NonZeroU64, path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use chordfs_blockstore::{BlockClient, Identity, Lease, Settings};
use chordfs_chord::{
    PeerId, Ring, Transport,
    sim::{Conditions, Endpoint},
};
use chordfs_fs_layer::{Files, Name, PublishOptions, Root, SaveOptions, Scope, Source};
use serde::Serialize;
use tokio::time::Instant;

use crate::{
    storage::{Storage, unhurried},
    trees::small_files,
};

/// Each ring is laid out anew after so many draws.
const DRAWS_PER_RING: u32 = 100;

/// What is published.
#[derive(Clone, Copy, Debug, clap::ValueEnum, Serialize)]
pub enum Content {
    /// A file of 100 kB.
    Chunk,
    /// A file of 10 MiB.
    Medium,
    /// A file of 1 GiB.
    Large,
    /// 20,000 files of 100 to 10,000 bytes.
    Files,
}

/// What the draws came to.
#[derive(Debug, Default, Serialize)]
pub struct Survival {
    /// How many halves of a ring were drawn.
    pub draws: u32,
    /// After how many of them a stranger could have it whole, by its name.
    pub whole: u32,
    /// How many of all draws were decided by fetching it. `check` decided the others, and agreed on these.
    pub fetched: u32,
    /// The longest that one of those took, with the hosts silent and the ring yet to notice.
    pub slowest_fetch_seconds: u64,
    /// The most that hosts stored for each byte of it.
    pub storage: f64,
}

/// How long a file with parity takes to fetch by its name, in simulated seconds.
#[derive(Debug, Serialize)]
pub struct FetchTimes {
    /// While every host answers.
    pub sound: f64,
    /// For each draw, the quickest first, while half the hosts are still listed but never answer.
    pub half_silent: Vec<f64>,
}

/// Publishes `source` with parity, as the first version of a name.
pub async fn publish(files: &Files, source: Source) -> Result<(Name, Root)> {
    let (author, mut options) = (Identity::from_secret([1; 32]), PublishOptions::default());
    (options.has_parity, options.author) = (true, Some(author.clone()));
    let (root, label) = (files.publish(source, options).await?.root, "archive".parse()?);
    let (version, _) = files.publish_version(&author, &label, root, None, Lease::YEAR).await?;
    files.publish_spares(&author, &label, &version, Lease::YEAR).await?;
    Ok((Name { publisher: author.peer_id(), label }, root))
}

/// A stranger to whom the hosts that are `gone` do not answer. The ring has not noticed yet.
pub async fn stranger_without(ring: &Storage, gone: &[PeerId]) -> Result<Files> {
    let machine = ring.cluster.network.add_stranger();
    ring.cluster.network.partition(&[machine.local().id()], gone);
    enter(ring, machine, gone).await
}

/// A stranger whom the hosts that are `gone` refuse at once. It can reach the same blocks as one
/// to whom they are silent, and spares the simulator the timeouts.
async fn stranger_refused_by(ring: &Storage, gone: &[PeerId]) -> Result<Files> {
    let machine = ring.cluster.network.add_stranger();
    ring.cluster.network.reject(machine.local().id(), gone);
    enter(ring, machine, gone).await
}

async fn enter(ring: &Storage, machine: Arc<Endpoint>, gone: &[PeerId]) -> Result<Files> {
    let entry = ring.cluster.nodes().into_iter().find(|node| !gone.contains(&node.host().id()));
    Ok(Files::new(BlockClient::new(
        Ring::connect(machine, entry.context("a host")?.host().addrs()).await?,
        3,
    )))
}

/// Draws `draws` halves of rings of `hosts`, and fetches `content` after one in `fetch_every`.
pub async fn survival(
    content: Content,
    hosts: usize,
    draws: u32,
    fetch_every: u32,
    seed: u64,
) -> Result<Survival> {
    let (mut survival, scratch) = (Survival::default(), tempfile::tempdir()?);
    while survival.draws < draws {
        let seed = seed.wrapping_add(survival.draws.into());
        let ring = Storage::of(hosts, seed, unhurried(), Settings::default()).await?;
        let source = match content {
            Content::Chunk => Source::Bytes(ring.random_bytes(100_000)),
            Content::Medium => Source::Bytes(ring.random_bytes(10 << 20)),
            Content::Large => Source::Bytes(ring.random_bytes(1 << 30)),
            Content::Files => Source::Path(small_files(scratch.path().join("files"), 20_000)?),
        };
        let (name, root) = publish(&Files::new(ring.client(true).await?), source).await?;
        let stored: u64 =
            ring.servers.values().map(|server| server.store().usage().stored_bytes).sum();
        let bytes = ring.files().open(root).await?.totals().bytes;
        survival.storage = survival.storage.max(stored as f64 / bytes as f64);
        for _ in 0..DRAWS_PER_RING.min(draws - survival.draws) {
            let gone = &ring.cluster.shuffled_peers()[..hosts / 2];
            let is_whole = is_whole(&stranger_refused_by(&ring, gone).await?, &name).await;
            if survival.draws % fetch_every == 0 || !is_whole {
                let (reader, started) = (stranger_without(&ring, gone).await?, Instant::now());
                let fetched = fetch(&reader, &name, scratch.path()).await;
                survival.slowest_fetch_seconds =
                    survival.slowest_fetch_seconds.max(started.elapsed().as_secs());
                ensure!(
                    fetched.is_ok() == is_whole,
                    "`check` says {is_whole}, and `get` {fetched:?}"
                );
                survival.fetched += 1;
            }
            survival.draws += 1;
            survival.whole += u32::from(is_whole);
            ring.cluster.network.heal();
        }
    }
    Ok(survival)
}

/// Fetches `len` bytes from `hosts` that are spread over the world, each with an `uplink` of so
/// many bytes a second. It does so once from all hosts, and then `draws` times from a random half.
pub async fn fetch_times(
    len: usize,
    hosts: usize,
    uplink: Option<NonZeroU64>,
    draws: u32,
    seed: u64,
) -> Result<FetchTimes> {
    let ring = Storage::of(hosts, seed, unhurried(), Settings::default()).await?;
    let source = Source::Bytes(ring.random_bytes(len));
    let (name, _) = publish(&Files::new(ring.client(true).await?), source).await?;
    let (network, scratch) = (&ring.cluster.network, tempfile::tempdir()?);
    network.set_conditions(Conditions::WIDE_AREA);
    ring.servers.keys().for_each(|peer| network.set_uplink(*peer, uplink));
    let time_without = async |gone: &[PeerId]| {
        let started = Instant::now();
        fetch(&stranger_without(&ring, gone).await?, &name, scratch.path()).await?;
        network.heal();
        anyhow::Ok((started.elapsed().as_secs_f64() * 10.0).round() / 10.0)
    };
    let mut times = FetchTimes { sound: time_without(&[]).await?, half_silent: Vec::new() };
    for _ in 0..draws {
        times.half_silent.push(time_without(&ring.cluster.shuffled_peers()[..hosts / 2]).await?);
    }
    times.half_silent.sort_by(f64::total_cmp);
    Ok(times)
}

async fn is_whole(files: &Files, name: &Name) -> bool {
    let check = async {
        files.check(Scope::Whole(files.newest_version(name, None).await?.root(None))).await
    };
    check.await.is_ok_and(|health| health.missing == health.recoverable)
}

/// Every block is verified as it is saved.
async fn fetch(files: &Files, name: &Name, scratch: &Path) -> Result<()> {
    let node = files.open(files.newest_version(name, None).await?.root(None)).await?;
    let folder = tempfile::tempdir_in(scratch)?;
    let saved = files.save(&node, &folder.path().join("copy"), &SaveOptions::default()).await?;
    ensure!(saved.bytes == node.totals().bytes, "part of it was left out");
    Ok(())
}
