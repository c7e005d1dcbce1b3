//! Which bytes a request wants, by the rules of RFC 9110 for conditions and ranges.

use std::{num::NonZeroUsize, ops::Range, time::SystemTime};

use axum::http::{HeaderMap, StatusCode, header};
use headers::{ETag, HeaderMapExt, IfMatch, IfModifiedSince, IfNoneMatch, IfRange, LastModified};
use http_range_header::parse_range_header_with_max_ranges;

#[derive(Debug, PartialEq)]
pub enum Wanted {
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

/// The status to answer with if the request's `If-Match`, `If-None-Match` or `If-Modified-Since` condition fails.
pub fn failed_condition(
    headers: &HeaderMap,
    tag: &ETag,
    modified: Option<LastModified>,
) -> Option<StatusCode> {
    if headers.typed_get::<IfMatch>().is_some_and(|wanted| {
        headers.contains_key(header::IF_MATCH) && !wanted.precondition_passes(tag)
    }) {
        return Some(StatusCode::PRECONDITION_FAILED);
    }
    let is_cached = match headers.contains_key(header::IF_NONE_MATCH) {
        true => {
            headers.typed_get::<IfNoneMatch>().is_some_and(|held| !held.precondition_passes(tag))
        }
        // Only the very same time counts, because a name can go back to an older file.
        false => headers
            .typed_get::<IfModifiedSince>()
            .zip(modified)
            .is_some_and(|(held, modified)| SystemTime::from(held) == SystemTime::from(modified)),
    };
    is_cached.then_some(StatusCode::NOT_MODIFIED)
}

/// A `Range` header that is malformed or has several ranges is ignored, as the standard allows.
pub fn wanted(headers: &HeaderMap, tag: &ETag, size: u64) -> Wanted {
    let is_same = |held: IfRange| !held.is_modified(Some(tag), None);
    if headers.contains_key(header::IF_RANGE) && !headers.typed_get().is_some_and(is_same) {
        return Wanted::Whole;
    }
    let text = headers.get(header::RANGE).and_then(|range| range.to_str().ok());
    match text.and_then(|text| parse(text, size)) {
        None => Wanted::Whole,
        Some(range) if range.is_empty() => Wanted::Unsatisfiable,
        Some(range) => Wanted::Part(range),
    }
}

/// Parses the single range in `text` and clamps it to `size`. The result is empty if the range lies
/// outside the content. `headers::Range` is not used, because it drops a suffix range that is
/// longer than the content.
fn parse(text: &str, size: u64) -> Option<Range<u64>> {
    let ranges = parse_range_header_with_max_ranges(text, NonZeroUsize::MIN).ok()?;
    let Ok(mut satisfiable) = ranges.validate(size) else { return Some(0..0) };
    satisfiable.pop().map(|range| *range.start()..*range.end() + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_read_as_the_standard_says() {
        let cases = [
            ("bytes=0-0", Wanted::Part(0..1)),
            ("Bytes=90-", Wanted::Part(90..100)),
            ("bytes=90-99999999999999999999999", Wanted::Part(90..100)),
            ("bytes=-10", Wanted::Part(90..100)),
            ("bytes=-500", Wanted::Part(0..100)),
            ("bytes=100-", Wanted::Unsatisfiable),
            ("bytes=-0", Wanted::Unsatisfiable),
            ("bytes=5-4", Wanted::Whole),
            ("bytes=0-1,5-6", Wanted::Whole),
            ("lines=0-1", Wanted::Whole),
        ];
        for (text, expected) in cases {
            let headers = HeaderMap::from_iter([(header::RANGE, text.parse().unwrap())]);
            assert_eq!(wanted(&headers, &"\"a\"".parse().unwrap(), 100), expected, "{text}");
        }
        assert_eq!((parse("bytes=-5", 0), parse("bytes=0-", 0)), (None, Some(0..0)));
    }
}
