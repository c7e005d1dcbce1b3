//! Records which hosts were full or failed when a client stored copies, so that they can be named
//! to the user.

use std::collections::BTreeMap;

use chordfs_chord::{CallError, Host, PeerId};

use super::deliver::Outcome;
use crate::wire::Holding;

const MAX_HOSTS: usize = 1024;
/// After this many failed retries, the client stops insisting on a host. Otherwise a host that the
/// ring lists but the client cannot reach would delay every batch.
const MAX_FAILED_INSISTINGS: u8 = 2;

/// The hosts that have turned a [`BlockClient`](crate::BlockClient)'s items away.
#[derive(Clone, Debug, Default)]
pub struct Obstacles {
    full: BTreeMap<PeerId, Host>,
    /// The failing hosts, each with the number of insisting retries that it has failed since it
    /// last answered.
    failing: BTreeMap<PeerId, (Host, u8)>,
}

impl Obstacles {
    /// The hosts that have had no room for an item.
    pub fn full_hosts(&self) -> impl Iterator<Item = &Host> {
        self.full.values()
    }

    /// The hosts that did not answer their last call, or could not write.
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
