//! Estimates the rate of a transfer and its remaining time.
//!
//! Progress arrives in batches, which can be many seconds apart on a slow link, and skipped bytes
//! take no time. The rate is therefore measured from batch to batch, starting after the last batch
//! that was mostly skipped.

use std::{collections::VecDeque, time::Duration};

use chordfs::text::size;
use indicatif::HumanDuration;

/// The rate is averaged over this window, or over the last `MIN_SAMPLES` samples if they span
/// longer.
const WINDOW: Duration = Duration::from_secs(20);
const MIN_SAMPLES: usize = 12;

pub struct Pace(VecDeque<Sample>);

#[derive(Clone, Copy, Default)]
struct Sample {
    at: Duration,
    done: u64,
    skipped: u64,
}

impl Default for Pace {
    fn default() -> Self {
        Self([Sample::default()].into())
    }
}

impl Pace {
    pub fn note(&mut self, at: Duration, done: u64, skipped: u64) {
        // The count went down, so the transfer has restarted and the old samples do not apply.
        if self.last().done > done {
            self.0.clear();
        }
        if self.0.back().is_none_or(|last| last.done < done) {
            self.0.push_back(Sample { at, done, skipped });
        }
        while self.0.len() > MIN_SAMPLES
            && self.0.pop_front_if(|old| old.at + WINDOW < at).is_some()
        {}
    }

    /// The text that follows the byte count in the progress bar. A `total` of 0 means that the
    /// total is unknown.
    pub fn describe(&self, now: Duration, total: u64) -> String {
        let mut text = String::new();
        let last = self.last();
        if last.skipped > 0 {
            text += &format!(
                " ({} new, {} skipped)",
                size(last.done.saturating_sub(last.skipped)),
                size(last.skipped)
            );
        }
        if let Some(rate) = self.rate() {
            text += &format!(", {}/s", size(rate as u64));
        }
        if let Some(left) = self.time_left(now, total).filter(|_| total > 0) {
            text += &format!(", {} left", HumanDuration(left));
        }
        text
    }

    fn time_left(&self, now: Duration, total: u64) -> Option<Duration> {
        let last = self.last();
        let then =
            Duration::try_from_secs_f64(total.saturating_sub(last.done) as f64 / self.rate()?)
                .ok()?;
        Some(then.saturating_sub(now - last.at))
    }

    fn rate(&self) -> Option<f64> {
        let is_skip = |at: &usize| {
            let (before, after) = (self.0[at - 1], self.0[*at]);
            after.skipped.saturating_sub(before.skipped) > (after.done - before.done) / 2
        };
        let last_skip = (1..self.0.len()).rfind(is_skip).filter(|at| at + 1 < self.0.len());
        let (first, last) = (self.0.get(last_skip.unwrap_or(0))?, self.last());
        (last.at > first.at)
            .then(|| (last.done - first.done) as f64 / (last.at - first.at).as_secs_f64())
    }

    fn last(&self) -> Sample {
        self.0.back().copied().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_resumed_transfer_on_a_thin_link_is_timed_by_what_moves() {
        const MIB: u64 = 1 << 20;
        let (mut pace, second) = (Pace::default(), Duration::from_secs(1));
        pace.note(second, 900 * MIB, 900 * MIB);
        for tick in 2..=40 {
            pace.note(second * tick, (900 + u64::from(tick - 1) / 16 * 2) * MIB, 900 * MIB);
        }
        // 96 MiB remain at 8 s per MiB, which is 768 s, and 7 s have passed since the last batch.
        assert_eq!(pace.time_left(second * 40, 1000 * MIB), Some(second * 761));
        assert_eq!(
            pace.describe(second * 40, 0),
            format!(" ({} new, {} skipped), {}/s", size(4 * MIB), size(900 * MIB), size(MIB / 8))
        );
    }
}
