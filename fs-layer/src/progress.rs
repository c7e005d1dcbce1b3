//! The progress of a transfer, shared so that another thread can display it.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use chordfs_blockstore::SwarmCounts;

/// Counts the bytes that are done and the bytes in total. Clones share the same counters.
#[derive(Clone, Debug, Default)]
pub struct Progress(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    done: AtomicU64,
    skipped: AtomicU64,
    total: AtomicU64,
    swarm: Arc<SwarmCounts>,
}

impl Progress {
    /// The bytes done so far.
    pub fn done(&self) -> u64 {
        self.0.done.load(Ordering::Relaxed)
    }

    /// How many of the bytes done did not have to cross the network.
    pub fn skipped(&self) -> u64 {
        self.0.skipped.load(Ordering::Relaxed)
    }

    /// The total number of bytes, or 0 while the total is not known.
    pub fn total(&self) -> u64 {
        self.0.total.load(Ordering::Relaxed)
    }

    /// How many other readers a download is in touch with.
    pub fn peers(&self) -> usize {
        self.0.swarm.peers()
    }

    /// The bytes that a download has sent to other readers.
    pub fn given(&self) -> u64 {
        self.0.swarm.given_bytes()
    }

    /// The bytes that other readers have sent to a download.
    pub fn taken(&self) -> u64 {
        self.0.swarm.taken_bytes()
    }

    pub(crate) fn swarm(&self) -> Arc<SwarmCounts> {
        self.0.swarm.clone()
    }

    /// Counts `bytes` more as done.
    pub fn advance(&self, bytes: u64) {
        self.0.done.fetch_add(bytes, Ordering::Relaxed);
    }

    /// Counts `bytes` more as done, of which `moved` crossed the network.
    pub(crate) fn advance_by_moving(&self, bytes: u64, moved: u64) {
        self.advance(bytes);
        self.0.skipped.fetch_add(bytes.saturating_sub(moved), Ordering::Relaxed);
    }

    /// Sets the number of bytes done.
    pub fn set_done(&self, bytes: u64) {
        self.0.skipped.fetch_min(bytes, Ordering::Relaxed);
        self.0.done.store(bytes, Ordering::Relaxed);
    }

    /// Sets the total number of bytes.
    pub fn set_total(&self, bytes: u64) {
        self.0.total.store(bytes, Ordering::Relaxed);
    }
}
