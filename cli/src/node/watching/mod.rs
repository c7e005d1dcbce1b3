//! Publishing the home's watched folders whenever they have changed and come to rest.

mod events;
mod pace;

use std::{
    collections::BTreeSet,
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use chordfs_fs_layer::{Scan, scan};
use tokio::{
    sync::Notify,
    task::{AbortHandle, JoinSet},
    time::{sleep, timeout},
};
use tracing::Instrument;

use self::{
    events::{Changes, Events},
    pace::{LONGEST_BURST, Pace, REST},
};
use super::{health::HealthWatch, running::Running};
use crate::{
    Client,
    error::{Error, Result},
    home::{Home, Scanned, Watch},
    report::health::{Concern, words},
    text::report,
};

/// The list of watches is read this often, in case a command could not tell the node of a change.
const RELOAD_EVERY: Duration = Duration::from_secs(30);
/// A folder is scanned every `SCAN_EVERY`. A large folder is scanned less often, so that scanning takes at most one
/// part in `IDLE_TO_BUSY` of the time.
const SCAN_EVERY: Duration = Duration::from_secs(10);
const IDLE_TO_BUSY: u32 = 200;
/// While the system reports the changes, a scan is only a safety net.
const IDLE_TO_BUSY_WITH_EVENTS: u32 = 1000;
/// Events that have changed nothing, such as those of excluded files, may take this much more.
const IDLE_TO_BUSY_IN_VAIN: u32 = 10;
/// Events are gathered for this long before the time of the next look is worked out again.
const GATHER_FOR: Duration = Duration::from_millis(200);
const FIRST_RETRY: Duration = Duration::from_secs(5);
const LONGEST_RETRY: Duration = Duration::from_secs(300);

/// Runs a task for each of the home's watches.
pub async fn run(node: &Running) -> Infallible {
    let (state, mut tasks) = (&node.state, JoinSet::new());
    let mut running = Vec::<(Watch, AbortHandle)>::new();
    loop {
        match state.home.run(Home::watches).await {
            Ok(watches) => {
                running
                    .extract_if(.., |(own, _)| !watches.contains(own))
                    .for_each(|(_, task)| task.abort());
                for watch in watches {
                    if running.iter().all(|(own, _)| *own != watch) {
                        let span = tracing::debug_span!("watch", name = watch.label.as_str());
                        let task =
                            tasks.spawn(Follower::new(node, watch.clone()).run().instrument(span));
                        running.push((watch, task));
                    }
                }
            }
            Err(error) => tracing::warn!("{}", report(&error)),
        }
        while tasks.try_join_next().is_some() {}
        let _either_will_do = timeout(RELOAD_EVERY, state.watches_have_changed.notified()).await;
    }
}

/// The task of one watched folder.
struct Follower {
    watch: Arc<Watch>,
    client: Client,
    health: Arc<HealthWatch>,
    changes: Arc<Changes>,
    events: Events,
    /// How long the last scan took.
    scan_time: Duration,
    /// The files whose latest changes the newest version lacks.
    held_back: Vec<Vec<u8>>,
    /// Until then, the home may have just been restored from a backup that is older than the name.
    has_published: bool,
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.tell(None);
    }
}

impl Follower {
    fn new(node: &Running, watch: Watch) -> Self {
        Self {
            watch: watch.into(),
            client: Client::new(&node.state.home).over(Arc::downgrade(&node.session)),
            health: node.state.health.clone(),
            changes: Arc::new(Changes {
                pace: Pace::new(Instant::now()).into(),
                has_grown: Notify::new(),
            }),
            events: Events::default(),
            scan_time: Duration::ZERO,
            held_back: Vec::new(),
            has_published: false,
        }
    }

    async fn run(mut self) -> Infallible {
        let watch = self.watch.clone();
        let mut published = self.client.home().run(move |home| home.last_scanned(&watch)).await;
        let (mut retry, watch) = (FIRST_RETRY, self.watch.clone());
        let (mut was_reported, mut trusts_events) = (false, false);
        loop {
            let before = published;
            let scan_in = match self.look(&mut published).await {
                Ok(()) => {
                    retry = FIRST_RETRY;
                    self.tell(self.holding_back());
                    if published == before {
                        sleep(self.scan_time * IDLE_TO_BUSY_IN_VAIN).await;
                    } else {
                        trusts_events = was_reported;
                    }
                    SCAN_EVERY.max(
                        self.scan_time
                            * if trusts_events { IDLE_TO_BUSY_WITH_EVENTS } else { IDLE_TO_BUSY },
                    )
                }
                Err(error) => {
                    // The first failure of the ring usually means that it has yet to form.
                    let is_local = matches!(
                        error,
                        Error::Files(_) | Error::WatchedFolderEmpty(_) | Error::FolderBehind { .. }
                    );
                    if is_local || retry > FIRST_RETRY {
                        self.tell(Some(words::watch_paused(watch.label.as_str(), &report(&error))));
                    }
                    let longest = if is_local {
                        SCAN_EVERY.max(self.scan_time * IDLE_TO_BUSY)
                    } else {
                        LONGEST_RETRY
                    };
                    retry = (retry * 2).min(longest);
                    retry
                }
            };
            was_reported = self.wait_for_change(Instant::now() + scan_in).await;
        }
    }

