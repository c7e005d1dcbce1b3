//! The clock that leases run on.
//!
//! The clock counts the seconds for which the store has been open, plus at most an hour for each
//! gap between runs. A wrong time of day therefore cannot end a lease, and a long downtime of the
//! host does not use leases up.

use std::time::Duration;

use tokio::time::Instant;

/// The most by which the clock advances for the time between two runs.
const MAX_GAP_SECONDS: u64 = 3600;

#[derive(Clone, Copy)]
pub(super) struct Clock {
    at_start: u32,
    started: Instant,
}

impl Clock {
    /// Resumes the clock from a saved `reading`, which was taken at the time of day `then`.
    pub fn resume((reading, then): (u32, u64), wall_clock: u64) -> Self {
        let gap = wall_clock.saturating_sub(then).min(MAX_GAP_SECONDS) as u32;
        Self { at_start: reading.saturating_add(gap), started: Instant::now() }
    }

    pub fn now(&self) -> u32 {
        self.at_start.saturating_add(self.started.elapsed().as_secs() as u32)
    }
}

/// Notices when the machine was switched off or suspended for over an hour.
pub(super) struct Downtime {
    /// The last readings of the monotonic clock and the time of day. Only the time of day advances
    /// while the machine is off or suspended, so their difference reveals the downtime.
    looked_at: (Instant, u64),
    back_since: Option<Instant>,
}

impl Downtime {
    /// How long a host counts as intermittent after it has come back.
    const REMEMBERED_FOR: Duration = Duration::from_secs(86_400);

    /// `then` is the time of day when the store last ran, or 0 if that is not known.
    pub fn since(then: u64, wall_clock: u64) -> Self {
        let then = if then == 0 { wall_clock } else { then };
        let mut downtime = Self { looked_at: (Instant::now(), then), back_since: None };
        downtime.is_recent(wall_clock);
        downtime
    }

    pub fn is_recent(&mut self, wall_clock: u64) -> bool {
        let (at, then) = std::mem::replace(&mut self.looked_at, (Instant::now(), wall_clock));
        if wall_clock.saturating_sub(then) > at.elapsed().as_secs() + MAX_GAP_SECONDS {
            self.back_since = Some(Instant::now());
        }
        self.back_since.is_some_and(|since| since.elapsed() < Self::REMEMBERED_FOR)
    }
}

#[cfg(test)]
mod tests {
    use chordfs_test_runtime::simulated_test;

    use super::*;

    #[simulated_test]
    async fn a_time_of_day_that_is_years_off_moves_it_an_hour_at_most() {
        let readings =
            [0, 990, 1060, u64::MAX].map(|wall_clock| Clock::resume((7, 1000), wall_clock).now());
        assert_eq!(readings, [7, 7, 67, 3607]);
    }

    #[simulated_test]
    async fn a_night_off_or_suspended_is_remembered_for_a_day_and_a_reboot_is_not() {
        const NIGHT: u64 = 8 * 3600;
        assert!(!Downtime::since(0, NIGHT).is_recent(NIGHT));
        assert!(!Downtime::since(1, 300).is_recent(300));
        let mut downtime = Downtime::since(1, NIGHT);
        assert!(downtime.is_recent(NIGHT));
        tokio::time::advance(Downtime::REMEMBERED_FOR).await;
        assert!(!downtime.is_recent(NIGHT + 86_400));
        assert!(downtime.is_recent(2 * NIGHT + 86_400));
    }
}
