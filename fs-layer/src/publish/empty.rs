//! Knowing the output of a pipeline whose first command has failed.
//!
//! In `pg_dump | gzip | chordfs publish -`, a failed dump still yields a few bytes of gzip. So does
//! `tar` of a drive that is not mounted.

use futures::TryStreamExt;

use crate::{Error, Files, Published};

/// `tar` writes blocks, and pads its output to this many bytes. Every other case is shorter.
const TAR_BLOCK_LEN: usize = 512;
const EMPTY_TAR_LEN: usize = 10_240;
/// A tar of an empty folder compresses to less than this, and so does a zip of one. Taking something
/// so small for empty by mistake only keeps older versions longer.
const NEXT_TO_NOTHING: usize = 200;
/// How gzip, zstd, xz, bzip2, lz4 and zip start.
const MAGICS: [&[u8]; 7] = [
    b"\x1f\x8b",
    b"\x28\xb5\x2f\xfd",
    b"\xfd7zXZ",
    b"BZh",
    b"\x04\x22\x4d\x18",
    b"PK\x03\x04",
    b"PK\x05\x06",
];

/// Whether `stored` is a single file that is a compressed stream or an archive of next to nothing.
pub async fn is_empty_archive(files: &Files, stored: &Published) -> bool {
    let is_small_file =
        stored.totals.entries == 1 && (1..=EMPTY_TAR_LEN as u64).contains(&stored.totals.bytes);
    let read = async {
        let tree = files.tree(stored.root);
        let file = tree.top().await?.into_file()?;
        Ok::<_, Error>(tree.read(&file, 0..u64::MAX, 1).try_collect::<Vec<_>>().await?.concat())
    };
    is_small_file && read.await.is_ok_and(|bytes| holds_nothing(&bytes))
}

fn holds_nothing(bytes: &[u8]) -> bool {
    if MAGICS.iter().any(|magic| bytes.starts_with(magic)) {
        return bytes.len() < NEXT_TO_NOTHING;
    }
    // Any file with bytes in it takes a block that is no header.
    let is_header = |block: &[u8; TAR_BLOCK_LEN]| {
        block[257..].starts_with(b"ustar")
            && block[124..136].iter().all(|digit| b"0 \0".contains(digit))
    };
    let (blocks, rest) = bytes.as_chunks();
    rest.is_empty()
        && blocks.len() >= 2
        && blocks.iter().all(|block| is_header(block) || *block == [0; TAR_BLOCK_LEN])
}
