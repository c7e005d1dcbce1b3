//! `absent.json`: since when the hosts that were this node's neighbours have been away.

use std::collections::{BTreeMap, BTreeSet};

use chordfs_chord::{Host, PeerId, group::Group};
use parking_lot::Mutex;

use crate::{clock::unix_time, home::Home, text::report};

const FILE: &str = "absent.json";

pub struct Absentees(Mutex<State>);

struct State {
    present: BTreeSet<PeerId>,
    /// In Unix seconds.
    since: BTreeMap<PeerId, u64>,
}

impl Absentees {
    /// A damaged file only costs the times. It blocks.
    pub fn load(home: &Home) -> Self {
        let saved: BTreeMap<String, u64> = home.read_json(FILE).ok().flatten().unwrap_or_default();
        let since = saved.into_iter().filter_map(|(peer, since)| Some((peer.parse().ok()?, since)));
        Self(Mutex::new(State { present: BTreeSet::new(), since: since.collect() }))
    }

    /// Notes who is there now. Only the hosts of members are remembered.
    pub async fn note(&self, home: &Home, group: &Group, neighbours: &[Host]) {
        let Some(changed) = self.update(group, neighbours) else { return };
        if let Err(error) = home.run(move |home| home.write_json(FILE, &changed)).await {
            tracing::debug!(error = report(&error), "cannot remember who is away");
        }
    }

    /// How many seconds ago each went.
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
