//! Rate limiting of one direction of traffic, by the virtual scheduling form of a leaky bucket.

use std::{num::NonZeroU64, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// How much unused time may be spent as a burst. This makes up for the timer's coarse resolution.
const BURST: Duration = Duration::from_millis(50);
/// Bytes are sent in pieces, about this many each second, so that all streams keep moving.
const PIECES_PER_SECOND: u64 = 100;

/// The limits on one endpoint's traffic. Clones share the limits.
#[derive(Clone, Debug)]
pub struct RateLimits {
    pub(crate) up: Option<Arc<Throttle>>,
    pub(crate) down: Option<Arc<Throttle>>,
}

#[derive(Debug)]
pub(crate) struct Throttle {
    bytes_per_second: NonZeroU64,
    /// The time at which the rate will have allowed for all bytes counted so far.
    paid_at: Mutex<Instant>,
}

impl Throttle {
    pub fn new(bytes_per_second: NonZeroU64) -> Self {
        Self { bytes_per_second, paid_at: Mutex::new(Instant::now()) }
    }

    /// The most bytes to transfer between two calls of [`pay`](Self::pay).
    pub fn piece_len(&self) -> usize {
        (self.bytes_per_second.get() / PIECES_PER_SECOND).clamp(1 << 10, 128 << 10) as usize
    }

    /// Waits until the rate allows for `len` more bytes.
    pub async fn pay(&self, len: usize) {
        let cost = Duration::from_secs_f64(len as f64 / self.bytes_per_second.get() as f64);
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
