//! Acknowledged content survives churn, on unequal hosts and over slow links.

use std::{num::NonZeroU64, time::Duration};

use anyhow::Result;
use chordfs_blockstore::{Block, Error, Identity, Item, Lease, Settings};
use chordfs_chord::{Config, PeerId};
use chordfs_fs_layer::{Error as FileError, Files, Name, PublishOptions, Root, Scope, Source};
use chordfs_test_runtime::simulated_test;
use chordfs_tests::{
    promise,
    storage::{AMPLE, STORE_OVERHEAD, Storage, publish},
    trials::numbered,
};
use tokio::time::sleep;

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
/// A quota with room for nothing.
const FULL: u64 = STORE_OVERHEAD;

async fn ring_of(quotas: &[u64], repair_after: Duration) -> Result<(Storage, Vec<PeerId>)> {
    let mut settings = Settings::default();
    settings.repair_after = repair_after;
    let (mut ring, mut hosts) = (Storage::of(0, 1, Config::default(), settings).await?, Vec::new());
    for quota in quotas {
        hosts.push(ring.join(*quota).await?);
    }
    sleep(MINUTE).await;
    Ok((ring, hosts))
}

fn items(blocks: &[Block]) -> Vec<Item> {
    blocks.iter().cloned().map(Item::from).collect()
}

fn fewest_copies(ring: &Storage, blocks: &[Block]) -> usize {
    blocks.iter().map(|block| ring.holders(block.hash()).len()).min().unwrap_or(0)
}

fn thin(ring: &Storage, peer: PeerId) {
    ring.cluster.network.set_uplink(peer, NonZeroU64::new(30_000));
}

#[test]
fn small_unequal_rings_keep_everything_while_all_their_hosts_are_replaced() -> Result<()> {
    (1..=20).chain([3421]).try_for_each(|seed| promise::run(seed).map(drop))?;
    assert_eq!(promise::run(2)?, promise::run(2)?, "a seed must repeat");
    Ok(())
}

#[simulated_test]
async fn items_that_a_dead_sender_had_claimed_are_sent_soon_however_many_rounds_came_between()
-> Result<()> {
    let (mut ring, hosts) = ring_of(&[AMPLE], SECOND).await?;
    let blocks = vec![Block::new(ring.random_bytes(1 << 20))];
    ring.files().client().put(items(&blocks), Lease::YEAR).await?;
    let second = ring.join(AMPLE).await?;
    sleep(MINUTE).await;
    // The next host to join gets an offer only from the first host, which claims the block and dies
    // while sending it.
    thin(&ring, hosts[0]);
    ring.shut_down(second)?;
    sleep(MINUTE).await;
    ring.join(AMPLE).await?;
    sleep(2 * SECOND).await;
    ring.restart(second).await?;
    ring.cluster.converge(MINUTE).await?;
    ring.crash(hosts[0]);
    ring.cluster.network.kill(hosts[0]);
    ring.cluster.converge(MINUTE).await?;
    // Each change in the ring triggers a round of repair, which finds the block still claimed.
    for _ in 0..3 {
        let passing = ring.join(FULL).await?;
        sleep(2 * SECOND).await;
        ring.cluster.leave(passing).await;
        ring.crash(passing);
        ring.cluster.network.kill(passing);
        sleep(2 * SECOND).await;
    }
    ring.cluster.converge(SECOND).await?;
    sleep(25 * SECOND).await;
    assert_eq!(fewest_copies(&ring, &blocks), 2);
    Ok(())
}

#[simulated_test]
async fn a_slow_sender_keeps_its_claim_so_that_nothing_is_sent_twice() -> Result<()> {
    let (mut ring, hosts) = ring_of(&[AMPLE; 2], SECOND).await?;
    let blocks = vec![Block::new(ring.random_bytes(1 << 20))];
    ring.files().client().put(items(&blocks), Lease::YEAR).await?;
    hosts.iter().for_each(|host| thin(&ring, *host));
    ring.join(AMPLE).await?;
    sleep(2 * MINUTE).await;
    assert_eq!((fewest_copies(&ring, &blocks), ring.repaired_bytes()), (3, 1 << 20));
    Ok(())
}

#[simulated_test]
async fn overflowed_copies_are_waited_for_and_repaired_like_any_other() -> Result<()> {
    // More hosts than a successor list spans, so that not everyone sees each death.
    let quotas =
        [[AMPLE; 8], [FULL; 8], [FULL, AMPLE, FULL, AMPLE, FULL, AMPLE, FULL, AMPLE]].concat();
    let (mut ring, hosts) = ring_of(&quotas, 2 * MINUTE).await?;
    let blocks: Vec<_> = (0..300).map(numbered).collect();
    ring.files().client().put(items(&blocks), Lease::YEAR).await?;
    sleep(6 * MINUTE).await;
    ring.shut_down(hosts[0])?;
    sleep(MINUTE).await;
    ring.restart(hosts[0]).await?;
    sleep(MINUTE).await;
    assert_eq!(ring.repaired_bytes(), 0);
    for host in &hosts[..4] {
        ring.crash(*host);
        sleep(3 * MINUTE).await;
        assert_eq!(fewest_copies(&ring, &blocks), 3);
    }
    Ok(())
}

