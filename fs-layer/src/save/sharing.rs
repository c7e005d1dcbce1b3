//! Serving other readers from the files of a download, while they are written and afterwards.

use std::{
    collections::BTreeMap,
    fmt, fs, io,
    path::Path,
    sync::{Arc, Once, OnceLock},
};

use chordfs_blockstore::{Block, BlockHash, MAX_SHARED_BLOCKS, Shelf, Swarm, SwarmRole};
use chordfs_platform::posix::OFlags;
use parking_lot::Mutex;

use super::{
    Losses,
    jobs::short,
    local_tree::LocalTree,
    plan::{Plan, StagedPath, Write},
    staging::Staging,
    writer::{Writer, open_beneath, read_piece},
};
use crate::{Error, Key, Progress, Sharing, Tree, TreeNode, format::tree_node::Ref};

/// A download's part in the swarm of its publication. Dropping it leaves the swarm.
pub struct Share {
    pub(super) swarm: Swarm,
    chunks: Arc<Chunks>,
}

/// Where each chunk lies in the files.
struct Chunks {
    /// Unset until the download has somewhere to write.
    place: OnceLock<Place>,
    index: Mutex<BTreeMap<u64, Located>>,
    warned: Once,
}

/// A download keeps one of these for each chunk, so it is small.
#[derive(Clone)]
struct Located {
    place: StagedPath,
    offset: u64,
    size: u32,
    key: Option<Box<Key>>,
}

/// The files that a reader serves from.
enum Place {
    Staging(Arc<Staging>),
    Finished(LocalTree),
}

impl fmt::Debug for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.swarm.fmt(f)
    }
}

impl Share {
    /// Starts as a seed of the `finished` download, or else as a reader that is about to fetch.
    pub(super) fn start(
        tree: &Tree,
        finished: Option<&Path>,
        sharing: &Sharing,
        progress: &Progress,
    ) -> Self {
        let role = if finished.is_some() { SwarmRole::Seed } else { SwarmRole::Fetcher };
        let place = finished.map(|path| Place::Finished(LocalTree::new(path)).into());
        let chunks = Arc::new(Chunks {
            place: place.unwrap_or_default(),
            index: Mutex::default(),
            warned: Once::new(),
        });
        let (shelf, counts) = (chunks.clone(), progress.swarm());
        Self { swarm: Swarm::start(tree.client(), tree.id(), role, shelf, sharing, counts), chunks }
    }

    pub(super) fn serve_from(&self, writer: &Writer) {
        self.chunks.place.get_or_init(|| Place::Staging(writer.staging.clone()));
    }

    /// Offers the chunks of `writes`, which are in the files now.
    pub(super) fn offer(&self, writes: &[Write]) {
        let mut index = self.chunks.index.lock();
        let add = |Write { place, piece, .. }: &Write| {
            let Ref { hash, key, .. } = piece.chunk.filter(|_| index.len() < MAX_SHARED_BLOCKS)?;
            let (offset, size) = (piece.offset, piece.size.try_into().ok()?);
            let located = Located { place: place.clone(), offset, size, key: key.map(Box::new) };
            index.insert(short(hash), located).is_none().then_some(hash)
        };
        self.swarm.offer(writes.iter().filter_map(add));
    }
}

impl Tree {
    /// Serves `node` to other readers from the finished download at `path`, for as long as the result
    /// is kept. A chunk that has changed there is not served.
    #[doc(hidden)]
    pub async fn seed(
        &self,
        node: &TreeNode,
        path: &Path,
        sharing: &Sharing,
        progress: &Progress,
    ) -> Result<Share, Error> {
        let share = Share::start(self, Some(path), sharing, progress);
        let (mut plan, first) = Plan::new(node.clone(), None, Arc::default());
        let (mut next, losses) = (Some(first), Losses::default());
        while let Some(step) = next.filter(|_| share.chunks.index.lock().len() < MAX_SHARED_BLOCKS)
        {
            share.offer(&step.writes);
            next = plan.next_step(self, &losses).await?;
        }
        Ok(share)
    }
}

impl Shelf for Chunks {
    fn read(&self, hash: BlockHash) -> Option<Block> {
        let Located { place, offset, size, key } = self.index.lock().get(&short(hash))?.clone();
        let read = || {
            let plain = read_piece(&self.place.get()?.open(&place).ok()?, offset, size.into())?;
            let chunk = Ref { hash, len: size, key: key.map(|key| *key) };
            // The file may have changed, and its new bytes are nobody else's business.
            Some(chunk.block_of(plain)).filter(|block| block.hash() == hash)
        };
        let block = read();
        if block.is_none() {
            self.warned.call_once(|| {
                tracing::warn!(
                    "a saved file has changed or gone, so other readers cannot get it from here"
                )
            });
        }
        block
    }
}

impl Place {
    fn open(&self, place: &StagedPath) -> io::Result<fs::File> {
        match self {
            Self::Staging(staging) => open_beneath(staging.folder(), &place.path()),
            Self::Finished(tree) => tree.open(&place.path_inside(), OFlags::empty()),
        }
    }
}
