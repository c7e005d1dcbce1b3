//! Parity survives the loss of half the hosts, is repaired, and is not misled by false records.

use std::time::Duration;

use anyhow::Result;
use chordfs_blockstore::{Identity, Item, Lease, Record, SERVICE, Settings, Topic};
use chordfs_fs_layer::{Files, Root, Scope, Source};
use chordfs_test_runtime::simulated_test;
use chordfs_tests::{
    parity::{self, Content, publish, stranger_without},
    storage::{self, Storage, fetch, unhurried},
};
use tokio::time::sleep;

async fn ring_of(hosts: usize, replicas: u8) -> Result<Storage> {
    let mut settings = Settings::default();
    (settings.replicas, settings.repair_after) = (replicas, Duration::from_secs(1));
    Storage::of(hosts, 1, unhurried(), settings).await
}

fn topic(root: Root, salt: u8) -> Topic {
    let key = [root.id.as_bytes(), &[salt, 0][..]].concat();
    Topic::shared(blake3::derive_key("chordfs parity topic v1", &key))
}

#[simulated_test]
async fn half_the_hosts_go_and_it_is_fetched_by_name() -> Result<()> {
    for (content, draws) in [(Content::Chunk, 60), (Content::Medium, 10)] {
        let survival = parity::survival(content, 10, draws, 1, 1).await?;
        assert_eq!(survival.whole, draws, "{survival:?}");
        assert!(matches!(content, Content::Chunk) || survival.storage <= 4.5, "{survival:?}");
    }
    Ok(())
}

#[simulated_test]
async fn silent_hosts_cost_a_fetch_little_more_than_their_bandwidth() -> Result<()> {
    let times = parity::fetch_times(256 << 20, 10, 625_000.try_into().ok(), 4, 1).await?;
    // Half the uplinks double the time. Noticing the silence weighs more here than in a large file.
    assert!(times.half_silent.iter().all(|time| *time < 5.0 * times.sound), "{times:?}");
    Ok(())
}

#[simulated_test]
async fn a_healthy_read_pays_nothing_and_a_new_version_shares_the_parity() -> Result<()> {
    let ring = ring_of(1, 1).await?;
    let (files, mut bytes) =
        (Files::new(ring.client(true).await?), ring.random_bytes(90 << 20).to_vec());
    let root = storage::publish(&files, &bytes.clone().into()).await?.root;
    let requests_of_a_read = async || {
        // A reader that closely follows another is told of a crowd, which takes a few bytes.
        sleep(Duration::from_secs(2)).await;
        let (reader, before) =
            (Files::new(ring.client(false).await?), ring.cluster.network.traffic(SERVICE).bytes);
        fetch(&reader, root).await?;
        anyhow::Ok(ring.cluster.network.traffic(SERVICE).bytes - before)
    };
    let stored =
        || ring.servers.values().map(|server| server.store().usage().stored_bytes).sum::<u64>();
    let plain = requests_of_a_read().await?;
    assert_eq!(publish(&files, Source::Bytes(bytes.clone().into())).await?.1, root);
    assert_eq!(requests_of_a_read().await?, plain);
    let first = stored();
    bytes.splice(1000..1000, [1; 8]);
    publish(&files, Source::Bytes(bytes.into())).await?;
    assert!(first > 120 << 20 && stored() - first < 14 << 20, "{first}, then {}", stored());
    Ok(())
}

#[simulated_test]
async fn a_repair_puts_back_blocks_and_parity_so_that_the_next_loss_is_outlasted_too() -> Result<()>
{
    let mut ring = ring_of(16, 1).await?;
    let bytes = ring.random_bytes(14 << 20);
    let (name, root) = publish(&ring.files(), Source::Bytes(bytes.clone())).await?;
    let mut rebuilt = 0;
    for peer in &ring.cluster.shuffled_peers()[..7] {
        ring.crash(*peer);
        sleep(Duration::from_secs(300)).await;
        let before = ring.files().check(Scope::Whole(root)).await?;
        assert_eq!(before.missing, before.recoverable);
        let repaired = ring.files().repair(Scope::Whole(root), Lease::YEAR).await?;
        assert_eq!((repaired.missing, repaired.rebuilt), (0, before.missing));
        let after = ring.files().check(Scope::Whole(root)).await?;
        assert_eq!((after.missing, after.parity.map(|parity| parity.missing)), (0, Some(0)));
        rebuilt += repaired.rebuilt;
    }
    assert!(rebuilt > 15, "{rebuilt}");
    assert_eq!(
        fetch(&ring.files(), ring.files().newest_version(&name, None).await?.root(None)).await?,
        bytes
    );
    Ok(())
}

#[simulated_test]
async fn false_records_that_came_first_and_fill_every_topic_hide_nothing() -> Result<()> {
    let ring = ring_of(8, 1).await?;
    let (files, bytes, liar) =
        (ring.files(), ring.random_bytes(4 << 20), Identity::from_secret([9; 32]));
    let root = storage::publish(&files, &bytes).await?.root;
    // The false records hold the parity of other content, or random bytes.
    let (_, other) = publish(&files, Source::Bytes(ring.random_bytes(4 << 20))).await?;
    let borrowed = files.client().records(topic(other, 0)).await?.records[0].value().clone();
    for salt in 0..6 {
        let lie = |number: usize| {
            let value =
                if number == 0 { borrowed.clone() } else { ring.random_bytes(number % 300) };
            Item::from(Record::new(
                &liar,
                topic(root, salt),
                blake3::hash(&number.to_be_bytes()).into(),
                0,
                value,
            ))
        };
        files.client().put((0..Topic::MAX_RECORDS).map(lie).collect(), Lease::YEAR).await?;
    }
    publish(&files, Source::Bytes(bytes.clone())).await?;
    let reader = stranger_without(&ring, &ring.holders(root.id)).await?;
    assert_eq!(fetch(&reader, root).await?, bytes);
    Ok(())
}

#[simulated_test]
async fn a_spare_does_not_take_a_name_back_to_the_last_version_with_parity() -> Result<()> {
    let ring = ring_of(6, 1).await?;
    let (files, author) = (ring.files(), Identity::from_secret([1; 32]));
    let (name, root) = publish(&files, Source::Bytes("one".into())).await?;
    files.publish_version(&author, &name.label, root, None, Lease::YEAR).await?;
    for gone in ring.cluster.shuffled_peers() {
        let reader = stranger_without(&ring, &[gone]).await?;
        let newest = reader.newest_version(&name, None).await?.number();
        assert!(newest == 2 || reader.version(&name, 2).await.is_err());
    }
    Ok(())
}
