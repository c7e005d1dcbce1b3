//! Going through every block of a tree, to count its copies, renew it or mirror it.
//! None of that needs the key to an encrypted tree.

use std::{collections::HashSet, sync::Arc};

use chordfs_blockstore::{Batch, BlockHash, Lease, Pins, Want};
use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    Error, Files, Node, Progress, Root,
    long_paths::{self, MAX_PATH_LEN},
    manifest::{Edge, decode_edges, decode_root},
    node::Ref,
};

const BLOCKS_PER_STEP: usize = 2048;
const MANIFESTS_PER_STEP: usize = 32;
const MANIFEST_BYTES_PER_STEP: usize = 4 << 20;
/// Beyond this many waiting blocks, manifests are opened one at a time.
const CROWDED: usize = 1 << 16;
/// Only a tree that was built to exhaust memory gets here.
const MAX_WAITING: usize = 1 << 19;
/// Repeated subtrees are gone through again, so that each file at risk is named, until they
/// have added this many blocks. A tree that doubles at every level therefore still ends.
const MAX_REPEATED: usize = 1 << 16;
const MAX_REMEMBERED: usize = 1 << 19;
const MAX_NAMED: usize = 1000;
const BATCHES_AT_ONCE: usize = 8;

/// Which blocks to go through.
#[derive(Clone, Debug)]
pub enum Scope {
    /// All of something published.
    Whole(Root),
    /// Those of one thing inside it.
    Part(Node),
}

/// Something published, or one part of it together with the manifests that lead there.
#[derive(Clone, Debug)]
pub struct Selection {
    pub(crate) root: Root,
    pub(crate) path: Vec<Vec<u8>>,
}

impl Selection {
    /// What is at `path` inside `root`. Unless the path is empty, encrypted content needs its key.
    pub fn part(root: Root, path: Vec<Vec<u8>>) -> Self {
        Self { root, path }
    }
}

impl From<Root> for Selection {
    fn from(root: Root) -> Self {
        Self::part(root, Vec::new())
    }
}

/// How well the ring keeps a tree.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Health {
    /// The blocks that it refers to. Those beneath a missing manifest cannot be counted.
    pub blocks: u64,
    /// Of those, the ones on no live host.
    pub missing: u64,
    /// The fewest copies of any block, up to the number wanted.
    pub min_copies: u8,
    /// How many copies the ring should keep.
    pub wanted_copies: u8,
    /// Up to a thousand paths that have too few copies, each with its fewest. An empty
    /// path is the top, or anything in an encrypted tree whose key is not known.
    pub at_risk: std::collections::BTreeMap<Vec<u8>, u8>,
}

/// A block that has yet to be visited, and where it belongs.
#[derive(Clone)]
struct Waiting {
    folder: Arc<[u8]>,
    name: Option<Vec<u8>>,
    edge: Edge,
}

struct Walk {
    waiting: Vec<Waiting>,
    opened: HashSet<BlockHash>,
    repeated: usize,
}

impl Files {
    /// Counts the copies of every block in `scope`.
    pub async fn check(&self, scope: Scope) -> Result<Health, Error> {
        let walk = match scope {
            Scope::Whole(root) => self.start_walk(root.into()).await?,
            Scope::Part(node) => Walk::over(Edge::of(&node)),
        };
        self.census(walk, None).await
    }

    /// Makes every block of `what` last for at least `lease`, and counts their copies.
    pub async fn renew(&self, what: impl Into<Selection>, lease: Lease) -> Result<Health, Error> {
        self.census(self.start_walk(what.into()).await?, Some(lease)).await
    }

    /// Has this host keep every block of `what`, and renews them in the ring. Returns the
    /// bytes that it had to fetch.
    pub async fn mirror(
        &self,
        what: impl Into<Selection>,
        pins: &Pins,
        lease: Lease,
        progress: &Progress,
    ) -> Result<u64, Error> {
        let (mut walk, mut fetched) = (self.start_walk(what.into()).await?, 0);
        while let Some(step) = walk.next_step() {
            let batches = Batch::split(step.iter().map(Waiting::want), |want| want.max_len);
            let keep = |wants: Vec<Want>| async move {
                let fetched = pins.keep_blocks(&wants, lease).await?;
                progress.advance(wants.iter().map(|want| want.max_len as u64).sum());
                Ok::<_, Error>(fetched)
            };
            let kept: Vec<_> = stream::iter(batches)
                .map(keep)
                .buffer_unordered(BATCHES_AT_ONCE)
                .try_collect()
                .await?;
            fetched += kept.iter().sum::<u64>();
            walk.open(self, step).await?;
        }
        Ok(fetched)
    }

