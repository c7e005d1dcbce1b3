//! The handle for reading one thing that was published.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use chordfs_blockstore::{Block, BlockClient, BlockHash, Want};

use crate::{
    Error, Files, Key, Root, TreeNode,
    block_cache::BlockCache,
    format::manifest::{MAX_ROOT_LEN, decode_root},
    parity::Fetcher,
};

/// One published file or folder, with everything beneath it. Cheap to clone.
///
/// A [`TreeNode`] says which blocks it consists of, but not which publication it is part of. The
/// tree knows the publication, so it can use the publication's parity to rebuild a block that no
/// host has. Read each node through the tree that it came from.
#[derive(Clone, Debug)]
pub struct Tree {
    pub(crate) fetcher: Fetcher,
    pub(super) key: Option<Key>,
    pub(super) cache: Option<BlockCache>,
    /// Manifests that exist only in memory, such as those of [`folder_around`](Self::folder_around).
    made_up: Arc<HashMap<BlockHash, Block>>,
}

impl Files {
    /// The tree whose root is `root`. Nothing is fetched until the tree is read.
    pub fn tree(&self, root: Root) -> Tree {
        let fetcher = Fetcher::new(self.client.clone(), root.id, self.rebuilder.clone());
        Tree { fetcher, key: root.key, cache: self.cache.clone(), made_up: Arc::default() }
    }
}

impl Tree {
    /// The id of the publication.
    pub fn id(&self) -> BlockHash {
        self.fetcher.id
    }

    /// Fetches the file or folder at the top of the tree.
    ///
    /// # Errors
    /// [`Error::NotFound`] if the ring has no such root, and [`Error::Encrypted`] without the key.
    pub async fn top(&self) -> Result<TreeNode, Error> {
        decode_root(&self.root_block().await?, self.key)
    }

    /// A handle that keeps the last 16 MiB of manifests and [prefetched](Self::prefetch_beside)
    /// files.
    #[must_use]
    pub fn with_cache(&self) -> Self {
        Self { cache: Some(BlockCache::default()), ..self.clone() }
    }

    /// A handle that also reads `manifests`, which the ring does not have.
    pub(crate) fn with_made_up(&self, manifests: impl IntoIterator<Item = Block>) -> Self {
        let (mut tree, more) =
            (self.clone(), manifests.into_iter().map(|block| (block.hash(), block)));
        Arc::make_mut(&mut tree.made_up).extend(more);
        tree
    }

    /// A handle for one download. It remembers recent blocks, so that rebuilding from parity does
    /// not fetch them again.
    pub(crate) fn for_download(&self) -> Self {
        Self { fetcher: self.fetcher.for_download(), ..self.clone() }
    }

    pub(crate) fn client(&self) -> &BlockClient {
        &self.fetcher.client
    }

    pub(super) async fn root_block(&self) -> Result<Block, Error> {
        if let Some(block) = self.made_up.get(&self.id()) {
            return Ok(block.clone());
        }
        let want = Want { hash: self.id(), max_len: MAX_ROOT_LEN as usize };
        match self.fetcher.fetch_each(&[want]).await.map(|mut all| all.pop().flatten()) {
            Ok(Some(block)) => Ok(block),
            // A block that is too long cannot be a root.
            Ok(None) | Err(Error::Malformed(_)) => {
                Err(Error::NotFound(format!("file or folder with the id {}", want.hash)))
            }
            Err(error) => Err(error),
        }
    }

    /// Returns the blocks of `wants` in order, with `None` for each lost block. Cached blocks are
    /// not fetched, and a block that is wanted twice is fetched once.
    pub(crate) async fn blocks(&self, wants: &[Want]) -> Result<Vec<Option<Block>>, Error> {
        let key = |want: &Want| (want.hash, want.max_len);
        let made_up = |want: &Want| self.made_up.get(&want.hash).cloned();
        let at_hand = |want| made_up(want).or_else(|| self.cache.as_ref()?.get(want));
        let cached: Vec<_> = wants.iter().map(at_hand).collect();
        let mut asked = HashSet::new();
        let lacking = wants
            .iter()
            .zip(&cached)
            .filter(|(want, block)| block.is_none() && asked.insert(key(want)));
        let lacking: Vec<_> = lacking.map(|(want, _)| *want).collect();
        let fetched: HashMap<_, _> =
            lacking.iter().map(key).zip(self.fetcher.fetch_each(&lacking).await?).collect();
        let block = |(want, cached): (&Want, Option<Block>)| {
            cached.or_else(|| fetched.get(&key(want))?.clone())
        };
        Ok(wants.iter().zip(cached).map(block).collect())
    }

    /// Like `blocks`, but the requests take priority over others, and the blocks are added to the
    /// cache if there is one.
    pub(crate) async fn blocks_to_keep(&self, wants: &[Want]) -> Result<Vec<Option<Block>>, Error> {
        let blocks = Self { fetcher: self.fetcher.urgent(), ..self.clone() }.blocks(wants).await?;
        if let Some(cache) = &self.cache {
            blocks.iter().flatten().for_each(|block| cache.insert(block));
        }
        Ok(blocks)
    }
}
