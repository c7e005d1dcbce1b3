//! Finding where a chunk ends, by the rules of FastCDC 2020 with normalisation at level 1.
//!
//! The `fastcdc` crate finds the same points, and a test compares the two. Its loop waits for each
//! byte's hash before it can begin the next. But a hash depends only on the bytes just before it, so
//! this module searches several stretches side by side, which keeps the whole processor busy.

use fastcdc::v2020::{MASKS, get_gear_with_seed};

use super::manifest::{AVERAGE_CHUNK, MAX_CHUNK, MIN_CHUNK};

/// A chunk ends where the hash has none of the mask's bits. A short chunk must pass a stricter mask.
const STRICT_MASK: u64 = MASKS[AVERAGE_CHUNK.ilog2() as usize + 1];
const LENIENT_MASK: u64 = MASKS[AVERAGE_CHUNK.ilog2() as usize - 1];
/// Each byte shifts the hash left by one bit, so only this many bytes reach the bits of a mask.
const WINDOW: usize = (STRICT_MASK | LENIENT_MASK).ilog2() as usize + 1;
const LANES: usize = 4;
const LANE_LEN: usize = 2 << 10;

/// Finds the ends of chunks.
#[derive(Clone, Debug)]
pub struct Cutter {
    /// What each value of a byte adds to the hash.
    gear: [u64; 256],
}

impl Cutter {
    /// Each `seed` gives other cuts. Content that is not encrypted uses 0.
    pub fn new(seed: u64) -> Self {
        let (gear, _) = get_gear_with_seed(seed);
        Self { gear: std::array::from_fn(|byte| gear[byte]) }
    }

    /// The length of the chunk at the start of `bytes`, or `None` if it may reach past their end. The
    /// first `searched` bytes are known to hold no cut.
    pub fn cut(&self, bytes: &[u8], searched: usize) -> Option<usize> {
        // FastCDC takes bytes in pairs, and so never cuts before a last, odd one.
        let hashed = bytes.get(MIN_CHUNK..bytes.len().min(MAX_CHUNK) & !1)?;
        let start = (searched & !1).saturating_sub(MIN_CHUNK).min(hashed.len());
        let middle = (AVERAGE_CHUNK - MIN_CHUNK).clamp(start, hashed.len());
        let found = (self.find(&hashed[..middle], start, STRICT_MASK))
            .or_else(|| self.find(hashed, middle, LENIENT_MASK));
        found.map(|at| MIN_CHUNK + at).or((bytes.len() >= MAX_CHUNK).then_some(MAX_CHUNK))
    }

    /// The first position from `start` on at which the hash of `bytes` passes `mask`.
    fn find(&self, bytes: &[u8], mut start: usize, mask: u64) -> Option<usize> {
        while start < bytes.len() {
            let end =
                bytes.len().min(start + if start < WINDOW { WINDOW } else { LANES * LANE_LEN });
            let (before, stretch) =
                (&bytes[start.saturating_sub(WINDOW)..start], &bytes[start..end]);
            let lanes = before.first_chunk().zip(stretch.as_chunks().0.first_chunk());
            if lanes.is_none_or(|(before, lanes)| self.any_passes(before, lanes, mask)) {
                let mut hash = before.iter().fold(0, |hash, byte| self.roll(hash, *byte));
                let passes = |byte: &u8| {
                    hash = self.roll(hash, *byte);
                    hash & mask == 0
                };
                if let Some(at) = stretch.iter().position(passes) {
                    return Some(start + at);
                }
            }
            start = end;
        }
        None
    }

    /// Whether the hash passes `mask` anywhere in `lanes`, which follow `before` and each other.
    fn any_passes(
        &self,
        before: &[u8; WINDOW],
        lanes: &[[u8; LANE_LEN]; LANES],
        mask: u64,
    ) -> bool {
        /// The compiler unrolls this many rounds, which saves the loop's own branches.
        const STEP: usize = 4;
        let mut hashes = [0; LANES];
        for (at, byte) in before.iter().enumerate() {
            hashes[0] = self.roll(hashes[0], *byte);
            for lane in 1..LANES {
                hashes[lane] = self.roll(hashes[lane], lanes[lane - 1][LANE_LEN - WINDOW + at]);
            }
        }
        for step in 0..LANE_LEN / STEP {
            for at in 0..STEP {
                for (hash, lane) in hashes.iter_mut().zip(lanes) {
                    *hash = self.roll(*hash, lane[step * STEP + at]);
                    if *hash & mask == 0 {
                        return true;
                    }
                }
            }
        }
        false
    }

    fn roll(&self, hash: u64, byte: u8) -> u64 {
        (hash << 1).wrapping_add(self.gear[usize::from(byte)])
    }
}

#[cfg(test)]
mod tests {
    use fastcdc::v2020::{FastCDC, Normalization};

    use super::*;

    fn by_the_crate(bytes: &[u8], seed: u64) -> usize {
        FastCDC::with_level_and_seed(
            bytes,
            MIN_CHUNK,
            AVERAGE_CHUNK,
            MAX_CHUNK,
            Normalization::Level1,
            seed,
        )
        .cut(0, bytes.len())
        .1
    }

    /// Ids depend on the cuts, so this plants one at every kind of boundary that the search has.
    #[test]
    fn every_cut_is_where_the_fastcdc_crate_puts_it() {
        let (mut rng, mut noise) = (fastrand::Rng::with_seed(1), vec![0; 2 * MAX_CHUNK]);
        for seed in [0, 0, u64::MAX, rng.u64(..)] {
            rng.fill(&mut noise);
            let cutter = Cutter::new(seed);
            let starts =
                [MIN_CHUNK, MIN_CHUNK + WINDOW + LANE_LEN, MIN_CHUNK + WINDOW + LANES * LANE_LEN];
            let boundaries =
                starts.into_iter().chain([AVERAGE_CHUNK, AVERAGE_CHUNK + 3 * LANE_LEN, MAX_CHUNK]);
            let places =
                boundaries.flat_map(|at| [at - 1, at, at + 1, at + WINDOW - 2, at + WINDOW - 1]);
            let mut planted = 0;
            for (place, mask) in
                places.flat_map(|place| [(place, STRICT_MASK), (place, LENIENT_MASK)])
            {
                let Some(end) = cutter.find(&noise, WINDOW, mask) else { continue };
                let mut bytes = vec![0; MAX_CHUNK + 100];
                bytes[place + 1 - WINDOW..=place].copy_from_slice(&noise[end + 1 - WINDOW..=end]);
                for len in [place, place + 1, place + 2, bytes.len()] {
                    let expected = by_the_crate(&bytes[..len], seed);
                    for searched in [0, expected.min(place), rng.usize(..=expected)] {
                        assert_eq!(
                            cutter.cut(&bytes[..len], searched).unwrap_or(len),
                            expected,
                            "{place} of {len}"
                        );
                    }
                    planted += usize::from(expected == place && len > place);
                }
            }
            assert!(planted > 40, "{planted}");
        }
    }
}
