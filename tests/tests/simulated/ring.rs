//! The ring heals, and its figures hold on a small scale.

use std::{collections::VecDeque, time::Duration};

use anyhow::Result;
use chordfs_chord::{Config, Error, Memory, Ring, RingNode, sim::Conditions};
use chordfs_test_runtime::simulated_test;
use chordfs_tests::{
    cluster::Cluster,
    experiments::{self, Setup, paper_config},
    faults, simulate,
};
use futures::future::{join_all, try_join_all};
use tokio::time::sleep;

const MINUTE: Duration = Duration::from_secs(60);

async fn wide_ring(hosts: usize, seed: u64) -> Result<Cluster> {
    let cluster = Cluster::of(hosts, seed, Config::default()).await?;
    cluster.network.set_conditions(Conditions::WIDE_AREA);
    cluster.converge(MINUTE).await?;
    Ok(cluster)
}

#[test]
fn random_faults_heal() -> Result<()> {
    (0..300).try_for_each(|seed| faults::run(seed, 12).map(drop))
}

#[test]
fn a_seed_replays_its_run() -> Result<()> {
    for seed in 1000..1005 {
        assert_eq!(faults::run(seed, 12)?, faults::run(seed, 12)?);
    }
    assert_ne!(faults::run(1000, 12)?, faults::run(1001, 12)?);
    Ok(())
}

#[simulated_test]
async fn a_ring_grows_from_one_host_and_shrinks_back() -> Result<()> {
    let cluster = wide_ring(1, 1).await?;
    for _ in 0..3 {
        cluster.join().await?;
        cluster.converge(MINUTE).await?;
    }
    for peer in cluster.shuffled_peers().into_iter().skip(1) {
        cluster.crash(peer);
        cluster.converge(MINUTE).await?;
    }
    let share: f64 = cluster.nodes()[0].ranges().iter().map(|range| range.share()).sum();
    assert!((share - 1.0).abs() < 1e-9, "the last host owns {share} of the keys");
    Ok(())
}

#[simulated_test]
async fn hosts_keep_their_positions_when_their_addresses_change() -> Result<()> {
    let cluster = wide_ring(6, 3).await?;
    let shares = cluster.snapshot().shares();
    for node in cluster.nodes() {
        cluster.network.change_address(node.host().id());
        node.update_addrs().await?;
        cluster.converge(MINUTE).await?;
        sleep(MINUTE).await;
    }
    assert_eq!(cluster.snapshot().shares(), shares);
    // No old address works any more, so every lookup shows that the ring has the new ones.
    for node in cluster.nodes() {
        let key = cluster.random_key();
        let lookup = node.ring().find_successor(key).await?;
        assert!(cluster.is_owner(lookup.owner(), key) && lookup.cost().timeouts == 0);
    }
    Ok(())
}

#[simulated_test]
async fn over_a_hundred_hosts_join_at_once() -> Result<()> {
    let cluster = wide_ring(1, 2).await?;
    try_join_all((0..120).map(|_| cluster.join())).await?;
    cluster.converge(2 * MINUTE).await?;
    assert_eq!(cluster.snapshot().shares().len(), 121);
    Ok(())
}

#[simulated_test]
async fn a_leave_straight_after_a_join_needs_no_timer() -> Result<()> {
    let mut config = Config::default();
    config.stabilize_every = 1000 * MINUTE;
    config.probe_every = 10_000 * MINUTE;
    let cluster = Cluster::of(30, 3, config).await?;
    cluster.network.set_conditions(Conditions::WIDE_AREA);
    let peer = cluster.join().await?.host().id();
    cluster.leave(peer).await;
    cluster.converge(MINUTE).await.map(drop)
}

#[simulated_test]
async fn a_silent_host_is_out_within_15_seconds() -> Result<()> {
    for seed in 0..10 {
        let cluster = wide_ring(8, seed).await?;
        sleep(Duration::from_millis(seed * 300)).await;
        cluster.crash(cluster.shuffled_peers()[0]);
        sleep(Duration::from_secs(15)).await;
        let survey = cluster.nodes()[0].ring().survey().await?;
        assert_eq!((survey.shares().len(), survey.problems), (7, Vec::new()), "seed {seed}");
    }
    Ok(())
}

#[simulated_test]
async fn a_slow_host_stays_in() -> Result<()> {
    let cluster = wide_ring(6, 4).await?;
    let slow = cluster.shuffled_peers()[0];
    for _ in 0..30 {
        cluster.network.pause(slow, Duration::from_secs(3));
        sleep(Duration::from_millis(3500)).await;
        cluster.snapshot().check_ideal(16)?;
    }
    Ok(())
}

#[simulated_test]
async fn rings_split_by_a_long_partition_merge() -> Result<()> {
    let cluster = wide_ring(40, 5).await?;
    let nodes = cluster.nodes();
    let sides: Vec<Vec<_>> =
        nodes.chunks(14).map(|side| side.iter().map(|n| n.host().id()).collect()).collect();
    for (one, other) in [(0, 1), (0, 2), (1, 2)] {
        cluster.network.partition(&sides[one], &sides[other]);
    }
    sleep(10 * MINUTE).await;
    for side in nodes.chunks(14) {
        cluster.converge_among(side, MINUTE).await?;
    }
    cluster.network.heal();
    cluster.converge(3 * MINUTE).await.map(drop)
}

