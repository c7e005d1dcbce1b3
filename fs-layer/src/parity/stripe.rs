//! One stripe: its map, and the Reed-Solomon encoding and decoding of its blocks.
//!
//! Blocks range from a few bytes to 1 MiB, so the code works on small *shards* of equal length.
//! Each block is padded to whole shards. A block of parity consists of its number (one byte) and a
//! *run* of recovery shards.

use std::ops::Range;

use bytes::Bytes;
use chordfs_blockstore::{Block, BlockHash, Want};
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use serde::{Deserialize, Serialize};

pub(super) const MAX_BLOCKS: usize = 1024;
pub(super) const PARITY_BLOCKS: usize = 32;
/// The limit on the total size of a stripe's data and recovery shards. A map that claims more is
/// rejected.
const MAX_BYTES: usize = 64 << 20;
const MAX_SHARDS: usize = 32_768;
/// Shard lengths are multiples of this, because the SIMD code works on such multiples.
const SHARD_GRAIN: usize = 64;
/// The number of shards in an average block. Padding wastes half a shard for each block, which
/// comes to about 3%.
const SHARDS_PER_BLOCK: usize = 16;
/// For a stripe of at least this size, parity is capped so that three copies of data and parity
/// together stay within 4.5 times the content.
const LARGE: usize = 8 << 20;
/// Shards are coded a slice at a time, so that the work fits the processor's cache.
const ENCODE_BYTES_AT_ONCE: usize = 1 << 20;
/// Decoding uses larger slices, because the decoder works out again for each slice which shards are
/// lost.
const DECODE_BYTES_AT_ONCE: usize = 2 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stripe {
    data: Vec<(BlockHash, u32)>,
    shard_len: u32,
    /// The number of recovery shards in each block of parity.
    run: u32,
    parity: [BlockHash; PARITY_BLOCKS],
}

impl Stripe {
    /// Encodes 1 to [`MAX_BLOCKS`] blocks, and returns their stripe and its blocks of parity.
    pub fn encode(blocks: &[(BlockHash, &[u8])]) -> Option<(Self, Vec<Block>)> {
        let (shard_len, run) = shape_for(blocks.iter().map(|(_, bytes)| bytes.len()));
        let mut stripe = Self {
            data: blocks.iter().map(|(hash, bytes)| (*hash, bytes.len() as u32)).collect(),
            shard_len,
            run,
            parity: [[0; 32].into(); PARITY_BLOCKS],
        };
        let parity =
            stripe.parity_of(&blocks.iter().map(|(_, bytes)| *bytes).collect::<Vec<_>>())?;
        stripe.parity = std::array::from_fn(|at| parity[at].hash());
        Some((stripe, parity))
    }

