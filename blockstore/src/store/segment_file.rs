//! A segment on a real disk. Large blocks bypass the page cache until they are read a second time.
//!
//! Filling the page cache is the largest cost of storing a block, and evicts what other programs need.
//! Most blocks are not read again for a long time, and then only once, by a reader or by scrubbing.

use std::{
    fs::File,
    io,
    path::PathBuf,
    time::{Duration, Instant},
};

use bytes::Bytes;
use chordfs_platform::fs::{DirectBuffer, read_direct, read_vec_at, write_parts_at};
use parking_lot::Mutex;

use super::disk::SegmentFile;

/// Smaller blocks go through the page cache, whose reading ahead then serves many of them at once.
const LARGE: usize = 128 << 10;
/// A disk that reads more slowly than this, such as one that must seek, does better with reading ahead.
const MIN_BYTES_PER_SECOND: f64 = 100e6;
/// How far the direct reads may fall behind that rate, in total, before the disk counts as slow.
const GRACE: Duration = Duration::from_millis(100);

pub(super) struct Segment {
    file: File,
    path: PathBuf,
    /// `None` once the file system has refused a direct write.
    buffer: Mutex<Option<DirectBuffer>>,
    reads: Mutex<DirectReads>,
}

#[derive(Default)]
struct DirectReads {
    /// For each multiple of `LARGE`, whether a large read has covered the byte there.
    was_read: Vec<bool>,
    bytes: usize,
    took: Duration,
}

impl Segment {
    pub fn open(path: PathBuf) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(&path)?;
        Ok(Self {
            file,
            path,
            buffer: Mutex::new(Some(DirectBuffer::default())),
            reads: Mutex::default(),
        })
    }

    /// `None` if the bytes should be read through the page cache, which also reports any error.
    fn read_directly(&self, offset: u64, len: usize) -> Option<Bytes> {
        if !self.reads.lock().admits(offset, len) {
            return None;
        }
        let started = Instant::now();
        let (buffer, range) = read_direct(&self.path, offset, len).ok()?;
        let mut reads = self.reads.lock();
        reads.bytes += len;
        reads.took += started.elapsed();
        Some(Bytes::from(buffer).slice(range))
    }

    /// Returns false if the parts have yet to be written.
    fn write_directly(&self, offset: u64, parts: &[&[u8]]) -> bool {
        let lens = || parts.iter().map(|part| part.len());
        if lens().filter(|len| *len >= LARGE).sum::<usize>() <= lens().sum::<usize>() / 2 {
            return false;
        }
        let mut buffer = self.buffer.lock();
        let Some(direct) = &mut *buffer else { return false };
        if let Err(error) = direct.fill(offset, parts).and_then(|()| direct.write_to(&self.file)) {
            tracing::debug!(%error, "writing a segment through the page cache");
            *buffer = None;
        }
        buffer.is_some()
    }
}

impl DirectReads {
    /// Notes a large read, and returns whether it should be a direct one.
    fn admits(&mut self, offset: u64, len: usize) -> bool {
        let marks = (offset as usize).div_ceil(LARGE)..(offset as usize + len).div_ceil(LARGE);
        self.was_read.resize(self.was_read.len().max(marks.end), false);
        let is_first = self.was_read[marks.clone()].contains(&false);
        self.was_read[marks].fill(true);
        is_first
            && self.took
                <= GRACE + Duration::from_secs_f64(self.bytes as f64 / MIN_BYTES_PER_SECOND)
    }
}

impl SegmentFile for Segment {
    fn read_items(&self, offset: u64, len: usize, item_len: usize) -> io::Result<Bytes> {
        let direct = (item_len >= LARGE).then(|| self.read_directly(offset, len)).flatten();
        direct.map_or_else(|| self.read_at(offset, len), Ok)
    }

    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        read_vec_at(&self.file, offset, len).map(Into::into)
    }

    fn write_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        if self.write_directly(offset, parts) {
            return Ok(());
        }
        write_parts_at(&self.file, offset, parts)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_and_small_blocks_read_back_whichever_way_they_were_written_or_read_before() {
        let (mut rng, file) =
            (fastrand::Rng::with_seed(1), tempfile::NamedTempFile::new().unwrap());
        let [writer, reader] = [(); 2].map(|()| Segment::open(file.path().into()).unwrap());
        let mut all = Vec::new();
        for len in [5, LARGE, 4096, 3 * LARGE + 1, LARGE + 4095, 77, 1 << 20] {
            let (offset, mut block) = (all.len() as u64, vec![0; len]);
            rng.fill(&mut block);
            writer.write_at(offset, &[b"header", &block]).unwrap();
            for _ in 0..2 {
                assert!(reader.read_items(offset + 6, len, len).unwrap() == block, "{len}");
            }
            all.extend([b"header", &block[..]].concat());
        }
        assert!(std::fs::read(file.path()).unwrap() == all);
        let past_the_end = reader.read_items(all.len() as u64 - 10, 2 * LARGE, LARGE);
        assert_eq!(past_the_end.unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }
}
