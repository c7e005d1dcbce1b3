//! Pinning a full copy of a publication on a host.

use std::sync::atomic::{AtomicU64, Ordering};

use chordfs_blockstore::{Batch, Item, Lease, MirrorSwarm, Pins, Want};
use futures::{StreamExt, TryStreamExt, future::OptionFuture, stream};

use super::walk::Waiting;
use crate::{Error, Files, Progress, Selection, Sharing, Tree};

const BATCHES_AT_ONCE: usize = 8;

struct Mirroring<'a> {
    tree: Tree,
    pins: &'a Pins,
    lease: Lease,
    progress: &'a Progress,
    swarm: Option<MirrorSwarm<'a>>,
    fetched_bytes: AtomicU64,
}

impl Files {
    /// Pins every block of `what` on this host, and extends the leases of the other hosts' copies.
    /// Returns the number of bytes that had to be fetched.
    pub async fn mirror(
        &self,
        what: impl Into<Selection>,
        pins: &Pins,
        lease: Lease,
        progress: &Progress,
    ) -> Result<u64, Error> {
        self.mirror_sharing(what.into(), pins, lease, progress, None).await
    }

    /// Like [`mirror`](Self::mirror), and exchanges blocks with those who fetch the same at the same time.
    #[doc(hidden)]
    pub async fn mirror_sharing(
        &self,
        Selection { root, path, subset }: Selection,
        pins: &Pins,
        lease: Lease,
        progress: &Progress,
        sharing: Option<&Sharing>,
    ) -> Result<u64, Error> {
        let (tree, fetched_bytes) = (self.tree(root), AtomicU64::new(0));
        let mut own = Mirroring { tree, pins, lease, progress, swarm: None, fetched_bytes };
        let mut walk = own.tree.start_walk(&path, &subset).await?;
        while let Some(step) = walk.next_step() {
            // Blocks that this host already has are pinned in one call, so that an update spends
            // little on unchanged content.
            let hashes: Vec<_> = step.iter().map(|waiting| waiting.edge.to.hash).collect();
            let mut is_here = pins.renew_present(&hashes, lease).await?.into_iter();
            let (here, lacking): (Vec<_>, Vec<_>) =
                step.iter().map(Waiting::want).partition(|_| is_here.next() == Some(true));
            progress.advance(bytes_of(&here));
            let is_much = own.fetched_bytes() + bytes_of(&lacking) >= Sharing::MIN_BYTES;
            if let Some(sharing) = sharing.filter(|_| is_much && own.swarm.is_none()) {
                own.swarm.insert(MirrorSwarm::start(pins, root.id, sharing)).swarm.ready().await;
            }
            own.swarm.iter().for_each(|swarm| swarm.offer(&here));
            own.keep(lacking).await?;
            walk.open(&own.tree, step).await?;
        }
        OptionFuture::from(own.swarm.take().map(|own| own.swarm.finish())).await;
        Ok(own.fetched_bytes())
    }
}

impl Mirroring<'_> {
    async fn keep(&self, wants: Vec<Want>) -> Result<(), Error> {
        let batches = |wants| stream::iter(Batch::split(wants, |want: &Want| want.max_len));
        let keep_unless_swarm_forms = |wants: Vec<Want>| async move {
            let Some(own) = &self.swarm else {
                return self.keep_batch(&wants).await.map(|()| Vec::new());
            };
            tokio::select! {
                biased;
                () = own.swarm.takes_over(&wants) => Ok(wants),
                kept = self.keep_batch(&wants) => kept.map(|()| Vec::new()),
            }
        };
        let for_swarm =
            batches(wants).map(keep_unless_swarm_forms).buffer_unordered(BATCHES_AT_ONCE);
        let for_swarm: Vec<_> = for_swarm.try_concat().await?;
        let Some(swarm) = &self.swarm else { return Ok(()) };
        let note_kept = |kept: &[Want]| self.note_kept(kept, bytes_of(kept));
        let left = swarm.keep_blocks(&for_swarm, self.lease, note_kept).await?;
        let keep = |wants: Vec<Want>| async move { self.keep_batch(&wants).await };
        batches(left).map(keep).buffer_unordered(BATCHES_AT_ONCE).try_collect().await
    }

    /// Fetches `wants` from the hosts, or rebuilds them from parity.
    async fn keep_batch(&self, wants: &[Want]) -> Result<(), Error> {
        let fetched = match self.pins.keep_blocks(wants, self.lease).await.map_err(Error::from) {
            Err(Error::Incomplete(_)) => {
                let blocks = self.tree.fetcher.fetch(wants).await?;
                let bytes = blocks.iter().map(|block| block.data().len() as u64).sum();
                self.pins.keep(blocks.into_iter().map(Item::from).collect(), self.lease).await?;
                bytes
            }
            fetched => fetched?,
        };
        self.swarm.iter().for_each(|swarm| swarm.offer(wants));
        self.note_kept(wants, fetched);
        Ok(())
    }

    fn note_kept(&self, wants: &[Want], fetched_bytes: u64) {
        self.progress.advance(bytes_of(wants));
        self.fetched_bytes.fetch_add(fetched_bytes, Ordering::Relaxed);
    }

    fn fetched_bytes(&self) -> u64 {
        self.fetched_bytes.load(Ordering::Relaxed)
    }
}

fn bytes_of(wants: &[Want]) -> u64 {
    wants.iter().map(|want| want.max_len as u64).sum()
}
