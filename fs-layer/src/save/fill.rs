//! The pipeline of a download, which opens manifests, fetches chunks and writes them concurrently.

use std::{sync::Arc, time::Duration};

use chordfs_blockstore::{Batch, Block, Swarm, Want, offload};
use futures::{FutureExt, StreamExt, future::OptionFuture, stream::FuturesUnordered};
use tokio::{
    sync::{Semaphore, mpsc},
    time::sleep,
};

use super::{
    Losses, Saved,
    jobs::{Job, Jobs, Written},
    plan::{Plan, Shape, Step, Write},
    sharing::Share,
    survey::Unfit,
    writer::{LocalWrites, Writer},
};
use crate::{Error, Progress, Tree, TreeNode};

/// Together with the size of a batch, this bounds the memory that a download uses.
const MAX_BATCHES_AT_ONCE: usize = 40;
/// The number is fixed while blocks are rebuilt from parity. Batches that wait for a stripe keep no
/// path busy, and the stripes use the rest of the memory.
const MAX_BATCHES_WHILE_REBUILDING: usize = 14;
/// Extra batches beyond those that keep the network busy, to allow for batches that are being
/// written to disk. There is one for each `BATCHES_PER_SPARE` of those, up to this many.
const MAX_SPARE_BATCHES: usize = 4;
const BATCHES_PER_SPARE: usize = 3;
/// Planning runs this many jobs ahead of fetching, because on a saturated link manifests queue
/// behind chunks.
const JOBS_AHEAD: usize = 64;
const MAX_WAITING_REPEATS: usize = 16;
/// The client learns how many batches fill the paths as it asks the first hosts. Until a batch has arrived, nothing else
/// would make the download ask again.
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(5);
/// In a swarm, this many chunks are wanted at once, so that readers can fetch different ones. That takes
/// little memory, because each chunk is written as it arrives.
const CHUNKS_AT_ONCE_IN_SWARM: usize = 8192;

pub(super) struct Fill<'a> {
    /// A tree with a cache, so that repeated manifests are not fetched again.
    pub tree: &'a Tree,
    pub writer: &'a Arc<Writer>,
    pub progress: &'a Progress,
    pub losses: &'a Losses,
    pub skipped: Arc<Unfit>,
    pub share: Option<&'a Share>,
    /// Bounds the whole batches in memory while a swarm lets many jobs run.
    pub batches: Semaphore,
}

