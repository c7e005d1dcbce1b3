//! Which hosts kept a publish from making all of its copies.

use std::fmt;

use chordfs_blockstore::{Error as StorageError, Host, Obstacles};

use crate::text::some_of;

/// The hosts that could not take a copy. It prints as a list of the hosts, grouped by cause.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Shortage {
    /// The hosts that had no room.
    pub full: Vec<Host>,
    /// The hosts that did not answer.
    pub failing: Vec<Host>,
}

impl Shortage {
    pub(crate) fn of(obstacles: &Obstacles) -> Self {
        Self {
            full: obstacles.full_hosts().cloned().collect(),
            failing: obstacles.failing_hosts().cloned().collect(),
        }
    }

    /// Whether no host is to blame. If copies are missing all the same, the ring has too few hosts.
    pub fn is_empty(&self) -> bool {
        self.full.is_empty() && self.failing.is_empty()
    }

    pub(crate) fn in_brackets(&self) -> String {
        if self.is_empty() { String::new() } else { format!(" ({self})") }
    }
}

impl fmt::Display for Shortage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let causes = [("full", &self.full), ("failed to answer", &self.failing)];
        let lists: Vec<_> = causes
            .into_iter()
            .filter(|(_, hosts)| !hosts.is_empty())
            .map(|(cause, hosts)| format!("{cause}: {}", named(hosts)))
            .collect();
        f.write_str(&lists.join("; "))
    }
}

/// What a publisher can do about `error`, if it reports too few copies.
pub fn remedy(error: &StorageError) -> Option<&'static str> {
    Some(match error {
        StorageError::NoRoom { copies: 0, .. } => "Add a host, or raise a quota",
        StorageError::NoRoom { .. } => {
            "Add a host, raise a quota, or accept fewer copies and let repair add the rest"
        }
        StorageError::TooFewHosts { .. } => "Wait for more hosts, or accept fewer copies",
        StorageError::Shadowed => "Upgrade those hosts or give them room, and publish again",
        _ => return None,
    })
}

fn named(hosts: &[Host]) -> String {
    let name = |host: &Host| match host.addrs().first() {
        Some(addr) => format!("{} at {addr}", host.id()),
        None => host.id().to_string(),
    };
    some_of(&Vec::from_iter(hosts.iter().map(name)))
}
