//! Recognising a key, a backup kit or a token in a file, so that it is not published by mistake.

use std::{
    fs::File,
    io::{Read, Seek},
};

use chordfs_chord::word;

use super::keys;

pub(crate) const KIT: &str = "kit";
pub(crate) const KIT_START: &str = "chordfs:kit-";
pub(crate) const TOKEN: &str = "token";
/// A kit or a token is far shorter than this, so no more is read of any file.
pub(crate) const MAX_LEN: u64 = 16 << 10;

/// The kinds of word that must stay secret.
const KINDS: [&str; 6] =
    [KIT, TOKEN, keys::PUBLISHER.1, keys::MEMBER.1, keys::RING.1, keys::NODE.1];
/// In a folder, only files with these words in their names are looked into, because reading the start of every file would
/// undo the cache of unchanged files.
const TELLING_NAMES: [&str; 6] = [KIT, TOKEN, "key", "secret", "credential", "env"];

pub(crate) fn is_secret_file(name: &[u8], mut file: &File) -> bool {
    let is_in_name =
        |part: &&str| name.windows(part.len()).any(|own| own.eq_ignore_ascii_case(part.as_bytes()));
    TELLING_NAMES.iter().any(is_in_name)
        && text_of(file).ok().zip(file.rewind().ok()).is_some_and(|(text, ())| holds_secret(&text))
}

/// Whether `text` has a whole key, kit or token in it, and not just an example of one.
pub(crate) fn holds_secret(text: &str) -> bool {
    const MAX_TRIES: usize = 8;
    const MIN_DIGITS: usize = 16;
    let text = text.to_ascii_lowercase();
    let has_word = |kind| {
        // Without the scheme, because some file formats escape its colon.
        let start = format!("{kind}-");
        let has_digits = |rest: &&str| {
            let digits = rest.as_bytes().first_chunk::<MIN_DIGITS>();
            digits.is_some_and(|digits| digits.iter().all(u8::is_ascii_alphanumeric))
        };
        let rests = text.match_indices(&start).map(|(at, _)| &text[at + start.len()..]);
        rests.filter(has_digits).take(MAX_TRIES).any(|rest| word::find(kind, rest).is_some())
    };
    // A kit that was cut short still holds keys.
    text.starts_with(KIT_START) || KINDS.into_iter().any(has_word)
}

/// The start of `stream`, in whichever encoding an editor has saved a word.
pub(crate) fn text_of(stream: impl Read) -> std::io::Result<String> {
    let mut bytes = Vec::new();
    stream.take(MAX_LEN).read_to_end(&mut bytes)?;
    let is_utf16 = bytes.contains(&0);
    bytes.retain(|byte| !is_utf16 || (byte.is_ascii() && *byte != 0));
    Ok(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').into())
}
