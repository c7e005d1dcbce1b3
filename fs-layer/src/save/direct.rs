//! Writing large files past the page cache. Linux only, and an error means "write it the usual way".
//!
//! Filling the cache is the largest single cost of a fast download, and evicts what other
//! programs need. But the cache also hides a slow disk, so on one this gives up.

use std::{
    fs::File,
    io,
    os::unix::fs::FileExt,
    time::{Duration, Instant},
};

use bytes::Bytes;
use rustix::fs::{FallocateFlags, OFlags, fallocate, fcntl_setfl};

/// Smaller files are likely to be read at once, and do little harm in the cache.
pub(super) const MIN_FILE_LEN: u64 = 64 << 20;
const PAGE: usize = 4096;
const MIN_BYTES_PER_SECOND: f64 = 400e6;
/// How much slower than that the disk may be in all.
const GRACE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Direct {
    buffer: Vec<u8>,
    written_bytes: u64,
    took: Duration,
    has_failed: bool,
}

impl Direct {
    /// Writes `pieces` one after another from `offset`. Returns whether it did.
    pub fn write(&mut self, file: &File, offset: u64, pieces: &[Bytes]) -> bool {
        let allowed =
            GRACE + Duration::from_secs_f64(self.written_bytes as f64 / MIN_BYTES_PER_SECOND);
        self.has_failed =
            self.has_failed || self.took > allowed || self.try_write(file, offset, pieces).is_err();
        !self.has_failed
    }

    fn try_write(&mut self, file: &File, offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        let (started, len) = (Instant::now(), pieces.iter().map(Bytes::len).sum::<usize>());
        // Whole pages of the file must be whole pages of memory. The ends go through the cache.
        let head_len = ((offset.next_multiple_of(PAGE as u64) - offset) as usize).min(len);
        self.buffer.clear();
        self.buffer.reserve(len + PAGE);
        let padding = self.buffer.as_ptr().addr().wrapping_add(head_len).wrapping_neg() % PAGE;
        self.buffer.resize(padding, 0);
        pieces.iter().for_each(|piece| self.buffer.extend_from_slice(piece));
        let (head, rest) = self.buffer[padding..].split_at(head_len);
        let (pages, tail) = rest.split_at(rest.len() / PAGE * PAGE);

        // So that the ends are not placed apart from the rest.
        fallocate(file, FallocateFlags::empty(), offset, len as u64)?;
        fcntl_setfl(file, OFlags::DIRECT)?;
        let written = file.write_all_at(pages, offset + head_len as u64);
        fcntl_setfl(file, OFlags::empty())?;
        written?;
        file.write_all_at(head, offset)?;
        file.write_all_at(tail, offset + (len - tail.len()) as u64)?;
        (self.written_bytes, self.took) =
            (self.written_bytes + len as u64, self.took + started.elapsed());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_at_any_offsets_in_any_order_make_the_file() {
        let (mut rng, mut bytes) = (fastrand::Rng::with_seed(1), vec![0; 300_000]);
        rng.fill(&mut bytes);
        let mut cuts = [0, 1, 4095, 4096, 8192, 8200, 50_001, 200_000, 300_000]
            .array_windows::<2>()
            .collect::<Vec<_>>();
        rng.shuffle(&mut cuts);
        let file = tempfile::NamedTempFile::new().unwrap();
        for [start, end] in cuts {
            let pieces: Vec<_> =
                bytes[*start..*end].chunks(7000).map(Bytes::copy_from_slice).collect();
            if !Direct::default().write(file.as_file(), *start as u64, &pieces) {
                return eprintln!("skipped: this file system has no direct writes");
            }
        }
        assert!(std::fs::read(file.path()).unwrap() == bytes);
    }
}
