//! The tasks that keep a node's mirrors up to date. Each mirror has a follower task that fetches
//! new versions, and one shared sweep drops the pins that no mirror needs.

mod folder;
mod listed;
mod on_update;
mod sync;
mod write_gate;

use std::{collections::HashMap, convert::Infallible, sync::Arc, time::Duration};

use chordfs_blockstore::Server;
use chordfs_fs_layer::Progress;
use parking_lot::Mutex;
use tokio::{
    sync::oneshot,
    task::JoinHandle,
    time::{Instant, sleep, timeout},
};
use tracing::Instrument;

use self::{
    folder::Folder,
    on_update::OnUpdate,
    sync::{Depth, MirrorSync},
};
use super::state::NodeState;
use crate::{
    error::{Error, Result},
    home::{Home, Mirror},
    protocol::control::Synced,
    text::report,
};

/// How often a follower looks up its name to find a new version.
const FOLLOW_EVERY: Duration = Duration::from_secs(4);
const LONGEST_RETRY: Duration = Duration::from_secs(300);
/// How often all mirrored content is pinned again, which also refetches blocks lost to bit rot.
const SWEEP_EVERY: Duration = Duration::from_secs(86_400);
const SWEEP_RETRY: Duration = Duration::from_secs(60);

pub struct Mirrors {
    home: Home,
    sync: Arc<MirrorSync>,
    /// The follower tasks, by the key of their mirror. `None` after `close`.
    followers: Mutex<Option<HashMap<String, JoinHandle<()>>>>,
    /// Held while the listed names are gone through. It holds the sources of the concerns that this has raised.
    listing: tokio::sync::Mutex<Vec<String>>,
}

/// A client that waits for the result of a mirror's first update.
struct Waiter {
    outcome: oneshot::Sender<Result<Synced>>,
    progress: Progress,
}

impl Mirrors {
    pub fn new(state: &NodeState, server: &Arc<Server>) -> Self {
        let sync = Arc::new(MirrorSync::new(state, server));
        Self {
            home: state.home.clone(),
            sync,
            followers: Mutex::new(Some(HashMap::new())),
            listing: Default::default(),
        }
    }

    /// Starts a follower for each of the home's mirrors, and then sweeps and looks for listed names from time
    /// to time.
    pub async fn run(&self) -> Infallible {
        match self.home.run(Home::mirrors).await {
            Ok(mirrors) => mirrors.into_iter().for_each(|mirror| self.follow(mirror, None)),
            Err(error) => tracing::warn!("{}", report(&error)),
        }
        tokio::join!(self.keep_sweeping(), self.follow_listed()).0
    }

    async fn keep_sweeping(&self) -> Infallible {
        let mut pause = SWEEP_RETRY;
        let mut retry = SWEEP_RETRY;
        loop {
            // Sweep when pinned content is released or when the pause is over, whichever is first.
            let _ = timeout(pause, self.sync.released.notified()).await;
            let is_complete = self.sync.sweep().await.unwrap_or_else(|error| {
                tracing::debug!(error = report(&error), "the sweep of mirrors failed");
                false
            });
            if is_complete {
                pause = SWEEP_EVERY;
                retry = SWEEP_RETRY;
            } else {
                pause = retry;
                retry = (retry * 2).min(SWEEP_EVERY);
            }
        }
    }

    /// Starts `mirror`, and waits until the node holds all of it. The mirror keeps running after
    /// this call ends or is cancelled.
    pub async fn start(&self, mirror: Mirror, progress: &Progress) -> Result<Synced> {
        // Refuse a mirror that cannot work before anything is saved in the home.
        self.sync.check_is_readable(&mirror).await?;
        let (outcome, first_outcome) = oneshot::channel();
        self.add(mirror, Some(Waiter { outcome, progress: progress.clone() })).await?;
        let synced = first_outcome.await.or(Err(Error::MirrorStopped))?;
        synced.map_err(|error| Error::MirrorIncomplete(error.into()))
    }

    /// Saves `mirror` in place of an earlier one of the same content, and starts its follower.
    async fn add(&self, mut mirror: Mirror, waiter: Option<Waiter>) -> Result<()> {
        let admit = move |home: &Home| {
            mirror.to.as_deref().map_or(Ok(()), |to| home.check_is_unwatched(to))?;
            folder::accept(home, &mirror)?;
            for other in home.mirrors()? {
                if other.key() == mirror.key() {
                    // The new choice may need blocks that the node lacks.
                    mirror.held = other.held.filter(|_| other.subset == mirror.subset);
                    mirror.told = other.told.filter(|_| {
                        (other.on_update, other.to) == (mirror.on_update.clone(), mirror.to.clone())
                    });
                } else if let Some((taken, wanted)) = other.to.zip(mirror.to.as_ref())
                    && (wanted.starts_with(&taken) || taken.starts_with(wanted))
                {
                    return Err(Error::MirrorFolderTaken(taken));
                }
            }
            Ok(mirror)
        };
        let mirror = self.home.run(admit).await?;
        self.end_follower(&mirror.key()).await;
        let saved = mirror.clone();
        self.home.run(move |home| home.save_mirror(&saved)).await?;
        self.follow(mirror, waiter);
        Ok(())
    }

