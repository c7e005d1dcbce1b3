//! The nodes of a tree: files, folders and symlinks. A node refers to the blocks of its content.

use bytes::Bytes;
use chordfs_blockstore::{Block, BlockHash, Want, encode};
use serde::{Deserialize, Serialize};

use crate::{Error, Key};

/// The top of something published.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    /// The hash of its root block.
    pub id: BlockHash,
    /// The key to that block, if it is encrypted and the key is known.
    pub key: Option<Key>,
}

impl Root {
    /// A root with no key.
    pub fn plain(id: BlockHash) -> Self {
        Self { id, key: None }
    }
}

/// A file, a folder or a symlink.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TreeNode {
    /// A file.
    File(File),
    /// A folder.
    Folder(Folder),
    /// A symlink, with the bytes of its target.
    Symlink(Vec<u8>),
}

/// A node, and its name in a folder.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// Any bytes but `/` and NUL, and neither `.` nor `..`.
    pub name: Vec<u8>,
    /// The file, folder or symlink that has this name.
    pub node: TreeNode,
}

/// A file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct File {
    pub(crate) content: Part,
    /// Whether the owner's execute permission was set when the file was published.
    pub is_executable: bool,
}

/// A contiguous range of a file's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Part {
    pub size: u64,
    pub kind: PartKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum PartKind {
    /// A chunk of nothing but zeros, which needs no block.
    Zeros,
    Chunk(Ref),
    /// A manifest that lists smaller parts. The number is its height: the levels of index
    /// manifests, including this one.
    Index(u8, Ref),
}

/// A folder. Inside manifests, the same type also describes a run of consecutive entries of a large
/// folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Folder {
    /// The totals of everything beneath the folder.
    pub totals: Totals,
    /// The number of levels of pages above the pages that hold the entries.
    pub(crate) height: u8,
    pub(crate) page: Ref,
}

/// How much a tree holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Totals {
    /// Files, folders and symlinks.
    pub entries: u64,
    /// Files.
    pub files: u64,
    /// The bytes in the files.
    pub bytes: u64,
}

/// A reference to a block: its hash, its length, and its key if it is encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ref {
    pub hash: BlockHash,
    pub len: u32,
    pub key: Option<Key>,
}

impl TreeNode {
    /// The totals of this node and everything beneath it.
    pub fn totals(&self) -> Totals {
        match self {
            Self::File(file) => Totals { entries: 1, files: 1, bytes: file.size() },
            Self::Folder(folder) => {
                Totals { entries: folder.totals.entries.saturating_add(1), ..folder.totals }
            }
            Self::Symlink(_) => Totals { entries: 1, ..Totals::default() },
        }
    }

    /// Returns the file, or an error that names the node's kind if it is not a file.
    pub fn into_file(self) -> Result<File, Error> {
        match self {
            Self::File(file) => Ok(file),
            Self::Folder(_) => Err(Error::WrongKind { found: "a folder", wanted: "a file" }),
            Self::Symlink(_) => Err(Error::WrongKind { found: "a symlink", wanted: "a file" }),
        }
    }

    /// Whether the node's blocks are encrypted. A node without blocks counts as not encrypted.
    pub fn is_encrypted(&self) -> bool {
        crate::format::manifest::Edge::of(self).is_some_and(|edge| edge.to.key.is_some())
    }

    /// A hash that differs whenever the content does.
    pub fn fingerprint(&self) -> BlockHash {
        BlockHash::of(&encode(self))
    }
}

impl File {
    /// Its length in bytes.
    pub fn size(&self) -> u64 {
        self.content.size
    }
}

impl Part {
    pub fn height(&self) -> u8 {
        match self.kind {
            PartKind::Index(height, _) => height,
            PartKind::Zeros | PartKind::Chunk(_) => 0,
        }
    }
}

impl Totals {
    /// Adds up `all`. Returns `None` on overflow.
    pub(crate) fn sum(all: impl IntoIterator<Item = Self>) -> Option<Self> {
        all.into_iter().try_fold(Self::default(), |sum, next| {
            Some(Self {
                entries: sum.entries.checked_add(next.entries)?,
                files: sum.files.checked_add(next.files)?,
                bytes: sum.bytes.checked_add(next.bytes)?,
            })
        })
    }
}

impl Ref {
    pub fn to(block: &Block, key: Option<Key>) -> Self {
        Self { hash: block.hash(), len: block.data().len() as u32, key }
    }

    pub fn want(&self) -> Want {
        Want { hash: self.hash, max_len: self.len as usize }
    }

    /// Returns the bytes of the chunk in `block`, decrypted if necessary.
    pub fn open_chunk(&self, block: &Block) -> Result<Bytes, Error> {
        if block.data().len() != self.len as usize {
            return Err(Error::Malformed("a chunk is shorter than its manifest says"));
        }
        self.key
            .map_or_else(|| Ok(block.data().clone()), |key| key.open(block.data()).map(Bytes::from))
    }

    /// The block that a publisher would make of `plain` with this reference's key.
    pub fn block_of(&self, plain: Vec<u8>) -> Block {
        Block::new(self.key.map(|key| key.seal(&plain)).unwrap_or(plain).into())
    }

    /// Whether this refers to the chunk whose unencrypted bytes are `plain`.
    pub fn is_chunk(&self, plain: &[u8]) -> bool {
        self.hash
            == self.key.map_or_else(|| BlockHash::of(plain), |key| BlockHash::of(&key.seal(plain)))
    }
}
