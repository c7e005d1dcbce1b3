//! Cuts the blocks of a publish into stripes as the packer produces them.
//!
//! Stripe boundaries depend on the hashes of the blocks, just as chunk boundaries depend on the
//! bytes of a file. So versions that share a sequence of blocks share its parity too.

use chordfs_blockstore::{Block, BlockHash, encode};

use super::{
    copies::Copies,
    index::{MAX_PAGES, STRIPES_PER_PAGE},
    stripe::{MAX_BLOCKS, Stripe},
};
use crate::Error;

const MIN_WEIGHT: usize = 12 << 20;
/// How far a stripe extends beyond `MIN_WEIGHT` on average.
const MEAN_EXTRA_WEIGHT: usize = 6 << 20;
const MAX_WEIGHT: usize = 28 << 20;
/// A block's weight is its length, but at least this much, so that a stripe has no more than
/// `MAX_BLOCKS` blocks.
const LEAST_WEIGHT: usize = MAX_WEIGHT / MAX_BLOCKS;

#[derive(Default)]
pub(crate) struct Striper {
    /// The bytes of the current stripe's blocks. They are copied because holding a `Block` keeps
    /// alive the whole buffer that it was read into.
    bytes: Vec<u8>,
    /// Each block's hash, and where it ends in `bytes`.
    blocks: Vec<(BlockHash, usize)>,
    weight: usize,
    maps: Vec<Copies>,
}

impl Striper {
    /// Adds `block` to the current stripe. If that ends the stripe, returns the blocks of its
    /// parity and its map, which must be stored too.
    pub fn push(&mut self, block: &Block) -> Result<Vec<Block>, Error> {
        self.add(block);
        // Use the end of the hash, because its start determines the block's place on the ring.
        let draw = u32::from_be_bytes(std::array::from_fn(|at| block.hash().as_bytes()[28 + at]));
        let is_cut =
            self.weight >= MIN_WEIGHT && draw as usize % MEAN_EXTRA_WEIGHT < weight_of(block);
        if is_cut || self.weight >= MAX_WEIGHT { self.end_stripe() } else { Ok(Vec::new()) }
    }

    /// Adds `root` and ends the last stripe. Returns the remaining blocks to store, and the value
    /// of the record that leads to the index.
    pub fn finish(mut self, root: &Block) -> Result<(Vec<Block>, Vec<u8>), Error> {
        self.add(root);
        let (mut blocks, mut pages) = (self.end_stripe()?, Vec::new());
        for maps in self.maps.chunks(STRIPES_PER_PAGE) {
            let (page, copies) = Copies::of(&encode(&maps));
            pages.push(page);
            blocks.extend(copies);
        }
        Ok((blocks, encode(&pages)))
    }

    fn add(&mut self, block: &Block) {
        self.bytes.extend_from_slice(block.data());
        self.blocks.push((block.hash(), self.bytes.len()));
        self.weight += weight_of(block);
    }

    fn end_stripe(&mut self) -> Result<Vec<Block>, Error> {
        let starts = [0].into_iter().chain(self.blocks.iter().map(|(_, end)| *end));
        let blocks: Vec<_> = self
            .blocks
            .iter()
            .zip(starts)
            .map(|((hash, end), start)| (*hash, &self.bytes[start..*end]))
            .collect();
        let has_room = self.maps.len() < MAX_PAGES * STRIPES_PER_PAGE;
        let (stripe, mut stored) =
            Stripe::encode(&blocks).filter(|_| has_room).ok_or(Error::TooLargeForParity)?;
        let (map, copies) = Copies::of(&encode(&stripe));
        stored.extend(copies);
        self.maps.push(map);
        self.bytes.clear();
        self.blocks.clear();
        self.weight = 0;
        Ok(stored)
    }
}

fn weight_of(block: &Block) -> usize {
    block.data().len().max(LEAST_WEIGHT)
}
