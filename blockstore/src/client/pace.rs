//! Measuring how fast one host delivers blocks.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

/// Long enough to smooth over a lost packet, which holds back everything behind it for a round trip or two.
const PERIOD: Duration = Duration::from_millis(600);
const SAMPLES_PER_PERIOD: u32 = 16;

#[derive(Default)]
pub(super) struct Pace {
    /// The bytes of the blocks in all complete replies.
    answered: u64,
    /// How many bytes had arrived at some moments of about the last `PERIOD`.
    samples: VecDeque<(Instant, u64)>,
}

impl Pace {
    pub fn note_answer(&mut self, bytes: usize) {
        self.answered += bytes as u64;
    }

    /// Takes a sample if one is due. `partial` tells how many bytes have arrived of the unanswered requests.
    pub fn sample(&mut self, partial: impl FnOnce() -> usize) {
        let age = self.samples.back().map(|(at, _)| at.elapsed());
        if age.is_some_and(|age| age < PERIOD / SAMPLES_PER_PERIOD) {
            return;
        }
        // A time in which nothing was asked of the host says nothing about its speed.
        if age.is_some_and(|age| age > PERIOD) {
            self.samples.clear();
        }
        self.samples.push_back((Instant::now(), self.answered + partial() as u64));
        while self.samples.get(1).is_some_and(|(at, _)| at.elapsed() >= PERIOD) {
            self.samples.pop_front();
        }
    }

    /// The bytes a second. `None` unless the host has been watched for the last `PERIOD`, and has sent something in it.
    pub fn rate(&self) -> Option<f64> {
        let ((start, first), (end, last)) = (self.samples.front()?, self.samples.back()?);
        let is_known = *end - *start >= PERIOD && end.elapsed() <= PERIOD && last > first;
        is_known.then(|| (last - first) as f64 / (*end - *start).as_secs_f64())
    }
}

#[cfg(test)]
mod tests {
    use chordfs_test_runtime::simulated_test;
    use tokio::time::sleep;

    use super::*;

    #[simulated_test]
    async fn the_rate_counts_partly_received_replies_and_forgets_a_pause() {
        let (mut pace, step) = (Pace::default(), Duration::from_millis(100));
        for _ in 0..2 {
            for tenths in 0..10 {
                pace.sample(|| tenths * 1000);
                assert_eq!(pace.rate().map(f64::round), (tenths >= 6).then_some(10_000.0));
                sleep(step).await;
            }
            pace.note_answer(10_000);
            sleep(PERIOD).await;
            assert_eq!(pace.rate(), None);
        }
    }
}
