//! Mirrors: full copies that this node pins, and that follow a name from version to version.

use std::{collections::HashMap, convert::Infallible, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail};
use chordfs_blockstore::{BlockHash, Item, Lease, Pins, offload};
use chordfs_fs_layer::{Error as FileError, Pointer, Progress, Root, Version};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::{Notify, RwLock, oneshot},
    task::JoinHandle,
    time::{sleep, timeout},
};

use super::{Daemon, folder};
use crate::{
    failure::{Exit, Failure},
    home::{Held, Mirror},
    resolve::Resolver,
    values::as_text,
};

/// How often a name is looked up.
const FOLLOW_EVERY: Duration = Duration::from_secs(4);
const LONGEST_RETRY: Duration = Duration::from_secs(300);
/// How often everything mirrored is pinned afresh, which also fetches what rot has taken.
const SWEEP_EVERY: Duration = Duration::from_secs(86_400);
const SWEEP_RETRY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Mirrors {
    followers: Mutex<HashMap<String, JoinHandle<()>>>,
    /// Read-locked while a follower has pinned something that the home does not list yet.
    pinning: RwLock<()>,
    /// Signalled when something is no longer wanted.
    has_let_go: Notify,
}

/// What a mirror came to hold.
#[derive(Serialize, Deserialize)]
pub struct Synced {
    #[serde(with = "as_text")]
    pub id: BlockHash,
    pub version: Option<u64>,
    pub fetched_bytes: u64,
}

/// Whoever waits for a mirror's first outcome.
type Waiter = (oneshot::Sender<Result<Synced>>, Progress);

impl Mirrors {
    pub fn abort_all(&self) {
        self.followers.lock().drain().for_each(|(_, follower)| follower.abort());
    }

    /// Once it returns, the follower writes nothing more to the home.
    async fn end(&self, key: &str) {
        let follower = self.followers.lock().remove(key);
        if let Some(follower) = follower {
            follower.abort();
            let _ = follower.await;
        }
    }
}

impl Daemon {
    pub(super) async fn keep_mirrors(self: &Arc<Self>) -> Infallible {
        if self.place.server().is_none() {
            return std::future::pending().await;
        }
        let mirrors = self.machine.home.mirrors().inspect_err(|error| tracing::warn!("{error:#}"));
        mirrors.into_iter().flatten().for_each(|mirror| self.follow(mirror, None));
        let (mut pause, mut retry) = (SWEEP_RETRY, SWEEP_RETRY);
        loop {
            let _ = timeout(pause, self.mirrors.has_let_go.notified()).await;
            let swept = self.sweep().await.inspect_err(
                |error| tracing::debug!(error = %Failure::of(error), "pinning failed"),
            );
            (pause, retry) = if swept.is_ok() {
                (SWEEP_EVERY, SWEEP_RETRY)
            } else {
                (retry, (retry * 2).min(SWEEP_EVERY))
            };
        }
    }

    /// Starts `mirror`, and waits until it holds everything. The mirror outlasts the wait.
    pub(super) async fn start_mirror(
        self: &Arc<Self>,
        mut mirror: Mirror,
        progress: &Progress,
    ) -> Result<Synced> {
        self.server()?;
        // What cannot work is refused before anything is recorded.
        let (root, _) = self.newest(&mirror).await?;
        match folder::content(&self.files, &mirror, root).await {
            Err(FileError::Encrypted) if mirror.to.is_none() && mirror.part.is_empty() => {}
            opened => drop(opened?),
        }
        folder::accept(&self.machine.home, &mirror)?;
        for other in self.machine.home.mirrors()? {
            if other.key() == mirror.key() {
                mirror.held = other.held;
            } else if let Some(to) = other.to.filter(|to| {
                mirror.to.as_ref().is_some_and(|new| new.starts_with(to) || to.starts_with(new))
            }) {
                bail!("another mirror keeps {} already", to.display());
            }
        }
        self.mirrors.end(&mirror.key()).await;
        self.machine.home.save_mirror(&mirror)?;
        let (done, outcome) = oneshot::channel();
        self.follow(mirror, Some((done, progress.clone())));
        outcome
            .await
            .context("the mirror was stopped")?
            .context("the mirror is not whole yet, and the node keeps trying")
    }

    pub(super) async fn stop_mirror(&self, key: &str) -> Result<()> {
        self.mirrors.end(key).await;
        self.machine.home.remove_mirror(key)?;
        self.mirrors.has_let_go.notify_one();
        Ok(())
    }

    fn follow(self: &Arc<Self>, mut mirror: Mirror, mut waiter: Option<Waiter>) {
        let (daemon, key) = (self.clone(), mirror.key());
        let follower = tokio::spawn(async move {
            let (mut pause, mut has_warned) = (FOLLOW_EVERY, false);
            loop {
                let progress =
                    waiter.as_ref().map(|(_, progress)| progress.clone()).unwrap_or_default();
                let outcome = daemon.sync(&mut mirror, waiter.is_some(), &progress).await;
                // Looking for a drive costs nothing, and its return should be noticed soon.
                let is_paused =
                    outcome.as_ref().is_err_and(|error| error.is::<folder::Unmounted>());
                pause = if outcome.is_ok() || is_paused {
                    FOLLOW_EVERY
                } else {
                    (pause * 2).min(LONGEST_RETRY)
                };
                match (waiter.take(), outcome) {
                    (Some((done, _)), outcome) => drop(done.send(outcome)),
                    (None, Ok(_)) => has_warned = false,
                    // The first failure is mostly a ring that has yet to form.
                    (None, Err(error))
                        if (is_paused || pause > 2 * FOLLOW_EVERY)
                            && !std::mem::replace(&mut has_warned, true) =>
                    {
                        tracing::warn!(
                            "the mirror {} is behind: {}",
                            mirror.key(),
                            Failure::of(&error)
                        );
                    }
                    (None, Err(_)) => {}
                }
                sleep(pause).await;
            }
        });
        self.mirrors.followers.lock().insert(key, follower).inspect(JoinHandle::abort);
    }

