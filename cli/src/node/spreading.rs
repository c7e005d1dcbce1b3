//! Copying a store's content into the ring when its node has no position there, and so does not run
//! repair.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use chordfs_blockstore::{BlockClient, Store};
use tokio::time::sleep;

const FIRST_RETRY: Duration = Duration::from_secs(10);
const LONGEST_RETRY: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Spreader {
    pending_items: AtomicU64,
}

impl Spreader {
    /// The number of blocks and records that the last pass left short of copies.
    pub fn pending_items(&self) -> u64 {
        self.pending_items.load(Ordering::Relaxed)
    }

    /// Retries until a pass has placed all copies, and then returns. One such pass is enough,
    /// because nothing is added to the store of a node without positions.
    pub async fn run(&self, client: &BlockClient, store: &Store) {
        let mut pause = FIRST_RETRY;
        loop {
            let outcome = client.spread(store).await;
            if let Ok(short) = outcome {
                self.pending_items.store(short, Ordering::Relaxed);
            }
            let cause = match outcome {
                Ok(0) => return,
                Ok(short) => format!("hosts are full or fail for {short} blocks and records"),
                Err(error) => error.to_string(),
            };
            if pause == FIRST_RETRY {
                tracing::warn!("this home's store is not all in the ring yet: {cause}");
            } else {
                tracing::debug!(cause, "this home's store is still not all in the ring");
            }
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_RETRY);
        }
    }
}
