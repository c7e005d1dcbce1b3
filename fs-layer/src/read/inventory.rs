//! Going through every block of a tree, to count its copies, renew it or mirror it.
//! None of that needs the key to an encrypted tree.

use std::time::Duration;

use chordfs_blockstore::{Batch, Item, ItemId, Lease, Pins, Want};

use super::walk::{Waiting, Walk};
use crate::{
    Error, Files, ParityHealth, Root, Subset, Tree, TreeNode,
    format::{
        manifest::{Edge, decode_root},
        tree_node::Ref,
    },
    leased::{ITEMS_PER_PASS, ShortestLease},
    parity::Prognosis,
};

const MAX_NAMED: usize = 1000;

/// Something published, or one part of it together with the manifests that lead there.
#[derive(Clone, Debug)]
pub struct Selection {
    pub(crate) root: Root,
    pub(crate) path: Vec<Vec<u8>>,
    pub(crate) subset: Subset,
}

impl Selection {
    /// What is at `path` inside `root`. Unless the path is empty, encrypted content needs its key.
    pub fn part(root: Root, path: Vec<Vec<u8>>) -> Self {
        Self { root, path, subset: Subset::default() }
    }

    /// Only what `subset` chooses of it, if it is a folder. Encrypted content then needs its key.
    #[must_use]
    pub fn choosing(self, subset: Subset) -> Self {
        Self { subset, ..self }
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
    /// How many of those blocks no live host has.
    pub missing: u64,
    /// How many of the missing blocks can be rebuilt from parity.
    pub recoverable: u64,
    /// The blocks that a [repair](Tree::repair) has stored again. They do not count as missing.
    pub rebuilt: u64,
    /// The health of the tree's parity, if it has parity.
    pub parity: Option<ParityHealth>,
    /// The fewest copies of any block, capped at `wanted_copies`.
    pub min_copies: u8,
    /// How many copies the ring should keep.
    pub wanted_copies: u8,
    /// Up to a thousand paths that have too few copies, each with the fewest copies of any of its
    /// blocks. An empty path means the top, or any block of an encrypted tree whose key is not
    /// known.
    pub at_risk: std::collections::BTreeMap<Vec<u8>, u8>,
    /// The shortest remaining lease of any block. `None` if the hosts of some block do not report
    /// leases, as is the case for hosts that run release 0.1 or 0.2.
    pub lease_left: Option<Duration>,
}

/// What a census does besides counting.
enum Task {
    Count(Option<Prognosis>),
    Renew(Lease),
    Repair(Lease),
}

impl Files {
    /// Makes every block of `what` last for at least `lease`, and counts their copies.
    pub async fn renew(&self, what: impl Into<Selection>, lease: Lease) -> Result<Health, Error> {
        let Selection { root, path, subset } = what.into();
        let tree = self.tree(root);
        tree.census(tree.start_walk(&path, &subset).await?, Task::Renew(lease)).await
    }

    /// Pins the blocks of `what` that this host already has. This is for a mirror that cannot be
    /// completed at the moment.
    #[doc(hidden)]
    pub async fn keep_present(&self, what: Selection, pins: &Pins) -> Result<(), Error> {
        if pins.keep_present(&[what.root.id]).await? != [true] {
            return Ok(());
        }
        let tree = self.tree(what.root);
        let mut walk = match tree.start_walk(&what.path, &what.subset).await {
            // A manifest on the path to the selected part is lost, so the part is unreachable.
            Err(Error::Incomplete(_)) => return Ok(()),
            walk => walk?,
        };
        while let Some(step) = walk.next_step() {
            let hashes: Vec<_> = step.iter().map(|waiting| waiting.edge.to.hash).collect();
            let present = step.into_iter().zip(pins.keep_present(&hashes).await?);
            walk.open(
                &tree,
                present.filter_map(|(waiting, is_here)| is_here.then_some(waiting)).collect(),
            )
            .await?;
        }
        Ok(())
    }
}

impl Tree {
    /// Counts the copies of every block of the tree, or only of the blocks of `part` if it is
    /// given.
    pub async fn check(&self, part: Option<&TreeNode>) -> Result<Health, Error> {
        self.assess(part, None).await
    }

    /// Like [`check`](Self::check), but first rebuilds the lost blocks that can be rebuilt,
    /// including parity blocks, and stores them for `lease`.
    pub async fn repair(&self, part: Option<&TreeNode>, lease: Lease) -> Result<Health, Error> {
        self.assess(part, Some(lease)).await
    }

    async fn assess(&self, part: Option<&TreeNode>, lease: Option<Lease>) -> Result<Health, Error> {
        let walk = match part {
            Some(node) => Walk::over(Edge::of(node)),
            None => self.start_walk(&[], &Subset::default()).await?,
        };
        let (mut parity, prognosis) = self.fetcher.tend_parity(None).await?.unzip();
        let mut health =
            self.census(walk, lease.map_or(Task::Count(prognosis), Task::Repair)).await?;
        // Parity is computed from the content's blocks, so it can be repaired only after those
        // blocks have been repaired.
        if lease.is_some() && parity.is_some() && part.is_none() {
            parity = self.fetcher.tend_parity(lease).await?.map(|(health, _)| health);
        }
        health.parity = parity;
        Ok(health)
    }

