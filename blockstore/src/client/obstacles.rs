//! Which hosts have stood in the way of a client's copies, so that it can name them.

use std::collections::BTreeMap;

use chordfs_chord::{CallError, Host, PeerId};

use super::deliver::Outcome;
use crate::wire::Holding;

const MAX_HOSTS: usize = 1024;
/// A host that the ring lists and this end cannot reach would otherwise hold up every batch.
const MAX_FAILED_INSISTINGS: u8 = 2;

/// The hosts that have turned a [`BlockClient`](crate::BlockClient)'s items away.
#[derive(Clone, Debug, Default)]
pub struct Obstacles {
    full: BTreeMap<PeerId, Host>,
    /// With how often each has failed since it last answered, though it was insisted on.
    failing: BTreeMap<PeerId, (Host, u8)>,
}

impl Obstacles {
    /// Those that have had no room for something.
    pub fn full_hosts(&self) -> impl Iterator<Item = &Host> {
        self.full.values()
    }

    /// Those that did not answer the last time, or could not write.
    pub fn failing_hosts(&self) -> impl Iterator<Item = &Host> {
        self.failing.values().map(|(host, _)| host)
    }

    pub(super) fn is_worth_insisting(&self, host: PeerId) -> bool {
        self.failing.get(&host).is_none_or(|(_, count)| *count < MAX_FAILED_INSISTINGS)
    }

    pub(super) fn note(
        &mut self,
        host: &Host,
        outcomes: &Result<Vec<Outcome>, CallError>,
        was_insisting: bool,
    ) {
        if self.full.len() + self.failing.len() >= MAX_HOSTS {
            *self = Self::default();
        }
        let Ok(outcomes) = outcomes else {
            let (_, count) = self.failing.entry(host.id()).or_insert_with(|| (host.clone(), 0));
            *count = count.saturating_add(was_insisting.into());
            return;
        };
        self.failing.remove(&host.id());
        if outcomes.iter().any(|outcome| outcome.holding() == Holding::Full) {
            self.full.insert(host.id(), host.clone());
        }
    }
}