    /// Parses a map. Returns `None` if `bytes` are not a valid map, or if the stripe is too large
    /// to code.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let stripe: Self = postcard::from_bytes(bytes).ok()?;
        let (shard_len, run) = (stripe.shard_len as usize, stripe.run as usize);
        let is_sound = stripe.data.len() <= MAX_BLOCKS
            && stripe.data.iter().all(|(_, len)| *len as usize <= Block::MAX_LEN)
            && (1..Block::MAX_LEN).contains(&shard_len.saturating_mul(run))
            && shard_len.is_multiple_of(SHARD_GRAIN)
            && [stripe.data_shards(), run * PARITY_BLOCKS]
                .iter()
                .all(|count| (1..=MAX_SHARDS).contains(count))
            && (stripe.data_shards() + run * PARITY_BLOCKS).saturating_mul(shard_len) <= MAX_BYTES;
        is_sound.then_some(stripe)
    }

    pub fn data(&self) -> Vec<Want> {
        self.data.iter().map(|&(hash, len)| Want { hash, max_len: len as usize }).collect()
    }

    pub fn parity(&self) -> Vec<Want> {
        self.parity.iter().map(|&hash| Want { hash, max_len: self.parity_len() }).collect()
    }

    /// How many blocks of parity a rebuild needs. `is_there` says, for each data block, whether it
    /// is available.
    pub fn parity_needed(&self, is_there: impl Iterator<Item = bool>) -> usize {
        let lost = self.data.iter().zip(is_there).filter(|(_, is_there)| !is_there);
        lost.map(|((_, len), _)| len.div_ceil(self.shard_len) as usize)
            .sum::<usize>()
            .div_ceil(self.run as usize)
    }

    /// Computes the parity from the stripe's complete `data`. Returns `None` unless the result
    /// matches the map, and the map has exactly the amount of parity that `encode` would choose.
    pub fn verified_parity(&self, data: &[Block]) -> Option<Vec<Block>> {
        let lens = data.iter().map(|block| block.data().len());
        let has_true_lens = lens.clone().eq(self.data.iter().map(|(_, len)| *len as usize));
        if !has_true_lens || shape_for(lens) != (self.shard_len, self.run) {
            return None;
        }
        let parity =
            self.parity_of(&data.iter().map(|block| &block.data()[..]).collect::<Vec<_>>())?;
        parity.iter().map(Block::hash).eq(self.parity).then_some(parity)
    }

    /// Rebuilds the blocks that are missing from `data`, given enough `parity`. Only rebuilt blocks
    /// that match their hashes are returned.
    pub fn rebuild(&self, data: &[Option<Block>], parity: &[Option<Block>]) -> Option<Vec<Block>> {
        let (shard_len, run) = (self.shard_len as usize, self.run as usize);
        let mut lost: Vec<_> = (self.data.iter().zip(data))
            .map(|((_, len), block)| {
                block.is_none().then(|| vec![0; (*len as usize).next_multiple_of(shard_len)])
            })
            .collect();
        let (counts, mut padded) = ((self.data_shards(), run * PARITY_BLOCKS), Vec::new());
        let mut decoder = ReedSolomonDecoder::new(counts.0, counts.1, SHARD_GRAIN).ok()?;
        for slice in self.slices(DECODE_BYTES_AT_ONCE) {
            decoder.reset(counts.0, counts.1, slice.len()).ok()?;
            for (number, at, start) in self.shards() {
                if let Some(block) = data.get(at)? {
                    let bytes =
                        slice_of(block.data(), start + slice.start, slice.len(), &mut padded);
                    decoder.add_original_shard(number, bytes).ok()?;
                }
            }
            for (at, block) in
                parity.iter().enumerate().filter_map(|(at, block)| Some((at, block.as_ref()?)))
            {
                for (nth, shard) in block.data().get(1..)?.chunks_exact(shard_len).enumerate() {
                    decoder.add_recovery_shard(at * run + nth, &shard[slice.clone()]).ok()?;
                }
            }
            let restored = decoder.decode().ok()?;
            for (number, at, start) in self.shards() {
                if let Some(bytes) = &mut lost[at] {
                    bytes[start..][slice.clone()]
                        .copy_from_slice(restored.restored_original(number)?);
                }
            }
        }
        let verified = |((hash, len), bytes): (&(BlockHash, u32), Option<Vec<u8>>)| {
            Some(Block::new(Bytes::from(bytes?).slice(..*len as usize)))
                .filter(|block| block.hash() == *hash)
        };
        Some(self.data.iter().zip(lost).filter_map(verified).collect())
    }

    fn parity_of(&self, data: &[&[u8]]) -> Option<Vec<Block>> {
        let (shard_len, run) = (self.shard_len as usize, self.run as usize);
        // Each block starts with its number. Otherwise equal runs, which a stripe of a single shard
        // produces, would have the same hash and be stored as one block in one place.
        let mut parity: Vec<_> =
            (0..PARITY_BLOCKS).map(|number| vec![number as u8; self.parity_len()]).collect();
        let (counts, mut padded) = ((self.data_shards(), run * PARITY_BLOCKS), Vec::new());
        let mut encoder = ReedSolomonEncoder::new(counts.0, counts.1, SHARD_GRAIN).ok()?;
        for slice in self.slices(ENCODE_BYTES_AT_ONCE) {
            encoder.reset(counts.0, counts.1, slice.len()).ok()?;
            for (_, at, start) in self.shards() {
                encoder
                    .add_original_shard(slice_of(
                        data.get(at)?,
                        start + slice.start,
                        slice.len(),
                        &mut padded,
                    ))
                    .ok()?;
            }
            let shards = parity.iter_mut().flat_map(|block| block[1..].chunks_exact_mut(shard_len));
            for (shard, recovery) in shards.zip(encoder.encode().ok()?.recovery_iter()) {
                shard[slice.clone()].copy_from_slice(recovery);
            }
        }
        Some(parity.into_iter().map(|bytes| Block::new(bytes.into())).collect())
    }

    /// For each data shard: its number, the index of its block, and its offset in that block.
    fn shards(&self) -> impl Iterator<Item = (usize, usize, usize)> {
        let starts = |(at, (_, len)): (usize, &(_, u32))| {
            (0..*len as usize).step_by(self.shard_len as usize).map(move |start| (at, start))
        };
        self.data
            .iter()
            .enumerate()
            .flat_map(starts)
            .enumerate()
            .map(|(number, (at, start))| (number, at, start))
    }

    fn slices(&self, bytes_at_once: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let shard_len = self.shard_len as usize;
        let width = (bytes_at_once / self.data_shards().max(1))
            .next_multiple_of(SHARD_GRAIN)
            .max(4 * SHARD_GRAIN);
        (0..shard_len).step_by(width).map(move |start| start..shard_len.min(start + width))
    }

    fn data_shards(&self) -> usize {
        self.data.iter().map(|(_, len)| len.div_ceil(self.shard_len) as usize).sum()
    }

    fn parity_len(&self) -> usize {
        1 + self.run as usize * self.shard_len as usize
    }
}

