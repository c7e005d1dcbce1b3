//! The `Item` type, which lets blocks and records be stored, sent and repaired by the same code.

use bytes::Bytes;
use chordfs_chord::RingId;
use serde::{Deserialize, Serialize};

use crate::{Block, BlockHash, Record, record::RecordId};

/// Something that the ring stores.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    /// A block.
    Block(Block),
    /// A record.
    Record(Box<Record>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    Block,
    Record,
}

/// Names an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) enum Key {
    Block(BlockHash),
    Record(RecordId),
}

/// Names a block, or one version of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ItemId(pub(crate) Key);

impl ItemId {
    /// The hash of the block that this id names, or `None` if it names a record.
    #[doc(hidden)]
    pub fn block(self) -> Option<BlockHash> {
        if let Key::Block(hash) = self.0 { Some(hash) } else { None }
    }

    /// This id without its version. All versions of a record have the same slot, and they also
    /// share their leases. A block's id is returned unchanged.
    #[must_use]
    pub fn slot(self) -> Self {
        match self.0 {
            Key::Block(_) => self,
            Key::Record(id) => Self(Key::Record(RecordId { version: 0, ..id })),
        }
    }
}

impl From<BlockHash> for ItemId {
    fn from(hash: BlockHash) -> Self {
        Self(Key::Block(hash))
    }
}

impl From<&Record> for ItemId {
    fn from(record: &Record) -> Self {
        Self(Key::Record(record.id()))
    }
}

impl Item {
    /// The bytes that are stored and sent.
    pub fn bytes(&self) -> &Bytes {
        match self {
            Self::Block(block) => block.data(),
            Self::Record(record) => record.as_bytes(),
        }
    }

    /// Decodes bytes from a peer or a disk. Returns `None` for an oversized block or an invalid
    /// record.
    pub(crate) fn decode(kind: Kind, bytes: Bytes) -> Option<Self> {
        match kind {
            Kind::Block => (bytes.len() <= Block::MAX_LEN).then(|| Block::new(bytes).into()),
            Kind::Record => Record::from_bytes(bytes).map(Self::from),
        }
    }

    pub(crate) fn key(&self) -> Key {
        match self {
            Self::Block(block) => Key::Block(block.hash()),
            Self::Record(record) => Key::Record(record.id()),
        }
    }
}

impl From<Block> for Item {
    fn from(block: Block) -> Self {
        Self::Block(block)
    }
}

impl From<Record> for Item {
    fn from(record: Record) -> Self {
        Self::Record(Box::new(record))
    }
}

impl Key {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Block(_) => Kind::Block,
            Self::Record(_) => Kind::Record,
        }
    }

    pub fn position(&self) -> RingId {
        match self {
            Self::Block(hash) => hash.position(),
            Self::Record(id) => id.topic,
        }
    }

    /// The item's version. Of two keys for the same record slot, the higher version wins. A block
    /// has only one version.
    pub fn version(&self) -> u128 {
        match self {
            Self::Block(_) => 0,
            Self::Record(id) => id.version,
        }
    }
}

/// Gathers things into groups that each fit one request.
#[derive(Debug)]
pub struct Batch<T> {
    things: Vec<T>,
    bytes: usize,
}

impl<T> Default for Batch<T> {
    fn default() -> Self {
        Self { things: Vec::new(), bytes: 0 }
    }
}

impl<T> Batch<T> {
    /// A batch is full once it has this many bytes, so it exceeds the limit by less than one block.
    pub(crate) const BYTES: usize = 2 << 20;
    /// A batch is full at this many things.
    pub(crate) const COUNT: usize = 512;

    /// Adds `thing`, which counts as `len` bytes. If that fills the batch, returns its contents and
    /// starts a new batch.
    #[must_use]
    pub fn push(&mut self, thing: T, len: usize) -> Option<Vec<T>> {
        self.things.push(thing);
        self.bytes = self.bytes.saturating_add(len);
        if self.bytes >= Self::BYTES || self.things.len() >= Self::COUNT {
            self.take()
        } else {
            None
        }
    }

    /// Empties the batch and returns its contents, or `None` if it was empty.
    pub fn take(&mut self) -> Option<Vec<T>> {
        Some(std::mem::take(self).things).filter(|things| !things.is_empty())
    }

    /// Cuts `things` into batches.
    pub fn split(things: impl IntoIterator<Item = T>, len: impl Fn(&T) -> usize) -> Vec<Vec<T>> {
        let (mut batch, mut batches) = (Self::default(), Vec::new());
        for thing in things {
            let len = len(&thing);
            batches.extend(batch.push(thing, len));
        }
        batches.extend(batch.take());
        batches
    }
}
