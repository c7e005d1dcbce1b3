//! The single health verdict that `status`, `doctor`, the dashboard, the metrics and the log all
//! show.
//!
//! The file layer gathers the evidence and judges it. The [`Assessor`] adds what only a home and
//! its node know, and the `words` module turns the findings into sentences.

mod assessor;
pub(crate) mod words;

use std::time::Duration;

use chordfs_fs_layer::Level;
use serde::{Deserialize, Serialize};

pub(crate) use self::assessor::{Assessor, MirrorTroubles, NodeFacts};
use crate::{clock::unix_time, text::roughly};

/// A verdict that has not been updated for this long is too old to show that all is well.
const STALE_AFTER: Duration = Duration::from_secs(120);

/// How safe the ring and one home's content are, and why.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Verdict {
    /// The worst level among the reasons.
    pub level: Level,
    /// Every problem that keeps the level from being `ok`, the worst first.
    pub reasons: Vec<Reason>,
    /// Remarks that are worth knowing, but are not problems.
    pub hints: Vec<String>,
    /// When the ring was last looked at, in Unix seconds.
    pub checked_at: Option<u64>,
}

/// One problem that lowers the health level. Its texts are safe to print.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reason {
    /// How serious the problem is.
    pub level: Level,
    /// What the problem is about.
    pub kind: ProblemKind,
    /// The content or the member that the problem concerns.
    pub subject: String,
    /// What is wrong.
    pub message: String,
    /// When the problem was first noticed, in Unix seconds.
    pub since: u64,
    /// What to do.
    pub advice: String,
}

/// What a [`Reason`] or a [`Problem`](crate::Problem) is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ProblemKind {
    /// The home's node does not run, or gives no verdict.
    Node,
    /// This node, or the whole ring, cannot be reached.
    Reach,
    /// The ring does not answer, or does not agree.
    Ring,
    /// This node or other members depend on a relay that is not available.
    Relays,
    /// The quota or the disk is full, or the store or another file of the home is damaged.
    Disk,
    /// Clocks differ.
    Clock,
    /// Some hosts run an older release.
    Versions,
    /// Content is short of copies.
    Copies,
    /// A host is away.
    Hosts,
    /// A lease is over, or near its end.
    Lease,
    /// A mirror is behind.
    Mirror,
    /// A watched folder is not being published.
    Watch,
    /// A host has been caught discarding blocks.
    Trust,
}

/// What one of a node's tasks has to add to the verdict.
#[derive(Clone, Debug)]
pub(crate) enum Concern {
    Problem(Reason),
    Hint(String),
}

impl Verdict {
    /// The verdict of a node that has not checked the ring yet.
    pub(crate) fn starting() -> Self {
        let mut verdict = Self::default();
        let advice = "Ask again in a few seconds";
        verdict.add(Reason::of_node(
            Level::Unknown,
            ProblemKind::Node,
            "the node has yet to look at the ring",
            advice,
        ));
        verdict
    }

    /// This verdict, but with a level no better than `Unknown` if it is older than `STALE_AFTER`.
    pub(crate) fn unless_stale(mut self) -> Self {
        let Some(checked_at) = self.checked_at else { return self };
        let age = Duration::from_secs(unix_time().as_secs().saturating_sub(checked_at));
        if age > STALE_AFTER {
            let message =
                format!("the node last finished looking at the ring {} ago", roughly(age));
            let advice = "It is still counting, or this machine has slept. Ask again in a minute";
            self.add(Reason {
                since: checked_at,
                ..Reason::of_node(Level::Unknown, ProblemKind::Node, message, advice)
            });
        }
        self
    }

    fn add(&mut self, reason: Reason) {
        let at = self.reasons.partition_point(|other| other.level >= reason.level);
        self.reasons.insert(at, reason);
        self.level = self.reasons[0].level;
    }
}

impl Reason {
    fn new(
        level: Level,
        kind: ProblemKind,
        subject: impl Into<String>,
        message: impl Into<String>,
        advice: impl Into<String>,
    ) -> Self {
        let (subject, message, advice) = (subject.into(), message.into(), advice.into());
        Self { level, kind, subject, message, since: unix_time().as_secs(), advice }
    }

    fn of_node(
        level: Level,
        kind: ProblemKind,
        message: impl Into<String>,
        advice: impl Into<String>,
    ) -> Self {
        Self::new(level, kind, "this node", message, advice)
    }

    /// Identifies the reason across verdicts. It stays the same as long as the level, the kind and
    /// the subject do.
    pub(crate) fn key(&self) -> String {
        format!("{} {:?} {}", self.level, self.kind, self.subject)
    }
}
