//! Durations together with the text that the user typed, so that the command can warn about a
//! likely mistake.

use std::{str::FromStr, time::Duration};

use chordfs::text::{doubt_about_time, parse_time};

#[derive(Clone)]
pub struct TypedTime {
    text: String,
    time: Duration,
}

impl FromStr for TypedTime {
    type Err = chordfs::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(Self { time: parse_time(text)?, text: text.into() })
    }
}

impl TypedTime {
    /// Returns the duration that was given to `flag`, and warns if the user may have meant another.
    pub fn confirmed(&self, flag: &str) -> Duration {
        if let Some(doubt) = doubt_about_time(&self.text) {
            tracing::warn!("{flag} {doubt}");
        }
        self.time
    }

    /// Whether the text is a small number of minutes such as `6m`, which the user may have meant as
    /// months.
    pub fn may_mean_months(&self) -> bool {
        self.text
            .trim()
            .strip_suffix('m')
            .is_some_and(|number| number.trim().parse::<u8>().is_ok_and(|number| number <= 36))
    }
}
