//! Getting a store's content into the ring when its node has no place there, and so runs no repair.

use std::{convert::Infallible, sync::atomic::Ordering, time::Duration};

use tokio::time::sleep;

use super::Daemon;

const FIRST_RETRY: Duration = Duration::from_secs(10);
const LONGEST_RETRY: Duration = Duration::from_secs(3600);

impl Daemon {
    /// Nothing is added to such a store, so one complete pass is enough.
    pub(super) async fn spread_store(&self) -> Infallible {
        let mut pause = FIRST_RETRY;
        while self.place.server().is_none() {
            let outcome = self.files.client().spread(&self.machine.store).await;
            if let Ok(short) = outcome {
                self.unspread_items.store(short, Ordering::Relaxed);
            }
            let cause = match outcome {
                Ok(0) => break,
                Ok(short) => format!("hosts are full or fail for {short} blocks and records"),
                Err(error) => error.to_string(),
            };
            if pause == FIRST_RETRY {
                tracing::warn!("this home's store is not all in the ring yet: {cause}");
            }
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_RETRY);
        }
        std::future::pending().await
    }
}
