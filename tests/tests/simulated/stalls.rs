//! Fetching while hosts stall: they stay listed in the ring, and send nothing.

use std::time::Duration;

use anyhow::{Context, Result};
use chordfs_blockstore::{Prefetch, SERVICE, Settings};
use chordfs_chord::{PeerId, Ring, Transport, sim::Conditions};
use chordfs_fs_layer::{Files, SaveOptions};
use chordfs_test_runtime::simulated_test;
use chordfs_tests::storage::{Storage, fetch, publish, unhurried};
use tokio::time::{Instant, sleep, timeout};

const SECOND: Duration = Duration::from_secs(1);

async fn ring_of(hosts: usize, replicas: u8) -> Result<Storage> {
    let mut settings = Settings::default();
    settings.replicas = replicas;
    settings.beneath = chordfs_fs_layer::beneath_root;
    Storage::of(hosts, 1, unhurried(), settings).await
}

/// Gives every host an uplink of 1 MB/s and a place in the world. Returns a reader and its id.
async fn slow_down(ring: &Storage) -> Result<(Files, PeerId)> {
    let network = &ring.cluster.network;
    network.set_conditions(Conditions::WIDE_AREA);
    ring.servers.keys().for_each(|peer| network.set_uplink(*peer, 1_000_000.try_into().ok()));
    let client = ring.client(false).await?;
    let id = client.ring().transport().local().id();
    Ok((Files::new(client), id))
}

#[simulated_test]
async fn blocks_do_not_wait_for_a_stalled_holder_when_a_later_host_has_them() -> Result<()> {
    // Each block has one holder. The host that joins takes over half of the keys, while the
    // blocks stay on the first host until it hands them over.
    let mut ring = ring_of(1, 1).await?;
    let bytes = ring.random_bytes(8 << 20);
    let root = publish(&ring.files(), &bytes).await?.root;
    let first = ring.cluster.shuffled_peers()[0];
    let newcomer = ring.join(0).await?;
    ring.cluster.converge(120 * SECOND).await?;
    assert_eq!(ring.holders(root.id), [first]);

    let (reader, id) = slow_down(&ring).await?;
    ring.cluster.network.partition(&[id], &[newcomer]);
    let started = Instant::now();
    assert_eq!(fetch(&reader, root).await?, bytes);
    // The bytes take 8.4 s. Waiting for a call to the stalled host to time out would add 10 s.
    assert!(started.elapsed() < 15 * SECOND, "{:?}", started.elapsed());
    Ok(())
}

#[simulated_test]
async fn a_holder_that_stalls_in_the_middle_costs_only_its_bandwidth() -> Result<()> {
    let ring = ring_of(3, 3).await?;
    let bytes = ring.random_bytes(24 << 20);
    let root = publish(&ring.files(), &bytes).await?.root;
    let (reader, id) = slow_down(&ring).await?;
    let stall = async {
        sleep(2 * SECOND).await;
        ring.cluster.network.partition(&[id], &ring.cluster.shuffled_peers()[..1]);
    };
    let started = Instant::now();
    assert_eq!(tokio::join!(fetch(&reader, root), stall).0?, bytes);
    // Three uplinks for two seconds, and then two, carry it in 11.6 s.
    assert!(started.elapsed() < 16 * SECOND, "{:?}", started.elapsed());
    Ok(())
}

#[simulated_test]
async fn the_only_holder_is_waited_for_through_a_pause() -> Result<()> {
    let ring = ring_of(1, 1).await?;
    let bytes = ring.random_bytes(8 << 20);
    let root = publish(&ring.files(), &bytes).await?.root;
    let (reader, id) = slow_down(&ring).await?;
    let pause = async {
        sleep(2 * SECOND).await;
        ring.cluster.network.partition(&[id], &ring.cluster.shuffled_peers());
        sleep(6 * SECOND).await;
        ring.cluster.network.heal();
    };
    assert_eq!(tokio::join!(fetch(&reader, root), pause).0?, bytes);
    Ok(())
}

#[simulated_test]
async fn a_fetch_whose_holder_stays_silent_fails_after_a_few_timeouts() -> Result<()> {
    let ring = ring_of(2, 1).await?;
    let root = publish(&ring.files(), &ring.random_bytes(32 << 20)).await?.root;
    let (reader, id) = slow_down(&ring).await?;
    let mut others = ring.cluster.shuffled_peers();
    others.retain(|peer| !ring.holders(root.id).contains(peer));
    ring.cluster.network.partition(&[id], &others);
    let started = Instant::now();
    assert!(fetch(&reader, root).await.is_err());
    assert!(started.elapsed() < 90 * SECOND, "{:?}", started.elapsed());
    Ok(())
}

#[simulated_test]
async fn a_prefetched_root_saves_a_request_and_a_host_without_it_costs_nothing() -> Result<()> {
    let ring = ring_of(3, 1).await?;
    let root = publish(&ring.files(), &ring.random_bytes(1000)).await?.root;
    for node in ring.cluster.nodes() {
        let (reader, _) = slow_down(&ring).await?;
        let transport = reader.client().ring().transport().clone();
        let prefetch = Prefetch::start(transport, node.host().addrs(), root.id);
        sleep(5 * SECOND).await;
        reader.client().expect(prefetch);
        let started = Instant::now();
        reader.tree(root).top().await?;
        assert_eq!(started.elapsed().is_zero(), ring.holders(root.id) == [node.host().id()]);
    }
    Ok(())
}

