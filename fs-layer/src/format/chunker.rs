//! Content-defined chunking (FastCDC) of a stream, so that an edit changes only the chunks it
//! touches.

use std::io::{self, Read};

use bytes::Bytes;
use chordfs_platform::ipc::{SharedBuffer, SharedMemory};

use super::{
    cut::Cutter,
    manifest::{MAX_CHUNK, MIN_CHUNK},
};

/// The stream is read in multiples of this, because BLAKE3 is quickest on aligned powers of two.
const READ_UNIT: usize = 128 << 10;

pub(crate) struct Chunker<R> {
    reader: R,
    seed: u64,
    /// Made on first use, because a small file needs none.
    cutter: Option<Box<Cutter>>,
    /// Where large reads go, so that the home's node can take the chunks from there.
    memory: Option<SharedMemory>,
    /// How many more bytes the reader is expected to yield, so that a small file gets a small
    /// buffer.
    expected: Option<u64>,
    /// Bytes that have been read but not yet returned as a chunk.
    rest: Bytes,
    is_at_end: bool,
}

impl<R: Read> Chunker<R> {
    pub fn new(reader: R, seed: u64, expected: Option<u64>) -> Self {
        Self {
            reader,
            seed,
            cutter: None,
            memory: None,
            expected,
            rest: Bytes::new(),
            is_at_end: false,
        }
    }

    pub fn reading_into(self, memory: Option<SharedMemory>) -> Self {
        Self { memory, ..self }
    }

    pub fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        self.next_chunk_showing(|_| {})
    }

    /// Like [`next_chunk`](Self::next_chunk), and passes whatever it reads to `show`.
    pub fn next_chunk_showing(&mut self, mut show: impl FnMut(Bytes)) -> io::Result<Option<Bytes>> {
        let mut searched = 0;
        loop {
            if let Some(len) = self.cut(searched).or(self.is_at_end.then_some(self.rest.len())) {
                return Ok((len > 0).then(|| self.rest.split_to(len)));
            }
            searched = self.rest.len();
            self.refill()?;
            show(self.rest.slice(searched..));
        }
    }

    fn cut(&mut self, searched: usize) -> Option<usize> {
        (self.rest.len() > MIN_CHUNK).then_some(())?;
        self.cutter.get_or_insert_with(|| Cutter::new(self.seed).into()).cut(&self.rest, searched)
    }

    fn refill(&mut self) -> io::Result<()> {
        let kept = self.rest.len();
        let room = (SharedBuffer::LEN - kept) / READ_UNIT * READ_UNIT;
        // Ask for one byte more than expected, so that this read also detects the end of the
        // stream.
        let wanted =
            self.expected.map_or(room, |left| left.saturating_add(1).min(room as u64) as usize);
        // A shared buffer is taken only if it will be at least half full.
        let memory = self.memory.as_ref().filter(|_| kept + wanted >= MAX_CHUNK);
        self.rest = match memory.and_then(SharedMemory::take) {
            Some(mut buffer) => {
                buffer[..kept].copy_from_slice(&self.rest);
                let got = fill(&mut self.reader, &mut buffer[kept..kept + wanted])?;
                Bytes::from_owner(buffer).slice(..kept + got)
            }
            None => {
                let mut buffer = Vec::with_capacity(kept + wanted);
                buffer.extend_from_slice(&self.rest);
                buffer.resize(kept + wanted, 0);
                let got = fill(&mut self.reader, &mut buffer[kept..])?;
                Bytes::from(buffer).slice(..kept + got)
            }
        };
        let got = self.rest.len() - kept;
        self.expected = self.expected.and_then(|left| left.checked_sub(got as u64));
        self.is_at_end = got < wanted;
        Ok(())
    }
}

/// Reads until `buffer` is full or the stream ends, and returns how many bytes it has read.
fn fill(reader: &mut impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut len = 0;
    while len < buffer.len() {
        match reader.read(&mut buffer[len..]) {
            Ok(0) => break,
            Ok(more) => len += more,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(len)
}

#[cfg(test)]
mod tests {
    use fastcdc::v2020::FastCDC;

    use super::*;
    use crate::format::manifest::AVERAGE_CHUNK;

    #[test]
    fn cuts_do_not_depend_on_where_buffers_end() {
        let (mut rng, mut data) = (fastrand::Rng::with_seed(1), vec![0; 14 << 20]);
        rng.fill(&mut data[..9 << 20]);
        let in_one_go: Vec<_> = FastCDC::new(&data, MIN_CHUNK, AVERAGE_CHUNK, MAX_CHUNK)
            .map(|chunk| chunk.length)
            .collect();
        let near_a_cut = (0..6).map(|by| (in_one_go[0] + by - 3) as u64);
        for expected in near_a_cut.chain([0, 5_000_001, 14 << 20]).map(Some).chain([None]) {
            for memory in [None, SharedMemory::new().ok()] {
                let (mut chunker, mut shown) =
                    (Chunker::new(&data[..], 0, expected).reading_into(memory), Vec::new());
                let next =
                    || chunker.next_chunk_showing(|read| shown.extend_from_slice(&read)).unwrap();
                let chunks = Vec::from_iter(std::iter::from_fn(next));
                assert_eq!(
                    Vec::from_iter(chunks.iter().map(Bytes::len)),
                    in_one_go,
                    "expecting {expected:?}"
                );
                assert!(chunks.concat() == data && shown == data);
            }
        }
    }
}