#[simulated_test]
async fn absent_hosts_that_never_had_a_copy_do_not_put_repair_off() -> Result<()> {
    let quotas = [[AMPLE; 4], [FULL; 4]].concat();
    let (mut ring, hosts) = ring_of(&quotas, 5 * MINUTE).await?;
    let blocks: Vec<_> = (0..300).map(numbered).collect();
    ring.files().client().put(items(&blocks), Lease::YEAR).await?;
    ring.crash(hosts[0]);
    sleep(4 * MINUTE).await;
    ring.crash(hosts[4]);
    sleep(2 * MINUTE).await;
    assert_eq!(fewest_copies(&ring, &blocks), 3);
    Ok(())
}

#[simulated_test]
async fn a_host_that_cannot_write_is_reported_until_another_can_stand_in() -> Result<()> {
    let (mut ring, hosts) = ring_of(&[AMPLE; 3], 5 * MINUTE).await?;
    let blocks: Vec<_> = (0..100).map(numbered).collect();
    ring.files().client().put(items(&blocks), Lease::YEAR).await?;
    ring.lose_disk(hosts[0]);
    ring.restart(hosts[0]).await?;
    ring.disks[&hosts[0]].0.fail_after(0);
    let longest_stall =
        |ring: &Storage| ring.servers.values().map(|server| server.activity().stalled_for).max();
    sleep(3 * MINUTE).await;
    assert!(longest_stall(&ring) > Some(2 * MINUTE));
    sleep(4 * MINUTE).await;
    assert!(longest_stall(&ring) > Some(6 * MINUTE), "no longer waiting for it mends nothing");
    ring.join(AMPLE).await?;
    sleep(MINUTE).await;
    assert_eq!((fewest_copies(&ring, &blocks), longest_stall(&ring)), (3, Some(Duration::ZERO)));
    Ok(())
}

#[simulated_test]
async fn fewer_copies_are_accepted_on_request_reported_and_made_up_for() -> Result<()> {
    let (mut ring, hosts) = ring_of(&[AMPLE, AMPLE, FULL], SECOND).await?;
    let (publisher, blocks) = (ring.publisher().await?, Vec::from_iter((0..50).map(numbered)));
    let client = publisher.files.client();
    let refused = client.put(items(&blocks), Lease::YEAR).await;
    assert!(matches!(refused, Err(Error::NoRoom { copies: 2, wanted: 3 })), "{refused:?}");
    assert!(client.obstacles().full_hosts().map(|host| host.id()).eq([hosts[2]]));
    assert_eq!(client.with_min_copies(2).put(items(&blocks), Lease::YEAR).await?.copies, 2);
    sleep(6 * MINUTE).await;
    let unplaced = |ring: &Storage| ring.servers[&hosts[0]].activity().unplaced_items;
    assert_eq!((unplaced(&ring), ring.repaired_bytes()), (50, 0), "nothing goes to a full host");
    ring.join(AMPLE).await?;
    sleep(20 * SECOND).await;
    assert_eq!((fewest_copies(&ring, &blocks), unplaced(&ring)), (3, 0));

    let (pair, _) = ring_of(&[AMPLE; 2], SECOND).await?;
    let refused = pair.files().client().with_min_copies(3).put(items(&blocks), Lease::YEAR).await;
    assert!(matches!(refused, Err(Error::TooFewHosts { copies: 2, wanted: 3 })), "{refused:?}");
    Ok(())
}

#[simulated_test]
async fn names_move_on_past_hosts_that_have_no_room_at_all() -> Result<()> {
    let (mut ring, hosts) = ring_of(&[AMPLE; 9], SECOND).await?;
    let author = Identity::from_secret([1; 32]);
    let root = publish(&ring.files(), &ring.random_bytes(10)).await?.root;
    for number in 1..=2 {
        for label in 0..40 {
            let name = Name { publisher: author.peer_id(), label: format!("n{label}").parse()? };
            ring.files().publish_version(&author, &name.label, root, None, Lease::YEAR).await?;
            let stranger = Files::new(ring.client(false).await?);
            assert_eq!(stranger.newest_version(&name, None).await?.number(), number);
        }
        // A lowered quota leaves no room even for a record that replaces another.
        for host in &hosts[..6] {
            ring.shut_down(*host)?;
            ring.disks.entry(*host).and_modify(|(_, quota)| *quota = 0);
            ring.restart(*host).await?;
        }
        sleep(MINUTE).await;
    }
    Ok(())
}

