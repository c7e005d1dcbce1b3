//! Judges how safe a home's content is. The node, `doctor` and the simulator all use this code.
//!
//! A [`Watcher`] gathers the evidence and turns it into [`Finding`]s. Each finding has a [`Level`],
//! and the worst level is the verdict. The layer above words the findings for the user.

mod watcher;

use std::{collections::BTreeSet, fmt, time::Duration};

use chordfs_blockstore::{BlockHash, Lease, PeerId};
use serde::{Deserialize, Serialize};

pub use self::watcher::{Watched, Watcher};

/// A lease is near its end when the time left is less than its length divided by this number, and
/// also less than [`LONGEST_WARNING`].
const WARNING_PART: u32 = 4;
const LONGEST_WARNING: Duration = Duration::from_secs(30 * 86_400);

/// How safe content is, from the best to the worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Level {
    /// Everything has all the copies that this ring can give it.
    Ok,
    /// Something is amiss, but no single further loss would lose content.
    Degraded,
    /// There is no current evidence, so the content may be in any state.
    #[default]
    Unknown,
    /// One more loss would lose content, or a lease is near its end.
    AtRisk,
    /// Some content is on no live host.
    Missing,
}

/// One thing that bears on the verdict.
#[derive(Clone, Debug, PartialEq)]
#[doc(hidden)]
pub struct Finding {
    pub level: Level,
    pub matter: Matter,
}

/// What a [`Finding`] is about.
#[derive(Clone, Debug, PartialEq)]
#[doc(hidden)]
pub enum Matter {
    /// The ring did not answer. The string is the cause.
    RingSilent(String),
    /// This many lease sets have never had their copies counted, or have not been counted again
    /// since a host may have lost something.
    Uncounted(usize),
    /// A known host does not answer. `live` is the number of hosts that do answer, and `expected`
    /// is the number of copies that the ring can keep when every host is present.
    Away {
        host: PeerId,
        live: usize,
        expected: u8,
    },
    /// The ring keeps only this many copies, because it is configured that way or has never had
    /// more hosts.
    FewCopies(u8),
    Content {
        series: String,
        id: BlockHash,
        trouble: Trouble,
    },
}

/// What is the matter with one lease set.
#[derive(Clone, Copy, Debug, PartialEq)]
#[doc(hidden)]
pub enum Trouble {
    /// Blocks are on no live host.
    Missing,
    /// Blocks are on no live host, and parity can rebuild them.
    Rebuildable,
    Short {
        copies: u8,
        expected: u8,
    },
    /// Records that lead to the content are on no live host. A renewal stores them again.
    LostRecords,
    /// The lease is near its end, with this much time left.
    LeaseEnding(Duration),
}

/// The ring as it should be. Risk is judged by comparing the live ring with this baseline.
#[derive(Clone, Debug)]
#[doc(hidden)]
pub struct Baseline {
    /// How many copies the ring wants.
    pub replicas: u8,
    /// Every host that the ring has had, except the hosts that have left or were expelled or
    /// forgotten.
    pub hosts: BTreeSet<PeerId>,
    /// Whether repair may still have to replace some copies that are on absent hosts.
    pub is_repairing: bool,
}

impl Level {
    /// Every level, from the best to the worst.
    pub const ALL: &[Self] =
        &[Self::Ok, Self::Degraded, Self::Unknown, Self::AtRisk, Self::Missing];
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ok => "ok",
            Self::Degraded => "degraded",
            Self::Unknown => "unknown",
            Self::AtRisk => "at_risk",
            Self::Missing => "missing",
        })
    }
}

impl Baseline {
    /// The copies that the ring can give each block when every host is there.
    fn expected_copies(&self, live: &BTreeSet<PeerId>) -> u8 {
        self.hosts.union(live).count().min(self.replicas.into()) as u8
    }

    /// The findings that follow from which hosts are live. They apply to every member's content, so
    /// a host that publishes nothing reports them too.
    fn judge_hosts(&self, live: &BTreeSet<PeerId>) -> Vec<Finding> {
        let expected = self.expected_copies(live);
        let level = if live.len() == 1 || self.replicas == 1 {
            Level::AtRisk
        } else if live.len() < expected.into() || self.is_repairing {
            Level::Degraded
        } else {
            Level::Ok
        };
        let away = self.hosts.difference(live).map(|&host| Finding {
            level,
            matter: Matter::Away { host, live: live.len(), expected },
        });
        let few = Finding { level: Level::Ok, matter: Matter::FewCopies(expected) };
        away.chain((expected < self.replicas.max(2)).then_some(few)).collect()
    }
}

fn is_near_its_end(lease: Lease, left: Duration) -> bool {
    left.is_zero() || left < (lease.duration() / WARNING_PART).min(LONGEST_WARNING)
}
