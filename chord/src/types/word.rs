//! The one-word text form of invites and links: `chordfs:KIND-` and then base32.
//!
//! The base32 holds a version byte, the value and a checksum, so a word that was cut
//! short or mistyped is recognised as such. Case and surrounding space do not matter.

use data_encoding::BASE32_NOPAD;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::addr::Fingerprint;
use crate::Addr;

/// What every word starts with.
const SCHEME: &str = "chordfs:";
const VERSION: u8 = 1;
const CHECKSUM_LEN: usize = 4;

/// Why text is not the word that was expected.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WordError {
    /// The text does not start with the prefix of the expected kind of word.
    #[error("this is not a chordfs {0}: one starts with `{SCHEME}{0}-`")]
    OtherKind(&'static str),
    /// The word is truncated or mistyped, so its checksum or encoding is invalid.
    #[error("this {0} was cut short or mistyped; copy it again, whole")]
    Garbled(&'static str),
    /// The word was written by a later release.
    #[error("this {0} was made by a newer chordfs; upgrade to use it")]
    Newer(&'static str),
}

/// A word that was found in other text.
#[derive(Debug)]
#[non_exhaustive]
#[doc(hidden)]
pub struct Found<'a> {
    /// The text before the word.
    pub before: &'a str,
    /// The word, as [`decode`] takes it.
    pub word: String,
    /// The text after the word.
    pub after: &'a str,
}

/// Whether mail or chat software may insert `letter` into the middle of a word, when it wraps or
/// quotes a line or marks a possible line break.
#[doc(hidden)]
pub fn is_filler(letter: char) -> bool {
    letter.is_whitespace()
        || matches!(
            letter,
            '>' | '|' | '=' | '\\' | '-' | '\u{ad}' | '\u{200b}'
                ..='\u{2015}' | '\u{2060}' | '\u{feff}'
        )
}

/// Finds a word of this `kind` in `text`, using the checksum to tell where the word ends. The
/// checksum also identifies a word whose prefix is missing. That happens when a word is selected by
/// double click, because the selection stops at the colon or the hyphen.
#[doc(hidden)]
pub fn find<'a>(kind: &'static str, text: &'a str) -> Option<Found<'a>> {
    const MAX_LEN: usize = 16 << 10;
    const MAX_STARTS: usize = 8;
    let lower = text[..text.floor_char_boundary(MAX_LEN)].to_ascii_lowercase();
    let schemes = lower.match_indices("chordfs").take(MAX_STARTS).filter_map(|(start, name)| {
        let rest = &lower[start + name.len()..];
        Some((
            start,
            ["://", ":", "%3a", "%253a"].iter().find_map(|colon| rest.strip_prefix(colon))?,
        ))
    });
    let kinds =
        lower.match_indices(kind).take(MAX_STARTS).map(|(start, _)| (start, &lower[start..]));
    let digits = lower
        .find(|letter: char| letter.is_ascii_alphanumeric())
        .map(|start| (start, &lower[start..]));
    schemes.chain(kinds).chain(digits).find_map(|(start, rest)| {
        let (word, after) = gather(kind, rest)?;
        Some(Found { before: &text[..start], word, after: &text[lower.len() - after.len()..] })
    })
}

/// Reads a word from the start of `text`, which holds the kind (optionally) and then the base32
/// digits, skipping filler characters. Returns the word and the text after it.
fn gather<'a>(kind: &'static str, text: &'a str) -> Option<(String, &'a str)> {
    const MAX_BREAKS: usize = 256;
    let (mut letters, mut breaks) = (String::new(), 0);
    for (at, letter) in text.char_indices().chain([(text.len(), '.')]) {
        if letter.is_ascii_alphanumeric() {
            letters.push(letter);
            continue;
        }
        let word = format!("{SCHEME}{kind}-{}", letters.strip_prefix(kind).unwrap_or(&letters));
        if !matches!(decode::<()>(kind, &word), Err(WordError::Garbled(_))) {
            return Some((word, &text[at..]));
        }
        breaks += 1;
        (is_filler(letter) && breaks < MAX_BREAKS).then_some(())?;
    }
    None
}

/// Whether `text` starts with `chordfs:`, and so is meant to be a word of some kind.
pub fn has_scheme(text: &str) -> bool {
    text.trim_start().get(..SCHEME.len()).is_some_and(|start| start.eq_ignore_ascii_case(SCHEME))
}

/// Encodes `value` as a word of this `kind`.
///
/// # Panics
/// If the `Serialize` implementation of `value` fails.
pub fn encode(kind: &'static str, value: &impl Serialize) -> String {
    encode_as(VERSION, kind, value)
}

/// Like [`encode`], but with the given `version` byte. A release that does not know the version
/// rejects the word as made by a newer release.
#[doc(hidden)]
pub fn encode_as(version: u8, kind: &'static str, value: &impl Serialize) -> String {
    let mut bytes = vec![version];
    bytes.extend_from_slice(&crate::encode(value));
    bytes.extend(checksum(kind, &bytes));
    format!("{SCHEME}{kind}-{}", BASE32_NOPAD.encode(&bytes).to_ascii_lowercase())
}

/// Reads what [`encode`] wrote.
pub fn decode<T: DeserializeOwned>(kind: &'static str, text: &str) -> Result<T, WordError> {
    decode_as(VERSION, kind, text)
}

/// Like [`decode`], for text in which the word may be wrapped, quoted or surrounded by other text.
#[doc(hidden)]
pub fn decode_pasted<T: DeserializeOwned>(kind: &'static str, text: &str) -> Result<T, WordError> {
    decode(kind, find(kind, text).as_ref().map_or(text, |found| &found.word))
}

