//! The handle through which a ring's files are published and found.

use std::sync::Arc;

use chordfs_blockstore::{BlockClient, BlockHash};
use parking_lot::Mutex;

use crate::{block_cache::BlockCache, parity::Rebuilder};

/// The files of one ring. Cheap to clone.
///
/// To read something, take a [`tree`](Self::tree) for it. The methods of `Files` that read a node,
/// such as [`read`](Self::read) and [`save`](Self::save), do the same on the tree that this handle
/// or a clone of it has [opened](Self::open) last.
#[derive(Clone, Debug)]
pub struct Files {
    pub(crate) client: BlockClient,
    pub(crate) cache: Option<BlockCache>,
    pub(crate) rebuilder: Arc<Rebuilder>,
    /// Only `compat` reads or writes this.
    pub(crate) last_opened: Arc<Mutex<Option<BlockHash>>>,
}

impl Files {
    /// The files that `client` reaches.
    pub fn new(client: BlockClient) -> Self {
        Self { client, cache: None, rebuilder: Arc::default(), last_opened: Arc::default() }
    }

    /// A handle whose trees share one [cache](crate::Tree::with_cache).
    #[must_use]
    pub fn with_cache(&self) -> Self {
        Self { cache: Some(BlockCache::default()), ..self.clone() }
    }

    /// The layer underneath.
    pub fn client(&self) -> &BlockClient {
        &self.client
    }
}