    /// Brings `mirror` up to date. With `is_thorough` it goes through what it holds already.
    async fn sync(
        &self,
        mirror: &mut Mirror,
        is_thorough: bool,
        progress: &Progress,
    ) -> Result<Synced> {
        let (root, signed) = self.newest(mirror).await?;
        let mut synced =
            Synced { id: root.id, version: signed.as_ref().map(Version::number), fetched_bytes: 0 };
        if is_thorough
            || mirror.held.is_none_or(|held| (held.id, held.version) != (synced.id, synced.version))
        {
            let _pinning = self.mirrors.pinning.read().await;
            let content = folder::content(&self.files, mirror, root).await;
            let bytes = content.ok().map(|node| node.totals().bytes);
            progress.set_total(bytes.unwrap_or(0));
            let key = root.key.filter(|_| !mirror.part.is_empty());
            let held = Held { id: root.id, version: synced.version, bytes, key };
            let pinned = self.pin(mirror, held, &self.server()?.pins().await?, progress).await;
            synced.fetched_bytes = match pinned {
                Ok(fetched_bytes) => fetched_bytes,
                // The version that it has may be what takes the room. If the ring has the new one
                // whole, the mirror moves on, and a sweep fetches it once the old has been let go.
                Err(error)
                    if Exit::of(&error) == Exit::Refused
                        && !is_thorough
                        && mirror.held.is_some() =>
                {
                    let health = self.files.renew(mirror.selection(root), Lease::YEAR).await?;
                    anyhow::ensure!(health.missing == 0, error);
                    tracing::warn!(
                        "this node has no room for all of the mirror {}; it keeps trying",
                        mirror.key()
                    );
                    0
                }
                Err(error) => return Err(error),
            };
            let updated = Mirror { held: Some(held), ..mirror.clone() };
            // Not offloaded: a write that outlived this task could bring a stopped mirror back.
            tokio::task::block_in_place(|| self.machine.home.save_mirror(&updated))?;
            if std::mem::replace(mirror, updated).held.is_some() {
                self.mirrors.has_let_go.notify_one();
            }
            self.renewals.wake();
        }
        folder::update(&self.files, &self.machine.home, mirror, root).await?;
        Ok(synced)
    }

    async fn newest(&self, mirror: &Mirror) -> Result<(Root, Option<Version>)> {
        let resolver = Resolver::for_owner(&self.files, &self.machine.home);
        Ok(match &mirror.link.pointer {
            Pointer::Id(id) => (Root { id: *id, key: mirror.link.key }, None),
            Pointer::Name(name) => {
                let version = resolver.version(name, mirror.stays_at).await?;
                (version.root(mirror.link.key.or(resolver.own_key(name)?)), Some(version))
            }
        })
    }

    /// Pins and renews the blocks of `held`, and the records that name it.
    async fn pin(
        &self,
        mirror: &Mirror,
        held: Held,
        pins: &Pins,
        progress: &Progress,
    ) -> Result<u64> {
        let fetched =
            self.files.mirror(mirror.selection(held.root()), pins, Lease::YEAR, progress).await?;
        if let Some((name, number)) = mirror.name().zip(held.version) {
            let newest =
                Resolver::for_owner(&self.files, &self.machine.home).version(name, None).await?;
            let numbered = self.files.version(name, number).await.ok();
            let records = numbered
                .iter()
                .chain([&newest])
                .map(|version| Item::from(version.record().clone()));
            pins.keep(records.collect(), Lease::YEAR).await?;
        }
        Ok(fetched)
    }

    /// Pins all that is still mirrored, so that every other pin lapses.
    async fn sweep(&self) -> Result<()> {
        let pins = self.server()?.pins().await?;
        // What a follower pins from here on counts for this round.
        let is_all_listed = self.mirrors.pinning.try_write().is_ok();
        let home = self.machine.home.clone();
        let (mirrors, mut outcome) = (offload(move || home.mirrors()).await?, Ok(()));
        for (mirror, held) in mirrors.iter().filter_map(|mirror| Some((mirror, mirror.held?))) {
            if let Err(error) = self.pin(mirror, held, &pins, &Progress::default()).await {
                // It keeps what it has, so the other pins need not wait for it.
                self.files.keep_present(mirror.selection(held.root()), &pins).await?;
                outcome = Err(error);
            }
        }
        anyhow::ensure!(is_all_listed, "a mirror is still fetching");
        // Nobody knows what a damaged mirror holds, so all pins stay until it is mended or deleted.
        self.machine.home.check_mirrors()?;
        pins.finish().await?;
        outcome
    }
}
