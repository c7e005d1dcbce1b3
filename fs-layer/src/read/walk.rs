//! Going through the blocks of a tree a step at a time, in bounded memory.

use std::{collections::HashSet, sync::Arc};

use chordfs_blockstore::{BlockHash, Want};

use crate::{
    Error, Tree,
    format::manifest::{Edge, decode_edges},
    long_paths::{self, MAX_PATH_LEN},
};

const BLOCKS_PER_STEP: usize = 2048;
const MANIFESTS_PER_STEP: usize = 32;
const MANIFEST_BYTES_PER_STEP: usize = 4 << 20;
/// Beyond this many waiting blocks, manifests are opened one at a time.
const CROWDED: usize = 1 << 16;
/// The most blocks that may wait in the queue. Only a tree that was crafted to exhaust memory
/// reaches this limit.
const MAX_WAITING: usize = 1 << 19;
/// A repeated subtree is visited again, so that every file at risk is reported by name, but only
/// until repeats have added this many blocks. The limit ensures that the walk ends even for a tree
/// that doubles at every level.
const MAX_REPEATED: usize = 1 << 16;
const MAX_REMEMBERED: usize = 1 << 19;

/// A block that has yet to be visited, and the path that it belongs to.
#[derive(Clone)]
pub(crate) struct Waiting {
    folder: Arc<[u8]>,
    name: Option<Vec<u8>>,
    pub edge: Edge,
}

pub(crate) struct Walk {
    waiting: Vec<Waiting>,
    opened: HashSet<BlockHash>,
    repeated: usize,
}

impl Waiting {
    pub fn want(&self) -> Want {
        self.edge.to.want()
    }

    pub fn path(&self) -> Arc<[u8]> {
        self.name
            .as_ref()
            .map_or_else(|| self.folder.clone(), |name| long_paths::join(&self.folder, name).into())
    }
}

impl Walk {
    pub fn over(edges: impl IntoIterator<Item = Edge>) -> Self {
        let waiting =
            edges.into_iter().map(|edge| Waiting { folder: Arc::default(), name: None, edge });
        Self { waiting: waiting.collect(), opened: HashSet::new(), repeated: 0 }
    }

    /// Makes the walk visit a repeated subtree only once.
    pub fn skip_repeats(&mut self) {
        self.repeated = MAX_REPEATED;
    }

    pub fn next_step(&mut self) -> Option<Vec<Waiting>> {
        let most = if self.waiting.len() > CROWDED { 1 } else { MANIFESTS_PER_STEP };
        let (mut step, mut manifests, mut bytes) = (Vec::new(), 0, 0);
        while step.len() < BLOCKS_PER_STEP
            && manifests < most
            && bytes < MANIFEST_BYTES_PER_STEP
            && let Some(next) = self.waiting.pop()
        {
            if next.edge.is_manifest {
                (manifests, bytes) = (manifests + 1, bytes + next.want().max_len);
            }
            step.push(next);
        }
        Some(step).filter(|step| !step.is_empty())
    }

    /// Queues what lies beneath the manifests among `step`.
    pub async fn open(&mut self, tree: &Tree, mut step: Vec<Waiting>) -> Result<(), Error> {
        if self.opened.len() >= MAX_REMEMBERED {
            self.opened.clear();
        }
        step.retain(|next| {
            next.edge.is_manifest
                && (self.repeated < MAX_REPEATED || !self.opened.contains(&next.edge.to.hash))
        });
        let blocks =
            tree.fetcher.fetch(&step.iter().map(Waiting::want).collect::<Vec<_>>()).await?;
        for (parent, block) in step.iter().zip(blocks) {
            let (folder, edges) = (parent.path(), decode_edges(&block, parent.edge.to.key)?);
            if folder.len() > MAX_PATH_LEN || self.waiting.len() > MAX_WAITING {
                return Err(Error::Malformed("it is nested too deeply"));
            }
            if !self.opened.insert(block.hash()) {
                if self.repeated >= MAX_REPEATED {
                    continue;
                }
                self.repeated += edges.len();
            }
            self.waiting.extend(edges.into_iter().map(|(name, edge)| Waiting {
                folder: folder.clone(),
                name,
                edge,
            }));
        }
        Ok(())
    }
}