    /// Returns true when reported changes have come to rest, or false at `scan_at` if none has been reported.
    async fn wait_for_change(&self, scan_at: Instant) -> bool {
        loop {
            let (now, pace) = (Instant::now(), &self.changes.pace);
            let (due, is_putting_off) = {
                let pace = pace.lock();
                (pace.due(now), pace.is_putting_off())
            };
            let wait = due.unwrap_or(scan_at).saturating_duration_since(now);
            if wait.is_zero() {
                return due.is_some();
            }
            if is_putting_off && wait > REST {
                self.tell(Some(words::watch_slowed(self.watch.label.as_str())));
            }
            if timeout(wait, self.changes.has_grown.notified()).await.is_ok() {
                sleep(GATHER_FOR).await;
            }
        }
    }

    /// Publishes the folder if it differs from what was `published`.
    async fn look(&mut self, published: &mut Scanned) -> Result<()> {
        let mut found = self.scan_at_rest().await?;
        let wait = self.changes.pace.lock().wait_for_version(Instant::now());
        if found.digest != published.digest && !wait.is_zero() {
            self.tell(Some(words::watch_slowed(self.watch.label.as_str())));
            sleep(wait).await;
            found = self.scan_at_rest().await?;
        }
        // An empty folder is more often a drive that is not mounted than a wish to publish nothing.
        if (found.files == 0 && published.files > 0)
            || (found.real_files == 0 && published.real_files > 0)
        {
            return Err(Error::WatchedFolderEmpty(self.watch.folder.clone()));
        }
        if found.digest == published.digest {
            return Ok(());
        }
        let (mut scanned, watch) = (Scanned::from(&found), self.watch.clone());
        let known = published.version.filter(|_| !self.has_published);
        let (version, held_back) =
            self.client.publish_change(&watch, found.unsettled, known).await?;
        (scanned.version, self.has_published) =
            (version.version.as_ref().map(|(_, number)| *number), true);
        if let Some((_, number)) = version.version.filter(|_| !version.is_unchanged) {
            tracing::info!("published version {number} of {:?}", watch.label.as_str());
            self.changes.pace.lock().note_version(Instant::now());
        }
        (*published, self.held_back) = (scanned, held_back);
        self.client.home().run(move |home| home.note_scanned(&watch, scanned)).await
    }

    /// Scans the folder until no file has just changed, apart from those that keep changing.
    async fn scan_at_rest(&mut self) -> Result<Scan> {
        let (started, mut before) = (Instant::now(), BTreeSet::new());
        loop {
            let found = self.scan().await?;
            let is_restless = |path: &Vec<u8>| {
                let whole = chordfs_platform::path::beneath(&self.watch.folder, path);
                before.contains(path)
                    || self.changes.pace.lock().is_restless(&whole, Instant::now())
            };
            if found.unsettled.iter().all(is_restless) || started.elapsed() > LONGEST_BURST {
                return Ok(found);
            }
            before = found.unsettled.into_iter().collect();
            sleep(REST.max(self.scan_time)).await;
        }
    }

    async fn scan(&mut self) -> Result<Scan> {
        let (events, watch, changes) =
            (std::mem::take(&mut self.events), self.watch.clone(), self.changes.clone());
        let look = move |home: &Home| {
            let events = events.renew(&watch.folder, home.path(), &changes);
            let started = Instant::now();
            changes.pace.lock().note_look(started);
            (scan(&watch.folder, &watch.pack_options(home), REST), events, started.elapsed())
        };
        let found;
        (found, self.events, self.scan_time) = self.client.home().run(look).await;
        Ok(found?)
    }

    fn holding_back(&self) -> Option<Concern> {
        Some(words::held_back(
            self.watch.label.as_str(),
            self.held_back.first()?,
            self.held_back.len(),
        ))
    }

    fn tell(&self, concern: Option<Concern>) {
        self.health.set_concern(&format!("watch {}", self.watch.label.as_str()), concern);
    }
}
