//! Writing large files with direct I/O, which bypasses the page cache. If direct I/O fails,
//! ordinary buffered writes are used.
//!
//! Filling the page cache is the largest single cost of a fast download, and evicts data that other
//! programs need. But the cache also hides the slowness of a disk, so on a slow disk this module
//! falls back to buffered writes.

use std::{
    fs::File,
    io,
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant},
};

use bytes::Bytes;
use chordfs_platform::fs::DirectBuffer;
use chordfs_platform::posix::FileExt;
use parking_lot::Mutex;

/// Smaller files use buffered writes, because they are likely to be read soon and do little harm in
/// the cache.
pub(super) const MIN_FILE_LEN: u64 = 64 << 20;
const MIN_BYTES_PER_SECOND: f64 = 400e6;
/// How far the direct writes may fall behind `MIN_BYTES_PER_SECOND`, in total, before the disk
/// counts as slow.
const GRACE: Duration = Duration::from_millis(250);

/// Performs writes to large files one at a time, because the kernel allows only one at a time and
/// would make the other threads spin.
#[derive(Default)]
pub(super) struct LargeWrites {
    /// The buffer in which the next write is assembled while the previous write is in progress.
    next: Mutex<DirectBuffer>,
    direct: Mutex<Direct>,
    uses_cache: AtomicBool,
}

#[derive(Default)]
struct Direct {
    buffer: DirectBuffer,
    written_bytes: u64,
    took: Duration,
    has_failed: bool,
}

impl LargeWrites {
    /// Makes all later writes buffered ones.
    pub fn use_cache(&self) {
        self.uses_cache.store(true, Ordering::Relaxed);
    }

    /// Writes `pieces` one after another from `offset`.
    pub fn write(&self, file: &File, offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        let mut next = self.next.lock();
        next.fill(offset, pieces)?;

        let mut direct = self.direct.lock();
        std::mem::swap(&mut *next, &mut direct.buffer);
        drop(next);
        let Direct { buffer, written_bytes, took, has_failed } = &mut *direct;
        let (bytes, started) = (buffer.bytes(), Instant::now());
        let allowed = GRACE + Duration::from_secs_f64(*written_bytes as f64 / MIN_BYTES_PER_SECOND);
        *has_failed = *has_failed
            || self.uses_cache.load(Ordering::Relaxed)
            || *took > allowed
            || buffer.write_to(file).is_err();
        *written_bytes += bytes.len() as u64;
        *took += started.elapsed();
        if *has_failed { file.write_all_at(bytes, offset) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_at_any_offsets_in_any_order_make_the_file() {
        let (mut rng, mut bytes) = (fastrand::Rng::with_seed(1), vec![0; 5_000_000]);
        rng.fill(&mut bytes);
        let mut cuts = [0, 1, 4095, 4096, 8192, 8200, 50_001, 200_000, 5_000_000]
            .array_windows::<2>()
            .collect::<Vec<_>>();
        rng.shuffle(&mut cuts);
        let (file, writes) = (tempfile::NamedTempFile::new().unwrap(), LargeWrites::default());
        for [start, end] in cuts {
            let pieces: Vec<_> =
                bytes[*start..*end].chunks(7000).map(Bytes::copy_from_slice).collect();
            writes.write(file.as_file(), *start as u64, &pieces).unwrap();
        }
        assert!(std::fs::read(file.path()).unwrap() == bytes);
    }
}
