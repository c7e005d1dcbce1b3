//! The time of day.

use std::time::{Duration, SystemTime};

/// The time since 1970, or zero if the clock is set to before then.
pub(crate) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
