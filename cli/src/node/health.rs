//! Keeping a running node's verdict on health up to date.

use std::{collections::BTreeMap, convert::Infallible, time::Duration};

use chordfs_blockstore::{BlockHash, PeerId};
use chordfs_fs_layer::Trouble;
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use super::running::Running;
use crate::{
    error::Result,
    home::Home,
    report::health::{Assessor, Concern, MirrorTroubles, NodeFacts, Verdict, words},
    text::report,
};

/// The shortest pause between checks, which lets a burst of changes end before the next check.
const SETTLE: Duration = Duration::from_millis(500);
/// After a check, wake-ups are deferred for this many times as long as the check worked, but never
/// beyond the regular pause. This limits the load on a home that changes often.
const IDLE_TO_BUSY: u32 = 50;
/// If counting copies takes longer than this, an interim verdict is published, which says that the
/// counts are in doubt.
const QUICK_COUNT: Duration = Duration::from_secs(2);

/// Keeps a node's verdict, and the evidence for it.
pub struct HealthWatch {
    assessor: tokio::sync::Mutex<Assessor>,
    latest: Mutex<Latest>,
    pub mirror_troubles: Mutex<MirrorTroubles>,
    /// By the task that has raised each.
    concerns: Mutex<BTreeMap<String, Concern>>,
    /// The hosts that the spot checks had caught at the last look.
    accused: Mutex<Vec<PeerId>>,
    woken: Notify,
}

struct Latest {
    verdict: Verdict,
    copies: BTreeMap<(String, BlockHash), u8>,
    needs_rebuilding: bool,
}

impl HealthWatch {
    /// Blocks on disk I/O.
    pub fn new(home: &Home) -> Self {
        let latest = Latest {
            verdict: Verdict::starting(),
            copies: BTreeMap::new(),
            needs_rebuilding: false,
        };
        Self {
            assessor: Assessor::new(home).into(),
            latest: latest.into(),
            mirror_troubles: Mutex::default(),
            concerns: Mutex::default(),
            accused: Mutex::default(),
            woken: Notify::new(),
        }
    }

    pub fn verdict(&self) -> Verdict {
        self.latest.lock().verdict.clone().unless_stale()
    }

    /// The fewest copies of any block of one lease set, unless that count is in doubt.
    pub fn copies(&self, series: &str, id: BlockHash) -> Option<u8> {
        self.latest.lock().copies.get(&(series.into(), id)).copied()
    }

    /// Whether some publication or mirror has lost blocks that its parity can rebuild.
    pub fn needs_rebuilding(&self) -> bool {
        self.latest.lock().needs_rebuilding
    }

    /// Replaces what the task `source` has to add to the verdict.
    pub fn set_concern(&self, source: &str, concern: Option<Concern>) {
        let mut concerns = self.concerns.lock();
        let is_problem =
            |own: &Option<Concern>| own.as_ref().map(|own| matches!(own, Concern::Problem(_)));
        if is_problem(&concerns.remove(source)) != is_problem(&concern) {
            self.wake();
        }
        concerns.extend(concern.map(|concern| (source.into(), concern)));
    }

    /// Asks for another check soon, because the ring or the home has changed.
    pub fn wake(&self) {
        self.woken.notify_one();
    }

    pub async fn run(&self, node: &Running) -> Infallible {
        loop {
            // If the check keeps failing, the verdict becomes stale, and `verdict` reports that.
            if let Err(error) = self.look(node, false).await {
                tracing::debug!(error = report(&error), "cannot judge health");
            }
            // The rest depends on `effort` and not on the elapsed time, because time spent waiting
            // for busy hosts must not delay counting the copies of a new publication.
            let (pause, effort) = {
                let mut assessor = self.assessor.lock().await;
                (assessor.watcher.pause(), std::mem::take(&mut assessor.effort))
            };
            let rest = (effort * IDLE_TO_BUSY).clamp(SETTLE, pause);
            sleep(rest).await;
            let _either_will_do = timeout(pause - rest, self.woken.notified()).await;
        }
    }

    /// Checks the ring and updates the verdict. With `is_thorough` it recounts all copies instead
    /// of reusing earlier counts.
    pub async fn look(&self, node: &Running, is_thorough: bool) -> Result<()> {
        let (assessor, group) = (&mut *self.assessor.lock().await, &node.state.group);
        let accused = node.state.files.client().accused();
        if std::mem::replace(&mut *self.accused.lock(), accused.clone()) != accused {
            assessor.watcher.doubt_all();
        }
        assessor.call_roll(&node.state.files, group, is_thorough).await?;
        let interim = self.conclude(assessor, node).await?;
        {
            let mut counting = std::pin::pin!(assessor.count(&node.state.files, is_thorough));
            match timeout(QUICK_COUNT, &mut counting).await {
                Ok(counted) => counted?,
                Err(_) => {
                    *self.latest.lock() = interim;
                    counting.await?;
                }
            }
        }
        let latest = self.conclude(assessor, node).await?;
        *self.latest.lock() = latest;
        assessor.save_notes().await;
        Ok(())
    }

    async fn conclude(&self, assessor: &mut Assessor, node: &Running) -> Result<Latest> {
        let (status, group) = (node.status().await?, &node.state.group);
        let mirror_troubles = self.mirror_troubles.lock().clone();
        let mut concerns = Vec::from_iter(self.concerns.lock().values().cloned());
        concerns
            .extend(self.accused.lock().iter().map(|host| words::discards(*host, &group.roster())));
        let facts =
            NodeFacts { status, absences: node.state.absentees.all(), mirror_troubles, concerns };
        let verdict = assessor.verdict(group, &facts);
        let mut with = |trouble| match verdict.reasons[..] {
            [] => Default::default(),
            _ => assessor.series_with(trouble, group, &facts.status),
        };
        node.state.renewals.renew_soon(with(Trouble::LostRecords));
        let needs_rebuilding = !with(Trouble::Rebuildable).is_empty();
        let copies = assessor.watcher.copies().map(|(key, copies)| (key.clone(), copies)).collect();
        Ok(Latest { verdict, copies, needs_rebuilding })
    }
}
