//! Rate limiting of one direction of traffic, by the virtual scheduling form of a leaky bucket.

use std::{
    num::NonZeroU64,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// How much unused time may be spent as a burst. This makes up for the timer's coarse resolution.
const BURST: Duration = Duration::from_millis(50);
/// Bytes are sent in pieces, about this many each second, so that all streams keep moving.
const PIECES_PER_SECOND: u64 = 100;

/// The limits on one endpoint's traffic. Clones share the limits.
#[derive(Clone, Debug)]
pub struct RateLimits {
    pub(crate) up: Arc<Throttle>,
    pub(crate) down: Arc<Throttle>,
}

#[derive(Debug)]
pub(crate) struct Throttle {
    /// Zero stands for no limit.
    bytes_per_second: AtomicU64,
    /// The time at which the rate will have allowed for all bytes counted so far.
    paid_at: Mutex<Instant>,
}

impl RateLimits {
    /// Limits that share this limit on receiving, and have a limit of their own on sending.
    #[must_use]
    #[doc(hidden)]
    pub fn with_own_up(&self, up: Option<NonZeroU64>) -> Self {
        Self { up: Arc::new(Throttle::new(up)), down: self.down.clone() }
    }

    /// Changes both limits, also for the transfers that are under way.
    pub fn set(&self, up: Option<NonZeroU64>, down: Option<NonZeroU64>) {
        for (throttle, rate) in [(&self.up, up), (&self.down, down)] {
            throttle.bytes_per_second.store(rate.map_or(0, NonZeroU64::get), Ordering::Relaxed);
        }
    }
}

impl Throttle {
    pub fn new(bytes_per_second: impl Into<Option<NonZeroU64>>) -> Self {
        let bytes_per_second = bytes_per_second.into().map_or(0, NonZeroU64::get).into();
        Self { bytes_per_second, paid_at: Mutex::new(Instant::now()) }
    }

    fn rate(&self) -> Option<NonZeroU64> {
        NonZeroU64::new(self.bytes_per_second.load(Ordering::Relaxed))
    }

    /// The most bytes to transfer between two calls of [`pay`](Self::pay).
    pub fn piece_len(&self) -> usize {
        let piece =
            |rate: NonZeroU64| (rate.get() / PIECES_PER_SECOND).clamp(1 << 10, 128 << 10) as usize;
        self.rate().map_or(usize::MAX, piece)
    }

    /// Waits until the rate allows for `len` more bytes.
    pub async fn pay(&self, len: usize) {
        let Some(rate) = self.rate() else { return };
        let cost = Duration::from_secs_f64(len as f64 / rate.get() as f64);
        let now = Instant::now();
        let due = {
            let mut paid_at = self.paid_at.lock();
            *paid_at = (*paid_at).max(now.checked_sub(BURST).unwrap_or(now)) + cost;
            *paid_at
        };
        if due > now {
            sleep_until(due).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use chordfs_test_runtime::simulated_test;

    use super::*;

    #[simulated_test]
    async fn a_new_limit_holds_at_once() {
        let limits =
            RateLimits { up: Throttle::new(None).into(), down: Throttle::new(None).into() };
        for (rate, seconds) in [(0, 0), (1 << 20, 8), (4 << 20, 2), (0, 0)] {
            limits.set(NonZeroU64::new(rate), None);
            let start = Instant::now();
            limits.up.pay(8 << 20).await;
            limits.down.pay(8 << 20).await;
            assert_eq!(start.elapsed().as_secs_f64().round() as u64, seconds);
        }
    }

    #[simulated_test]
    async fn many_streams_share_one_rate_and_idle_time_is_not_saved_up() {
        let throttle = Throttle::new(NonZeroU64::new(1 << 20).unwrap());
        tokio::time::sleep(Duration::from_secs(60)).await;
        let start = Instant::now();
        let stream = || async {
            for _ in 0..128 {
                throttle.pay(8 << 10).await;
            }
        };
        futures::future::join_all((0..10).map(|_| stream())).await;
        assert!((9.9..10.1).contains(&start.elapsed().as_secs_f64()), "{:?}", start.elapsed());
    }
}
