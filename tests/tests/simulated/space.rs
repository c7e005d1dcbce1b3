//! Leases with owners: released space is reclaimed, and no wanted content is dropped.

use std::time::Duration;

use anyhow::Result;
use chordfs_blockstore::{Lease, Settings};
use chordfs_chord::sim::Conditions;
use chordfs_fs_layer::{Root, Scope};
use chordfs_test_runtime::simulated_test;
use chordfs_tests::{
    home::SimHome,
    space,
    storage::{AMPLE, STORE_OVERHEAD, Storage, fetch, unhurried},
};
use tokio::time::{sleep, timeout};

const MINUTE: Duration = Duration::from_secs(60);

async fn ring_of(hosts: usize) -> Result<Storage> {
    Storage::of(hosts, 1, unhurried(), Settings::default()).await
}

async fn stored_after_gc(ring: &Storage) -> Result<u64> {
    for server in ring.servers.values() {
        server.collect_garbage().await?;
    }
    Ok(ring.servers.values().map(|server| server.store().usage().stored_bytes).sum())
}

#[test]
fn nothing_wanted_is_dropped_and_all_else_can_be_freed() -> Result<()> {
    let outcomes = (1..=12).map(space::run).collect::<Result<Vec<_>>>()?;
    assert!(outcomes.iter().map(|outcome| outcome.races).sum::<u32>() > 20, "{outcomes:?}");
    Ok(())
}

#[simulated_test]
async fn nightly_releases_pass_through_tight_quotas() -> Result<()> {
    let year = space::nightly(8, 1).await?;
    assert!(year.stored_bytes < 2 * 3 * 610_000, "{year:?}");
    Ok(())
}

#[simulated_test]
async fn a_release_at_any_moment_of_a_publish_of_the_same_blocks_spares_them() -> Result<()> {
    let ring = ring_of(3).await?;
    ring.cluster.network.set_conditions(Conditions::WIDE_AREA);
    let home = SimHome::new(&ring, 1, 0).await?;
    for delay in (0..60).map(|step| Duration::from_millis(step * 20)) {
        let bytes = ring.random_bytes(1000);
        let id = home.publish("old", bytes.clone(), Lease::YEAR).await?;
        let release = async {
            sleep(delay).await;
            home.release("old", id).await
        };
        tokio::try_join!(home.publish("new", bytes.clone(), Lease::YEAR), release)?;
        stored_after_gc(&ring).await?;
        assert_eq!(fetch(&ring.files(), Root::plain(id)).await?, bytes, "{delay:?}");
    }
    Ok(())
}

#[simulated_test]
async fn a_lease_that_one_holder_missed_outlives_all_who_took_it() -> Result<()> {
    let mut ring = ring_of(3).await?;
    let (first, bytes) = (SimHome::new(&ring, 1, 0).await?, ring.random_bytes(1000));
    let id = first.publish("a", bytes.clone(), Lease::YEAR).await?;
    let hosts = ring.cluster.shuffled_peers();
    ring.shut_down(hosts[0])?;
    sleep(3 * MINUTE).await;
    SimHome::new(&ring, 2, 0).await?.publish("a", bytes.clone(), Lease::YEAR).await?;
    ring.restart(hosts[0]).await?;
    sleep(10 * MINUTE).await;
    hosts[1..].iter().for_each(|peer| ring.crash(*peer));
    sleep(10 * MINUTE).await;
    first.files.client().ring().clear_cache();
    assert!(first.release("a", id).await? > 0);
    stored_after_gc(&ring).await?;
    assert_eq!(fetch(&ring.files(), Root::plain(id)).await?, bytes);
    Ok(())
}

#[simulated_test]
async fn an_upload_that_is_killed_after_hours_is_kept_until_then_and_free_within_one() -> Result<()>
{
    let ring = ring_of(1).await?;
    let home = SimHome::new(&ring, 1, 0).await?;
    let uploader = home.files.client().ring().transport().local().id();
    ring.cluster.network.set_uplink(uploader, 4000.try_into().ok());
    let upload = timeout(150 * MINUTE, home.publish("a", ring.random_bytes(64 << 20), Lease::YEAR));
    assert!(upload.await.is_err());
    let sent = ring.servers.values().map(|server| server.store().usage().stored_bytes).sum::<u64>();
    assert!(sent > 8 << 20 && stored_after_gc(&ring).await? == sent, "{sent}");
    sleep(60 * MINUTE).await;
    assert_eq!(stored_after_gc(&ring).await?, 0);
    Ok(())
}

#[simulated_test]
async fn hosts_that_all_lower_their_quotas_at_once_give_up_only_what_others_take() -> Result<()> {
    let mut ring = ring_of(4).await?;
    let (home, bytes) = (SimHome::new(&ring, 1, 0).await?, ring.random_bytes(16 << 20));
    let root = Root::plain(home.publish("a", bytes, Lease::YEAR).await?);
    let small = STORE_OVERHEAD + (4 << 20);
    for peer in ring.cluster.shuffled_peers() {
        ring.shut_down(peer)?;
        ring.disks.entry(peer).and_modify(|(_, quota)| *quota = small);
        ring.restart(peer).await?;
    }
    let copies =
        async |ring: &Storage| anyhow::Ok(ring.files().check(Scope::Whole(root)).await?.min_copies);
    sleep(30 * MINUTE).await;
    assert_eq!(copies(&ring).await?, 3);
    for _ in 0..3 {
        ring.join(AMPLE).await?;
    }
    sleep(30 * MINUTE).await;
    assert_eq!(copies(&ring).await?, 3);
    for usage in ring.servers.values().map(|server| server.store().usage()) {
        assert!(usage.disk_bytes <= usage.quota, "{usage:?}");
    }
    Ok(())
}

#[simulated_test]
async fn a_host_that_loses_its_index_learns_the_leases_again_from_the_others() -> Result<()> {
    let mut ring = ring_of(3).await?;
    let home = SimHome::new(&ring, 1, 0).await?;
    // One simulated power cut in four loses the index, so repeat the cut several times.
    for _ in 0..12 {
        let id = home.publish("a", ring.random_bytes(1000), Lease::YEAR).await?;
        let peer = ring.cluster.shuffled_peers()[0];
        ring.crash(peer);
        ring.restart(peer).await?;
        sleep(70 * MINUTE).await;
        home.release("a", id).await?;
        assert_eq!(stored_after_gc(&ring).await?, 0);
    }
    Ok(())
}
