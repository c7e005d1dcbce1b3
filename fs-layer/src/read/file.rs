//! Reading any range of a published file.

use std::ops::Range;

use bytes::Bytes;
use chordfs_blockstore::{Batch, Block, offload};
use futures::{Stream, StreamExt, TryStreamExt, stream};

use crate::{
    Error, File, Tree,
    format::{
        manifest::decode_index,
        tree_node::{Part, PartKind, Ref},
    },
};

/// A chunk and its offset in a file.
#[derive(Clone, Copy)]
pub(crate) struct Piece {
    pub offset: u64,
    pub size: u64,
    /// `None` if the piece is all zeros and so has no block.
    pub chunk: Option<Ref>,
}

impl Tree {
    /// The verified bytes of `file` in `range`, in order. A range that passes the end stops
    /// there. `read_ahead` batches, of about 2 MiB each, are fetched at a time.
    pub fn read(
        &self,
        file: &File,
        range: Range<u64>,
        read_ahead: usize,
    ) -> impl Stream<Item = Result<Bytes, Error>> + Send + use<> {
        let (tree, unread) = (self.clone(), vec![(0, file.content)]);
        let batches = stream::try_unfold((unread, range.clone()), move |(mut unread, range)| {
            let tree = tree.clone();
            async move {
                let batch = tree.next_pieces(&mut unread, &range).await?;
                Ok::<_, Error>(
                    batch.map(|batch| (tree.read_pieces(batch, range.clone()), (unread, range))),
                )
            }
        });
        batches
            .try_buffered(read_ahead.max(1))
            .map_ok(|chunks| stream::iter(chunks).map(Ok))
            .try_flatten()
    }

    /// Returns the next batch of pieces that overlap `range`. `unread` is a stack of parts with
    /// their offsets, and its last element is the next part of the file.
    pub(crate) async fn next_pieces(
        &self,
        unread: &mut Vec<(u64, Part)>,
        range: &Range<u64>,
    ) -> Result<Option<Vec<Piece>>, Error> {
        let mut batch = Batch::default();
        while let Some((offset, part)) = unread.pop() {
            if offset.max(range.start) >= (offset + part.size).min(range.end) {
                continue;
            }
            match Piece::of(offset, &part) {
                Ok(piece) => {
                    if let Some(full) = batch.push(piece, piece.size as usize) {
                        return Ok(Some(full));
                    }
                }
                Err(index) => {
                    let parts = decode_index(&self.block(&index).await?, &part, index.key)?;
                    unread.extend(laid_out(offset, parts).into_iter().rev());
                }
            }
        }
        Ok(batch.take())
    }

    pub(crate) async fn read_pieces(
        self,
        pieces: Vec<Piece>,
        range: Range<u64>,
    ) -> Result<Vec<Bytes>, Error> {
        let blocks = self.blocks_of(&pieces).await?;
        offload(move || {
            let within = |piece: &Piece, at: u64| {
                (at.clamp(piece.offset, piece.offset + piece.size) - piece.offset) as usize
            };
            let trim = |(piece, block): (Piece, _)| {
                Ok(piece.open(block)?.slice(within(&piece, range.start)..within(&piece, range.end)))
            };
            pieces.into_iter().zip(blocks).map(trim).collect()
        })
        .await
    }

    /// Fetches the block of each piece. The result is `None` for a piece of zeros and for a lost
    /// block.
    pub(crate) async fn blocks_of(&self, pieces: &[Piece]) -> Result<Vec<Option<Block>>, Error> {
        let wants: Vec<_> = pieces.iter().filter_map(|piece| Some(piece.chunk?.want())).collect();
        let mut blocks = self.blocks(&wants).await?.into_iter();
        Ok(pieces.iter().map(|piece| piece.chunk.and_then(|_| blocks.next()?)).collect())
    }

    pub(crate) async fn block(&self, named: &Ref) -> Result<Block, Error> {
        self.blocks_to_keep(&[named.want()])
            .await?
            .pop()
            .flatten()
            .ok_or(Error::Incomplete(named.hash))
    }
}

impl Piece {
    /// Converts `part` to a piece. If `part` is an index, returns the reference to that index as
    /// `Err`.
    pub fn of(offset: u64, part: &Part) -> Result<Self, Ref> {
        match part.kind {
            PartKind::Zeros => Ok(Self { offset, size: part.size, chunk: None }),
            PartKind::Chunk(chunk) => Ok(Self { offset, size: part.size, chunk: Some(chunk) }),
            PartKind::Index(_, index) => Err(index),
        }
    }

    /// Whether `bytes` are the content of this piece. The caller ensures that the length matches.
    pub fn is(&self, bytes: &[u8]) -> bool {
        self.chunk
            .map_or_else(|| bytes.iter().all(|byte| *byte == 0), |chunk| chunk.is_chunk(bytes))
    }

    pub fn open(&self, block: Option<Block>) -> Result<Bytes, Error> {
        match self.chunk {
            Some(chunk) => chunk.open_chunk(&block.ok_or(Error::Incomplete(chunk.hash))?),
            None => Ok(vec![0; self.size as usize].into()),
        }
    }
}

/// Pairs each of `parts` with its offset in the file. The first part starts at `offset`.
pub(crate) fn laid_out(mut offset: u64, parts: Vec<Part>) -> Vec<(u64, Part)> {
    let place = |part: Part| {
        offset += part.size;
        (offset - part.size, part)
    };
    parts.into_iter().map(place).collect()
}
