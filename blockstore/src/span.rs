//! Stretches of the ring, and fingerprints of what a host holds in them.

use std::ops::{AddAssign, SubAssign};

use chordfs_chord::{RingId, encode};
use serde::{Deserialize, Serialize};

use crate::item::Key;

/// The positions from `first` to `last`, both included. It never wraps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Span {
    pub first: RingId,
    pub last: RingId,
}

impl Span {
    pub const ALL: Self = Self { first: RingId::ZERO, last: RingId::MAX };
    /// How many parts [`split`](Self::split) makes.
    pub const PARTS: usize = 16;

    pub fn at(position: RingId) -> Self {
        Self { first: position, last: position }
    }

    /// The positions whose top 64 bits are from `first` to `last`.
    pub fn of_prefixes(first: u64, last: u64) -> Self {
        let id = |prefix: u64, fill| {
            let mut bytes = [fill; 20];
            bytes[..8].copy_from_slice(&prefix.to_be_bytes());
            RingId::from(bytes)
        };
        Self { first: id(first, 0), last: id(last, 0xff) }
    }

    pub fn contains(self, position: RingId) -> bool {
        (self.first..=self.last).contains(&position)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    /// The intersection with `other`. If the spans do not overlap, the result has `first > last`.
    pub fn within(self, other: Self) -> Self {
        Self { first: self.first.max(other.first), last: self.last.min(other.last) }
    }

    /// Splits the span into parts of about equal width. Returns `None` if the span is too narrow.
    pub fn split(self) -> Option<Vec<Self>> {
        let (first, last) = (prefix(self.first), prefix(self.last));
        let width = last.checked_sub(first)? / Self::PARTS as u64;
        let part = |n: u64| {
            let end = if n + 1 == Self::PARTS as u64 { last } else { first + (n + 1) * width - 1 };
            Self::of_prefixes(first + n * width, end).within(self)
        };
        (width > 0).then(|| (0..Self::PARTS as u64).map(part).collect())
    }
}

/// The top 64 bits of `position`.
pub(crate) fn prefix(position: RingId) -> u64 {
    let bytes = position.to_bytes();
    u64::from_be_bytes(std::array::from_fn(|at| bytes[at]))
}

/// A summary of a set of keys: their number and the sum of their hashes. Adding or subtracting
/// fingerprints corresponds to adding or removing keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    pub count: u64,
    sum: u128,
}

impl From<&Key> for Fingerprint {
    fn from(key: &Key) -> Self {
        let hash = match key {
            Key::Block(hash) => *hash.as_bytes(),
            Key::Record(id) => blake3::hash(&encode(id)).into(),
        };
        Self { count: 1, sum: u128::from_be_bytes(std::array::from_fn(|at| hash[16 + at])) }
    }
}

impl AddAssign for Fingerprint {
    fn add_assign(&mut self, other: Self) {
        *self = Self {
            count: self.count.wrapping_add(other.count),
            sum: self.sum.wrapping_add(other.sum),
        };
    }
}

impl SubAssign for Fingerprint {
    fn sub_assign(&mut self, other: Self) {
        *self = Self {
            count: self.count.wrapping_sub(other.count),
            sum: self.sum.wrapping_sub(other.sum),
        };
    }
}

/// What holders compare: which items they have in a span, and who leases them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Digest {
    pub items: Fingerprint,
    /// A sum of hashes, with one term for each lease owner of each item.
    pub leases: u64,
}

impl AddAssign for Digest {
    fn add_assign(&mut self, other: Self) {
        self.items += other.items;
        self.leases = self.leases.wrapping_add(other.leases);
    }
}

impl SubAssign for Digest {
    fn sub_assign(&mut self, other: Self) {
        self.items -= other.items;
        self.leases = self.leases.wrapping_sub(other.leases);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_tile_their_span_until_it_is_too_narrow() {
        let (mut span, mut depth) =
            (Span { first: RingId::ZERO.next(), last: RingId::MAX.previous() }, 0);
        while let Some(parts) = span.split() {
            assert_eq!((parts[0].first, parts[Span::PARTS - 1].last), (span.first, span.last));
            assert!(parts.windows(2).all(|pair| pair[0].last.next() == pair[1].first));
            (span, depth) = (parts[depth % Span::PARTS], depth + 1);
        }
        assert_eq!(depth, 15);
    }
}
