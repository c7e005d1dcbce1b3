//! The publish transaction, killed after each of its steps and crossed by a release at each.

use std::{num::NonZeroU32, pin::pin, time::Duration};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use chordfs_blockstore::{Identity, Lease, Settings};
use chordfs_chord::sim::Conditions;
use chordfs_fs_layer::{Files, Request, Retention, Root, Scope, Source, Step};
use chordfs_test_runtime::simulated_test;
use chordfs_tests::{
    home::{Publishing, SimHome},
    storage::{Storage, fetch, unhurried},
};
use futures::poll;
use tokio::time::sleep;

/// By then the short leases of an upload have run out.
const UPLOAD_LEASES_END: Duration = Duration::from_secs(65 * 60);
/// By then a home takes a publish that has not filed its leases for dead.
const CLAIM_IS_GIVEN_UP: Duration = Duration::from_secs(35 * 60);
const FILE_LEN: usize = 100_000;

/// A home that has published `old` as its name `app`, and is about to publish `new` in its place.
struct Scene {
    ring: Storage,
    home: SimHome,
    old: Bytes,
    new: Bytes,
}

impl Scene {
    async fn new() -> Result<Self> {
        let mut config = unhurried();
        config.positions = 1;
        let ring = Storage::of(3, 1, config, Settings::default()).await?;
        ring.cluster.network.set_conditions(Conditions::WIDE_AREA);
        let home = SimHome::new(&ring, 1, 0).await?;
        let (old, new) = (ring.random_bytes(FILE_LEN), ring.random_bytes(FILE_LEN));
        let scene = Self { ring, home, old, new };
        scene.start(&scene.old)?.finish().await?;
        Ok(scene)
    }

    /// A publish that takes every step: it has a name, keywords and parity, and keeps one version.
    fn start(&self, bytes: &Bytes) -> Result<Publishing> {
        let mut request = Request {
            file_name: "app.tar".into(),
            label: Some("app".parse()?),
            keywords: vec!["nightly".into()],
            retention: Some(Retention::Newest(NonZeroU32::MIN)),
            ..Request::default()
        };
        request.options.has_parity = true;
        request.options.author = Some(Identity::from_secret([1; 32]));
        Ok(self.home.start(request, Source::Bytes(bytes.clone())))
    }

    /// Returns the bytes that the hosts still store.
    async fn collect_garbage(&self) -> Result<u64> {
        let mut stored = 0;
        for server in self.ring.servers.values() {
            server.collect_garbage().await?;
            stored += server.store().usage().stored_bytes;
        }
        Ok(stored)
    }

    /// Checks, once the hosts have dropped all that they may, that the name leads to `expected`
    /// and that whatever the home lists is whole.
    async fn expect(&self, expected: &Bytes) -> Result<()> {
        sleep(UPLOAD_LEASES_END).await;
        self.home.tend().await?;
        self.collect_garbage().await?;
        let stranger = Files::new(self.ring.client(false).await?);
        let newest = stranger.newest_version(&self.home.name("app")?, None).await?;
        let fetched = fetch(&stranger, newest.root(None)).await.context("the name is broken")?;
        ensure!(fetched == expected, "the name leads to the wrong version");
        // A fetch alone would not show a loss that the parity makes up for.
        for id in self.home.wanted().into_iter().map(|(_, id)| id).chain([newest.root(None).id]) {
            let health = stranger.check(Scope::Whole(Root::plain(id))).await?;
            ensure!(health.missing == 0, "blocks are lost: {health:?}");
        }
        Ok(())
    }

    /// Releases everything, and returns the bytes that the hosts cannot free.
    async fn give_back(&self) -> Result<u64> {
        self.home.release_all().await?;
        self.collect_garbage().await
    }

    fn version_after(&self, kill: Step) -> &Bytes {
        if kill < Step::Signed { &self.old } else { &self.new }
    }
}

#[simulated_test]
async fn a_publish_that_is_killed_after_any_step_loses_nothing_and_can_be_repeated() -> Result<()> {
    for kill in Step::ALL {
        let case = async {
            let scene = Scene::new().await?;
            scene.start(&scene.new)?.run_to(kill).await?;
            scene.expect(scene.version_after(kill)).await?;
            scene.start(&scene.new)?.finish().await?;
            scene.expect(&scene.new).await?;
            let left = scene.give_back().await?;
            ensure!(left == 0, "{left} bytes cannot be freed");
            Ok(())
        };
        case.await.with_context(|| format!("killed after {kill:?}"))?;
    }
    Ok(())
}

#[simulated_test]
async fn releasing_a_file_with_the_same_blocks_spares_a_publish_that_is_then_killed() -> Result<()>
{
    for begin in Step::ALL {
        for kill in Step::ALL.into_iter().filter(|kill| *kill >= begin) {
            let case = async {
                let scene = Scene::new().await?;
                let twin = scene.home.publish("twin", scene.new.clone(), Lease::YEAR).await?;
                let mut publish = scene.start(&scene.new)?;
                publish.run_to(begin).await?;
                // The release begins now, and reaches the hosts only after the kill.
                let mut release = pin!(scene.home.release("twin", twin));
                ensure!(poll!(&mut release).is_pending(), "the release has not waited");
                publish.run_to(kill).await?;
                drop(publish);
                release.await?;
                scene.expect(scene.version_after(kill)).await
            };
            case.await.with_context(|| format!("released at {begin:?}, killed at {kill:?}"))?;
        }
    }
    Ok(())
}

#[simulated_test]
async fn a_publish_that_stalls_until_its_home_gives_it_up_still_ends_well() -> Result<()> {
    for stall in Step::ALL {
        let case = async {
            let scene = Scene::new().await?;
            let mut publish = scene.start(&scene.new)?;
            publish.run_to(stall).await?;
            sleep(CLAIM_IS_GIVEN_UP).await;
            scene.home.tend().await?;
            scene.collect_garbage().await?;
            publish.finish().await?;
            scene.expect(&scene.new).await
        };
        case.await.with_context(|| format!("stalled at {stall:?}"))?;
    }
    Ok(())
}
