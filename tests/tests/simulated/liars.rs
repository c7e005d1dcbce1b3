//! A reader that enters through a host that claims to be the whole ring.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use chordfs_blockstore::{BlockClient, Item, Lease, MemoryDisk, Server, Settings, Store, Want};
use chordfs_chord::{Config, Memory, Ring, RingNode, sim::Conditions};
use chordfs_test_runtime::simulated_test;
use chordfs_tests::{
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
