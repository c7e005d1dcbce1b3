//! Hosts behind NAT, their relays, and programs of release 0.1 that cannot reach them.

use std::time::Duration;

use anyhow::Result;
use chordfs_blockstore::{Block, BlockClient, Item, Lease, Settings};
use chordfs_chord::{Config, Host, PeerId, Transport, sim::Nat};
use chordfs_test_runtime::simulated_test;
use chordfs_tests::{
    storage::{AMPLE, Storage},
    trials::numbered,
};
use tokio::time::sleep;

const MINUTE: Duration = Duration::from_secs(60);

/// A ring of `relays` public hosts, and one host behind each of `nats`. Returns the relays.
async fn homes(seed: u64, relays: usize, nats: &[Nat]) -> Result<(Storage, Vec<Host>)> {
    let mut ring = Storage::of(relays, seed, Config::default(), Settings::default()).await?;
    let relays: Vec<_> = ring.cluster.nodes().iter().map(|node| node.host().clone()).collect();
    for nat in nats {
        ring.join_on(ring.cluster.network.add_member_behind(*nat, &relays), AMPLE).await?;
    }
    ring.cluster.converge(MINUTE).await?;
    sleep(MINUTE).await;
    Ok((ring, relays))
}

async fn fill(client: &BlockClient) -> Result<Vec<Block>> {
    let blocks: Vec<_> = (0..200).map(numbered).collect();
    let stored = client.put(blocks.iter().cloned().map(Item::from).collect(), Lease::YEAR).await?;
    assert_eq!(stored.copies, 3);
    Ok(blocks)
}

async fn must_read(client: &BlockClient, blocks: &[Block]) -> Result<()> {
    assert_eq!(client.get(&blocks.iter().map(Block::want).collect::<Vec<_>>()).await?, blocks);
    Ok(())
}

fn fewest_copies(ring: &Storage, blocks: &[Block]) -> Option<usize> {
    blocks.iter().map(|block| ring.holders(block.hash()).len()).min()
}

async fn join_as_format_1(ring: &mut Storage) -> Result<PeerId> {
    let machine = ring.cluster.network.add_member();
    ring.cluster.network.set_uses_relays(machine.local().id(), false);
    ring.join_on(machine, AMPLE).await
}

#[simulated_test]
async fn the_only_relay_can_be_away_for_hours_and_nothing_is_lost_or_sent() -> Result<()> {
    let brief = (0..8).map(|seconds| (3, Duration::from_secs(seconds)));
    let long = [MINUTE / 6, 5 * MINUTE, 120 * MINUTE].map(|away| (6, away));
    for (seed, (hosts, away)) in (1..).zip(brief.chain(long)) {
        let (mut ring, relays) = homes(seed, 1, &vec![Nat::Symmetric; hosts]).await?;
        let blocks = fill(&ring.client(true).await?).await?;
        // Kill the process and do not cut the power, because a power cut may lose the index, which
        // records the absent hosts to wait for.
        ring.kill(relays[0].id());
        sleep(away).await;
        ring.restart(relays[0].id()).await?;
        ring.cluster.converge(2 * MINUTE).await?;
        sleep(15 * MINUTE).await;
        assert_eq!(
            (fewest_copies(&ring, &blocks), ring.repaired_bytes()),
            (Some(3), 0),
            "{away:?}"
        );
        must_read(&ring.client(false).await?, &blocks).await?;
    }
    Ok(())
}

#[simulated_test]
async fn one_of_two_relays_is_lost_like_any_host() -> Result<()> {
    let nats = [Nat::Cone, Nat::Symmetric].repeat(3);
    let (mut ring, relays) = homes(1, 2, &nats).await?;
    let reader = ring.client(false).await?;
    let blocks = fill(&ring.client(true).await?).await?;
    ring.crash(relays[0].id());
    ring.cluster.converge(Duration::from_secs(15)).await?;
    must_read(&reader, &blocks).await?;
    sleep(20 * MINUTE).await;
    assert_eq!(fewest_copies(&ring, &blocks), Some(3));
    Ok(())
}

#[simulated_test]
async fn a_reader_spares_the_relay_while_a_direct_holder_has_the_block() -> Result<()> {
    let (ring, relays) = homes(1, 1, &[Nat::Symmetric; 2]).await?;
    let blocks = fill(&ring.client(true).await?).await?;
    must_read(&ring.client(false).await?, &blocks).await?;
    for (peer, server) in &ring.servers {
        assert_eq!(server.activity().served_bytes > 0, *peer == relays[0].id());
    }
    Ok(())
}

#[simulated_test]
async fn a_reader_of_format_1_gets_everything_through_a_public_host() -> Result<()> {
    for (hosts, is_member) in [(6, false), (6, true), (40, false)] {
        let (ring, _) = homes(1, 1, &vec![Nat::Cone; hosts]).await?;
        let blocks = fill(&ring.client(true).await?).await?;
        let network = &ring.cluster.network;
        let machine = if is_member { network.add_member() } else { network.add_stranger() };
        network.set_uses_relays(machine.local().id(), false);
        must_read(&ring.connect(machine).await?, &blocks).await?;
    }
    Ok(())
}

#[simulated_test]
async fn hosts_of_format_1_share_a_ring_with_relayed_ones_until_they_upgrade() -> Result<()> {
    let dormant = |ring: &Storage| {
        ring.cluster.nodes().iter().map(|node| node.dormant_positions()).sum::<usize>()
    };
    for seed in 0..4 {
        let (mut ring, relays) = homes(seed, 1, &[Nat::Cone; 2]).await?;
        let blocks = fill(&ring.client(true).await?).await?;
        let first = join_as_format_1(&mut ring).await?;
        ring.join_on(ring.cluster.network.add_member_behind(Nat::Cone, &relays), AMPLE).await?;
        let old = [first, join_as_format_1(&mut ring).await?];
        sleep(2 * MINUTE).await;
        for _ in 0..20 {
            ring.cluster.snapshot().check_connected()?;
            must_read(&ring.client(false).await?, &blocks).await?;
            sleep(MINUTE).await;
        }
        must_read(ring.servers[&old[0]].client(), &blocks).await?;
        let (before, repaired) = (dormant(&ring), ring.repaired_bytes());
        sleep(30 * MINUTE).await;
        assert!(before > 0 && fewest_copies(&ring, &blocks) >= Some(3));
        assert_eq!((dormant(&ring), ring.repaired_bytes()), (before, repaired), "it never settles");

        for peer in old {
            ring.shut_down(peer)?;
            ring.cluster.network.set_uses_relays(peer, true);
            ring.restart(peer).await?;
        }
        sleep(MINUTE).await;
        ring.cluster.converge(MINUTE).await?;
        assert_eq!(dormant(&ring), 0);
    }
    Ok(())
}
