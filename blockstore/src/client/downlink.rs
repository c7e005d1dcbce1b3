//! Detects whether the client's own downlink is saturated, in which case a late block is not the
//! holder's fault.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

const PERIOD: Duration = Duration::from_millis(500);
/// Fewer bytes than this in a period are too few replies to judge by.
const MIN_BYTES: usize = 1 << 20;

/// The replies of the last `PERIOD`, and the most bytes that have arrived in any such period.
#[derive(Default)]
pub(super) struct Downlink {
    replies: VecDeque<(Instant, usize)>,
    bytes: usize,
    peak_bytes: usize,
}

impl Downlink {
    /// Whether a link of this speed brings enough replies for [`is_full`](Self::is_full) to judge by.
    pub fn can_tell_full_at(bytes_per_second: u64) -> bool {
        bytes_per_second as f64 * PERIOD.as_secs_f64() >= 2.0 * MIN_BYTES as f64
    }

    pub fn note_reply(&mut self, bytes: usize) {
        self.forget_old();
        self.replies.push_back((Instant::now(), bytes));
        self.bytes += bytes;
        self.peak_bytes = self.peak_bytes.max(self.bytes);
    }

    /// Whether blocks are arriving at half the best rate so far, or faster. Replies arrive in
    /// bursts, so a higher threshold would be unreliable.
    pub fn is_full(&mut self) -> bool {
        self.forget_old();
        self.bytes >= MIN_BYTES.max(self.peak_bytes / 2)
    }

    fn forget_old(&mut self) {
        while let Some((_, bytes)) = self.replies.pop_front_if(|(at, _)| at.elapsed() > PERIOD) {
            self.bytes -= bytes;
        }
    }
}
