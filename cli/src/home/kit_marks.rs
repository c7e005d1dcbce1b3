//! How a backup kit is recognised, so that it is not published along with the folder that it lies in.

use std::{
    fs::File,
    io::{Read, Seek},
};

pub(crate) const KIND: &str = "kit";
pub(crate) const START: &str = "chordfs:kit-";

/// Only a file with "kit" in its name is looked into, because reading the start of every file would undo the cache of
/// unchanged files.
pub(super) fn looks_like_a_kit(name: &[u8], mut file: &File) -> bool {
    let mut start = [0; START.len()];
    name.windows(KIND.len()).any(|part| part.eq_ignore_ascii_case(KIND.as_bytes()))
        && file.read_exact(&mut start).and(file.rewind()).is_ok()
        && start.eq_ignore_ascii_case(START.as_bytes())
}