impl Fill<'_> {
    pub const BATCHES_IN_SWARM: usize = MAX_BATCHES_WHILE_REBUILDING;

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
        let (mut saved, mut chunks) = (Saved::NOTHING, 0);
        loop {
            let busy = self.tree.client().batches_to_fill_paths();
            let spare = (busy / BATCHES_PER_SPARE).clamp(1, MAX_SPARE_BATCHES);
            let most = match self.tree.fetcher.is_rebuilding() {
                true => MAX_BATCHES_WHILE_REBUILDING,
                false => (busy + spare).min(MAX_BATCHES_AT_ONCE),
            };
            let is_in_swarm = self.swarm().is_some();
            let may_fetch =
                if is_in_swarm { chunks < CHUNKS_AT_ONCE_IN_SWARM } else { fetching.len() < most };
            let has_room = may_fetch && repeating.len() < MAX_WAITING_REPEATS;
            tokio::select! {
                biased;
                Some((more, count)) = fetching.next() => {
                    chunks -= count;
                    saved.add(more?);
                }
                Some(more) = repeating.next() => saved.add(more?),
                Some(job) = jobs.recv(), if has_room => match job {
                    Job::New(writes, written) => {
                        let count = writes.len();
                        chunks += count;
                        fetching.push(self.write_new(writes, written).map(move |more| (more, count)));
                    }
                    Job::Repeats(writes, awaited) => repeating.push(self.write_repeats(writes, awaited)),
                },
                () = self.swarm_forms(), if !is_in_swarm && !has_room => {}
                () = sleep(ASK_AGAIN_AFTER), if !has_room && saved.fetched_bytes == 0 => {}
                else => return Ok(saved),
            }
        }
    }

    /// The swarm, once there are other readers.
    fn swarm(&self) -> Option<&Swarm> {
        self.share.map(|share| &share.swarm).filter(|swarm| swarm.has_formed())
    }

    async fn swarm_forms(&self) {
        match self.share {
            Some(share) => share.swarm.formed().await,
            None => std::future::pending().await,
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
        let LocalWrites { done, mut left, reused_bytes } = self.write_local(writes).await?;
        let mut saved = Saved { reused_bytes, ..self.note_written(&done, false) };
        if self.swarm().is_none() {
            let wants = wants_of(&left);
            let swarm_takes_over = async {
                self.swarm_forms().await;
                OptionFuture::from(self.swarm().map(|swarm| swarm.takes_over(&wants))).await
            };
            tokio::select! {
                biased;
                blocks = self.fetch(&left) => {
                    saved.add(self.store(left, blocks?).await?);
                    return Ok(saved);
                }
                _ = swarm_takes_over => {}
            }
        }
        if let Some(swarm) = self.swarm() {
            self.writer.expect_reads();
            saved.add(self.write_from_swarm(swarm, &mut left).await?);
        }
        if !left.is_empty() {
            let _batch = self.batches.acquire().await;
            let blocks = self.fetch(&left).await?;
            saved.add(self.store(left, blocks).await?);
        }
        Ok(saved)
    }

    async fn write_local(&self, writes: Vec<Write>) -> Result<LocalWrites, Error> {
        if !self.writer.may_have(&writes) {
            return self.writer.write_local(writes);
        }
        let _batch = match self.swarm() {
            Some(_) => self.batches.acquire().await.ok(),
            None => None,
        };
        let writer = self.writer.clone();
        offload(move || writer.write_local(writes)).await
    }

    /// Performs each of `writes` as its chunk arrives, and leaves in `writes` those that the swarm cannot
    /// serve.
    async fn write_from_swarm(
        &self,
        swarm: &Swarm,
        writes: &mut Vec<Write>,
    ) -> Result<Saved, Error> {
        let wants = wants_of(writes);
        let with_chunks = writes.extract_if(.., |write| write.piece.chunk.is_some());
        let mut waiting: Vec<_> = with_chunks.map(Some).collect();
        let (mut arrivals, mut arrived, mut saved) =
            (swarm.fetch(&wants), Vec::new(), Saved::NOTHING);
        while arrivals.recv_many(&mut arrived, usize::MAX).await > 0 {
            let mut found = (Vec::new(), Vec::new());
            for arrival in &mut arrived {
                let Some(block) = arrival.block.take() else { continue };
                found.extend(waiting[arrival.index].take().map(|write| (write, Some(block))));
            }
            saved.add(self.store(found.0, found.1).await?);
            arrived.clear();
        }
        writes.extend(waiting.into_iter().flatten());
        Ok(saved)
    }

    async fn fetch(&self, writes: &[Write]) -> Result<Vec<Option<Block>>, Error> {
        self.tree.blocks_of(&Vec::from_iter(writes.iter().map(|write| write.piece))).await
    }

    /// Performs `writes` with their `blocks`, and notes those whose blocks are lost.
    async fn store(&self, writes: Vec<Write>, blocks: Vec<Option<Block>>) -> Result<Saved, Error> {
        let (writer, mut found) = (self.writer.clone(), (Vec::new(), Vec::new()));
        for (write, block) in writes.into_iter().zip(blocks) {
            match write.piece.chunk.filter(|_| block.is_none()) {
                Some(lost) => self.losses.note(&write.place, lost.hash),
                None => found.extend([(write, block)]),
            }
        }
        let written =
            offload(move || writer.write_all(&found.0, found.1).map(|()| found.0)).await?;
        Ok(self.note_written(&written, true))
    }

    fn note_written(&self, writes: &[Write], were_fetched: bool) -> Saved {
        self.share.inspect(|share| share.offer(writes));
        let pieces = writes.iter().map(|write| write.piece);
        let bytes = pieces.clone().map(|piece| piece.size).sum();
        let fetched = pieces.filter(|piece| were_fetched && piece.chunk.is_some());
        let fetched_bytes = fetched.map(|piece| piece.size).sum();
        self.progress.advance_by_moving(bytes, fetched_bytes);
        Saved { bytes, fetched_bytes, ..Saved::NOTHING }
    }
}

fn wants_of(writes: &[Write]) -> Vec<Want> {
    writes.iter().filter_map(|write| Some(write.piece.chunk?.want())).collect()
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
