//! Random fault schedules: inject, heal, then demand a perfect ring.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use chordfs_chord::{
    Config, RingNode,
    sim::{Conditions, Traffic},
};
use tokio::{task::JoinSet, time::sleep};

use crate::cluster::Cluster;

const HEAL_WITHIN: Duration = Duration::from_secs(600);

/// The result of a schedule. Two runs with the same seed must give the same result.
#[derive(Debug, PartialEq)]
pub struct Outcome {
    /// The time from the end of the faults until the ring was perfect.
    pub healed_in: Duration,
    /// Everything that the hosts sent.
    pub traffic: Traffic,
}

/// Runs the schedule generated from `seed`, with up to `size` hosts at the start and up to `size`
/// faults.
pub fn run(seed: u64, size: usize) -> Result<Outcome> {
    crate::simulate(schedule(seed, size))
        .with_context(|| format!("replay with `sim soak --seed {seed} --runs 1 --hosts {size}`"))
}

async fn schedule(seed: u64, size: usize) -> Result<Outcome> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut config = Config::default();
    config.positions = [1, 2, 8][rng.usize(..3)];
    config.successor_hosts = [2, 4, 16][rng.usize(..3)];
    config.choices = 4;
    let cluster = Cluster::of(rng.usize(1..=size), seed, config).await?;
    let calm =
        Conditions { jitter: Duration::from_millis(rng.u64(..200)), ..Conditions::WIDE_AREA };
    cluster.network.set_conditions(calm);

    let mut underway = JoinSet::new();
    for _ in 0..rng.usize(1..=size) {
        inject(&cluster, calm, &mut rng, &mut underway);
        sleep(Duration::from_millis([10, 500, 5_000, 40_000][rng.usize(..4)])).await;
    }
    cluster.network.heal();
    cluster.network.set_conditions(calm);
    underway.join_all().await;

    let mut healed_in = Duration::ZERO;
    for group in acquainted_groups(cluster.nodes()) {
        healed_in += cluster.converge_among(&group, HEAL_WITHIN).await?;
    }
    Ok(Outcome { healed_in, traffic: cluster.network.ring_traffic() })
}

fn inject(
    cluster: &Cluster,
    calm: Conditions,
    rng: &mut fastrand::Rng,
    underway: &mut JoinSet<()>,
) {
    let peers = cluster.shuffled_peers();
    let (some, rest) = peers.split_at(rng.usize(..=peers.len()));
    let few = &peers[..rng.usize(..=peers.len() / 2)];
    let network = &cluster.network;
    match rng.u8(..10) {
        // A join may fail amid faults. It must not damage the ring.
        0 | 1 => (0..rng.usize(1..=4)).map(|_| cluster.clone()).for_each(|cluster| {
            underway.spawn(async move { drop(cluster.join().await) });
        }),
        2 => few.iter().for_each(|peer| cluster.crash(*peer)),
        3 => few.iter().take(2).map(|peer| (cluster.clone(), *peer)).for_each(|(cluster, peer)| {
            underway.spawn(async move { cluster.leave(peer).await });
        }),
        4 => cluster.crashed().into_iter().map(|p| (cluster.clone(), p)).for_each(
            |(cluster, peer)| {
                underway.spawn(async move { drop(cluster.restart(peer).await) });
            },
        ),
        5 => few.iter().for_each(|peer| network.pause(*peer, Duration::from_secs(rng.u64(1..60)))),
        6 => network.partition(some, rest),
        7 => network.cut_one_way(some, rest),
        8 => network.set_conditions(Conditions { loss: rng.f64() * 0.3, ..calm }),
        _ => network.heal(),
    }
}

/// Splits `nodes` into groups where nobody knows anybody of another group. That happens
/// when every host that linked them is gone, and then no protocol could unite them.
fn acquainted_groups(mut nodes: Vec<Arc<RingNode>>) -> Vec<Vec<Arc<RingNode>>> {
    let known = |node: &RingNode| -> BTreeSet<_> {
        node.memory().hosts.iter().chain(&node.neighbours()).map(|host| host.id()).collect()
    };
    let mut groups = Vec::new();
    while let Some(first) = nodes.pop() {
        let mut group = vec![first];
        let mut at = 0;
        while let Some(member) = group.get(at).cloned() {
            let theirs = known(&member);
            group.extend(nodes.extract_if(.., |other| {
                theirs.contains(&other.host().id()) || known(other).contains(&member.host().id())
            }));
            at += 1;
        }
        groups.push(group);
    }
    groups
}
