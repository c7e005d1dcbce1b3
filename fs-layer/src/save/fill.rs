//! The pipeline of a download, which opens manifests, fetches chunks and writes them concurrently.

use std::sync::Arc;

use chordfs_blockstore::{Batch, offload};
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::sync::mpsc;

use super::{
    Losses, Saved,
    jobs::{Job, Jobs, Written},
    plan::{Plan, Shape, Step, Write},
    survey::Unfit,
    writer::Writer,
};
use crate::{Error, Progress, Tree, TreeNode};

/// Together with the size of a batch, this bounds the memory that a download uses.
const MAX_BATCHES_AT_ONCE: usize = 40;
/// The limit is lower while blocks are rebuilt from parity, because rebuilding also fetches whole
/// stripes, which use the rest of the memory.
const MAX_BATCHES_WHILE_REBUILDING: usize = 14;
/// Extra batches beyond those that keep the network busy, to allow for batches that are being
/// written to disk.
const SPARE_BATCHES: usize = 4;
/// Planning runs this many jobs ahead of fetching, because on a saturated link manifests queue
/// behind chunks.
const JOBS_AHEAD: usize = 64;
const MAX_WAITING_REPEATS: usize = 16;

pub(super) struct Fill<'a> {
    /// A tree with a cache, so that repeated manifests are not fetched again.
    pub tree: &'a Tree,
    pub writer: &'a Arc<Writer>,
    pub progress: &'a Progress,
    pub losses: &'a Losses,
    pub skipped: Arc<Unfit>,
}

impl Fill<'_> {
    pub async fn run(&self, node: TreeNode) -> Result<Saved, Error> {
        let (send, jobs) = mpsc::channel(JOBS_AHEAD);
        // If planning fails, the jobs that it has already queued are still written, so that a retry
        // can resume from them.
        let mut planning = std::pin::pin!(self.plan(node, send));
        let mut working = std::pin::pin!(self.work(jobs));
        tokio::select! {
                    biased;
                    planned = &mut planning => {
                        let mut saved = working.await?;
        saved.add(planned?);
        Ok(saved)
                    }
                    saved = &mut working => saved,
                }
    }

    /// Creates the entries of `node` and queues the jobs that fill them. Returns the totals of the
    /// files that were taken over unchanged, which need no job.
    async fn plan(&self, node: TreeNode, send: mpsc::Sender<Job>) -> Result<Saved, Error> {
        let unchanged = self.writer.replaced.as_ref().map(|replaced| replaced.snapshot.clone());
        let (mut plan, first) = Plan::new(node, unchanged, self.skipped.clone());
        let (mut next, mut jobs, mut saved) = (Some(first), Jobs::default(), Saved::NOTHING);
        while let Some(Step { shapes, writes }) = next {
            let size = |(_, shape): &(_, Shape)| {
                if let Shape::Unchanged(file) = shape { file.size() } else { 0 }
            };
            let (writer, bytes) = (self.writer.clone(), shapes.iter().map(size).sum());
            offload(move || {
                shapes.iter().try_for_each(|(place, shape)| writer.create(place, shape))
            })
            .await?;
            self.progress.advance_by_moving(bytes, 0);
            saved.add(Saved::reused(bytes));
            for job in jobs.of(writes) {
                if send.send(job).await.is_err() {
                    return Ok(saved);
                }
            }
            next = plan.next_step(self.tree, self.losses).await?;
        }
        Ok(saved)
    }

    async fn work(&self, mut jobs: mpsc::Receiver<Job>) -> Result<Saved, Error> {
        let (mut fetching, mut repeating) = (FuturesUnordered::new(), FuturesUnordered::new());
        let mut saved = Saved::NOTHING;
        loop {
            let limit = match self.tree.fetcher.is_rebuilding() {
                true => MAX_BATCHES_WHILE_REBUILDING,
                false => MAX_BATCHES_AT_ONCE,
            };
            let most = (self.tree.client().batches_to_fill_paths() + SPARE_BATCHES).min(limit);
            let has_room = fetching.len() < most && repeating.len() < MAX_WAITING_REPEATS;
            tokio::select! {
                biased;
                Some(more) = fetching.next() => saved.add(more?),
                Some(more) = repeating.next() => saved.add(more?),
                Some(job) = jobs.recv(), if has_room => match job {
                    Job::New(writes, written) => fetching.push(self.write_new(writes, written)),
                    Job::Repeats(writes, awaited) => repeating.push(self.write_repeats(writes, awaited)),
                },
                else => return Ok(saved),
            }
        }
    }

    async fn write_new(&self, writes: Vec<Write>, written: Written) -> Result<Saved, Error> {
        let saved = self.write(writes).await?;
        // This cannot fail, because nothing else sets `written`.
        let _ = written.set(());
        Ok(saved)
    }

    async fn write_repeats(
        &self,
        writes: Vec<Write>,
        awaited: Vec<Written>,
    ) -> Result<Saved, Error> {
        for written in awaited {
            written.wait().await;
        }
        let mut saved = Saved::NOTHING;
        for batch in Batch::split(writes, |write| write.piece.size as usize) {
            saved.add(self.write(batch).await?);
        }
        Ok(saved)
    }

    async fn write(&self, writes: Vec<Write>) -> Result<Saved, Error> {
        let bytes = writes.iter().map(|write| write.piece.size).sum();
        let (writer, touches_disk) = (self.writer.clone(), self.writer.may_have(&writes));
        let write_local = move || writer.write_local(writes);
        let (writes, reused_bytes) =
            if touches_disk { offload(write_local).await } else { write_local() }?;
        let pieces: Vec<_> = writes.iter().map(|write| write.piece).collect();
        let (blocks, writer) = (self.tree.blocks_of(&pieces).await?, self.writer.clone());
        let mut found = (Vec::new(), Vec::new());
        for (write, block) in writes.into_iter().zip(blocks) {
            match write.piece.chunk.filter(|_| block.is_none()) {
                Some(lost) => self.losses.note(&write.place, lost.hash),
                None => found.extend([(write, block)]),
            }
        }
        offload(move || writer.write_all(&found.0, found.1)).await?;
        let fetched_bytes =
            pieces.iter().filter(|piece| piece.chunk.is_some()).map(|piece| piece.size).sum();
        self.progress.advance_by_moving(bytes, fetched_bytes);
        Ok(Saved { bytes, fetched_bytes, reused_bytes, skipped: 0 })
    }
}

impl Saved {
    const NOTHING: Self = Self { bytes: 0, fetched_bytes: 0, reused_bytes: 0, skipped: 0 };

    pub(super) fn reused(bytes: u64) -> Self {
        Self { bytes, reused_bytes: bytes, ..Self::NOTHING }
    }

    fn add(&mut self, more: Self) {
        self.bytes += more.bytes;
        self.fetched_bytes += more.fetched_bytes;
        self.reused_bytes += more.reused_bytes;
    }
}
