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
