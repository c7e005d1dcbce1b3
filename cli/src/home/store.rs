//! Opening the home's block store, which only one process can have open at a time.

use std::{path::PathBuf, sync::atomic::Ordering, time::Duration};

use chordfs_blockstore::{Store, StoreError};
use tokio::time::{Instant, sleep};

use super::Home;
use crate::{
    error::{Error, Result},
    protocol::control,
};

/// How long another command is given to finish with the store, or a node to start.
const IN_USE_TIMEOUT: Duration = Duration::from_secs(15);
const RETRY_EVERY: Duration = Duration::from_millis(20);

/// Counts an opening of the store while it lasts, and notices if its future is dropped.
struct Opening<'a> {
    home: &'a Home,
    is_finished: bool,
}

impl Home {
    /// Call this just before ending the process on a signal.
    ///
    /// A store whose opening never finishes twice in a row is taken to have a damaged index, which
    /// is then rebuilt and forgets its leases. This records that the process was ended on purpose.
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
                // A node that was starting keeps it, and serves the caller from now on.
                Err(StoreError::InUse)
                    if Instant::now() < deadline && !control::is_running(self).await =>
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
        // In place, because a cancelled process may exit before another thread gets to it.
        if !self.is_finished {
            self.home.note_interruption();
        }
        self.home.store_openings.fetch_sub(1, Ordering::Relaxed);
    }
}
