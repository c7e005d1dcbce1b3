//! Choosing positions so that hosts get even shares of the keys.
//!
//! The indexes are divided into slots of 32. Position number `n` is picked from the slot
//! `32n..32n + 32`, as the candidate that best splits the arc that it falls in.

use crate::{Config, Error, KeyRange, PositionIndex, Ring, RingId};

const CANDIDATES_PER_SLOT: usize = PositionIndex::COUNT as usize / Config::MAX_POSITIONS;
/// A joining host gets the part of an arc before its position. The ideal split makes that part a
/// third larger than the rest, so that the newest hosts do not end up with the smallest shares.
const NEWCOMER_BIAS: f64 = 4.0 / 3.0;

/// Chooses the positions for a host that joins `ring`, keeping the positions that it `had` before.
pub(super) async fn choose(
    ring: &Ring,
    had: Vec<PositionIndex>,
) -> Result<Vec<PositionIndex>, Error> {
    let mut chosen = kept(ring, had);
    while let Some(candidates) = candidates(ring, &chosen) {
        let arcs = match candidates.len() {
            1 => vec![None],
            _ => {
                let ids = candidates.iter().map(|index| index.id_for(ring.0.id)).collect();
                ring.locate_all(ids).await?.iter().map(|lookup| Some(lookup.range())).collect()
            }
        };
        chosen.extend(best(ring, &chosen, candidates.into_iter().zip(arcs)));
    }
    Ok(chosen)
}

/// Chooses the positions for a host that starts a ring alone.
pub(super) fn choose_alone(ring: &Ring, had: Vec<PositionIndex>) -> Vec<PositionIndex> {
    let mut chosen = kept(ring, had);
    while let Some(candidates) = candidates(ring, &chosen) {
        chosen.extend(best(ring, &chosen, candidates.into_iter().map(|index| (index, None))));
    }
    chosen
}

fn wanted(ring: &Ring) -> usize {
    ring.0.config.positions.clamp(1, Config::MAX_POSITIONS)
}

fn kept(ring: &Ring, mut had: Vec<PositionIndex>) -> Vec<PositionIndex> {
    had.sort();
    had.dedup();
    had.truncate(wanted(ring));
    had
}

/// The candidates in the first slot that has no chosen position. Returns `None` once enough
/// positions are chosen.
fn candidates(ring: &Ring, chosen: &[PositionIndex]) -> Option<Vec<PositionIndex>> {
    if chosen.len() >= wanted(ring) {
        return None;
    }
    let all: Vec<_> = (0..PositionIndex::COUNT).filter_map(|n| n.try_into().ok()).collect();
    let mut slots = all.chunks(CANDIDATES_PER_SLOT);
    let slot = slots.find(|slot| !chosen.iter().any(|index| slot.binary_search(index).is_ok()))?;
    Some(slot[..ring.0.config.choices.clamp(1, CANDIDATES_PER_SLOT)].to_vec())
}

/// Picks the best of `candidates`. Each candidate comes with the arc of the ring that it falls in,
/// if that is known.
fn best(
    ring: &Ring,
    chosen: &[PositionIndex],
    candidates: impl Iterator<Item = (PositionIndex, Option<KeyRange>)>,
) -> Option<PositionIndex> {
    let me = ring.0.id;
    let own: Vec<RingId> = chosen.iter().map(|index| index.id_for(me)).collect();
    let score = |id: RingId, arc: Option<KeyRange>| {
        let ends = arc.into_iter().flat_map(|arc| [arc.after, arc.last]).chain(own.iter().copied());
        ends.map(|end| {
            let (before, after) = (KeyRange::new(end, id).share(), KeyRange::new(id, end).share());
            before.min(after * NEWCOMER_BIAS)
        })
        .fold(1.0, f64::min)
    };
    let scored = candidates.map(|(index, arc)| (score(index.id_for(me), arc), index));
    scored.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, index)| index)
}
