//! Keeping the finger table complete, up to date, and pointed at hosts with low latency.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::RingState;
use crate::{KeyRange, Lookup, Position, RingId};

impl RingState {
    /// Each round replaces the fingers that are missing or have failed, and refreshes one more.
    pub(super) async fn fix_fingers_loop(self: Arc<Self>) {
        let first_turn = self.rng.lock().usize(..1 << 16);
        for turn in first_turn.. {
            let starts = self.prune_fingers();
            for (at, start) in starts.iter().enumerate() {
                let is_missing = !self.table().fingers.contains_key(start);
                let is_due = at == turn % starts.len();
                if (is_missing || is_due) && !self.fix_finger(&starts, at, is_due).await {
                    break;
                }
            }
            sleep(self.jittered(self.config().fix_finger_every)).await;
        }
    }

    pub(super) async fn fix_fingers(&self) {
        let starts = self.prune_fingers();
        for at in 0..starts.len() {
            self.fix_finger(&starts, at, true).await;
        }
    }

    /// Drops the fingers whose host has failed or whose start is not needed any more. Returns the
    /// starts that the table should have.
    fn prune_fingers(&self) -> Vec<RingId> {
        let recently_failed = std::mem::take(&mut *self.ring.0.recently_failed.lock());
        let mut table = self.table();
        let starts = table.finger_starts(self.config().finger_density);
        table.fingers.retain(|start, finger| {
            starts.binary_search(start).is_ok() && !recently_failed.contains(&finger.peer())
        });
        starts
    }

    /// Looks up `starts[at]`. Returns whether the ring answered.
    async fn fix_finger(&self, starts: &[RingId], at: usize, time_choices: bool) -> bool {
        let lookup = match self.ring.find_successor(starts[at]).await {
            Ok(lookup) => lookup,
            Err(error) => {
                tracing::debug!(%error, "cannot fix a finger");
                return false;
            }
        };
        let interval = KeyRange::new(starts[at], starts[(at + 1) % starts.len()]);
        let finger = match time_choices {
            true => self.nearest(&lookup, interval).await,
            false => lookup.owner(),
        };
        self.table().fingers.insert(starts[at], finger.clone());
        true
    }

    /// Proximity neighbour selection. Any position in a finger's interval routes about equally
    /// well, so this picks the candidate with the shortest round-trip time.
    async fn nearest<'a>(&self, lookup: &'a Lookup, interval: KeyRange) -> &'a Position {
        let choices = lookup.positions().take(self.config().finger_choices);
        let choices: Vec<_> = choices.take_while(|p| interval.contains(p.id())).collect();
        let mut best = (Duration::MAX, lookup.owner());
        if choices.len() > 1 {
            for choice in choices {
                if let Some(time) = self.round_trip(choice).await.filter(|time| *time < best.0) {
                    best = (time, choice);
                }
            }
        }
        best.1
    }

    async fn round_trip(&self, position: &Position) -> Option<Duration> {
        let known = self.ring.0.peer_stats.lock().round_trip(position.peer());
        if known.is_some() || self.ring.is_suspect(position.peer()) {
            return known.filter(|_| !self.ring.is_suspect(position.peer()));
        }
        // The first call includes setting up the connection, so only the second call is timed.
        self.ring.is_alive(position).await.then_some(())?;
        let started = Instant::now();
        self.ring.is_alive(position).await.then_some(())?;
        self.ring.0.peer_stats.lock().measured(position.peer(), started.elapsed());
        Some(started.elapsed())
    }
}
