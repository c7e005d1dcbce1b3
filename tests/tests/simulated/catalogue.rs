//! The catalogue, which all homes with one publisher key share.

use std::{collections::BTreeSet, num::NonZeroU32, time::Duration};

use anyhow::{Result, ensure};
use bytes::Bytes;
use chordfs_blockstore::{Lease, Settings};
use chordfs_chord::sim::Conditions;
use chordfs_fs_layer::{
    Error, Files, Publication, Receipt, Request, Retention, Root, Source, Step,
};
use chordfs_test_runtime::simulated_test;
use chordfs_tests::{
    home::{Publishing, SimHome},
    publishers,
    space::collect_everywhere,
    storage::{Storage, fetch, unhurried},
};
use futures::future::try_join_all;
use tokio::time::sleep;

async fn ring_of(hosts: usize) -> Result<Storage> {
    let mut config = unhurried();
    config.positions = 1;
    let ring = Storage::of(hosts, 1, config, Settings::default()).await?;
    ring.cluster.network.set_conditions(Conditions::WIDE_AREA);
    Ok(ring)
}

/// An empty home. All of them have the same publisher key.
async fn fresh_home(ring: &Storage) -> Result<SimHome> {
    SimHome::new(ring, 1, 0).await
}

fn start(home: &SimHome, bytes: Bytes, keep: u32) -> Result<Publishing> {
    let retention = NonZeroU32::new(keep).map(Retention::Newest);
    let request = Request { label: Some("nightly".parse()?), retention, ..Request::default() };
    Ok(home.start(request, Source::Bytes(bytes)))
}

async fn publish(ring: &Storage, home: &SimHome, keep: u32) -> Result<Receipt> {
    start(home, ring.random_bytes(5000), keep)?.finish().await
}

#[test]
fn no_kept_version_loses_a_block_and_the_rest_is_freed() -> Result<()> {
    let sum = (1..=40).try_fold(publishers::Outcome::default(), |sum, seed| {
        publishers::run(seed).map(|one| sum + one)
    })?;
    assert!(sum.races > 20 && sum.kills > 20 && sum.freed > 100, "{sum:?}");
    Ok(())
}

#[test]
fn a_schedule_repeats_exactly() -> Result<()> {
    assert_eq!(publishers::run(76)?, publishers::run(76)?);
    Ok(())
}

#[simulated_test]
async fn homes_that_publish_at_the_same_moment_get_different_numbers() -> Result<()> {
    let (ring, mut numbers) = (ring_of(4).await?, BTreeSet::new());
    for _ in 0..10 {
        let homes = try_join_all((0..4).map(|_| fresh_home(&ring))).await?;
        for receipt in try_join_all(homes.iter().map(|home| publish(&ring, home, 0))).await? {
            let (own, name) = (receipt.publication, homes[0].name("nightly")?);
            let number = own.version.unwrap();
            assert!(numbers.insert(number), "{number} was given twice");
            assert_eq!(ring.files().version(&name, number).await?.root(None).id, own.id);
        }
    }
    Ok(())
}

#[simulated_test]
async fn a_view_with_a_gap_releases_nothing_until_a_home_puts_the_entry_back() -> Result<()> {
    let mut ring = ring_of(3).await?;
    let first = fresh_home(&ring).await?;
    publish(&ring, &first, 0).await?;
    // The ring loses everything but the name's head, which a reader puts back.
    let head = ring.files().newest_version(&first.name("nightly")?, None).await?;
    let peers = ring.cluster.shuffled_peers();
    peers.iter().for_each(|peer| ring.lose_disk(*peer));
    for peer in peers {
        ring.restart(peer).await?;
    }
    ring.cluster.converge(Duration::from_secs(900)).await?;
    ring.files().client().put(vec![head.record().clone().into()], Lease::YEAR).await?;

    let second = publish(&ring, &fresh_home(&ring).await?, 1).await?.publication;
    let third = publish(&ring, &fresh_home(&ring).await?, 0).await?;
    assert!(matches!(third.held_back, Some(Error::IncompleteCatalogue)), "{third:?}");
    collect_everywhere(&ring).await?;
    fetch(&ring.files(), Root::plain(second.id)).await?;

    first.catalogue.sync(&Files::new(ring.client(true).await?), false).await?;
    let fourth = publish(&ring, &fresh_home(&ring).await?, 0).await?;
    assert!(fourth.held_back.is_none() && fourth.released_bytes >= 10_000, "{fourth:?}");
    Ok(())
}

#[simulated_test]
async fn a_version_whose_job_was_killed_after_signing_is_renewed_by_another_home() -> Result<()> {
    let ring = ring_of(3).await?;
    let (job, node, bytes) =
        (fresh_home(&ring).await?, fresh_home(&ring).await?, ring.random_bytes(5000));
    let mut request = Request { label: Some("nightly".parse()?), ..Request::default() };
    request.options.lease = Duration::from_secs(3600).into();
    job.start(request, Source::Bytes(bytes.clone())).run_to(Step::Signed).await?;
    for _ in 0..4 {
        sleep(Duration::from_secs(1800)).await;
        node.tend().await?;
    }
    collect_everywhere(&ring).await?;
    let head = ring.files().newest_version(&node.name("nightly")?, None).await?;
    assert_eq!(fetch(&ring.files(), head.root(None)).await?, bytes);
    Ok(())
}

#[simulated_test]
async fn a_series_of_thousands_spans_pages() -> Result<()> {
    let ring = ring_of(1).await?;
    let home = fresh_home(&ring).await?;
    let first = publish(&ring, &home, 0).await?.publication;
    home.catalogue
        .adopt(
            (2..=2100)
                .map(|number| Publication { version: Some(number), ..first.clone() })
                .collect(),
        )
        .await?;
    home.catalogue.sync(&home.files, true).await?;
    let other = fresh_home(&ring).await?;
    ensure!(other.catalogue.sync(&other.files, false).await?, "the stamp has not changed");
    assert_eq!(other.view().publications(), home.view().publications());
    assert_eq!(other.view().publications().len(), 2100);
    ensure!(
        !other.catalogue.sync(&other.files, false).await?,
        "it has read an unchanged catalogue"
    );

    Ok(())
}

#[simulated_test]
async fn a_fresh_home_frees_the_times_of_old_versions_and_spares_those_of_the_kept() -> Result<()> {
    let (ring, folder, mut times) = (ring_of(4).await?, tempfile::tempdir()?, Vec::new());
    // The versions share the times of this subfolder.
    std::fs::create_dir_all(folder.path().join("same/in"))?;
    for night in 0..4 {
        std::fs::write(folder.path().join(format!("build {night}")), night.to_string())?;
        let retention = NonZeroU32::new(2).map(Retention::Newest);
        let mut request =
            Request { label: Some("nightly".parse()?), retention, ..Request::default() };
        request.options.pack.keeps_times = true;
        let publishing = fresh_home(&ring).await?;
        let receipt =
            publishing.start(request, Source::Path(folder.path().into())).finish().await?;
        times.extend(receipt.publication.times);
    }
    collect_everywhere(&ring).await?;
    let mut are_whole = Vec::new();
    for root in times {
        are_whole.push(
            ring.files().tree(root).check(None).await.is_ok_and(|health| health.missing == 0),
        );
    }
    ensure!(are_whole == [false, false, true, true], "{are_whole:?}");
    Ok(())
}
