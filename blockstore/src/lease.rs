//! How long a host promises to keep something.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A span of time, in seconds, for which an item is kept. It is never a date, so hosts need
/// not agree on what time it is. Once it has run out the item is still served, but may be
/// deleted to make room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Lease(pub(crate) u32);

impl Lease {
    /// The default.
    pub const YEAR: Self = Self(365 * 86_400);
    /// One that has run out. Renewing by it changes nothing.
    pub(crate) const OVER: Self = Self(0);

    /// Its length.
    pub fn duration(self) -> Duration {
        Duration::from_secs(self.0.into())
    }
}

impl From<Duration> for Lease {
    /// Rounds up to a second, and down to 136 years.
    fn from(time: Duration) -> Self {
        Self(time.as_secs_f64().ceil() as u32)
    }
}
