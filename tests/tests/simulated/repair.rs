//! Nothing acknowledged is lost: repair, absences, rot, quotas, leases and leaving.

use std::{ops::Range, time::Duration};

use anyhow::Result;
use chordfs_blockstore::{Block, Error, Item, Lease, Settings, Store};
use chordfs_chord::Config;
use chordfs_test_runtime::simulated_test;
use chordfs_tests::{
    simulate,
    storage::{AMPLE, Storage},
    trials::{self, numbered},
    week,
};
use tokio::time::sleep;

const MINUTE: Duration = Duration::from_secs(60);

async fn ring(hosts: usize) -> Result<Storage> {
    let ring = Storage::of(hosts, 1, Config::default(), Settings::default()).await?;
    sleep(MINUTE).await;
    Ok(ring)
}

async fn put(ring: &Storage, blocks: &[Block], lease: Lease) -> Result<u8, Error> {
    Ok(ring
        .files()
        .client()
        .put(blocks.iter().cloned().map(Item::from).collect(), lease)
        .await?
        .copies)
}

async fn filled(hosts: usize) -> Result<(Storage, Vec<Block>)> {
    let (ring, blocks) = (ring(hosts).await?, small(0..400));
    put(&ring, &blocks, Lease::YEAR).await?;
    Ok((ring, blocks))
}

fn small(numbers: Range<u64>) -> Vec<Block> {
    numbers.map(numbered).collect()
}

fn large(ring: &Storage, count: usize) -> Vec<Block> {
    (0..count).map(|_| Block::new(ring.random_bytes(1 << 19))).collect()
}

/// The fewest and the most copies that any of `blocks` has on hosts that are up.
fn copies(ring: &Storage, blocks: &[Block]) -> (usize, usize) {
    let counts = || blocks.iter().map(|block| ring.holders(block.hash()).len());
    (counts().min().unwrap_or(0), counts().max().unwrap_or(0))
}

async fn must_read(ring: &Storage, blocks: &[Block]) -> Result<()> {
    let wants: Vec<_> = blocks.iter().map(Block::want).collect();
    assert_eq!(ring.client(false).await?.get(&wants).await?, blocks);
    Ok(())
}

#[simulated_test]
async fn an_absent_host_is_waited_for_and_returns_without_a_transfer() -> Result<()> {
    let (mut ring, blocks) = filled(8).await?;
    let absent = ring.cluster.shuffled_peers()[0];
    ring.crash(absent);
    sleep(9 * MINUTE).await;
    assert_eq!(copies(&ring, &blocks), (2, 3));
    ring.restart(absent).await?;
    sleep(20 * MINUTE).await;
    assert_eq!((copies(&ring, &blocks), ring.repaired_bytes()), ((3, 3), 0));
    Ok(())
}

#[simulated_test]
async fn a_long_absence_is_repaired_once_and_never_again() -> Result<()> {
    let (mut ring, blocks) = filled(8).await?;
    let absent = ring.cluster.shuffled_peers()[0];
    let held = ring.servers[&absent].store().usage().stored_bytes;
    for _ in 0..2 {
        ring.crash(absent);
        sleep(11 * MINUTE).await;
        assert_eq!((copies(&ring, &blocks), ring.repaired_bytes()), ((3, 3), held));
        ring.restart(absent).await?;
        sleep(2 * MINUTE).await;
    }
    Ok(())
}

#[simulated_test]
async fn a_last_copy_is_not_left_waiting() -> Result<()> {
    let (mut ring, blocks) = filled(6).await?;
    ring.holders(blocks[0].hash())[..2].iter().for_each(|peer| ring.crash(*peer));
    sleep(MINUTE).await;
    assert_eq!(copies(&ring, &blocks).0, 2);
    Ok(())
}

