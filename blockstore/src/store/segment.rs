//! The format of a segment file, and how to scan a segment without an index.
//!
//! A segment is a preamble followed by frames. A frame is a header followed by an item's bytes. The
//! header holds a magic number, the kind, the length, the lease, the hash of the bytes, and a
//! checksum over those fields and the frame's own offset. Integers are big-endian.

use std::{cell::Cell, io};

use bytes::{Buf, BufMut, Bytes};

use super::disk::SegmentFile;
use crate::{Block, BlockHash, Item, Lease, StoreError, item::Kind};

const FILE_MAGIC: &[u8; 12] = b"chordfs seg\n";
const VERSION: u16 = 1;
pub(super) const PREAMBLE_LEN: u32 = 16;

const FRAME_MAGIC: [u8; 4] = [0xc4, 0x0d, 0xf5, 0x9b];
pub(super) const HEADER_LEN: u32 = 49;
const CHECKED_LEN: usize = HEADER_LEN as usize - 4;
/// How much is read at a time when looking for the next frame after damage.
const SEARCH_LEN: u32 = 64 << 10;

/// The first bytes of a segment. The version is written twice, once inverted, so that damage is not
/// mistaken for a newer version.
pub(super) fn preamble() -> Vec<u8> {
    [&FILE_MAGIC[..], &VERSION.to_be_bytes(), &(!VERSION).to_be_bytes()].concat()
}

pub(super) fn check_version(file: &dyn SegmentFile) -> Result<(), StoreError> {
    let preamble = file.read_at(0, PREAMBLE_LEN as usize).unwrap_or_default();
    let Some(mut versions) = preamble.strip_prefix(FILE_MAGIC) else { return Ok(()) };
    let (version, inverted) = (versions.get_u16(), versions.get_u16());
    if version > VERSION && version == !inverted { Err(StoreError::Newer) } else { Ok(()) }
}

/// The header of a frame at `offset`.
pub(super) fn header(item: &Item, lease: Lease, offset: u32) -> Vec<u8> {
    let mut header = Vec::with_capacity(HEADER_LEN as usize);
    header.put_slice(&FRAME_MAGIC);
    header.put_u8(matches!(item, Item::Record(_)).into());
    header.put_u32(item.bytes().len() as u32);
    header.put_u32(lease.0);
    header.put_slice(content_hash(item).as_bytes());
    header.extend(check(&header, offset));
    header
}

fn content_hash(item: &Item) -> BlockHash {
    match item {
        Item::Block(block) => block.hash(),
        Item::Record(record) => BlockHash::of(record.as_bytes()),
    }
}

/// The checksum of a header. It covers the frame's offset because a stored block can itself contain
/// frames, if someone publishes a segment file. A scan must not mistake those for frames of the
/// segment that stores the block.
fn check(fields: &[u8], offset: u32) -> [u8; 4] {
    let hash = blake3::Hasher::new().update(fields).update(&offset.to_be_bytes()).finalize();
    std::array::from_fn(|at| hash.as_bytes()[at])
}

pub(super) struct Frame {
    pub offset: u32,
    pub item: Item,
    pub lease: Lease,
}

/// Yields the intact frames of a segment, and skips all other bytes.
pub(super) struct Scanner<'a> {
    file: &'a dyn SegmentFile,
    at: u32,
    len: u32,
    /// The scanner's offset when the disk first failed a read.
    failed_at: Cell<Option<u32>>,
}

impl<'a> Scanner<'a> {
    pub fn new(file: &'a dyn SegmentFile, from: u32, len: u32) -> Self {
        Self { file, at: from.max(PREAMBLE_LEN), len, failed_at: Cell::new(None) }
    }

    /// The offset from which frames may have been missed, because the disk failed a read.
    pub fn failed_at(&self) -> Option<u32> {
        self.failed_at.get()
    }

    fn read(&self, offset: u32, len: usize) -> Option<Bytes> {
        let read = self.file.read_at(offset.into(), len);
        // An early end of file is not a disk failure. It only means that a crash cut a frame short.
        if read.as_ref().is_err_and(|error| error.kind() != io::ErrorKind::UnexpectedEof) {
            self.failed_at.set(self.failed_at.get().or(Some(self.at)));
        }
        read.ok()
    }

    fn frame_at(&self, offset: u32) -> Option<Frame> {
        let header = self.read(offset, HEADER_LEN as usize)?;
        let (fields, sum) = header.split_at(CHECKED_LEN);
        let mut rest =
            fields.strip_prefix(&FRAME_MAGIC).filter(|_| sum == check(fields, offset))?;
        let kind = *[Kind::Block, Kind::Record].get(usize::from(rest.get_u8()))?;
        let len = Some(rest.get_u32() as usize).filter(|len| *len <= Block::MAX_LEN)?;
        let lease = Lease(rest.get_u32());
        let item = Item::decode(kind, self.read(offset + HEADER_LEN, len)?)?;
        (content_hash(&item).as_bytes() == rest).then_some(Frame { offset, item, lease })
    }
}

impl Iterator for Scanner<'_> {
    type Item = Frame;

    fn next(&mut self) -> Option<Frame> {
        let mut frame =
            (self.len.saturating_sub(self.at) >= HEADER_LEN).then(|| self.frame_at(self.at))?;
        while frame.is_none() && self.len - self.at >= HEADER_LEN {
            let len = SEARCH_LEN.min(self.len - self.at);
            let window = self.read(self.at, len as usize).unwrap_or_default();
            let starts = (self.at..).zip(window.windows(FRAME_MAGIC.len()));
            frame = starts
                .filter(|(_, bytes)| *bytes == FRAME_MAGIC)
                .find_map(|(at, _)| self.frame_at(at));
            self.at += len + 1 - FRAME_MAGIC.len() as u32;
        }
        frame.inspect(|frame| self.at = frame.offset + HEADER_LEN + frame.item.bytes().len() as u32)
    }
}
