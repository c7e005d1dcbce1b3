//! Read-ahead for one open file. It fetches little after a seek, and fetches further ahead the
//! longer the file is read sequentially.

use std::collections::VecDeque;

use bytes::Bytes;
use chordfs_fs_layer::{Error, File, Tree};
use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};

const FIRST_SPAN: u64 = 256 << 10;
const SPAN_GROWTH: u64 = 4;
/// How many batches of blocks are fetched at a time.
const READ_AHEAD: usize = 6;
/// The kernel's reads may arrive a little out of order, so a jump of up to this many bytes does not
/// count as a seek.
const SLACK: u64 = 2 << 20;

pub struct Window {
    file: File,
    /// The bytes from `start` to `end`.
    pieces: VecDeque<Bytes>,
    start: u64,
    end: u64,
    /// The stream of the bytes after `end`. Each such stream covers at most one `span`.
    coming: BoxStream<'static, Result<Bytes, Error>>,
    span: u64,
}

impl Window {
    pub fn at(file: File, offset: u64) -> Self {
        let (pieces, coming) = (VecDeque::new(), stream::empty().boxed());
        Self { file, pieces, start: offset, end: offset, coming, span: FIRST_SPAN }
    }

    pub async fn read(&mut self, tree: &Tree, offset: u64, len: u32) -> Result<Vec<u8>, Error> {
        let until = offset.saturating_add(len.into()).min(self.file.size());
        if offset >= until {
            return Ok(Vec::new());
        }
        if offset < self.start || offset > self.end + SLACK {
            *self = Self::at(self.file, offset);
        }
        if let Err(error) = self.fill(tree, until).await {
            *self = Self::at(self.file, offset);
            return Err(error);
        }
        let (mut bytes, mut at) = (Vec::with_capacity((until - offset) as usize), self.start);
        for piece in &self.pieces {
            let within = |place: u64| place.saturating_sub(at).min(piece.len() as u64) as usize;
            bytes.extend_from_slice(&piece[within(offset)..within(until)]);
            at += piece.len() as u64;
        }
        while let Some(old) =
            self.pieces.pop_front_if(|piece| self.start + piece.len() as u64 + SLACK < offset)
        {
            self.start += old.len() as u64;
        }
        Ok(bytes)
    }

    async fn fill(&mut self, tree: &Tree, until: u64) -> Result<(), Error> {
        while self.end < until {
            if let Some(piece) = self.coming.try_next().await? {
                self.end += piece.len() as u64;
                self.pieces.push_back(piece);
            } else {
                self.coming = tree
                    .read(&self.file, self.end..self.end.saturating_add(self.span), READ_AHEAD)
                    .boxed();
                self.span = self.span.saturating_mul(SPAN_GROWTH);
            }
        }
        Ok(())
    }
}
