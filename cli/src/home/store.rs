//! Opening the home's block store, which only one process can have open at a time.

use std::{path::PathBuf, sync::atomic::Ordering, time::Duration};

use chordfs_blockstore::{Store, StoreError};
use tokio::time::{Instant, sleep};

use super::Home;
use crate::error::{Error, Result};

/// How long to wait for another command to finish with the store, or for a node to finish starting.
const IN_USE_TIMEOUT: Duration = Duration::from_secs(15);
const RETRY_EVERY: Duration = Duration::from_millis(20);

/// A guard that counts an attempt to open the store in `Home::store_openings`. If the attempt's
/// future is dropped before it finishes, the guard records the interruption.
struct Opening<'a> {
    home: &'a Home,
    is_finished: bool,
}

impl Home {
    /// Call this just before ending the process on a signal.
    ///
    /// If opening a store fails to finish twice in a row, the store assumes that its index is
    /// damaged and rebuilds it, which loses the leases. This call records that the process was
    /// ended on purpose, so that the unfinished opening is not counted.
    pub fn note_interruption(&self) {
        if self.store_openings.load(Ordering::Relaxed) > 0 {
            Store::excuse_unfinished_opening(&self.store_path());
        }
    }

    pub(crate) fn has_store(&self) -> bool {
        self.store_path().exists()
    }

    pub(crate) async fn open_store(&self, quota: u64) -> Result<Store> {
        self.run(|home| home.check_is_own().and_then(|()| home.raise_version())).await?;
        self.store_openings.fetch_add(1, Ordering::Relaxed);
        let mut opening = Opening { home: self, is_finished: false };
        let deadline = Instant::now() + IN_USE_TIMEOUT;
        let opened = loop {
            match self.run(move |home| Store::open(&home.store_path(), quota)).await {
                // Stop retrying once a node runs, because the node keeps the store open and serves
                // the caller from then on.
                Err(StoreError::InUse)
                    if Instant::now() < deadline && !self.has_running_node().await =>
                {
                    sleep(RETRY_EVERY).await
                }
                opened => break opened,
            }
        };
        opening.is_finished = true;
        opened.map_err(|error| match error {
            StoreError::InUse => Error::StoreInUse(self.store_path()),
            source => Error::OpenStore { path: self.store_path(), source },
        })
    }

    fn store_path(&self) -> PathBuf {
        self.path.join("store")
    }
}

impl Drop for Opening<'_> {
    fn drop(&mut self) {
        // Do this blocking work on the current thread, because a cancelled process may exit before
        // another thread would get to it.
        if !self.is_finished {
            self.home.note_interruption();
        }
        self.home.store_openings.fetch_sub(1, Ordering::Relaxed);
    }
}
