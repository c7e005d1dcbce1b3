//! The experiments of the Chord papers, on the shipped code.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use chordfs_chord::{Config, Lookup, sim::Conditions};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

use crate::cluster::Cluster;

/// Longer than any experiment runs, so that a timer set to it never fires.
const NEVER: Duration = Duration::from_secs(365 * 86_400);

/// The ring to experiment on.
#[derive(Clone, Debug)]
pub struct Setup {
    /// Its size.
    pub hosts: usize,
    /// The seed of every random choice.
    pub seed: u64,
    /// How many lookups to measure.
    pub lookups: usize,
    /// Every host's settings.
    pub config: Config,
}

/// The settings of the papers: one random position, fingers at powers of two.
pub fn paper_config() -> Config {
    let mut config = Config::default();
    (config.positions, config.choices, config.successor_hosts) = (1, 1, 20);
    (config.finger_density, config.finger_choices) = (1, 1);
    config
}

/// What a series of lookups came to. A path counts every remote host that answered.
#[derive(Debug, Serialize)]
pub struct Lookups {
    /// How many were made.
    pub lookups: usize,
    /// The mean path.
    pub mean_path: f64,
    /// The 99th percentile of paths.
    pub p99_path: f64,
    /// The mean number of requests per lookup that got no answer.
    pub timeouts: f64,
    /// How many failed, or named a position that was not the key's owner when they returned.
    pub wrong: usize,
    /// The mean time of a lookup, in milliseconds.
    pub mean_ms: f64,
}

/// Lookups in a stable ring, and what it took to build and to hold.
#[derive(Debug, Serialize)]
pub struct Paths {
    /// The lookups.
    #[serde(flatten)]
    pub lookups: Lookups,
    /// The mean number of entries in a host's routing table.
    pub table_entries: f64,
    /// The messages of one more join, with the newcomer's fingers filled.
    pub join_messages: u64,
}

/// Hosts' shares of the key space, over the mean share.
#[derive(Debug, Serialize)]
pub struct Balance {
    /// The 1st percentile.
    pub p1: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The largest.
    pub max: f64,
    /// Every percentile, from 0 to 100.
    #[serde(skip)]
    pub percentiles: Vec<f64>,
}

#[derive(Default)]
struct Tally {
    paths: Vec<f64>,
    timeouts: u32,
    wrong: usize,
    made: usize,
    time: Duration,
}

impl Tally {
    fn add(&mut self, found: Option<&Lookup>, is_right: bool, time: Duration) {
        self.made += 1;
        self.wrong += usize::from(!is_right);
        self.time += time;
        if let Some(cost) = found.map(Lookup::cost) {
            self.paths.push(cost.path.into());
            self.timeouts += cost.timeouts;
        }
    }

    fn summary(&mut self) -> Lookups {
        let answered = self.paths.len().max(1) as f64;
        Lookups {
            lookups: self.made,
            mean_path: self.paths.iter().sum::<f64>() / answered,
            p99_path: percentile(&mut self.paths, 99),
            timeouts: f64::from(self.timeouts) / answered,
            wrong: self.wrong,
            mean_ms: self.time.as_secs_f64() * 1000.0 / self.made.max(1) as f64,
        }
    }
}

fn percentile(values: &mut [f64], percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len().saturating_sub(1) * percent / 100).copied().unwrap_or(0.0)
}

/// A ring built by joins, with the timers off: joins set all their repairs going by nudges.
async fn grow_without_timers(setup: &Setup) -> Result<Cluster> {
    let mut config = setup.config.clone();
    (config.stabilize_every, config.fix_finger_every, config.probe_every) = (NEVER, NEVER, NEVER);
    let cluster = Cluster::new(setup.seed, config);
    for size in 1..=setup.hosts {
        cluster.join().await?;
        // Stands in for the finger timer, without which the oldest hosts would have none.
        if size.is_power_of_two() && size * 4 <= setup.hosts {
            fix_all_fingers(&cluster).await;
        }
    }
    cluster.snapshot().check_ideal(setup.config.successor_hosts)?;
    Ok(cluster)
}

async fn fix_all_fingers(cluster: &Cluster) {
    for node in cluster.nodes() {
        node.fix_fingers().await;
    }
}

/// Looks up random keys from random hosts, `apart` in time, in a ring that stands still.
async fn measure(cluster: &Cluster, lookups: usize, apart: Duration) -> Result<Lookups> {
    let (truth, mut tally) = (cluster.snapshot(), Tally::default());
    for _ in 0..lookups {
        let (node, key) = (cluster.random_node().context("no host is up")?, cluster.random_key());
        let start = Instant::now();
        let found = node.ring().find_successor(key).await.ok();
        tally.add(
            found.as_ref(),
            found.as_ref().map(Lookup::owner) == truth.owner(key),
            start.elapsed(),
        );
        sleep(apart).await;
    }
    Ok(tally.summary())
}