    /// Has this host keep as much of `what` as it has, for a mirror that cannot be made whole now.
    pub async fn keep_present(&self, what: Selection, pins: &Pins) -> Result<(), Error> {
        if pins.keep_present(&[what.root.id]).await? != [true] {
            return Ok(());
        }
        let mut walk = match self.start_walk(what).await {
            // The way to a part is lost, and with it the part.
            Err(Error::Incomplete(_)) => return Ok(()),
            walk => walk?,
        };
        while let Some(step) = walk.next_step() {
            let hashes: Vec<_> = step.iter().map(|waiting| waiting.edge.to.hash).collect();
            let present = step.into_iter().zip(pins.keep_present(&hashes).await?);
            walk.open(
                self,
                present.filter_map(|(waiting, is_here)| is_here.then_some(waiting)).collect(),
            )
            .await?;
        }
        Ok(())
    }

    /// Gives `visit` the blocks of `what`, some at a time, as far as its manifests can be had. Returns
    /// whether that was all of them.
    pub(crate) async fn list_blocks<F: Future<Output = Result<(), Error>>>(
        &self,
        what: Selection,
        mut visit: impl FnMut(Vec<Want>) -> F,
    ) -> Result<bool, Error> {
        let mut walk = match self.start_walk(what).await {
            Err(Error::NotFound(_) | Error::Incomplete(_)) => return Ok(false),
            walk => walk?,
        };
        // Nobody is told paths here, so no subtree need be gone through twice.
        walk.repeated = MAX_REPEATED;
        let mut is_whole = true;
        while let Some(mut step) = walk.next_step() {
            visit(step.iter().map(Waiting::want).collect()).await?;
            step.retain(|next| next.edge.is_manifest);
            loop {
                match walk.open(self, step.clone()).await {
                    Err(Error::Incomplete(lost))
                        if step.iter().any(|next| next.edge.to.hash == lost) =>
                    {
                        step.retain(|next| next.edge.to.hash != lost);
                        is_whole = false;
                    }
                    opened => break opened?,
                }
            }
        }
        Ok(is_whole)
    }

    async fn census(&self, mut walk: Walk, lease: Option<Lease>) -> Result<Health, Error> {
        let wanted_copies = self.client.replicas();
        let mut health = Health { min_copies: wanted_copies, wanted_copies, ..Health::default() };
        while let Some(step) = walk.next_step() {
            let hashes: Vec<_> = step.iter().map(|waiting| waiting.edge.to.hash).collect();
            let copies = match lease {
                Some(lease) => self.client.renew(&hashes, lease).await?,
                None => self.client.count(&hashes).await?,
            };
            step.iter().zip(&copies).for_each(|(waiting, copies)| health.add(waiting, *copies));
            let present = step.into_iter().zip(copies).filter(|(_, copies)| *copies > 0);
            walk.open(self, present.map(|(waiting, _)| waiting).collect()).await?;
        }
        Ok(health)
    }

    async fn start_walk(&self, Selection { root, path }: Selection) -> Result<Walk, Error> {
        let block = self.root_block(root).await?;
        let to_root = Ref::to(&block, root.key);
        if path.is_empty() {
            return Ok(Walk::over([Edge { to: to_root, is_manifest: true }]));
        }
        let reached = self.follow(decode_root(&block, root.key)?, &path).await?;
        // Not opened, since most of what they list lies outside the part.
        let way =
            reached.pages.into_iter().chain([to_root]).map(|to| Edge { to, is_manifest: false });
        Ok(Walk::over(way.chain(Edge::of(&reached.node))))
    }
}

impl Health {
    fn add(&mut self, block: &Waiting, copies: u8) {
        self.blocks += 1;
        self.missing += u64::from(copies == 0);
        self.min_copies = self.min_copies.min(copies);
        if copies < self.wanted_copies {
            let path = block.path().to_vec();
            if self.at_risk.len() < MAX_NAMED || self.at_risk.contains_key(&path) {
                let fewest = self.at_risk.entry(path).or_insert(copies);
                *fewest = copies.min(*fewest);
            }
        }
    }
}

impl Waiting {
    fn want(&self) -> Want {
        self.edge.to.want()
    }

    fn path(&self) -> Arc<[u8]> {
        self.name
            .as_ref()
            .map_or_else(|| self.folder.clone(), |name| long_paths::join(&self.folder, name).into())
    }
}

impl Walk {
    fn over(edges: impl IntoIterator<Item = Edge>) -> Self {
        let waiting =
            edges.into_iter().map(|edge| Waiting { folder: Arc::default(), name: None, edge });
        Self { waiting: waiting.collect(), opened: HashSet::new(), repeated: 0 }
    }

    fn next_step(&mut self) -> Option<Vec<Waiting>> {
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
    async fn open(&mut self, files: &Files, mut step: Vec<Waiting>) -> Result<(), Error> {
        if self.opened.len() >= MAX_REMEMBERED {
            self.opened.clear();
        }
        step.retain(|next| {
            next.edge.is_manifest
                && (self.repeated < MAX_REPEATED || !self.opened.contains(&next.edge.to.hash))
        });
        let blocks = files.client.get(&step.iter().map(Waiting::want).collect::<Vec<_>>()).await?;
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
