//! One job: what is saved of it, and the task that carries it out.

use std::{sync::Arc, time::Duration};

use chordfs_fs_layer::Progress;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::{sync::Semaphore, time::sleep};

use super::Work;
use crate::{
    ErrorKind, Home, Result,
    app::keeper::{KeeperHandle, Phase},
    text::report,
};

pub const FOLDER: &str = "jobs";
/// How long a job that cannot reach its ring waits before the next attempt.
const RETRY_AFTER: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub id: u64,
    title: String,
    pub work: Work,
    pub state: State,
    /// The bytes that were done when it was last saved, and the bytes in all.
    bytes: (u64, u64),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Active,
    Paused,
    Failed(String),
    Done(Value),
}

pub struct Record {
    home: Home,
    job: Mutex<Job>,
    activity: Mutex<Activity>,
    /// Held while the file is written, so that the last write has the last state. True once the job is removed.
    is_removed: Mutex<bool>,
}

/// What an active job is doing.
enum Activity {
    /// With the reason, if an attempt has failed.
    Waiting(Option<String>),
    Running(Progress),
}

impl Job {
    pub fn new(id: u64, title: String, work: Work) -> Self {
        Self { id, title, work, state: State::Active, bytes: (0, 0) }
    }

    pub fn is_unfinished(&self) -> bool {
        !matches!(self.state, State::Done(_))
    }

    fn file(&self) -> String {
        format!("{FOLDER}/{}.json", self.id)
    }
}

impl Record {
    pub fn new(home: &Home, job: Job) -> Self {
        Self {
            home: home.clone(),
            job: job.into(),
            activity: Activity::Waiting(None).into(),
            is_removed: false.into(),
        }
    }

    pub fn job(&self) -> Job {
        self.job.lock().clone()
    }

    pub fn describe(&self) -> Value {
        let (job, activity) = (self.job(), self.activity.lock());
        let mut fields = json!({
            "id": job.id, "kind": job.work.kind(), "title": job.title, "done": job.bytes.0, "total": job.bytes.1,
            "moved": 0, "peers": 0, "message": null, "result": null,
        });
        let mut set = |name: &str, value: Value| fields[name] = value;
        let state = match (job.state, &*activity) {
            (State::Active, Activity::Running(progress)) => {
                set("done", progress.done().into());
                set("total", progress.total().into());
                set("moved", progress.done().saturating_sub(progress.skipped()).into());
                set("peers", progress.peers().into());
                "running"
            }
            (State::Active, Activity::Waiting(reason)) => {
                set("message", json!(reason));
                "waiting"
            }
            (State::Paused, _) => "paused",
            (State::Failed(message), _) => {
                set("message", message.into());
                "failed"
            }
            (State::Done(result), _) => {
                set("result", result);
                "done"
            }
        };
        set("state", state.into());
        fields
    }

    /// Saves the job with the state that `next` returns, if it returns one. No attempt may be running.
    pub async fn change(
        self: &Arc<Self>,
        next: impl FnOnce(&State) -> Option<State>,
    ) -> Result<()> {
        self.wait_because(None);
        {
            let mut job = self.job.lock();
            let Some(state) = next(&job.state) else { return Ok(()) };
            job.state = state;
        }
        let record = self.clone();
        let save = move |home: &Home| {
            let (is_removed, job) = (record.is_removed.lock(), record.job());
            if *is_removed {
                return Ok(());
            }
            home.write_json(&job.file(), &job)?;
            job.work
                .upload()
                .filter(|_| !job.is_unfinished())
                .into_iter()
                .for_each(|upload| upload.discard(home));
            Ok(())
        };
        self.home.run(save).await
    }

    pub async fn remove(self: &Arc<Self>) -> Result<()> {
        let record = self.clone();
        let remove = move |home: &Home| {
            let mut is_removed = record.is_removed.lock();
            home.remove(&record.job().file()).map(|()| *is_removed = true)
        };
        self.home.run(remove).await
    }

    /// Makes attempts until the work is done, or has failed for a reason that waiting would not mend.
    pub async fn run(self: Arc<Self>, node: KeeperHandle, turns: Arc<Semaphore>) {
        let (work, mut phases) = (self.job().work, node.phases());
        let state = loop {
            let turn = turns.acquire().await;
            drop(phases.wait_for(Phase::is_ready).await);
            let (client, progress) = (node.client().await, Progress::default());
            *self.activity.lock() = Activity::Running(progress.clone());
            // An attempt may use the node's connection, which ends with the node.
            let outcome = tokio::select! {
                biased;
                Ok(()) = phases.changed() => {
                    self.wait_because(None);
                    continue;
                }
                outcome = work.attempt(&client, progress) => outcome,
            };
            match outcome {
                Ok(result) => break State::Done(result),
                Err(error) if error.kind() == ErrorKind::Unreachable => {
                    self.wait_because(Some(report(&error)))
                }
                Err(error) => break State::Failed(report(&error)),
            }
            drop((turn, client));
            sleep(RETRY_AFTER).await;
        };
        if let Err(error) = self.change(|_| Some(state)).await {
            tracing::warn!(
                "a transfer has ended, and will run again after a restart: {}",
                report(&error)
            );
        }
    }

    fn wait_because(&self, reason: Option<String>) {
        let before = std::mem::replace(&mut *self.activity.lock(), Activity::Waiting(reason));
        if let Activity::Running(progress) = before
            && progress.total() > 0
        {
            self.job.lock().bytes = (progress.done(), progress.total());
        }
    }
}