/// Path lengths in a stable ring. With `wide_area`, hosts choose their fingers and look
/// keys up under [`Conditions::WIDE_AREA`].
pub async fn paths(setup: &Setup, wide_area: bool) -> Result<Paths> {
    let cluster = grow_without_timers(setup).await?;
    let conditions = if wide_area { Conditions::WIDE_AREA } else { Conditions::default() };
    cluster.network.set_conditions(conditions);
    fix_all_fingers(&cluster).await;
    cluster.network.set_conditions(Conditions::WIDE_AREA);
    let lookups = measure(&cluster, setup.lookups, Duration::ZERO).await?;
    let table_entries =
        cluster.snapshot().table_sizes().iter().sum::<usize>() as f64 / setup.hosts as f64;
    let before = cluster.network.ring_traffic().messages;
    cluster.join().await?;
    sleep(Duration::from_secs(600)).await;
    Ok(Paths {
        lookups,
        table_entries,
        join_messages: cluster.network.ring_traffic().messages - before,
    })
}

/// How evenly the keys are shared.
pub async fn balance(setup: &Setup) -> Result<Balance> {
    let shares = grow_without_timers(setup).await?.snapshot().shares();
    let mut shares: Vec<_> = shares.values().map(|share| share * setup.hosts as f64).collect();
    let percentiles: Vec<_> = (0..=100).map(|percent| percentile(&mut shares, percent)).collect();
    Ok(Balance { p1: percentiles[1], p99: percentiles[99], max: percentiles[100], percentiles })
}

/// Lookups after `fraction` of the hosts have failed at once, with no repair at all.
pub async fn failures(setup: &Setup, fraction: f64) -> Result<Lookups> {
    let cluster = grow_without_timers(setup).await?;
    fix_all_fingers(&cluster).await;
    let failing = (setup.hosts as f64 * fraction) as usize;
    cluster.shuffled_peers().into_iter().take(failing).for_each(|peer| cluster.crash(peer));
    // Far enough apart that no lookup profits from the dead hosts that an earlier one found.
    measure(&cluster, setup.lookups, Duration::from_secs(20)).await
}

/// Lookups while hosts join and go, each at `rate` a second, under wide-area delays.
/// Hosts stabilize, fix a finger and probe every 30 s on average.
pub async fn churn(setup: &Setup, rate: f64, crashes: bool) -> Result<Lookups> {
    const LOOKUPS_PER_SECOND: f64 = 50.0;
    let mut config = setup.config.clone();
    // Timers fire a sixteenth early on average.
    let period = Duration::from_secs(32);
    (config.stabilize_every, config.fix_finger_every, config.probe_every) =
        (period, period, period);
    let cluster = Cluster::of(setup.hosts, setup.seed, config).await?;
    fix_all_fingers(&cluster).await;
    cluster.network.set_conditions(Conditions::WIDE_AREA);
    let mut churning = JoinSet::new();
    for goes in [false, true] {
        churning.spawn(poisson(cluster.clone(), rate, usize::MAX, move |cluster| async move {
            match cluster.random_node().map(|node| node.host().id()).filter(|_| goes) {
                Some(peer) if crashes => cluster.crash(peer),
                Some(peer) => cluster.leave(peer).await,
                None => drop(cluster.join().await),
            }
        }));
    }
    sleep(period * 10).await;
    let tally = Arc::new(Mutex::new(Tally::default()));
    let look_up = |cluster| look_up_amid_churn(cluster, tally.clone());
    poisson(cluster.clone(), LOOKUPS_PER_SECOND, setup.lookups, look_up).await;
    Ok(tally.lock().summary())
}

async fn look_up_amid_churn(cluster: Cluster, tally: Arc<Mutex<Tally>>) {
    let (Some(node), key) = (cluster.random_node(), cluster.random_key()) else { return };
    let (ring, origin, start) = (node.ring().clone(), node.host().id(), Instant::now());
    drop(node);
    let found = ring.find_successor(key).await.ok();
    // A host that went meanwhile has nobody to give the answer to.
    if cluster.is_up(origin) {
        let is_right = found.as_ref().is_some_and(|found| cluster.is_owner(found.owner(), key));
        tally.lock().add(found.as_ref(), is_right, start.elapsed());
    }
}

/// Starts `count` events at random times, `rate` a second, and waits for them all.
async fn poisson<F>(cluster: Cluster, rate: f64, count: usize, event: impl Fn(Cluster) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let (mut rng, mut events) = (cluster.rng(), JoinSet::new());
    for _ in 0..count {
        let pause = Duration::try_from_secs_f64(-(1.0 - rng.f64()).ln() / rate);
        sleep(pause.unwrap_or(NEVER).min(NEVER)).await;
        events.spawn(event(cluster.clone()));
        while events.try_join_next().is_some() {}
    }
    events.join_all().await;
}
