//! The blocks that a download has asked for lately. Rebuilding takes all the others of a stripe, and
//! without these it would fetch each of them a second time.

use std::{fmt, hash::RandomState, sync::Arc};

use chordfs_blockstore::{Batch, Block, BlockClient, BlockHash, Want};
use futures::{
    FutureExt,
    future::{BoxFuture, Shared, join_all},
};
use hashlink::LinkedHashMap;
use parking_lot::Mutex;

/// Two stripes, and the batches that are ahead of them.
const MAX_BYTES: u64 = 64 << 20;
/// What an entry takes beyond its bytes.
const ENTRY_OVERHEAD: usize = 300;

/// Whoever waits for it keeps it going.
type Fetch = Shared<BoxFuture<'static, Arc<[Option<Block>]>>>;

/// Who asks for a block.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Asker {
    Download,
    Stripe,
}

/// A block goes once both askers have had it, or else when [`MAX_BYTES`] more have been asked for.
/// What has gone early leaves no room for others to stay, since each block keeps its whole batch.
/// Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Recent(Arc<Mutex<Entries>>);

#[derive(Default)]
struct Entries {
    by_want: LinkedHashMap<(BlockHash, usize), Entry, RandomState>,
    /// All that has ever been asked for.
    asked_bytes: u64,
}

#[derive(Clone)]
struct Entry {
    fetch: Fetch,
    /// The block's place in `fetch`.
    at: usize,
    first_asker: Asker,
    /// What had been asked for before it.
    after_bytes: u64,
}

impl fmt::Debug for Recent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recent").finish_non_exhaustive()
    }
}

impl Recent {
    /// As [`BlockClient::try_get`], but it joins the fetches that there are.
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
            // A reader that gets nothing here asks again by itself, and then learns why.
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
