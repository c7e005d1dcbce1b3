//! Transfers that outlive a browser's tab. Each is a file in the home's folder `jobs`, so it also survives a restart.

mod record;
mod work;

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use serde_json::Value;
use tokio::{sync::Semaphore, task::JoinSet};

use self::record::{Job, Record, State};
pub use self::work::Work;
use super::{keeper::KeeperHandle, uploads::Upload};
use crate::{
    Home, Result,
    clock::unix_time,
    text::{invalid, report},
};

/// How many jobs run at once. The others wait.
const MAX_RUNNING: usize = 3;
const MAX_UNFINISHED: usize = 200;
/// Older finished jobs drop out of the list.
const MAX_FINISHED: usize = 50;

pub struct Jobs {
    home: Home,
    node: KeeperHandle,
    turns: Arc<Semaphore>,
    slots: Mutex<BTreeMap<u64, Arc<Slot>>>,
}

struct Slot {
    record: Arc<Record>,
    /// The job's task, if it has one. Whoever pauses, resumes or cancels the job holds the lock.
    task: tokio::sync::Mutex<JoinSet<()>>,
}

impl Jobs {
    pub fn new(home: &Home, node: &KeeperHandle) -> Self {
        Self {
            home: home.clone(),
            node: node.clone(),
            turns: Semaphore::new(MAX_RUNNING).into(),
            slots: Mutex::default(),
        }
    }

    /// Takes up the jobs that the home has saved.
    pub async fn load(&self) {
        let (saved, mut is_complete) =
            (self.home.run(|home| home.read_all::<Job>(record::FOLDER)).await, true);
        for job in saved.unwrap_or_else(|error| vec![Err(error)]) {
            match job {
                Ok(job) => {
                    let slot =
                        self.slots.lock().entry(job.id).or_insert_with(|| self.slot(job)).clone();
                    self.start(&slot, &mut *slot.task.lock().await);
                }
                Err(error) => {
                    is_complete = false;
                    tracing::warn!("a transfer cannot go on: {}", report(&error));
                }
            }
        }
        self.discard_unwanted_uploads(!is_complete).await;
    }

    pub async fn discard_unwanted_uploads(&self, spares_recent: bool) {
        let wanted = self.wanted_uploads();
        self.home.run(move |home| Upload::discard_others(home, &wanted, spares_recent)).await;
    }

    /// Adds the job that `choose` returns, given the work of all unfinished jobs. If one of those does the same work,
    /// that one goes on instead. Returns the job's id.
    pub async fn add(&self, title: String, choose: impl FnOnce(&[Work]) -> Work) -> Result<u64> {
        let (id, outdated) = {
            let mut slots = self.slots.lock();
            let jobs = slots.values().map(|slot| slot.record.job());
            let (unfinished, finished): (Vec<_>, Vec<_>) = jobs.partition(Job::is_unfinished);
            let work = choose(&Vec::from_iter(unfinished.iter().map(|job| job.work.clone())));
            let same = unfinished.iter().find(|job| job.work == work);
            if same.is_none() && unfinished.len() >= MAX_UNFINISHED {
                return Err(invalid(format!(
                    "{MAX_UNFINISHED} transfers are unfinished; let some finish, or cancel them"
                )));
            }
            // An id is never used twice, so that a tab with an old list cannot cancel the wrong job.
            let next = slots
                .keys()
                .next_back()
                .map_or(0, |last| last.saturating_add(1))
                .max(unix_time().as_millis() as u64);
            let id = same.map_or(next, |job| job.id);
            slots.entry(id).or_insert_with(|| self.slot(Job::new(id, title, work)));
            (id, Vec::from_iter(finished.iter().rev().skip(MAX_FINISHED).map(|job| job.id)))
        };
        if let Err(error) = self.resume(id).await {
            self.slots.lock().remove(&id);
            return Err(error);
        }
        for id in outdated {
            self.remove(id)
                .await
                .unwrap_or_else(|error| tracing::debug!(%error, "a finished job stays"));
        }
        Ok(id)
    }

    /// Every job as the API shows it, newest first.
    pub fn list(&self) -> Vec<Value> {
        self.slots.lock().values().rev().map(|slot| slot.record.describe()).collect()
    }

    pub async fn pause(&self, id: u64) -> Result<()> {
        let slot = self.find(id)?;
        if let Work::Mirror { .. } = slot.record.job().work {
            return Err(invalid(
                "a mirror cannot be paused, but it can be cancelled and started again",
            ));
        }
        let mut task = slot.task.lock().await;
        task.shutdown().await;
        slot.record.change(|state| matches!(state, State::Active).then_some(State::Paused)).await
    }

    /// Goes on with a job that is paused or has failed.
    pub async fn resume(&self, id: u64) -> Result<()> {
        let slot = self.find(id)?;
        let mut task = slot.task.lock().await;
        task.shutdown().await;
        slot.record
            .change(|state| (!matches!(state, State::Done(_))).then_some(State::Active))
            .await?;
        self.start(&slot, &mut task);
        Ok(())
    }

    /// Takes a job off the list. An unfinished job is cancelled, and what it has left behind is removed.
    pub async fn remove(&self, id: u64) -> Result<()> {
        let slot = self.find(id)?;
        let mut task = slot.task.lock().await;
        task.shutdown().await;
        slot.record.change(|state| matches!(state, State::Active).then_some(State::Paused)).await?;
        let job = slot.record.job();
        if job.is_unfinished() {
            job.work.undo(&self.node.client().await).await?;
        }
        slot.record.remove().await?;
        self.slots.lock().remove(&id);
        Ok(())
    }

    /// Stops all tasks, and leaves the jobs as they are saved.
    pub async fn halt(&self) {
        let slots = std::mem::take(&mut *self.slots.lock());
        for slot in slots.values() {
            slot.task.lock().await.shutdown().await;
        }
    }

    /// The uploads that unfinished jobs are to publish.
    pub fn wanted_uploads(&self) -> Vec<Upload> {
        let slots = self.slots.lock();
        slots
            .values()
            .map(|slot| slot.record.job())
            .filter(Job::is_unfinished)
            .filter_map(|job| job.work.upload())
            .collect()
    }

    fn slot(&self, job: Job) -> Arc<Slot> {
        Arc::new(Slot { record: Record::new(&self.home, job).into(), task: Default::default() })
    }

    fn find(&self, id: u64) -> Result<Arc<Slot>> {
        self.slots
            .lock()
            .get(&id)
            .cloned()
            .ok_or_else(|| invalid("that transfer is no longer in the list"))
    }

    fn start(&self, slot: &Slot, task: &mut JoinSet<()>) {
        if task.is_empty() && matches!(slot.record.job().state, State::Active) {
            task.spawn(slot.record.clone().run(self.node.clone(), self.turns.clone()));
        }
    }
}
