//! The blocks of which a host has lately said that others are reading them too.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

use crate::BlockHash;

const MAX_HINTS: usize = 64;
const STALE_AFTER: Duration = Duration::from_secs(10);

/// Each block comes with the time that the host's answer took, and the time at which it came.
#[derive(Default)]
pub(super) struct Crowded(VecDeque<(BlockHash, Duration, Instant)>);

impl Crowded {
    pub fn note(&mut self, block: BlockHash, delay: Duration) {
        self.0.truncate(MAX_HINTS - 1);
        self.0.push_front((block, delay, Instant::now()));
    }

    pub fn delay_of(&self, block: BlockHash) -> Option<Duration> {
        let (_, delay, at) = self.0.iter().find(|(other, ..)| *other == block)?;
        (at.elapsed() < STALE_AFTER).then_some(*delay)
    }
}
