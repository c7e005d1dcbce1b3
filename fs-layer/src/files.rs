//! The handle through which a ring's files are published and found.

use std::sync::Arc;

use chordfs_blockstore::{BlockClient, BlockHash};
use parking_lot::Mutex;

use crate::{block_cache::BlockCache, parity::Rebuilder};

/// The files of one ring. Cheap to clone.
///
/// To read published content, get a [`tree`](Self::tree) for it. The methods of `Files` that read a
/// node, such as [`read`](Self::read) and [`save`](Self::save), delegate to the tree that this
/// handle or one of its clones [opened](Self::open) most recently.
#[derive(Clone, Debug)]
pub struct Files {
    pub(crate) client: BlockClient,
    pub(crate) cache: Option<BlockCache>,
    pub(crate) rebuilder: Arc<Rebuilder>,
    /// The id of the tree that was opened last. Only the `compat` module reads or writes it.
    pub(crate) last_opened: Arc<Mutex<Option<BlockHash>>>,
}

impl Files {
    /// Creates a handle for the files of the ring that `client` is connected to.
    pub fn new(client: BlockClient) -> Self {
        Self { client, cache: None, rebuilder: Arc::default(), last_opened: Arc::default() }
    }

    /// A handle whose trees share one [cache](crate::Tree::with_cache).
    #[must_use]
    pub fn with_cache(&self) -> Self {
        Self { cache: Some(BlockCache::default()), ..self.clone() }
    }

    /// The block store client that this handle uses.
    pub fn client(&self) -> &BlockClient {
        &self.client
    }
}
