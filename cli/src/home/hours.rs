//! Spans of the day, for limits that follow the clock.

use std::str::FromStr;

use crate::{error::Error, text::invalid};

const MINUTES_PER_DAY: u16 = 24 * 60;

/// Spans such as `08:00-12:00,22:00-02:00`, in minutes since midnight. Each includes its start and not its end.
#[derive(Clone, Debug)]
pub struct Hours(Vec<(u16, u16)>);

impl Hours {
    /// Whether the machine's local time lies in a span. If its time zone is unknown, UTC counts.
    pub fn include_now(&self) -> bool {
        let now =
            time::OffsetDateTime::now_local().unwrap_or_else(|_| time::OffsetDateTime::now_utc());
        self.include(u16::from(now.hour()) * 60 + u16::from(now.minute()))
    }

    fn include(&self, minute: u16) -> bool {
        self.0.iter().any(|&(start, end)| match start < end {
            true => (start..end).contains(&minute),
            false => !(end..start).contains(&minute),
        })
    }
}

impl FromStr for Hours {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let span = |text: &str| {
            let (start, end) = text.split_once(['-', '–'])?;
            Some((minute_of(start)?, minute_of(end)?))
                .filter(|(start, end)| start != end && *start < MINUTES_PER_DAY)
        };
        text.split(',').map(span).collect::<Option<_>>().map(Self).ok_or_else(|| {
            invalid("expected hours of a 24-hour clock, such as 08:00-23:00 or 7-9,17-1, or `off`")
        })
    }
}

fn minute_of(time: &str) -> Option<u16> {
    let (hour, minute) = time.trim().split_once(':').unwrap_or((time.trim(), "00"));
    let number = |digits: &str| digits.parse::<u8>().ok().map(u16::from);
    let minute = number(minute).filter(|number| minute.len() == 2 && *number < 60)?;
    Some(number(hour)? * 60 + minute).filter(|minute| *minute <= MINUTES_PER_DAY)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_include_their_start_and_may_pass_midnight() {
        let included = |text: &str| {
            let hours: Hours = text.parse().unwrap();
            Vec::from_iter((0..24).filter(|hour| hours.include(hour * 60)))
        };
        assert_eq!(included("08:00-11:00"), [8, 9, 10]);
        assert_eq!(included("22 - 2, 6:30–8"), [0, 1, 7, 22, 23]);
        assert_eq!(included("23-0"), [23]);
        assert_eq!(included("0-24").len(), 24);
        for text in ["", "8", "8-8", "8-25", "24-3", "8:5-9", "8:60-9", "8am-5pm", "8-9,"] {
            assert!(text.parse::<Hours>().is_err(), "{text}");
        }
    }
}
