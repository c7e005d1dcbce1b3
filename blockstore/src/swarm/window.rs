//! How much a reader in a swarm has in flight from one source, or on its own uplink.
//!
//! Queues are kept short, because a block that waits in one cannot be passed on, and cannot be taken
//! from a source that has become free. So the window starts at one chunk, and grows only while answers
//! are about as quick as they have ever been.

use std::time::Duration;

const MIN_BYTES: usize = 128 << 10;
const MAX_BYTES: usize = 24 << 20;
const MAX_REQUESTS: usize = 24;
const MAX_REQUEST_BYTES: usize = 1 << 20;
/// An answer may take this much longer than the quickest. It allows for chunks of different sizes, and for
/// enough of a queue to keep a thin link busy.
const QUEUE_ALLOWANCE: Duration = Duration::from_millis(450);
/// An answer that takes longer than this has waited in a queue, however far away its source is.
const LONGEST_PATH: Duration = Duration::from_millis(600);

pub(super) struct Window {
    bytes: usize,
    bytes_in_flight: usize,
    requests: usize,
    measured: Option<Measured>,
}

#[derive(Clone, Copy)]
pub(super) struct Measured {
    pub least_delay: Duration,
    /// Running means.
    pub delay: Duration,
    pub bytes_per_second: f64,
}

impl Default for Window {
    fn default() -> Self {
        Self { bytes: MIN_BYTES, bytes_in_flight: 0, requests: 0, measured: None }
    }
}

impl Window {
    /// `None` until the first answer.
    pub fn measured(&self) -> Option<Measured> {
        self.measured
    }

    pub fn has_room(&self) -> bool {
        self.bytes_in_flight < self.bytes && self.requests < MAX_REQUESTS
    }

    /// The size at which a request is sent off.
    pub fn request_bytes(&self) -> usize {
        (self.bytes / 8).clamp(MIN_BYTES, MAX_REQUEST_BYTES)
    }

    pub fn start(&mut self, bytes: usize) {
        self.bytes_in_flight += bytes;
        self.requests += 1;
    }

    /// Ends a request that has brought `bytes` after `delay`.
    pub fn finish(&mut self, bytes: usize, delay: Duration) {
        let was_full = self.bytes_in_flight * 2 >= self.bytes;
        let rate = self.bytes_in_flight as f64 / delay.as_secs_f64().max(1e-4);
        self.abandon(bytes);
        let first = Measured { least_delay: delay, delay, bytes_per_second: rate };
        let before = self.measured.unwrap_or(first);
        let least_delay = before.least_delay.min(delay);
        self.measured = Some(Measured {
            least_delay,
            delay: (before.delay * 3 + delay) / 4,
            bytes_per_second: (before.bytes_per_second * 3.0 + rate) / 4.0,
        });
        if delay > least_delay.min(LONGEST_PATH) + QUEUE_ALLOWANCE {
            self.bytes = self.bytes.saturating_sub(bytes / 2).max(MIN_BYTES);
        } else if was_full {
            self.bytes = (self.bytes + bytes).min(MAX_BYTES);
        }
    }

    /// Ends a request for `bytes` that has brought nothing.
    pub fn fail(&mut self, bytes: usize) {
        self.abandon(bytes);
        self.bytes = (self.bytes / 2).max(MIN_BYTES);
        self.measured.iter_mut().for_each(|measured| measured.bytes_per_second /= 2.0);
    }

    /// Ends a request for `bytes` whose fate says nothing about the path.
    pub fn abandon(&mut self, bytes: usize) {
        self.bytes_in_flight -= bytes;
        self.requests -= 1;
    }
}