/// `len` bytes of `block` from `start` on, with zeros past its end.
fn slice_of<'a>(block: &'a [u8], start: usize, len: usize, padded: &'a mut Vec<u8>) -> &'a [u8] {
    let rest = block.get(start..).unwrap_or_default();
    rest.get(..len).unwrap_or_else(|| {
        padded.clear();
        padded.extend(rest);
        padded.resize(len, 0);
        padded
    })
}

/// Chooses the shard length in bytes and the run length in shards, for blocks of these lengths.
fn shape_for(lens: impl ExactSizeIterator<Item = usize> + Clone) -> (u32, u32) {
    let total: usize = lens.clone().sum();
    let shard_len =
        (total / lens.len().max(1) / SHARDS_PER_BLOCK).max(1).next_multiple_of(SHARD_GRAIN);
    let shards: Vec<_> = lens.map(|len| len.div_ceil(shard_len)).collect();
    let mut run = recovery_shards(&shards, total).div_ceil(PARITY_BLOCKS);
    if total >= LARGE {
        // Padding and rounding up could otherwise exceed the bound described at `LARGE`.
        run = run.min(total * 49 / 100 / PARITY_BLOCKS / shard_len);
    }
    (shard_len as u32, run.clamp(1, MAX_SHARDS / PARITY_BLOCKS) as u32)
}

/// How many recovery shards a stripe gets. `shards` is the number of shards in each block, and
/// `bytes` is the total size of the blocks.
///
/// When half the hosts fail, an eighth of the blocks lose all three copies on average. The fewer
/// blocks a stripe has, the further its loss can be from that average, so it gets relatively more
/// parity.
fn recovery_shards(shards: &[usize], bytes: usize) -> usize {
    let total: usize = shards.iter().sum();
    let spread = shards.iter().map(|count| count * count).sum::<usize>().isqrt();
    // Cover a loss of 15% of the data plus three standard deviations, even if a fifth of the parity
    // is lost too.
    let enough = (total * 15 + spread * 108) / 80;
    match enough.max(total * 41 / 100) {
        count if bytes >= LARGE => count.min(total * 44 / 100),
        count if count >= total => 2 * total,
        count => count,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parity_that_is_right_but_too_thin_or_too_large_is_not_kept_up() {
        let block = Block::new(vec![7; 100_000].into());
        let data = [&block.data()[..]];
        let (due, _) = Stripe::encode(&[(block.hash(), data[0])]).unwrap();
        for (shard_len, run, is_kept) in
            [(due.shard_len, due.run, true), (64, 1, false), (1 << 19, 1, false)]
        {
            let mut stripe = Stripe { shard_len, run, ..due.clone() };
            let parity = stripe.parity_of(&data).unwrap();
            stripe.parity = std::array::from_fn(|at| parity[at].hash());
            assert_eq!(stripe.verified_parity(std::slice::from_ref(&block)).is_some(), is_kept);
        }
    }
}
