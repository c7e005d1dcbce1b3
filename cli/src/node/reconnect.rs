//! Retrying reads and handovers across a change of this node's addresses or relays.
//!
//! When a machine gets a new address its connections die, and for some seconds its node may see a
//! ring that contains only itself. A failure in that time does not mean that the content is
//! missing, so the operation is retried.

use std::{sync::Arc, time::Duration};

use chordfs_blockstore::RetryPolicy;
use chordfs_chord::{Host, p2p::Endpoint};
use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};

/// A node that has not found its ring again after this long is taken to be cut off.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// Work that starts this soon after a reconnection is still retried, because once one host has
/// accepted the node again, the node's other positions need a little longer.
const GRACE: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_secs(1);

/// Tracks whether the node is reconnecting to its ring, or did so recently.
pub struct Reconnection {
    endpoint: Arc<Endpoint>,
    addrs: Mutex<watch::Receiver<Host>>,
    latest: Mutex<Option<Period>>,
}

#[derive(Clone, Copy)]
struct Period {
    began: Instant,
    ended: Option<Instant>,
}

impl Reconnection {
    pub fn new(endpoint: &Arc<Endpoint>) -> Self {
        Self {
            endpoint: endpoint.clone(),
            addrs: endpoint.watch_addrs().into(),
            latest: Mutex::default(),
        }
    }

    /// Looks at the machine's addresses, and begins a reconnection if they have changed.
    pub fn check_addrs(&self) {
        self.endpoint.refresh_addrs();
        if self.addrs.lock().borrow_and_update().has_changed() {
            self.begin();
        }
    }

    pub fn begin(&self) {
        *self.latest.lock() = Some(Period { began: Instant::now(), ended: None });
    }

    /// Notes that the node is in its ring, at its present addresses.
    pub fn end(&self) {
        if let Some(period) = &mut *self.latest.lock() {
            period.ended.get_or_insert_with(Instant::now);
        }
    }

    /// Whether work that began at `started` and has just failed should be retried, because it
    /// overlapped a reconnection. It pauses before it returns true.
    pub async fn may_have_broken(&self, started: Instant) -> bool {
        // Check now, because the work may have failed before the node's periodic check noticed the
        // new addresses.
        self.check_addrs();
        let overlaps = |Period { began, ended }| match ended {
            Some(ended) => started < ended + GRACE,
            None => began.elapsed() < LONGEST_WAIT,
        };
        let may_have = self.latest.lock().is_some_and(overlaps);
        if may_have {
            sleep(PAUSE).await;
        }
        may_have
    }
}

impl RetryPolicy for Reconnection {
    fn should_retry(&self, started: Instant, _met_silence: bool) -> BoxFuture<'_, bool> {
        self.may_have_broken(started).boxed()
    }
}
