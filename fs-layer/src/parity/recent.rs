//! A cache of the blocks that a download has requested recently. Rebuilding a block needs all other
//! blocks of its stripe, and without this cache each of them would be fetched a second time.

use std::{fmt, hash::RandomState, sync::Arc};

use chordfs_blockstore::{Batch, Block, BlockClient, BlockHash, Want};
use futures::{
    FutureExt,
    future::{BoxFuture, Shared, join_all},
};
use hashlink::LinkedHashMap;
use parking_lot::Mutex;

/// Enough for two stripes, plus the batches that the download requests ahead of them.
const MAX_BYTES: u64 = 64 << 20;
/// The memory that an entry takes in addition to the block's bytes.
const ENTRY_OVERHEAD: usize = 300;

/// The fetch of one batch. It is not a task, so it makes progress only while someone awaits it.
type Fetch = Shared<BoxFuture<'static, Arc<[Option<Block>]>>>;

/// Who asks for a block.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Asker {
    Download,
    Stripe,
}

/// A block is evicted once both askers have requested it, or when [`MAX_BYTES`] more have been
/// requested after it. An early eviction does not let other blocks stay longer, because each
/// remaining block keeps its whole batch in memory. Clones share one cache.
#[derive(Clone, Default)]
pub(crate) struct Recent(Arc<Mutex<Entries>>);

#[derive(Default)]
struct Entries {
    by_want: LinkedHashMap<(BlockHash, usize), Entry, RandomState>,
    /// The total size of all requests so far.
    asked_bytes: u64,
}

#[derive(Clone)]
struct Entry {
    fetch: Fetch,
    /// The block's place in `fetch`.
    at: usize,
    first_asker: Asker,
    /// The value of `asked_bytes` just before this block was requested.
    after_bytes: u64,
}

impl fmt::Debug for Recent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recent").finish_non_exhaustive()
    }
}

impl Recent {
    /// Like [`BlockClient::try_get`], but reuses fetches that are running or have recently
    /// finished.
    pub(super) async fn try_get(
        &self,
        client: &BlockClient,
        wants: &[Want],
        asker: Asker,
    ) -> Vec<Option<Block>> {
        let entries = self.0.lock().start(client, wants, asker);
        let block = |Entry { fetch, at, .. }| fetch.map(move |blocks| blocks.get(at)?.clone());
        join_all(entries.into_iter().map(block)).await
    }
}

impl Entries {
    fn start(&mut self, client: &BlockClient, wants: &[Want], asker: Asker) -> Vec<Entry> {
        let key = |want: &Want| (want.hash, want.max_len);
        let new = wants.iter().filter(|want| !self.by_want.contains_key(&key(want))).copied();
        for batch in Batch::split(new, |want| want.max_len) {
            let (client, asked) = (client.clone(), batch.clone());
            // Errors can be dropped here, because a reader that gets no block requests it again
            // directly and then sees the error.
            let fetch = async move { client.try_get(&asked).await.unwrap_or_default().into() }
                .boxed()
                .shared();
            for (at, want) in batch.iter().enumerate() {
                let after_bytes = self.asked_bytes;
                let entry = Entry { fetch: fetch.clone(), at, first_asker: asker, after_bytes };
                self.by_want.insert(key(want), entry);
                self.asked_bytes += (want.max_len + ENTRY_OVERHEAD) as u64;
            }
        }
        let entries: Vec<_> = wants.iter().map(|want| self.by_want[&key(want)].clone()).collect();
        for (want, entry) in wants.iter().zip(&entries) {
            if entry.first_asker != asker {
                self.by_want.remove(&key(want));
            }
        }
        let is_old = |(_, entry): (&_, &Entry)| self.asked_bytes - entry.after_bytes > MAX_BYTES;
        while self.by_want.front().is_some_and(is_old) {
            self.by_want.pop_front();
        }
        entries
    }
}
