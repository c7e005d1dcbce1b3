//! Rings in which some hosts lie.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use chordfs_blockstore::{BlockClient, Item, Lease, MemoryDisk, Server, Settings, Store, Want};
use chordfs_chord::{Config, Memory, Ring, RingNode, sim::Conditions};
use chordfs_test_runtime::simulated_test;
use chordfs_tests::{
    liars::{Lie, Plot},
    storage::{AMPLE, Storage},
    trials::numbered,
};
use futures::future::try_join_all;
use tokio::time::sleep;

/// The reads overlap, so one of them finds the honest hosts while others still ask the liar.
#[simulated_test]
async fn every_read_gets_past_a_liar_whenever_it_starts() -> Result<()> {
    for hosts in [1, 3] {
        let ring = Storage::of(hosts, 1, Config::default(), Settings::default()).await?;
        let (network, blocks) = (&ring.cluster.network, Vec::from_iter((0..200).map(numbered)));
        let items = blocks.iter().cloned().map(Item::from).collect();
        ring.files().client().put(items, Lease::YEAR).await?;

        let liar =
            Arc::new(RingNode::found(network.add_member(), Config::default(), Memory::default()));
        let empty = Store::in_memory(MemoryDisk::default(), AMPLE)?;
        let _server = Server::start(liar.clone(), empty, Settings::default());
        let addrs = [liar.host().addrs(), ring.cluster.nodes()[0].host().addrs()].concat();
        let base_delay = Duration::from_millis(10);
        network.set_conditions(Conditions { base_delay, ..Conditions::default() });
        let reader = &BlockClient::new(Ring::connect(network.add_stranger(), &addrs).await?, 3);
        let believed = reader.ring().locate(blocks[0].hash().position()).await?;
        assert_eq!(believed.hosts(), [liar.host().clone()]);

        let reads = (0..).zip(&blocks).map(|(millis, block)| async move {
            sleep(Duration::from_millis(millis)).await;
            reader.get(&[Want { hash: block.hash(), max_len: block.data().len() }]).await
        });
        assert!(try_join_all(reads).await?.concat() == blocks, "{hosts} honest hosts");
    }
    Ok(())
}

#[simulated_test]
async fn liars_in_collusion_hide_no_block_and_roll_no_name_back() -> Result<()> {
    for lies in [
        &[Lie::ClaimKeys, Lie::Deny, Lie::Replay][..],
        &[Lie::Misroute, Lie::Discard, Lie::Replay, Lie::Dawdle],
    ] {
        let outcome =
            Plot { hosts: 40, lies: lies.into(), colludes: true, blocks: 300 }.read(1).await?;
        assert!(outcome.misplaced < 0.01, "{outcome:?}");
        for (honest, lying) in outcome.honest.iter().zip(&outcome.lying) {
            assert_eq!((lying.failed, lying.older, lying.names_failed), (0, 0, 0), "{outcome:?}");
            assert!(lying.name_median_ms > 0 && lying.p99_ms < 3 * honest.p99_ms, "{outcome:?}");
        }
    }
    Ok(())
}

#[simulated_test]
async fn spot_checks_catch_every_discarder_and_no_honest_host() -> Result<()> {
    // With so few blocks, some hosts share only one or two with a liar.
    let plot = Plot { hosts: 20, lies: vec![Lie::Discard], colludes: false, blocks: 100 };
    let checked = plot.spot_check(1).await?;
    let times = checked.all_accused_after_minutes.zip(checked.all_copied_after_minutes);
    assert!(times.is_some() && checked.wrongly_accused == 0, "{checked:?}");
    Ok(())
}