#[simulated_test]
async fn a_root_is_prefetched_from_any_of_a_link_s_first_hosts() -> Result<()> {
    let ring = ring_of(3, 1).await?;
    let root = publish(&ring.files(), &ring.random_bytes(1000)).await?.root;
    let (reader, id) = slow_down(&ring).await?;
    // The first host is silent, and the second lacks the root.
    let mut hosts = Vec::from_iter(ring.cluster.nodes().iter().map(|node| node.host().clone()));
    hosts.sort_by_key(|host| ring.holders(root.id) == [host.id()]);
    let addrs = Vec::from_iter(hosts.iter().map(|host| host.addrs()[0].of_peer(host.id())));
    ring.cluster.network.partition(&[id], &[hosts[0].id()]);
    let prefetch = Prefetch::start(reader.client().ring().transport().clone(), &addrs, root.id);
    sleep(5 * SECOND).await;
    reader.client().expect(prefetch);
    let started = Instant::now();
    reader.tree(root).top().await?;
    assert!(started.elapsed().is_zero());
    Ok(())
}

#[simulated_test]
async fn the_greeting_does_not_wait_for_a_link_s_first_host_when_another_has_connected()
-> Result<()> {
    let ring = ring_of(3, 3).await?;
    let (nodes, reader) = (ring.cluster.nodes(), ring.cluster.network.add_stranger());
    let addrs =
        Vec::from_iter(nodes.iter().map(|node| node.host().addrs()[0].of_peer(node.host().id())));
    ring.cluster.network.partition(&[reader.local().id()], &[nodes[0].host().id()]);
    let started = Instant::now();
    Ring::connect(reader, &addrs).await?;
    assert!(started.elapsed() < SECOND / 10, "{:?}", started.elapsed());
    Ok(())
}

#[simulated_test]
async fn a_prefetch_that_is_late_is_still_used() -> Result<()> {
    let ring = ring_of(3, 3).await?;
    let bytes = ring.random_bytes(10_000);
    let root = publish(&ring.files(), &bytes).await?.root;
    let ((reader, id), (other, _)) = (slow_down(&ring).await?, slow_down(&ring).await?);
    // Only the prefetch, which goes through another transport, can bring the file.
    ring.cluster.network.partition(&[id], &ring.cluster.shuffled_peers());
    let (transport, started) = (other.client().ring().transport().clone(), Instant::now());
    let prefetch = Prefetch::start(transport, ring.cluster.nodes()[0].host().addrs(), root.id);
    reader.client().expect(prefetch);
    assert_eq!(fetch(&reader, root).await?, bytes);
    assert!(started.elapsed() > SECOND / 20, "{:?}", started.elapsed());
    Ok(())
}

#[simulated_test]
async fn a_small_file_comes_whole_with_its_prefetched_root() -> Result<()> {
    let ring = ring_of(3, 3).await?;
    for (len, is_at_once) in [(10_000, true), (100_000, false)] {
        let bytes = ring.random_bytes(len);
        let root = publish(&ring.files(), &bytes).await?.root;
        let (reader, _) = slow_down(&ring).await?;
        let transport = reader.client().ring().transport().clone();
        let host = ring.cluster.nodes().first().map(|node| node.host().addrs()[0].clone());
        let prefetch = Prefetch::start(transport, &[host.context("no host")?], root.id);
        sleep(5 * SECOND).await;
        reader.client().expect(prefetch);
        let started = Instant::now();
        assert_eq!(fetch(&reader, root).await?, bytes);
        assert_eq!(started.elapsed().is_zero(), is_at_once);
    }
    Ok(())
}

#[simulated_test]
async fn a_download_keeps_every_host_busy_before_its_first_batch_has_arrived() -> Result<()> {
    let (ring, scratch) = (ring_of(6, 6).await?, tempfile::tempdir()?);
    let root = publish(&ring.files(), &ring.random_bytes(24 << 20)).await?.root;
    let ((reader, id), network) = (slow_down(&ring).await?, &ring.cluster.network);
    // As with a link, the manifests come without a request through the queue, which so knows no host yet.
    let first = ring.holders(root.id)[0];
    let holder = ring
        .cluster
        .nodes()
        .into_iter()
        .find(|node| node.host().id() == first)
        .context("no node")?;
    let transport = reader.client().ring().transport().clone();
    let prefetch = Prefetch::start(transport, holder.host().addrs(), root.id);
    sleep(5 * SECOND).await;
    reader.client().expect(prefetch);
    let node = reader.open(root).await?;
    network.set_conditions(Conditions::default());
    let calls = || network.calls_by(id, SERVICE).messages;
    let (copy, options, before) = (scratch.path().join("copy"), SaveOptions::default(), calls());
    // In this time no chunk arrives, and none is late. One batch holds about eight.
    assert!(timeout(SECOND / 10, reader.save(&node, &copy, &options)).await.is_err());
    assert!(calls() - before >= 18, "{}", calls() - before);
    Ok(())
}
