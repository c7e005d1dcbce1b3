//! The clock that leases run on.
//!
//! It counts the seconds for which the store has been open. A wrong time of day therefore
//! cannot end a lease, and a host that was switched off does not hold that against anyone.

use tokio::time::Instant;

/// The most that the time between two runs counts for.
const MAX_GAP_SECONDS: u64 = 3600;

#[derive(Clone, Copy)]
pub(super) struct Clock {
    at_start: u32,
    started: Instant,
}

impl Clock {
    /// Goes on from a `reading` taken at the time of day `then`.
    pub fn resume((reading, then): (u32, u64), wall_clock: u64) -> Self {
        let gap = wall_clock.saturating_sub(then).min(MAX_GAP_SECONDS) as u32;
        Self { at_start: reading.saturating_add(gap), started: Instant::now() }
    }

    pub fn now(&self) -> u32 {
        self.at_start.saturating_add(self.started.elapsed().as_secs() as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_time_of_day_that_is_years_off_moves_it_an_hour_at_most() {
        let readings =
            [0, 990, 1060, u64::MAX].map(|wall_clock| Clock::resume((7, 1000), wall_clock).now());
        assert_eq!(readings, [7, 7, 67, 3607]);
    }
}
