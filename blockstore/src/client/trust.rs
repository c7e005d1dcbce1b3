//! Which hosts have failed to show blocks that they claim to have. No I/O.

use std::{collections::BTreeMap, time::Duration};

use chordfs_chord::PeerId;
use tokio::time::Instant;

use crate::BlockHash;

/// A host is accused once it has been caught without this many different blocks. One could be an accident, but is
/// enough to have copies made elsewhere, because two hosts may share no more than one block.
const STRIKES: usize = 3;
/// A strike is forgotten after this long, so a host that was mended is trusted again.
const STRIKE_LASTS: Duration = Duration::from_secs(3 * 86_400);
/// A host that claims blocks in this many checks in a row, and then never answers for them, is no longer counted on. It
/// is not accused, because it may only be slow.
const EVASIONS: u8 = 6;
const MAX_HOSTS: usize = 1024;

/// What a host did when it was asked for a block that it had just claimed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Showing {
    Shown,
    /// It said that it lacks the block, or sent other bytes.
    Caught(BlockHash),
    Evaded,
}

#[derive(Default)]
pub(crate) struct Trust(BTreeMap<PeerId, Conduct>);

#[derive(Default)]
struct Conduct {
    strikes: Vec<(BlockHash, Instant)>,
    evasions: u8,
}

impl Conduct {
    fn recent_strikes(&self) -> usize {
        self.strikes.iter().filter(|(_, at)| at.elapsed() < STRIKE_LASTS).count()
    }

    fn is_accused(&self) -> bool {
        self.recent_strikes() >= STRIKES
    }
}

impl Trust {
    pub fn note(&mut self, host: PeerId, showing: Showing) {
        if self.0.len() >= MAX_HOSTS {
            self.0.retain(|_, conduct| conduct.is_accused());
        }
        let conduct = self.0.entry(host).or_default();
        match showing {
            Showing::Shown => conduct.evasions = 0,
            Showing::Evaded => conduct.evasions = conduct.evasions.saturating_add(1),
            Showing::Caught(block) => {
                conduct.strikes.retain(|(earlier, _)| *earlier != block);
                conduct.strikes.insert(0, (block, Instant::now()));
                conduct.strikes.truncate(STRIKES);
            }
        }
    }

    pub fn accused(&self) -> Vec<PeerId> {
        self.0.iter().filter(|(_, conduct)| conduct.is_accused()).map(|(host, _)| *host).collect()
    }

    /// The hosts whose claims do not count as copies.
    pub fn distrusted(&self) -> Vec<PeerId> {
        let distrusted = self
            .0
            .iter()
            .filter(|(_, conduct)| conduct.recent_strikes() > 0 || conduct.evasions >= EVASIONS);
        distrusted.map(|(host, _)| *host).collect()
    }
}
