//! The blocks that a download has asked for lately. Rebuilding takes all the others of a stripe, and
//! without these it would fetch each of them a second time.

use std::{
    collections::{HashMap, VecDeque},
    fmt,
    sync::Arc,
};

use chordfs_blockstore::{Batch, Block, BlockHash, Client, Want};
use futures::{
    FutureExt,
    future::{BoxFuture, Shared, join_all},
};
use parking_lot::Mutex;

/// Two stripes, and the batches that are ahead of them.
const MAX_BYTES: usize = 64 << 20;
/// What an entry takes beyond its bytes.
const ENTRY_OVERHEAD: usize = 300;

/// Whoever waits for it keeps it going.
type Fetch = Shared<BoxFuture<'static, Arc<[Option<Block>]>>>;

/// The oldest go first. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Recent(Arc<Mutex<Entries>>);

#[derive(Default)]
struct Entries {
    /// Each with its place in its fetch.
    fetches: HashMap<(BlockHash, usize), (Fetch, usize)>,
    order: VecDeque<Want>,
    bytes: usize,
}

impl fmt::Debug for Recent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recent").finish_non_exhaustive()
    }
}

impl Recent {
    /// As [`Client::try_get`], but it joins the fetches that there are.
    pub async fn try_get(&self, client: &Client, wants: &[Want]) -> Vec<Option<Block>> {
        let fetches = self.0.lock().start(client, wants);
        join_all(
            fetches.into_iter().map(|(fetch, at)| fetch.map(move |blocks| blocks.get(at)?.clone())),
        )
        .await
    }
}

impl Entries {
    fn start(&mut self, client: &Client, wants: &[Want]) -> Vec<(Fetch, usize)> {
        let key = |want: &Want| (want.hash, want.max_len);
        let new = wants.iter().filter(|want| !self.fetches.contains_key(&key(want))).copied();
        for batch in Batch::split(new, |want| want.max_len) {
            let (client, asked) = (client.clone(), batch.clone());
            // A reader that gets nothing here asks again by itself, and then learns why.
            let fetch = async move { client.try_get(&asked).await.unwrap_or_default().into() }
                .boxed()
                .shared();
            for (at, want) in batch.into_iter().enumerate() {
                self.fetches.insert(key(&want), (fetch.clone(), at));
                self.bytes += want.max_len + ENTRY_OVERHEAD;
                self.order.push_back(want);
            }
        }
        let fetches = wants.iter().map(|want| self.fetches[&key(want)].clone()).collect();
        while self.bytes > MAX_BYTES
            && let Some(old) = self.order.pop_front()
        {
            self.fetches.remove(&key(&old));
            self.bytes -= old.max_len + ENTRY_OVERHEAD;
        }
        fetches
    }
}
