//! Checksums as other tools print them.

use data_encoding::{BASE64, HEXLOWER_PERMISSIVE};

use crate::{Checksum, ParseError, Subject, format::manifest::is_valid_name};

/// A parsed checksum line: the checksum, and the last component of the path beside it.
pub(crate) struct Line {
    pub subject: Subject,
    pub file_name: Option<Vec<u8>>,
}

/// Parses a checksum line. Returns `None` if `text` does not look like one.
pub(crate) fn parse(text: &[u8]) -> Result<Option<Line>, ParseError> {
    let text = unquoted(text);
    // Coreutils starts a line with a backslash if it has escaped the path.
    let (is_escaped, text) = text.strip_prefix(b"\\").map_or((false, text), |rest| (true, rest));
    let Some((algorithm, sum, path)) = tagged(text).or_else(|| untagged(text)) else {
        return Ok(None);
    };
    let name: String = algorithm.chars().filter(char::is_ascii_alphanumeric).collect();
    let subject = match (&name.to_ascii_lowercase()[..], <[u8; 32]>::try_from(sum)) {
        ("", Ok(sum)) => Subject::Hex(sum.into()),
        ("sha256" | "sha2256", Ok(sum)) => Subject::Checksum(Checksum::Sha256(sum)),
        ("blake3" | "b3", Ok(sum)) => Subject::Checksum(Checksum::Blake3(sum)),
        _ => {
            return Err(ParseError(
                "this is not a whole SHA-256 or BLAKE3 checksum, and only those find a file".into(),
            ));
        }
    };
    if path.contains(&b'\n') {
        return Err(ParseError("these are several lines of checksums; give one".into()));
    }
    let name = path
        .rsplit(|byte| *byte == b'/' || (*byte == b'\\' && !is_escaped))
        .next()
        .unwrap_or_default();
    let name = if is_escaped { unescaped(name) } else { name.to_vec() };
    Ok(Some(Line {
        subject,
        file_name: Some(name)
            .filter(|name| is_valid_name(name) && name != b"-" && name != b"stdin"),
    }))
}

fn unquoted(text: &[u8]) -> &[u8] {
    let mut text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    while let [b'>' | b' ', rest @ ..] = text {
        text = rest;
    }
    match text {
        [opener @ (b'`' | b'"' | b'\''), inside @ .., closer] if opener == closer => inside,
        _ => text,
    }
}

type Fields<'a> = (&'a str, Vec<u8>, &'a [u8]);

/// Parses the `SHA256 (path) = HEX` form of BSD and `sha256sum --tag`, and OpenSSL's
/// `SHA2-256(path)= HEX`.
fn tagged(text: &[u8]) -> Option<Fields<'_>> {
    let open = text.iter().position(|byte| *byte == b'(')?;
    let close = text.iter().rposition(|byte| *byte == b')')?;
    let algorithm = str::from_utf8(&text[..open]).ok()?.trim_end();
    let is_name = !algorithm.is_empty()
        && algorithm.len() <= 16
        && algorithm.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '-');
    let digits = text[close + 1..].trim_ascii().strip_prefix(b"=").filter(|_| is_name)?;
    Some((
        algorithm,
        sum(digits.strip_suffix(b".").unwrap_or(digits).trim_ascii())?,
        text.get(open + 1..close)?,
    ))
}

/// Parses the `HEX  path` form of `sha256sum` and `b3sum`, with an optional prefix such as
/// `sha256:`. Also parses two forms that have no path: pip's `sha256=HEX`, and the `sha256-BASE64`
/// of web pages and Nix.
fn untagged(text: &[u8]) -> Option<Fields<'_>> {
    let (first, path) =
        text.split_at(text.iter().position(|byte| b" \t".contains(byte)).unwrap_or(text.len()));
    let (first, path) = (str::from_utf8(first).ok()?, path.trim_ascii_start());
    let path = path.strip_prefix(b"*").unwrap_or(path);
    match first.split_at_checked(6).filter(|(name, _)| {
        ["sha256", "blake3"].iter().any(|known| name.eq_ignore_ascii_case(known))
    }) {
        Some((algorithm, rest)) => {
            let sum = sum(rest.strip_prefix([':', '=', '-'])?.as_bytes())
                .filter(|sum| sum.len() == 32)?;
            // `sha256-...` could also be a name, so it counts as a checksum only if it ends in
            // base64 padding. The form with a colon is unambiguous, because a name cannot contain a
            // colon.
            (!rest.starts_with('-') || rest.ends_with('=')).then_some((algorithm, sum, path))
        }
        None => {
            let sum = HEXLOWER_PERMISSIVE.decode(first.as_bytes()).ok()?;
            ([16, 20, 32, 64].contains(&sum.len()) && !path.is_empty()).then_some(("", sum, path))
        }
    }
}

fn sum(digits: &[u8]) -> Option<Vec<u8>> {
    HEXLOWER_PERMISSIVE
        .decode(digits)
        .or_else(|_| BASE64.decode(digits))
        .ok()
        .filter(|sum| sum.len() >= 16)
}

fn unescaped(name: &[u8]) -> Vec<u8> {
    let (mut bytes, mut plain) = (name.iter().copied(), Vec::new());
    while let Some(byte) = bytes.next() {
        plain.push(match (byte == b'\\').then(|| bytes.next()).flatten() {
            Some(b'n') => b'\n',
            Some(b'r') => b'\r',
            escaped => escaped.unwrap_or(byte),
        });
    }
    plain
}
