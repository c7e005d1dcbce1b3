//! How much to have in flight to one host.
//!
//! The window doubles each round trip while answers come promptly, and shrinks once they
//! queue up. It so settles at a little more than the path's bandwidth times its delay.

use std::{ops::Range, time::Duration};

use chordfs_chord::Reception;
use tokio::time::Instant;

use super::{endgame::Backlog, pace::Pace};
use crate::Batch;

const FIRST_WINDOW: usize = 1 << 20;
const MIN_WINDOW: usize = 256 << 10;
const MAX_WINDOW: usize = 72 << 20;
/// The transport runs at most this many requests to one host at once.
const MAX_REQUESTS: usize = 32;
/// The transport's flow control starts each request with a small window. Many small requests
/// therefore fill a long path sooner than a few large requests do.
const REQUESTS_PER_WINDOW: usize = 24;
/// With a round trip this short, a few large requests are better, because they cost less CPU time.
const NEARBY: Duration = Duration::from_millis(5);
const REQUESTS_PER_WINDOW_NEARBY: usize = 4;
/// This fills a path of 10 Gbit/s and 3 ms. More would only wait in memory for the processor.
const MAX_WINDOW_NEARBY: usize = 4 << 20;
/// The path counts as full when an answer takes this many times as long as the quickest answer,
/// plus `QUEUE_ALLOWANCE`.
const DELAY_FACTOR: u32 = 4;
const QUEUE_ALLOWANCE: Duration = Duration::from_millis(15);
/// The path also counts as full when an answer takes this much longer than the quickest. The factor
/// alone is too lenient on a shared link, where even the quickest answer has waited in a queue.
const LONGEST_QUEUE: Duration = Duration::from_millis(200);
/// `LONGEST_QUEUE` does not apply to a window this large. Only a very fast link gets there, and its
/// delays more likely come from a busy CPU.
const FAST_WINDOW: usize = 16 << 20;
/// If the quickest answer is in this range, the path is long, and the window starts out growing
/// `LONG_PATH_GROWTH` times as fast. A slower answer more likely means a full link.
const LONG_PATH: Range<Duration> = Duration::from_millis(50)..Duration::from_millis(200);
const LONG_PATH_GROWTH: usize = 5;
/// The delay assumed of a host that has not answered yet. It includes the cost of connecting.
const UNKNOWN_DELAY: Duration = Duration::from_millis(100);

pub(super) struct FetchWindow {
    window: usize,
    bytes_in_flight: usize,
    requests: usize,
    /// Whether the last request to end has failed.
    has_failed: bool,
    /// Since when requests have been outstanding without any of them ending.
    waiting_since: Option<Instant>,
    /// The quickest answer so far, and a running mean.
    delays: Option<(Duration, Duration)>,
    pub pace: Pace,
}

impl Default for FetchWindow {
    fn default() -> Self {
        Self {
            window: FIRST_WINDOW,
            bytes_in_flight: 0,
            requests: 0,
            has_failed: false,
            waiting_since: None,
            delays: None,
            pace: Pace::default(),
        }
    }
}

impl FetchWindow {
    pub fn window(&self) -> usize {
        self.window
    }

    pub fn is_idle(&self) -> bool {
        self.requests == 0
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub fn waiting_for(&self) -> Duration {
        self.waiting_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Whether another request may start.
    pub fn has_room(&self) -> bool {
        self.bytes_in_flight < self.window && self.requests < MAX_REQUESTS
    }

    /// The size at which a request is sent off.
    pub fn request_bytes(&self) -> usize {
        let is_nearby = self.delays.is_some_and(|(least, _)| least < NEARBY);
        let requests = if is_nearby { REQUESTS_PER_WINDOW_NEARBY } else { REQUESTS_PER_WINDOW };
        (self.window / requests).min(Batch::<()>::BYTES)
    }

    /// How long an answer is likely to take.
    pub fn delay(&self) -> Duration {
        self.delays.map_or(UNKNOWN_DELAY, |(_, mean)| mean)
    }

    /// How long an answer with a block of `len` bytes is likely to take. Requests share the path, so
    /// a large request takes longer than the mean.
    pub fn delay_for(&self, len: usize) -> Duration {
        self.delay().mul_f64((len as f64 / self.request_bytes().max(MIN_WINDOW) as f64).max(1.0))
    }

    /// `None` if the host's speed or its `reception` is unknown.
    pub fn backlog(&self, reception: impl FnOnce() -> Option<Reception>) -> Option<Backlog> {
        let bytes_per_second = self.pace.rate()?;
        let Reception { round_trip, partial_bytes } = reception()?;
        let bytes = self.bytes_in_flight.saturating_sub(partial_bytes);
        Some(Backlog { bytes, bytes_per_second, round_trip })
    }

    pub fn start(&mut self, bytes: usize) {
        self.bytes_in_flight += bytes;
        self.requests += 1;
        self.waiting_since.get_or_insert_with(Instant::now);
    }

    /// Ends a request for `bytes`. `delay` is how long the answer took, or `None` if it failed.
    pub fn finish(&mut self, bytes: usize, delay: Option<Duration>) {
        let was_busy = self.bytes_in_flight * 2 >= self.window;
        self.bytes_in_flight -= bytes;
        self.requests -= 1;
        self.waiting_since = (self.requests > 0).then(Instant::now);
        self.has_failed = delay.is_none();
        let Some(delay) = delay else { return self.window = MIN_WINDOW };
        let (least, mean) = self.delays.unwrap_or((delay, delay));
        self.delays = Some((least.min(delay), (mean * 3 + delay) / 4));
        let is_long_queue = delay > least + LONGEST_QUEUE && self.window < FAST_WINDOW;
        if delay > least * DELAY_FACTOR + QUEUE_ALLOWANCE || is_long_queue {
            self.window = self.window.saturating_sub(bytes / 3).max(MIN_WINDOW);
        } else if was_busy {
            let is_far_from_full = LONG_PATH.contains(&least) && delay < least * (DELAY_FACTOR - 1);
            self.window = (self.window
                + if is_far_from_full { LONG_PATH_GROWTH * bytes } else { bytes })
            .min(if least < NEARBY { MAX_WINDOW_NEARBY } else { MAX_WINDOW });
        }
    }
}
