//! Sizes, times, addresses and errors as people write and read them.

use std::time::{Duration, SystemTime};

use chordfs_chord::Addr;
use chordfs_fs_layer::Printable;

use crate::error::{Error, Result};

/// Reads a number of bytes, such as `500M` or `2 GiB`.
///
/// # Errors
/// [`Error::InvalidArgument`], with an example of what is expected.
pub fn parse_size(text: &str) -> Result<u64> {
    let size = text.trim().parse::<bytesize::ByteSize>();
    size.map(|size| size.0).map_err(|_| invalid("expected a size, such as 500M or 2 GiB"))
}

/// Reads a length of time, such as `90s` or `30d`.
///
/// # Errors
/// [`Error::InvalidArgument`], with an example of what is expected.
pub fn parse_time(text: &str) -> Result<Duration> {
    let time = humantime::parse_duration(text.trim());
    time.map_err(|_| invalid("expected a time, such as 90s, 10m or 30d"))
}

/// Explains why the time in `text` may not be what the user meant. The result is worded to follow
/// the name of a flag or setting.
pub fn doubt_about_time(text: &str) -> Option<String> {
    const CENTURY: Duration = Duration::from_secs(100 * 366 * 86_400);
    let (text, time) = (text.trim(), parse_time(text).ok()?);
    if text.split(|letter: char| !letter.is_alphabetic()).any(|unit| unit == "M") {
        Some(format!("{text} is {}, because `M` means months; minutes are `m`", roughly(time)))
    } else {
        (time > CENTURY).then(|| format!("{text} is over a century, which is as good as for ever"))
    }
}

/// A rate in both of the units that people use, such as `976.6 KiB/s (8.0 Mbit/s)`.
pub fn rate(bytes_per_second: u64) -> String {
    format!("{}/s ({:.1} Mbit/s)", size(bytes_per_second), bytes_per_second as f64 * 8.0 / 1e6)
}

/// Cuts the middle out of `message` if it is too long to read. A message can be that long because
/// it may quote whatever the user pasted.
pub fn shortened(message: &str) -> String {
    const LONGEST: usize = 2000;
    const KEPT: usize = 400;
    if message.len() <= LONGEST {
        return message.into();
    }
    let (from, to) =
        (message.floor_char_boundary(KEPT), message.ceil_char_boundary(message.len() - KEPT));
    format!("{}[… {} more bytes …]{}", &message[..from], to - from, &message[to..])
}

/// Reads an address that can be dialled.
///
/// # Errors
/// [`Error::InvalidArgument`] if `text` is not an address, is a wildcard or has port 0.
pub fn parse_peer_addr(text: &str) -> Result<Addr> {
    let addr = text.parse::<Addr>().map_err(|error| invalid(error.to_string()))?;
    if addr.is_wildcard() || addr.port() == 0 {
        return Err(invalid("a wildcard address or port 0 cannot be dialled"));
    }
    Ok(addr)
}

/// `bytes` in binary units, such as `1.5 MiB`.
pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// Formats `error` and its causes on one line, and escapes terminal control characters.
pub fn report(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let messages: Vec<_> = chain.map(ToString::to_string).collect();
    Printable(messages.join(": ").as_bytes()).to_string()
}

/// The first few of `names`, and how many more there are.
pub(crate) fn some_of(names: &[String]) -> String {
    const MAX_NAMED: usize = 8;
    let named = names[..names.len().min(MAX_NAMED)].join(", ");
    match names.len().saturating_sub(MAX_NAMED) {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}

/// A length of time in its largest unit, rounded down, such as `29 days`.
pub fn roughly(time: Duration) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (seconds, unit) = units
        .into_iter()
        .find(|(seconds, _)| time.as_secs() >= 2 * seconds)
        .unwrap_or((1, "second"));
    let count = time.as_secs() / seconds;
    format!("{count} {unit}{}", if count == 1 { "" } else { "s" })
}

/// A time in Unix seconds as UTC, such as `2026-12-24T18:00:00Z`.
pub fn date(unix_seconds: u64) -> String {
    /// The end of the year 9999, the latest time that RFC 3339's four-digit year can express.
    const LATEST: u64 = 253_402_300_799;
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(unix_seconds.min(LATEST));
    humantime::format_rfc3339_seconds(time).to_string()
}

pub(crate) fn invalid(problem: impl Into<String>) -> Error {
    Error::InvalidArgument(problem.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_people_write_them() {
        let sizes = ["500M", " 2 GiB", "1.5gb", "7"].map(|text| parse_size(text).unwrap());
        assert_eq!(sizes, [500_000_000, 2 << 30, 1_500_000_000, 7]);
        for text in ["", "-1", "1 parsec", "M"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
