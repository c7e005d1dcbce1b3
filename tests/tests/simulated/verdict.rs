//! Neither the verdict on health nor a finished publish reports content as safer than it is.

use std::time::Duration;

use anyhow::Result;
use chordfs_blockstore::{Error as StorageError, Lease, Settings};
use chordfs_chord::Config;
use chordfs_fs_layer::{Draft, Error as FileError, Files, PublishOptions, Source};
use chordfs_test_runtime::simulated_test;
use chordfs_tests::{
    storage::{Storage, publish},
    verdict,
};
use tokio::time::sleep;

#[test]
fn loss_and_risk_are_told_within_a_minute_and_a_sound_ring_is_ok_again() -> Result<()> {
    // With seed 72, every host that the publisher began with is gone at once.
    let outcomes = (1..=10).chain([72]).map(verdict::run).collect::<Result<Vec<_>>>()?;
    let total = |of: fn(&verdict::Outcome) -> u32| outcomes.iter().map(of).sum::<u32>();
    assert!(total(|one| one.risks) > 10 && total(|one| one.losses) > 2, "{outcomes:?}");
    Ok(())
}

#[simulated_test]
async fn a_publish_replaces_the_copies_of_holders_that_stall_before_it_ends() -> Result<()> {
    let ring = Storage::of(6, 1, Config::default(), Settings::default()).await?;
    let (publisher, stalled) = (ring.publisher().await?, &ring.cluster.shuffled_peers()[..2]);
    ring.cluster.network.set_uplink(publisher.peer(), 4_000_000.try_into().ok());
    let bytes = ring.random_bytes(40 << 20);
    let stall = async {
        while ring.servers[&stalled[0]].store().usage().stored_bytes < 8 << 20 {
            sleep(Duration::from_millis(50)).await;
        }
        stalled
            .iter()
            .for_each(|peer| ring.cluster.network.pause(*peer, Duration::from_secs(3600)));
    };
    let (published, ()) = tokio::join!(publish(&publisher.files, &bytes), stall);
    let live_copies =
        |hash| ring.holders(hash).iter().filter(|peer| !stalled.contains(peer)).count();
    let fewest = publisher.recorder.take().iter().map(|block| live_copies(block.hash())).min();
    assert!(published?.copies == 3 && fewest >= Some(3), "{fewest:?}");
    Ok(())
}

#[simulated_test]
async fn the_least_copies_are_demanded_at_the_end_too() -> Result<()> {
    let ring = Storage::of(3, 1, Config::default(), Settings::default()).await?;
    let files = Files::new(ring.client(true).await?.with_min_copies(3));
    let draft = Draft::new(&files, Lease::YEAR, &std::env::temp_dir());
    let mut stored =
        draft.store(Source::Bytes("some".into()).into(), &PublishOptions::default()).await?;
    ring.cluster.network.pause(ring.cluster.shuffled_peers()[0], Duration::from_secs(3600));
    let committed = draft.commit(&files, &mut stored).await;
    assert!(
        matches!(committed, Err(FileError::Storage(StorageError::TooFewHosts { copies: 2, .. }))),
        "{committed:?}"
    );
    Ok(())
}
