//! `absent.json`: the time at which each absent neighbour of this node went away.

use std::collections::{BTreeMap, BTreeSet};

use chordfs_chord::{Host, PeerId, group::Group};
use parking_lot::Mutex;

use crate::{clock::unix_time, home::Home, text::report};

const FILE: &str = "absent.json";

pub struct Absentees(Mutex<State>);

struct State {
    present: BTreeSet<PeerId>,
    /// When each absent host went away, in Unix seconds.
    since: BTreeMap<PeerId, u64>,
}

impl Absentees {
    /// Reads the file, blocking on disk I/O. A damaged file counts as empty, which loses only the
    /// times at which the hosts went away.
    pub fn load(home: &Home) -> Self {
        let saved: BTreeMap<String, u64> = home.read_json(FILE).ok().flatten().unwrap_or_default();
        let since = saved.into_iter().filter_map(|(peer, since)| Some((peer.parse().ok()?, since)));
        Self(Mutex::new(State { present: BTreeSet::new(), since: since.collect() }))
    }

    /// Records which `neighbours` are present, and saves any change among the absent hosts. An
    /// absent host is remembered only if the roster lists it as a member's host.
    pub async fn note(&self, home: &Home, group: &Group, neighbours: &[Host]) {
        let Some(changed) = self.update(group, neighbours) else { return };
        if let Err(error) = home.run(move |home| home.write_json(FILE, &changed)).await {
            tracing::debug!(error = report(&error), "cannot remember who is away");
        }
    }

    /// Each absent host, with the number of seconds since it went away.
    pub fn all(&self) -> Vec<(PeerId, u64)> {
        let now = unix_time().as_secs();
        self.0
            .lock()
            .since
            .iter()
            .map(|(peer, since)| (*peer, now.saturating_sub(*since)))
            .collect()
    }

    fn update(&self, group: &Group, neighbours: &[Host]) -> Option<BTreeMap<String, u64>> {
        let State { present, since } = &mut *self.0.lock();
        let now_present: BTreeSet<_> = neighbours.iter().map(Host::id).collect();
        if now_present == *present {
            return None;
        }
        let (before, roster) = (since.clone(), group.roster());
        since.extend(present.difference(&now_present).map(|peer| (*peer, unix_time().as_secs())));
        since.retain(|peer, _| !now_present.contains(peer) && roster.owner_of(*peer).is_some());
        *present = now_present;
        (*since != before).then(|| since.iter().map(|(peer, at)| (peer.to_string(), *at)).collect())
    }
}