#[simulated_test]
async fn two_hosts_that_lose_their_link_do_not_copy_everything_to_each_other() -> Result<()> {
    let (ring, _) = filled(12).await?;
    let peers = ring.cluster.shuffled_peers();
    ring.cluster.network.partition(&peers[..2], &peers[2..]);
    sleep(5 * MINUTE).await;
    assert!(peers[..2].iter().all(|peer| ring.servers[peer].activity().repaired_bytes == 0));
    Ok(())
}

#[simulated_test]
async fn a_suspended_host_sets_off_no_repairs() -> Result<()> {
    let (ring, _) = filled(8).await?;
    ring.cluster.network.pause(ring.cluster.shuffled_peers()[0], 5 * MINUTE);
    sleep(30 * MINUTE).await;
    ring.cluster.converge(MINUTE).await?;
    assert_eq!(ring.repaired_bytes(), 0);
    Ok(())
}

#[simulated_test]
async fn a_host_that_comes_back_empty_is_filled_again() -> Result<()> {
    let (mut ring, blocks) = filled(6).await?;
    let unlucky = ring.cluster.shuffled_peers()[0];
    ring.lose_disk(unlucky);
    ring.restart(unlucky).await?;
    sleep(MINUTE).await;
    assert_eq!(copies(&ring, &blocks), (3, 3));
    Ok(())
}

#[simulated_test]
async fn blocks_follow_many_joins_and_stay_readable_meanwhile() -> Result<()> {
    let (mut ring, blocks) = filled(1).await?;
    for _ in 0..24 {
        ring.join(AMPLE).await?;
        sleep(Duration::from_millis(200)).await;
        must_read(&ring, &blocks[..40]).await?;
    }
    sleep(2 * MINUTE).await;
    // Collect on all hosts at once, to check that they do not each drop a copy while relying on the
    // copies of the others.
    futures::future::try_join_all(ring.servers.values().map(|server| server.collect_garbage()))
        .await?;
    assert_eq!(copies(&ring, &blocks), (3, 3));
    must_read(&ring, &blocks).await
}

#[simulated_test]
async fn what_each_side_of_a_partition_stored_reaches_its_holders() -> Result<()> {
    let (ring, blocks) = (ring(8).await?, small(0..200));
    let peers = ring.cluster.shuffled_peers();
    ring.cluster.network.partition(&peers[..4], &peers[4..]);
    sleep(2 * MINUTE).await;
    for (peer, half) in [peers[0], peers[4]].iter().zip(blocks.chunks(100)) {
        ring.servers[peer]
            .client()
            .put(half.iter().cloned().map(Item::from).collect(), Lease::YEAR)
            .await?;
    }
    ring.cluster.network.heal();
    sleep(3 * MINUTE).await;
    for block in &blocks {
        let wanted =
            ring.cluster.nodes()[0].ring().find_successor(block.hash().position()).await?.hosts();
        assert!(wanted[..3].iter().all(|host| ring.holders(block.hash()).contains(&host.id())));
    }
    Ok(())
}

#[simulated_test]
async fn the_scrub_finds_rot_and_replaces_it() -> Result<()> {
    let ring = ring(4).await?;
    let blocks = large(&ring, 2);
    put(&ring, &blocks, Lease::YEAR).await?;
    let holder = ring.holders(blocks[0].hash())[0];
    assert!(ring.disks[&holder].0.rot(&blocks[0].data()[..32]));
    sleep(10 * MINUTE).await;
    assert_eq!(ring.servers[&holder].activity().damaged_items, 1);
    assert_eq!(copies(&ring, &blocks), (3, 3));
    Ok(())
}

