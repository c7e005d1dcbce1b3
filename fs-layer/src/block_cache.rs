//! An in-memory cache of small blocks, for a reader that needs the same blocks repeatedly.

use std::{fmt, hash::RandomState, sync::Arc};

use bytes::Bytes;
use chordfs_blockstore::{Block, BlockHash, Want};
use hashlink::LinkedHashMap;
use parking_lot::Mutex;

const MAX_BYTES: usize = 16 << 20;
/// The memory that a cache entry uses in addition to the block's bytes.
const ENTRY_OVERHEAD: usize = 200;

/// A cache of bounded size that evicts the oldest block first. Clones share the same cache.
#[derive(Clone, Default)]
pub(crate) struct BlockCache(Arc<Mutex<Entries>>);

#[derive(Default)]
struct Entries {
    blocks: LinkedHashMap<BlockHash, Block, RandomState>,
    bytes: usize,
}

impl fmt::Debug for BlockCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BlockCache").finish_non_exhaustive()
    }
}

impl BlockCache {
    pub fn get(&self, want: &Want) -> Option<Block> {
        self.0
            .lock()
            .blocks
            .get(&want.hash)
            .filter(|block| block.data().len() <= want.max_len)
            .cloned()
    }

    pub fn insert(&self, block: &Block) {
        if !self.0.lock().blocks.contains_key(&block.hash()) {
            // Copy the bytes, because a fetched block keeps the buffer of its whole reply in
            // memory.
            self.keep(Block::new(Bytes::copy_from_slice(block.data())));
        }
    }

    /// Like `insert`, but without copying. Use it for a block that shares its buffer with no other
    /// block.
    pub fn keep(&self, block: Block) {
        let (entries, len) = (&mut *self.0.lock(), block.data().len());
        if entries.blocks.insert(block.hash(), block).is_none() {
            entries.bytes += len + ENTRY_OVERHEAD;
        }
        while entries.bytes > MAX_BYTES
            && let Some((_, old)) = entries.blocks.pop_front()
        {
            entries.bytes -= old.data().len() + ENTRY_OVERHEAD;
        }
    }

    pub fn remove(&self, hash: BlockHash) {
        let entries = &mut *self.0.lock();
        if let Some(old) = entries.blocks.remove(&hash) {
            entries.bytes -= old.data().len() + ENTRY_OVERHEAD;
        }
    }
}