    pub async fn stop(&self, key: String) -> Result<()> {
        self.end_follower(&key).await;
        let series = Mirror::series_of(&key);
        self.home.run(move |home| home.remove_mirror(&key)).await?;
        // Sweep before returning, so that the next `gc` can free the mirror's space.
        let is_swept = self.sync.sweep().await.is_ok_and(|is_complete| is_complete);
        if !is_swept {
            self.sync.released.notify_one();
            if let Err(error) = self.sync.end_leases(move |other| other == series).await {
                tracing::warn!("the mirror's leases are ended later: {}", report(&error));
            }
        }
        Ok(())
    }

    /// Stops every follower, and prevents new followers from starting.
    pub async fn close(&self) {
        let followers = self.followers.lock().take().unwrap_or_default();
        for follower in followers.into_values() {
            self.end(follower).await;
        }
    }

    async fn end_follower(&self, key: &str) {
        let follower = self.followers.lock().as_mut().and_then(|all| all.remove(key));
        if let Some(follower) = follower {
            self.end(follower).await;
        }
    }

    /// Once this returns, the follower writes nothing more to the home.
    async fn end(&self, follower: JoinHandle<()>) {
        follower.abort();
        if let Err(error) = follower.await
            && error.is_panic()
        {
            tracing::error!(%error, "a mirror had stopped");
        }
        self.sync.writes.drain().await;
    }

    fn follow(&self, mirror: Mirror, waiter: Option<Waiter>) {
        let key = mirror.key();
        if let Some(followers) = &mut *self.followers.lock() {
            let span = tracing::debug_span!("mirror", key);
            let follower = tokio::spawn(follow(self.sync.clone(), mirror, waiter).instrument(span));
            if let Some(replaced) = followers.insert(key, follower) {
                replaced.abort();
            }
        }
    }
}

async fn follow(sync: Arc<MirrorSync>, mut mirror: Mirror, mut waiter: Option<Waiter>) {
    let mut pause = FOLLOW_EVERY;
    let (mut folder, mut hook) = (Folder::default(), OnUpdate::new(&sync, &mirror));
    let mut look_for_parity_at = Instant::now() + SWEEP_RETRY;
    loop {
        let outcome = match &waiter {
            Some(waiter) => {
                sync.update(&mut mirror, &mut folder, Depth::Everything, &waiter.progress).await
            }
            None => {
                sync.update(&mut mirror, &mut folder, Depth::NewVersions, &Progress::default())
                    .await
            }
        };
        if outcome.is_ok() && waiter.is_none() && Instant::now() >= look_for_parity_at {
            look_for_parity_at = Instant::now() + SWEEP_EVERY;
            if let Err(error) = sync.lease_later_parity(&mut mirror).await {
                tracing::debug!(error = report(&error), "cannot look for parity");
            }
        }
        // Do not back off while the drive is unmounted, because checking for the drive is cheap and
        // its return should be noticed soon.
        let is_paused = matches!(outcome, Err(Error::DriveUnmounted(_)));
        let is_backing_off = outcome.is_err() && !is_paused;
        pause = if is_backing_off { (pause * 2).min(LONGEST_RETRY) } else { FOLLOW_EVERY };
        match &outcome {
            Ok(_) => sync.note_trouble(&mirror, sync.lack_of_room(&mirror)),
            // Apart from a missing drive, a first failure is not reported, because it usually means
            // that the ring has yet to form.
            Err(error) if is_paused || pause > 2 * FOLLOW_EVERY => {
                sync.note_trouble(&mirror, Some(report(error)))
            }
            Err(error) => tracing::debug!(error = report(error), ?pause, "will retry"),
        }
        let is_current = outcome.is_ok();
        if let Some(waiter) = waiter.take() {
            // Sending fails only if the client has gone, and then nobody needs the outcome.
            drop(waiter.outcome.send(outcome));
        }
        if is_current {
            hook.run_if_due(&mut mirror).await;
        }
        sleep(pause).await;
    }
}