#[simulated_test]
async fn a_full_host_is_passed_over_until_none_has_room() -> Result<()> {
    let mut ring = ring(3).await?;
    let small_host = ring.join(Store::MIN_QUOTA).await?;
    let blocks = large(&ring, 30);
    assert_eq!(put(&ring, &blocks, Lease::YEAR).await?, 3);
    let usage = ring.servers[&small_host].store().usage();
    assert!(usage.blocks > 0 && usage.disk_bytes <= usage.quota, "{usage:?}");
    must_read(&ring, &blocks).await?;

    ring.crash(*ring.servers.keys().find(|peer| **peer != small_host).unwrap());
    sleep(MINUTE).await;
    let refused = put(&ring, &large(&ring, 2), Lease::YEAR).await;
    assert!(matches!(refused, Err(Error::NoRoom { copies: 2, wanted: 3 })), "{refused:?}");
    Ok(())
}

#[simulated_test]
async fn expired_blocks_are_served_until_their_room_is_needed() -> Result<()> {
    let mut ring = Storage::of(0, 1, Config::default(), Settings::default()).await?;
    ring.join(Store::MIN_QUOTA).await?;
    let (old, new) = (large(&ring, 8), large(&ring, 6));
    put(&ring, &old, MINUTE.into()).await?;
    // A second publication shares one block, and outlasts the first.
    put(&ring, &old[..1], Lease::YEAR).await?;
    sleep(2 * MINUTE).await;
    must_read(&ring, &old).await?;
    put(&ring, &new, Lease::YEAR).await?;
    must_read(&ring, &[&new[..], &old[..1]].concat()).await?;
    assert_eq!(copies(&ring, &old[1..]), (0, 0));
    Ok(())
}

#[simulated_test]
async fn hosts_leave_one_by_one_and_the_last_refuses() -> Result<()> {
    let (mut ring, blocks) = filled(6).await?;
    let peers = ring.cluster.shuffled_peers();
    for (peer, remaining) in peers.iter().zip((1..6).rev()) {
        ring.servers[peer].hand_over(drop).await?;
        ring.cluster.leave(*peer).await;
        ring.crash(*peer);
        assert_eq!(copies(&ring, &blocks).0, remaining.min(3));
        sleep(Duration::from_secs(5)).await;
    }
    assert!(matches!(ring.servers[&peers[5]].hand_over(drop).await, Err(Error::LastCopy(400))));
    assert_eq!(put(&ring, &small(400..401), Lease::YEAR).await?, 1);
    Ok(())
}

#[test]
fn hosts_in_sync_exchange_little_and_read_nothing() -> Result<()> {
    let round = simulate(trials::round_in_sync(30_000, 1))?;
    assert!((1..64 << 10).contains(&round.wire_bytes) && round.disk_bytes == 0, "{round:?}");
    Ok(())
}

#[test]
fn half_a_day_of_faults_loses_nothing() -> Result<()> {
    let day = simulate(week::run(12, 12, 1))?;
    assert!(day.absences > 0 && day.disk_losses > 0 && day.partitions > 0, "{day:?}");
    assert!(day.availability > 0.99 && day.full_hosts > 0, "{day:?}");
    // In so short a run, most repair traffic comes from the first absence of each part-time host,
    // which costs one host's share of the data.
    let share = day.files as u64 * (3 << 20) / 12;
    let allowed = day.least_repair_bytes * 3 / 2 + u64::from(day.absences) * share;
    assert!(day.repair_bytes <= allowed, "{day:?}");
    Ok(())
}

#[test]
fn more_copies_outlast_more_failures() -> Result<()> {
    let [three, six] = [3, 6].map(|replicas| simulate(trials::survival(10, replicas, 1)));
    let (three, six) = (three?, six?);
    assert_eq!((three[&20]["1GiB"], six[&50]["1GiB"]), (1.0, 1.0));
    assert!(three[&50]["1GiB"] < 0.2 && three[&50]["small"] > 0.7, "{three:?}");
    Ok(())
}

#[test]
fn caches_take_the_load_off_the_holders_of_a_popular_file() -> Result<()> {
    let [with, without] = [true, false].map(|caches| simulate(trials::release_day(150, caches, 1)));
    let (with, without) = (with?, without?);
    assert!(without > 0.3 && with < without / 3.0, "{with} against {without}");
    Ok(())
}