    /// Passes the blocks at `path` to `visit` in batches, skipping whatever lies beneath a lost
    /// manifest. Returns whether all blocks were listed.
    pub(crate) async fn list_blocks<F: Future<Output = Result<(), Error>>>(
        &self,
        path: &[Vec<u8>],
        subset: &Subset,
        mut visit: impl FnMut(Vec<Want>) -> F,
    ) -> Result<bool, Error> {
        let mut walk = match self.start_walk(path, subset).await {
            Err(Error::NotFound(_) | Error::Incomplete(_)) => return Ok(false),
            walk => walk?,
        };
        // No paths are reported here, so a repeated subtree needs only one visit.
        walk.skip_repeats();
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

    async fn census(&self, mut walk: Walk, mut task: Task) -> Result<Health, Error> {
        let wanted_copies = self.client().replicas();
        let mut health = Health { min_copies: wanted_copies, wanted_copies, ..Health::default() };
        let mut shortest = ShortestLease::OF_NONE;
        let mut chunks = Vec::new();
        while let Some(step) = next_to_count(&mut walk, &mut chunks) {
            let items: Vec<ItemId> =
                step.iter().map(|waiting| waiting.edge.to.hash.into()).collect();
            let renewal = if let Task::Renew(lease) = task { lease } else { Lease::default() };
            let counts = self.client().census(&items, renewal).await?;
            counts.iter().for_each(|count| shortest.add(count));
            let mut copies: Vec<_> = counts.iter().map(|count| count.copies).collect();
            if let Task::Repair(lease) = task {
                health.rebuilt += self.put_back(&step, &mut copies, lease).await?;
            }
            let mut readable = Vec::new();
            for (waiting, copies) in step.into_iter().zip(copies) {
                health.add(&waiting, copies);
                let mut is_readable = copies > 0;
                if let (0, Task::Count(Some(prognosis))) = (copies, &mut task) {
                    is_readable = match waiting.edge.is_manifest {
                        true => self.fetcher.fetch_each(&[waiting.want()]).await? != [None],
                        false => prognosis.can_rebuild(&self.fetcher, waiting.edge.to.hash).await?,
                    };
                    health.recoverable += u64::from(is_readable);
                }
                readable.extend((is_readable && waiting.edge.is_manifest).then_some(waiting));
            }
            walk.open(self, readable).await?;
        }
        Ok(Health { lease_left: shortest.get(), ..health })
    }

    /// Rebuilds and stores the blocks of `step` whose count in `copies` is zero, where that is
    /// possible, and updates their counts. Returns the number of blocks stored.
    async fn put_back(
        &self,
        step: &[Waiting],
        copies: &mut [u8],
        lease: Lease,
    ) -> Result<u64, Error> {
        let (lost, mut count) = ((0..step.len()).filter(|at| copies[*at] == 0), 0);
        for batch in Batch::split(lost, |at| step[*at].want().max_len) {
            let wants: Vec<_> = batch.iter().map(|at| step[*at].want()).collect();
            let found = batch.into_iter().zip(self.fetcher.fetch_each(&wants).await?);
            let (places, items): (Vec<_>, _) =
                found.filter_map(|(at, block)| Some((at, Item::from(block?)))).unzip();
            let stored = self.client().with_min_copies(1).put(items, lease).await?;
            count += places.len() as u64;
            places.into_iter().for_each(|at| copies[at] = stored.copies);
        }
        Ok(count)
    }

    /// A walk through what `subset` chooses at `path`, and through the manifests that lead there.
    pub(super) async fn start_walk(
        &self,
        path: &[Vec<u8>],
        subset: &Subset,
    ) -> Result<Walk, Error> {
        let block = self.root_block().await?;
        let to_root = Ref::to(&block, self.key);
        if path.is_empty() && subset.is_everything() {
            return Ok(Walk::over([Edge { to: to_root, is_manifest: true }]));
        }
        let reached = self.follow(decode_root(&block, self.key)?, path).await?;
        // The manifests along the path are marked as plain blocks so that the walk does not open
        // them, because most of what they list lies outside the selected part.
        let way =
            reached.pages.into_iter().chain([to_root]).map(|to| Edge { to, is_manifest: false });
        Ok(match &reached.node {
            TreeNode::Folder(folder) if !subset.is_everything() => {
                Walk::over(way.chain(self.choose(folder, subset).await?.edges))
            }
            node => Walk::over(way.chain(Edge::of(node))),
        })
    }
}

/// Returns the next batch of blocks to count. Manifests are returned at once. Chunks collect in
/// `chunks` until there are enough for a sorted pass, or the walk ends.
fn next_to_count(walk: &mut Walk, chunks: &mut Vec<Waiting>) -> Option<Vec<Waiting>> {
    while chunks.len() < ITEMS_PER_PASS
        && let Some(mut step) = walk.next_step()
    {
        chunks.extend(step.extract_if(.., |next| !next.edge.is_manifest));
        if !step.is_empty() {
            return Some(step);
        }
    }
    Some(std::mem::take(chunks)).filter(|chunks| !chunks.is_empty())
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