#[simulated_test]
async fn a_version_that_readers_would_not_get_is_not_acknowledged() -> Result<()> {
    let (mut ring, hosts) = ring_of(&[AMPLE; 3], SECOND).await?;
    let (author, root) = (Identity::from_secret([1; 32]), Root::plain(numbered(0).hash()));
    let names: Vec<_> = (0..60)
        .map(|n| Ok(Name { publisher: author.peer_id(), label: format!("n{n}").parse()? }))
        .collect::<Result<_>>()?;
    for name in &names {
        ring.files().publish_version(&author, &name.label, root, None, Lease::YEAR).await?;
    }
    // These hosts keep serving the first version, and can neither store nor drop anything.
    hosts.iter().for_each(|host| ring.disks[host].0.fail_after(0));
    ring.join(AMPLE).await?;
    sleep(MINUTE).await;
    let mut refused = 0;
    for name in &names {
        match ring.files().publish_version(&author, &name.label, root, None, Lease::YEAR).await {
            Ok(_) => {
                let stranger = Files::new(ring.client(false).await?);
                assert_eq!(stranger.newest_version(name, None).await?.number(), 2);
            }
            Err(FileError::Storage(Error::Shadowed)) => refused += 1,
            Err(error) => return Err(error.into()),
        }
    }
    assert!((1..names.len()).contains(&refused), "{refused}");
    Ok(())
}

#[simulated_test]
async fn a_refused_version_leaves_the_name_as_it_was() -> Result<()> {
    let (mut ring, hosts) = ring_of(&[AMPLE; 3], SECOND).await?;
    let (author, root) = (Identity::from_secret([1; 32]), Root::plain(numbered(0).hash()));
    let name = Name { publisher: author.peer_id(), label: "app".parse()? };
    ring.files().publish_version(&author, &name.label, root, None, Lease::YEAR).await?;
    for host in &hosts[1..] {
        ring.shut_down(*host)?;
        ring.disks.entry(*host).and_modify(|(_, quota)| *quota = 0);
        ring.restart(*host).await?;
    }
    sleep(MINUTE).await;
    assert!(
        ring.files().publish_version(&author, &name.label, root, None, Lease::YEAR).await.is_err()
    );
    sleep(6 * MINUTE).await;
    ring.crash(hosts[0]);
    assert_eq!(ring.files().newest_version(&name, None).await?.number(), 1);
    Ok(())
}

#[simulated_test]
async fn a_host_does_not_leave_with_a_last_copy_that_it_cannot_read() -> Result<()> {
    let (ring, hosts) = ring_of(&[AMPLE; 2], SECOND).await?;
    ring.servers[&hosts[0]].store().put(items(&[numbered(0)]), Lease::YEAR)?;
    ring.disks[&hosts[0]].0.fail_reads(usize::MAX);
    for _ in 0..2 {
        assert!(matches!(ring.servers[&hosts[0]].hand_over(drop).await, Err(Error::LastCopy(1))));
    }
    Ok(())
}

#[simulated_test]
async fn an_upload_that_outlasts_its_lease_does_not_evict_its_own_start() -> Result<()> {
    for (room, fits) in [(6 << 20, false), (10 << 20, true)] {
        let (ring, _) = ring_of(&[STORE_OVERHEAD + room; 3], SECOND).await?;
        // Store content that expires, so that a host which runs out of room has a reason to look
        // for expired items to drop.
        let expired: Vec<_> = (0..4).map(|_| Block::new(ring.random_bytes(1 << 20))).collect();
        ring.files().client().put(items(&expired), SECOND.into()).await?;
        let publisher = ring.publisher().await?;
        ring.cluster.network.set_uplink(publisher.peer(), NonZeroU64::new(500_000));
        let mut options = PublishOptions::default();
        options.lease = (3 * SECOND).into();
        match publisher.files.publish(Source::Bytes(ring.random_bytes(8 << 20)), options).await {
            Ok(published) => {
                let health = ring.files().check(Scope::Whole(published.root)).await?;
                assert_eq!((fits, published.copies, health.min_copies), (true, 3, 3));
            }
            Err(FileError::Storage(Error::NoRoom { .. })) => assert!(!fits),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

#[simulated_test]
async fn a_host_that_is_off_every_night_is_sent_only_what_is_needed() -> Result<()> {
    let (mut ring, hosts) = ring_of(&[AMPLE; 4], MINUTE).await?;
    ring.shut_down(hosts[0])?;
    sleep(70 * MINUTE).await;
    let blocks: Vec<_> = (0..100).map(numbered).collect();
    ring.files().client().put(items(&blocks), Lease::YEAR).await?;
    ring.restart(hosts[0]).await?;
    sleep(6 * MINUTE).await;
    let later: Vec<_> = (100..200).map(numbered).collect();
    assert_eq!(ring.files().client().put(items(&later), Lease::YEAR).await?.copies, 3);
    assert_eq!((ring.repaired_bytes(), ring.servers[&hosts[0]].store().usage().blocks), (0, 0));
    ring.crash(hosts[1]);
    sleep(2 * MINUTE).await;
    let last: Vec<_> = (200..300).map(numbered).collect();
    assert_eq!(ring.files().client().put(items(&last), Lease::YEAR).await?.copies, 3);
    assert_eq!(fewest_copies(&ring, &[blocks, later, last].concat()), 3);
    Ok(())
}
