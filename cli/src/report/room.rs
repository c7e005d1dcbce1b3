//! How much more fits into a ring, given the free space of its hosts.

use std::collections::{BTreeMap, BTreeSet};

use chordfs_blockstore::Block;
use chordfs_chord::{Config, KeyRange, PeerId, Position};

/// A host cannot use the last of its space, because the next block may be larger than that.
const UNUSABLE_BYTES: u64 = 2 * Block::MAX_LEN as u64;
/// The fraction of a host's space that is left for data after the overhead of the store's frames
/// and index, when it stores large files.
const USABLE_PART: f64 = 0.98;
/// Blocks are placed at random, so hosts fill unevenly. The estimate is lowered by this many
/// standard deviations.
const DEVIATIONS: f64 = 3.0;
/// The estimate stops once this many hosts would be full, to bound the work. It ignores any space
/// that remains then.
const MAX_FILLED: usize = 32;

/// An upper bound on the bytes that fit if each byte needs `copies` copies on distinct hosts.
/// `free` has the free space of each host.
pub fn at_most(copies: usize, mut free: Vec<u64>) -> u64 {
    // A host holds at most one copy. So if the largest hosts take one copy each, the remaining
    // copies must still fit on the other hosts.
    free.sort_unstable_by(|a, b| b.cmp(a));
    let without = |largest: usize| {
        let rest = free.iter().skip(largest).fold(0u64, |sum, free| sum.saturating_add(*free));
        rest / (copies - largest) as u64
    };
    (0..copies).map(without).min().unwrap_or(0)
}

/// The number of bytes that a publish can rely on fitting. This is less than [`at_most`], because a
/// block goes to the first hosts after its key that have room, and not to the emptiest hosts.
/// `positions` must be in ring order.
pub fn dependable(copies: usize, positions: &[Position], free: &BTreeMap<PeerId, u64>) -> u64 {
    let usable = |free: u64| free.saturating_sub(UNUSABLE_BYTES) as f64 * USABLE_PART;
    let mut room: BTreeMap<_, _> = free.iter().map(|(host, free)| (*host, usable(*free))).collect();
    let arcs: Vec<_> = (0..positions.len()).map(|at| arc_before(at, positions)).collect();
    // A lower bound that holds wherever the blocks land, because every arc has `copies` hosts that
    // could each store this many bytes.
    let certain = arcs.iter().map(|(_, hosts)| {
        let mut rooms: Vec<_> = hosts.iter().filter_map(|host| room.get(host).copied()).collect();
        rooms.sort_by(|a, b| b.total_cmp(a));
        rooms.get(copies.wrapping_sub(1)).copied().unwrap_or(0.0)
    });
    let certain = certain.min_by(f64::total_cmp).unwrap_or(0.0);
    let poured: f64 = std::iter::from_fn(|| pour(copies, &arcs, &mut room)).take(MAX_FILLED).sum();
    let likely = poured - DEVIATIONS * (poured * Block::MAX_LEN as f64 / 2.0).sqrt();
    certain.max(likely) as u64
}

/// The share of all keys that belongs to the position `at`, and the hosts that may hold those keys,
/// in ring order.
fn arc_before(at: usize, positions: &[Position]) -> (f64, Vec<PeerId>) {
    let before = &positions[(at + positions.len() - 1) % positions.len()];
    let mut met = BTreeSet::new();
    let hosts = positions[at..].iter().chain(&positions[..at]).map(|next| next.host().id());
    let hosts = hosts.filter(|host| met.insert(*host)).take(Config::default().successor_hosts);
    (KeyRange::new(before.id(), positions[at].id()).share(), hosts.collect())
}

/// Simulates spreading content over `arcs` until one more host is full, and returns the bytes that
/// were added. Returns `None` once some arc has too few hosts with room.
fn pour(
    copies: usize,
    arcs: &[(f64, Vec<PeerId>)],
    room: &mut BTreeMap<PeerId, f64>,
) -> Option<f64> {
    let mut rates = BTreeMap::<PeerId, f64>::new();
    for (share, hosts) in arcs {
        let takers = hosts.iter().filter(|host| room.get(host).is_some_and(|room| *room >= 1.0));
        let takers: Vec<_> = takers.take(copies).collect();
        (takers.len() == copies).then_some(())?;
        takers.into_iter().for_each(|host| *rates.entry(*host).or_default() += share);
    }
    let poured = rates.iter().map(|(host, rate)| room[host] / rate).min_by(f64::total_cmp)?;
    for (host, rate) in rates {
        room.entry(host).and_modify(|room| *room -= poured * rate);
    }
    Some(poured)
}

#[cfg(test)]
mod tests {
    use super::at_most;

    #[test]
    fn one_large_disk_holds_only_one_copy() {
        assert_eq!(at_most(3, vec![30; 4]), 40);
        assert_eq!(at_most(3, vec![10, 1000, 10, 10]), 15);
        assert_eq!(at_most(3, vec![1000, 5, 1000]), 5);
        assert_eq!(at_most(3, vec![1000, 1000]), 0);
        assert_eq!(at_most(1, vec![u64::MAX; 2]), u64::MAX);
    }
}
