//! Points and arcs on the 160-bit identifier circle.

use std::fmt;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use sha1::{Digest, Sha1};

/// A point on the identifier circle, or a clockwise distance between two points.
///
/// ```
/// use chordfs_chord::RingId;
///
/// let id = RingId::of_key("abc");
/// assert_eq!(id.to_string(), "a9993e364706816aba3e25717850c26c9cd0d89d");
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "[u8; 20]", into = "[u8; 20]")]
pub struct RingId {
    high: u128,
    low: u32,
}

impl RingId {
    /// The lowest id.
    pub const ZERO: Self = Self { high: 0, low: 0 };
    /// The highest id, just before [`ZERO`](Self::ZERO) on the circle.
    pub const MAX: Self = Self { high: u128::MAX, low: u32::MAX };

    /// Where an application key sits: at its SHA-1.
    pub fn of_key(key: impl AsRef<[u8]>) -> Self {
        <[u8; 20]>::from(Sha1::digest(key)).into()
    }

    /// The id as big-endian bytes, which sort as ids do.
    pub fn to_bytes(self) -> [u8; 20] {
        let mut bytes = [0; 20];
        bytes[..16].copy_from_slice(&self.high.to_be_bytes());
        bytes[16..].copy_from_slice(&self.low.to_be_bytes());
        bytes
    }

    /// The next id clockwise.
    #[must_use]
    pub fn next(self) -> Self {
        Self::MAX.distance_to(self)
    }

    /// The next id anticlockwise.
    #[must_use]
    pub fn previous(self) -> Self {
        Self { high: 0, low: 1 }.distance_to(self)
    }

    /// The clockwise distance from `self` to `other`.
    pub(crate) fn distance_to(self, other: Self) -> Self {
        let (low, borrow) = other.low.overflowing_sub(self.low);
        Self { high: other.high.wrapping_sub(self.high).wrapping_sub(borrow.into()), low }
    }

    /// Whether `self` is strictly between `from` and `to`, clockwise. If `from == to`, this is true
    /// for every id except `from` itself.
    pub(crate) fn is_between(self, from: Self, to: Self) -> bool {
        self != to && KeyRange::new(from, to).contains(self)
    }

    /// The top 128 bits: precise enough to measure arcs and to space fingers.
    pub(crate) fn coarse(self) -> u128 {
        self.high
    }

    /// The id `distance` further clockwise, in the units of [`coarse`](Self::coarse).
    pub(crate) fn advance(self, distance: u128) -> Self {
        Self { high: self.high.wrapping_add(distance), low: self.low }
    }
}

impl From<[u8; 20]> for RingId {
    fn from(bytes: [u8; 20]) -> Self {
        let [high @ .., a, b, c, d] = bytes;
        Self { high: u128::from_be_bytes(high), low: u32::from_be_bytes([a, b, c, d]) }
    }
}

impl From<RingId> for [u8; 20] {
    fn from(id: RingId) -> Self {
        id.to_bytes()
    }
}

impl fmt::Display for RingId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&HEXLOWER.encode(&self.to_bytes()))
    }
}

impl fmt::Debug for RingId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.high >> 96)
    }
}

/// The arc `(after, last]`, clockwise. With `after == last` it is the whole circle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyRange {
    /// The id just before the arc.
    pub after: RingId,
    /// The arc's last id.
    pub last: RingId,
}

impl KeyRange {
    /// The arc `(after, last]`.
    pub fn new(after: RingId, last: RingId) -> Self {
        Self { after, last }
    }

    /// Whether the arc holds `id`.
    pub fn contains(&self, id: RingId) -> bool {
        let first = self.after.next();
        first.distance_to(id) <= first.distance_to(self.last)
    }

    /// The arc's length as a fraction of the circle.
    pub fn share(&self) -> f64 {
        self.after.next().distance_to(self.last).coarse() as f64 / u128::MAX as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(top: u8) -> RingId {
        RingId::ZERO.advance(u128::from(top) << 120)
    }

    #[test]
    fn ranges_exclude_their_start_and_wrap() {
        let range = KeyRange::new(id(200), id(8));
        assert!([id(200).next(), RingId::MAX, id(0), id(8)].iter().all(|&i| range.contains(i)));
        assert!(![id(200), id(8).next(), id(100)].iter().any(|&i| range.contains(i)));
        assert!((range.share() - 0.25).abs() < 1e-9);
    }

    #[test]
    fn equal_ends_mean_the_whole_circle() {
        let whole = KeyRange::new(id(7), id(7));
        assert!(whole.contains(id(7)) && whole.contains(id(6)) && whole.contains(id(8)));
        assert!(id(8).is_between(id(7), id(7)) && !id(7).is_between(id(7), id(7)));
        assert!((whole.share() - 1.0).abs() < 1e-9);
    }

    #[test]
    fn stepping_carries_across_words_and_round_the_circle() {
        assert_eq!(RingId::MAX.next(), RingId::ZERO);
        assert_eq!(RingId::ZERO.previous(), RingId::MAX);
        assert_eq!(id(1).previous().to_string(), format!("00{}", "ff".repeat(19)));
    }
}