pub(crate) fn decode_as<T: DeserializeOwned>(
    version: u8,
    kind: &'static str,
    text: &str,
) -> Result<T, WordError> {
    let text = text.trim().to_ascii_uppercase();
    let prefix = format!("{SCHEME}{kind}-").to_ascii_uppercase();
    let garbled = || WordError::Garbled(kind);
    let digits = text.strip_prefix(&prefix).ok_or(WordError::OtherKind(kind))?;
    let bytes = BASE32_NOPAD.decode(digits.as_bytes()).map_err(|_| garbled())?;
    let (body, sum) = bytes.split_last_chunk().ok_or_else(garbled)?;
    if *sum != checksum(kind, body) {
        return Err(garbled());
    }
    match body.split_first() {
        Some((found, value)) if *found == version => {
            postcard::from_bytes(value).map_err(|_| garbled())
        }
        _ => Err(WordError::Newer(kind)),
    }
}

/// Which host is expected at one address of a word.
#[derive(Serialize, Deserialize)]
pub(crate) enum Expected {
    Any,
    AsBefore,
    Host(Fingerprint),
}

/// Like [`encode`], for a value that contains `addrs`. The fingerprint of the host that each
/// address [accepts](Addr::accepts) is appended after the value, where release 0.1 ignores it.
#[doc(hidden)]
pub fn encode_with_peers(kind: &'static str, value: &impl Serialize, addrs: &[Addr]) -> String {
    if addrs.iter().all(|addr| addr.fingerprint().is_none()) {
        return encode(kind, value);
    }
    encode(kind, &(value, expected_at(addrs)))
}

/// Like [`encode_with_peers`], with tagged `fields` at the end, where releases 0.1 and 0.2 ignore them.
#[doc(hidden)]
pub fn encode_with_fields(
    kind: &'static str,
    value: &impl Serialize,
    addrs: &[Addr],
    fields: &[(u8, Vec<u8>)],
) -> String {
    encode(kind, &(value, expected_at(addrs), fields))
}

/// The field with this `tag` that [`encode_with_fields`] wrote behind a `T`.
#[doc(hidden)]
pub fn field<T: DeserializeOwned>(kind: &'static str, text: &str, tag: u8) -> Option<Vec<u8>> {
    type Fields = Vec<(u8, Vec<u8>)>;
    let (_, _, fields): (T, Vec<Expected>, Fields) = decode(kind, text).ok()?;
    fields.into_iter().find_map(|(own, bytes)| (own == tag).then_some(bytes))
}

pub(crate) fn expected_at(addrs: &[Addr]) -> Vec<Expected> {
    let mut before = None;
    let expected = addrs.iter().map(|addr| match addr.fingerprint() {
        None => Expected::Any,
        Some(host) if before.replace(host) == Some(host) => Expected::AsBefore,
        Some(host) => Expected::Host(host),
    });
    expected.collect()
}

/// Reads what [`encode_with_peers`] wrote. `addrs` finds the addresses in the value.
#[doc(hidden)]
pub fn decode_with_peers<T: DeserializeOwned>(
    kind: &'static str,
    text: &str,
    addrs: impl FnOnce(&mut T) -> &mut [Addr],
) -> Result<T, WordError> {
    let Ok((mut value, expected)) = decode::<(T, Vec<Expected>)>(kind, text) else {
        return decode(kind, text);
    };
    expect_at(addrs(&mut value), expected);
    Ok(value)
}

pub(crate) fn expect_at(addrs: &mut [Addr], expected: Vec<Expected>) {
    let mut before = None;
    for (addr, expected) in addrs.iter_mut().zip(expected) {
        match expected {
            Expected::Any => continue,
            Expected::AsBefore => {}
            Expected::Host(host) => before = Some(host),
        }
        *addr = addr.with_fingerprint(before);
    }
}

fn checksum(kind: &str, body: &[u8]) -> [u8; CHECKSUM_LEN] {
    let mut sum = [0; CHECKSUM_LEN];
    blake3::Hasher::new().update(kind.as_bytes()).update(body).finalize_xof().fill(&mut sum);
    sum
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pasting_changes_nothing() {
        let pasted = format!("  {}\r\n", encode("link", &"value").to_uppercase());
        assert_eq!(decode::<String>("link", &pasted).unwrap(), "value");
    }

    #[test]
    fn peer_ids_follow_the_value_where_format_1_ignores_them() {
        let [one, other] = [1, 2].map(|byte| crate::PeerId::from_public_key([byte; 32]));
        let addr: Addr = "192.0.2.1:1".parse().unwrap();
        let addrs = vec![addr.of_peer(one), addr.clone(), addr.of_peer(one), addr.of_peer(other)];
        let word = encode_with_peers("link", &addrs, &addrs);
        assert_eq!(decode::<Vec<Addr>>("link", &word).unwrap(), addrs);
        let read = decode_with_peers("link", &word, |addrs: &mut Vec<Addr>| addrs).unwrap();
        let accepted: Vec<_> =
            read.iter().map(|addr| (addr.accepts(one), addr.accepts(other))).collect();
        assert_eq!(accepted, [(true, false), (true, true), (true, false), (false, true)]);
    }

    #[test]
    fn every_cut_and_every_typo_is_noticed() {
        let word = encode("link", &[9u8; 20]);
        for at in "chordfs:link-".len()..word.len() {
            let mut typo = word.clone();
            typo.replace_range(at..=at, if &word[at..=at] == "a" { "b" } else { "a" });
            for damaged in [&word[..at], &typo] {
                assert_eq!(decode::<[u8; 20]>("link", damaged), Err(WordError::Garbled("link")));
            }
        }
        assert_eq!(decode::<[u8; 20]>("invite", &word), Err(WordError::OtherKind("invite")));
    }
}
