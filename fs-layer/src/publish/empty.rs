//! Recognizes the output of a pipeline whose first command has failed.
//!
//! In `pg_dump | gzip | chordfs publish -`, a failed dump still yields a few bytes of gzip.
//! Likewise, `tar` of a drive that is not mounted still yields an archive.

use futures::TryStreamExt;

use crate::{Error, Files, Published};

/// `tar` writes its output in blocks of this many bytes.
const TAR_BLOCK_LEN: usize = 512;
/// `tar` pads its output to this many bytes. Every other kind of empty archive is shorter.
const EMPTY_TAR_LEN: usize = 10_240;
/// A compressed tar or a zip of an empty folder is shorter than this many bytes. If a file this
/// small is mistaken for an empty one, the only effect is that older versions are kept longer.
const NEXT_TO_NOTHING: usize = 200;
/// The magic numbers of gzip, zstd, xz, bzip2, lz4 and zip.
const MAGICS: [&[u8]; 7] = [
    b"\x1f\x8b",
    b"\x28\xb5\x2f\xfd",
    b"\xfd7zXZ",
    b"BZh",
    b"\x04\x22\x4d\x18",
    b"PK\x03\x04",
    b"PK\x05\x06",
];

/// Whether `stored` is a single file that is a compressed stream or an archive with next to nothing
/// in it.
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
    // A tar that holds a non-empty file has a header with a nonzero size, and a block that is not a
    // header.
    let is_header = |block: &[u8; TAR_BLOCK_LEN]| {
        block[257..].starts_with(b"ustar")
            && block[124..136].iter().all(|digit| b"0 \0".contains(digit))
    };
    let (blocks, rest) = bytes.as_chunks();
    rest.is_empty()
        && blocks.len() >= 2
        && blocks.iter().all(|block| is_header(block) || *block == [0; TAR_BLOCK_LEN])
}