#[simulated_test]
async fn every_host_restarts_in_any_order_and_keeps_its_place() -> Result<()> {
    for (seed, apart) in [(6, 0), (7, 400), (8, 30_000)] {
        let cluster = wide_ring(9, seed).await?;
        let (peers, shares) = (cluster.shuffled_peers(), cluster.snapshot().shares());
        peers.iter().for_each(|peer| cluster.crash(*peer));
        let cluster = &cluster;
        join_all((0..).zip(peers).map(|(turn, peer)| async move {
            sleep(Duration::from_millis(turn * apart)).await;
            cluster.restart(peer).await
        }))
        .await;
        cluster.converge(2 * MINUTE).await?;
        assert_eq!(cluster.snapshot().shares(), shares);
    }
    Ok(())
}

#[simulated_test]
async fn more_positions_take_a_larger_share() -> Result<()> {
    let cluster = Cluster::of(30, 9, Config::default()).await?;
    let mut heavy = Config::default();
    heavy.positions *= 4;
    let heavy = cluster.join_with(heavy).await?.host().id();
    let share = cluster.snapshot().shares()[&heavy];
    let times_the_others = share / ((1.0 - share) / 30.0);
    assert!((3.0..5.0).contains(&times_the_others), "{times_the_others}");
    Ok(())
}

#[simulated_test]
async fn a_stranger_looks_up_but_gets_no_place() -> Result<()> {
    let cluster = wide_ring(3, 10).await?;
    let addrs = cluster.nodes()[0].host().addrs().to_vec();
    let client = Ring::connect(cluster.network.add_stranger(), &addrs).await?;
    let key = cluster.random_key();
    assert_eq!(Some(client.find_successor(key).await?.owner()), cluster.snapshot().owner(key));
    let intruder = cluster.network.add_stranger();
    let joined = RingNode::join(intruder, Config::default(), Memory::default(), &addrs).await;
    assert!(matches!(joined, Err(Error::NotMember)));
    sleep(MINUTE).await;
    Ok(cluster.snapshot().check_ideal(16)?)
}

#[simulated_test]
async fn many_keys_cost_a_client_few_lookups() -> Result<()> {
    let cluster = wide_ring(20, 11).await?;
    let client = cluster.network.add_stranger();
    let client = Ring::connect(client, cluster.nodes()[0].host().addrs()).await?;
    let keys: Vec<_> = (0..4000).map(|_| cluster.random_key()).collect();
    let (found, truth) = (client.locate_all(keys.clone()).await?, cluster.snapshot());
    assert!(keys.iter().zip(&found).all(|(key, found)| Some(found.owner()) == truth.owner(*key)));
    assert!(found.iter().all(|found| found.hosts().len() >= 8));
    let asked = found.iter().filter(|found| found.cost().path > 0).count();
    assert!(asked <= 40, "{asked} lookups");
    Ok(())
}

#[simulated_test]
async fn a_dead_ring_is_reported_as_unreachable() -> Result<()> {
    let cluster = wide_ring(2, 12).await?;
    let client =
        Ring::connect(cluster.network.add_stranger(), cluster.nodes()[0].host().addrs()).await?;
    cluster.shuffled_peers().into_iter().for_each(|peer| cluster.crash(peer));
    assert!(matches!(client.lookup("key").await, Err(Error::Unreachable(_))));
    Ok(())
}

fn setup(hosts: usize, config: Config) -> Setup {
    Setup { hosts, seed: 1, lookups: 2000, config }
}

#[test]
fn the_papers_settings_give_the_papers_path_length() -> Result<()> {
    let found = simulate(experiments::paths(&setup(1000, paper_config()), false))?.lookups;
    assert!((found.mean_path - 3.84).abs() < 0.15 && found.wrong == 0, "{found:?}");
    Ok(())
}

#[test]
fn lookups_stay_right_when_half_the_hosts_fail() -> Result<()> {
    let found = simulate(experiments::failures(&setup(150, Config::default()), 0.5))?;
    assert!(found.wrong == 0 && found.mean_path <= 3.0 && found.timeouts > 0.5, "{found:?}");
    Ok(())
}

#[test]
fn chosen_positions_share_the_keys_evenly() -> Result<()> {
    let shares = simulate(experiments::balance(&setup(200, Config::default())))?;
    assert!(shares.p1 >= 0.65 && shares.p99 <= 1.35, "{shares:?}");
    Ok(())
}

#[simulated_test]
async fn a_client_that_runs_for_long_follows_the_ring_and_waits_for_a_dead_host_once() -> Result<()>
{
    let cluster = wide_ring(3, 1).await?;
    let mut hosts: VecDeque<_> = cluster.nodes().iter().map(|node| node.host().clone()).collect();
    let client = Ring::connect(cluster.network.add_stranger(), hosts[0].addrs()).await?;
    let mut timeouts = 0;
    for dead in 1..=50 {
        hosts.push_back(cluster.join().await?.host().clone());
        cluster.converge(MINUTE).await?;
        hosts.pop_front().inspect(|oldest| cluster.crash(oldest.id()));
        cluster.converge(MINUTE).await?;
        for _ in 0..2 {
            sleep(MINUTE).await;
            timeouts += client.locate(cluster.random_key()).await?.cost().timeouts;
        }
        assert!(timeouts <= dead, "{timeouts} timeouts for {dead} dead hosts");
    }
    Ok(())
}
