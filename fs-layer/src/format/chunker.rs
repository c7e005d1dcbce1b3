//! Content-defined chunking (FastCDC) of a stream, so that an edit changes only the chunks it
//! touches.

use std::io::{self, Read};

use bytes::Bytes;
use fastcdc::v2020::{FastCDC, Normalization};

use super::manifest::{AVERAGE_CHUNK, MAX_CHUNK, MIN_CHUNK};

const BUFFER_LEN: usize = 2 << 20;

pub(crate) struct Chunker<R> {
    reader: R,
    seed: u64,
    /// How many more bytes the reader is expected to yield, so that a small file gets a small
    /// buffer.
    expected: Option<u64>,
    /// Bytes that have been read but not yet returned as a chunk.
    rest: Bytes,
    is_at_end: bool,
}

impl<R: Read> Chunker<R> {
    pub fn new(reader: R, seed: u64, expected: Option<u64>) -> Self {
        Self { reader, seed, expected, rest: Bytes::new(), is_at_end: false }
    }

    pub fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        loop {
            let len = self.cut();
            // A cut at the very end of the buffer may only mean that the buffer ran out, so read
            // more before trusting it.
            if len < self.rest.len() || len == MAX_CHUNK || self.is_at_end {
                return Ok((len > 0).then(|| self.rest.split_to(len)));
            }
            self.refill()?;
        }
    }

    fn cut(&self) -> usize {
        if self.rest.len() <= MIN_CHUNK {
            return self.rest.len();
        }
        let level = Normalization::Level1;
        FastCDC::with_level_and_seed(
            &self.rest,
            MIN_CHUNK,
            AVERAGE_CHUNK,
            MAX_CHUNK,
            level,
            self.seed,
        )
        .cut(0, self.rest.len())
        .1
    }

    fn refill(&mut self) -> io::Result<()> {
        // Ask for one byte more than expected, so that this read also detects the end of the
        // stream.
        let wanted = self
            .expected
            .map_or(BUFFER_LEN as u64, |left| left.saturating_add(1).min(BUFFER_LEN as u64));
        let mut buffer = Vec::with_capacity(self.rest.len() + wanted as usize);
        buffer.extend_from_slice(&self.rest);
        let got = self.reader.by_ref().take(wanted).read_to_end(&mut buffer)? as u64;
        self.expected = self.expected.and_then(|left| left.checked_sub(got));
        (self.rest, self.is_at_end) = (buffer.into(), got < wanted);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cuts_do_not_depend_on_where_buffers_end() {
        let (mut rng, mut data) = (fastrand::Rng::with_seed(1), vec![0; 14 << 20]);
        rng.fill(&mut data[..9 << 20]);
        let in_one_go: Vec<_> = FastCDC::new(&data, MIN_CHUNK, AVERAGE_CHUNK, MAX_CHUNK)
            .map(|chunk| chunk.length)
            .collect();
        let near_a_cut = (0..6).map(|by| (in_one_go[0] + by - 3) as u64);
        for expected in near_a_cut.chain([0, 5_000_001, 14 << 20]).map(Some).chain([None]) {
            let mut chunker = Chunker::new(&data[..], 0, expected);
            let lens: Vec<_> = std::iter::from_fn(|| chunker.next_chunk().unwrap())
                .map(|chunk| chunk.len())
                .collect();
            assert_eq!(lens, in_one_go, "expecting {expected:?}");
        }
    }
}
