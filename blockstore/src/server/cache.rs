//! Caching popular blocks along the lookup path, as CFS does.
//!
//! Unlike in CFS, a reader asks a host on the path only when a holder tells it to, so a block that
//! is not popular costs no extra round trip. The host on the path fetches the block itself, so a
//! stranger needs no permission to store. The cache is in memory and displaces no replica.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::Instant};

use crate::{Block, BlockClient, BlockHash};

/// A block is popular once it has been asked for this often, with no long pause between.
const POPULAR_AFTER: u32 = 8;
const LONG_PAUSE: Duration = Duration::from_secs(60);
const MAX_COUNTED: usize = 4096;
/// The limit on concurrent fetches. Each fetch occupies one of the host's request slots while it
/// waits for another host.
const FETCHES_AT_ONCE: usize = 8;
/// The memory that a cached block takes in addition to its data.
const OVERHEAD: usize = 256;

pub(super) struct Cache {
    capacity: usize,
    demand: Mutex<BTreeMap<BlockHash, (u32, Instant)>>,
    blocks: Mutex<Blocks>,
    fetches: Semaphore,
}

#[derive(Default)]
struct Blocks {
    by_hash: BTreeMap<BlockHash, Block>,
    oldest_first: VecDeque<BlockHash>,
    bytes: usize,
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            demand: Mutex::default(),
            blocks: Mutex::default(),
            fetches: Semaphore::new(FETCHES_AT_ONCE),
        }
    }

    /// Counts a request for `hash`, and says whether to send the reader to a cache.
    pub fn is_popular(&self, hash: BlockHash) -> bool {
        let mut demand = self.demand.lock();
        if demand.len() >= MAX_COUNTED {
            demand.clear();
        }
        let earlier = demand
            .get(&hash)
            .filter(|(_, last)| last.elapsed() < LONG_PAUSE)
            .map_or(0, |(count, _)| *count);
        demand.insert(hash, (earlier.saturating_add(1), Instant::now()));
        self.capacity > 0 && earlier >= POPULAR_AFTER
    }

    pub async fn get_or_fetch(&self, hash: BlockHash, client: &BlockClient) -> Option<Block> {
        if let Some(block) = self.blocks.lock().by_hash.get(&hash) {
            return Some(block.clone());
        }
        let _turn = self.fetches.try_acquire().ok()?;
        let block = client.get_from_holders(hash).await?;
        self.blocks.lock().insert(block.clone(), self.capacity);
        Some(block)
    }
}

impl Blocks {
    fn insert(&mut self, block: Block, capacity: usize) {
        let (hash, cost) = (block.hash(), |block: &Block| block.data().len() + OVERHEAD);
        if self.by_hash.contains_key(&hash) {
            return;
        }
        self.bytes += cost(&block);
        self.by_hash.insert(hash, block);
        self.oldest_first.push_back(hash);
        while self.bytes > capacity
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.bytes -= self.by_hash.remove(&oldest).as_ref().map_or(0, cost);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_blocks_make_way() {
        let mut blocks = Blocks::default();
        let all: Vec<_> = (0..5).map(|n| Block::new(vec![n; 1000 - OVERHEAD].into())).collect();
        all.iter().chain(&all[4..]).for_each(|block| blocks.insert(block.clone(), 2500));
        assert_eq!(blocks.oldest_first, [all[3].hash(), all[4].hash()]);
        assert_eq!((blocks.by_hash.len(), blocks.bytes), (2, 2000));
    }
}
