//! Walking the whole ring to see who is in it and whether they agree.

use std::collections::{BTreeMap, BTreeSet};

use super::wire::Neighbours;
use crate::{Error, Host, KeyRange, PeerId, Position, Ring, RingId};

/// The most positions that a walk visits, so that false answers cannot keep it going for ever.
const MAX_POSITIONS: usize = 200_000;
const MAX_PROBLEMS: usize = 100;

/// What a walk round the ring found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Survey {
    /// The positions that answered, in ring order.
    pub positions: Vec<Position>,
    /// Where neighbours disagreed or did not answer. Empty in a consistent ring.
    pub problems: Vec<String>,
}

/// One host's part of a [`Survey`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Share {
    /// The host.
    pub host: Host,
    /// How many positions it holds.
    pub positions: usize,
    /// The fraction of all keys that it owns.
    pub fraction: f64,
}

impl Survey {
    /// Each host's share, in order of peer id.
    pub fn shares(&self) -> Vec<Share> {
        let mut shares = BTreeMap::<PeerId, Share>::new();
        let predecessors =
            self.positions.iter().cycle().skip(self.positions.len().saturating_sub(1));
        for (position, before) in self.positions.iter().zip(predecessors) {
            let host = position.host().clone();
            let share =
                shares.entry(host.id()).or_insert(Share { host, positions: 0, fraction: 0.0 });
            share.positions += 1;
            share.fraction += KeyRange::new(before.id(), position.id()).share();
        }
        shares.into_values().collect()
    }

    fn report(&mut self, problem: String) {
        if self.problems.len() < MAX_PROBLEMS && !self.problems.contains(&problem) {
            self.problems.push(problem);
        }
    }
}

impl Ring {
    /// Follows successors once round the ring, asking every position.
    pub async fn survey(&self) -> Result<Survey, Error> {
        let (first, _) = self
            .resolve(&mut crate::routing::traversal::Traversal::new(RingId::ZERO), None)
            .await?;
        let mut survey = Survey { positions: Vec::new(), problems: Vec::new() };
        let mut visited = BTreeSet::from([first.position.id()]);
        let mut dead = BTreeSet::new();
        let mut current = first.clone();
        loop {
            survey.positions.push(current.position.clone());
            let here = current.position.peer();
            let Some(next) = self.next_live(&current, &mut dead, &mut survey).await else {
                survey.report(format!("no successor of {here} answers"));
                break;
            };
            if next.predecessor.as_ref().map(Position::id) != Some(current.position.id()) {
                let there = next.position.peer();
                survey.report(format!(
                    "a position of {there} does not yet know that one of {here} precedes it"
                ));
            }
            if next.position.id() == first.position.id() {
                break;
            }
            if first.position.id().is_between(current.position.id(), next.position.id()) {
                survey
                    .report(format!("the successors of {here} pass the start without meeting it"));
            }
            if !visited.insert(next.position.id()) || visited.len() > MAX_POSITIONS {
                survey.report("the successors do not lead back to the start".into());
                break;
            }
            current = next;
        }
        survey.positions.sort_by_key(Position::id);
        Ok(survey)
    }

    /// Lists every host, in order of peer id. It reads whole successor lists, so it costs far less
    /// than a [survey](Self::survey), and it does not check that the hosts answer or agree.
    #[doc(hidden)]
    pub async fn hosts(&self) -> Result<Vec<Host>, Error> {
        let (mut hosts, mut from, mut listed) = (BTreeMap::new(), RingId::ZERO, 0);
        loop {
            let lookup = self.find_successor(from).await?;
            // Keep the entry hosts up to date. Otherwise a client that makes no other lookups would
            // lose the ring once its original entry hosts had gone.
            self.0.entries.lock().learn(&lookup);
            hosts.extend(lookup.hosts().into_iter().map(|host| (host.id(), host)));
            listed += lookup.positions().count();
            let last = lookup.positions().last().map_or(RingId::MAX, Position::id);
            let has_wrapped = lookup.is_whole_ring() || last < from || last == RingId::MAX;
            if has_wrapped || listed > MAX_POSITIONS {
                return Ok(hosts.into_values().collect());
            }
            from = last.next();
        }
    }

    async fn next_live(
        &self,
        view: &Neighbours,
        dead: &mut BTreeSet<PeerId>,
        survey: &mut Survey,
    ) -> Option<Neighbours> {
        if view.successors.entries.is_empty() {
            return Some(view.clone());
        }
        for next in &view.successors.entries {
            if dead.contains(&next.peer()) {
                continue;
            }
            match self.neighbours(next).await {
                Ok(Some(view)) => return Some(view),
                Ok(None) => survey.report(format!("{} is listed where it is not", next.peer())),
                Err(error) => {
                    survey.report(format!("{} is listed, but: {error}", next.peer()));
                    dead.insert(next.peer());
                }
            }
        }
        None
    }
}
