//! What a tree is made of: files, folders and symlinks, each standing for its blocks.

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
    /// A symlink to these bytes.
    Symlink(Vec<u8>),
}

/// A node, and its name in a folder.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// Any bytes but `/` and NUL, and neither `.` nor `..`.
    pub name: Vec<u8>,
    /// What has that name.
    pub node: TreeNode,
}

/// A file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct File {
    pub(crate) content: Part,
    /// Whether its owner could run it.
    pub is_executable: bool,
}

/// A stretch of a file.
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
    /// A list of smaller parts, with this many levels of lists in all.
    Index(u8, Ref),
}

/// A folder, or within the format a run of its entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Folder {
    /// Everything beneath it.
    pub totals: Totals,
    /// The levels of pages above those that hold entries.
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

/// Names a block, and says how long it is and what opens it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ref {
    pub hash: BlockHash,
    pub len: u32,
    pub key: Option<Key>,
}

impl TreeNode {
    /// How much it holds, counting itself.
    pub fn totals(&self) -> Totals {
        match self {
            Self::File(file) => Totals { entries: 1, files: 1, bytes: file.size() },
            Self::Folder(folder) => {
                Totals { entries: folder.totals.entries.saturating_add(1), ..folder.totals }
            }
            Self::Symlink(_) => Totals { entries: 1, ..Totals::default() },
        }
    }

    /// The file that it is, or else an error that says what it is.
    pub fn into_file(self) -> Result<File, Error> {
        match self {
            Self::File(file) => Ok(file),
            Self::Folder(_) => Err(Error::WrongKind { found: "a folder", wanted: "a file" }),
            Self::Symlink(_) => Err(Error::WrongKind { found: "a symlink", wanted: "a file" }),
        }
    }

    /// Whether its blocks are encrypted. One that has none is not.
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
    /// `None` if the sum does not fit.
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

    /// The bytes of the chunk that `block` holds.
    pub fn open_chunk(&self, block: &Block) -> Result<Bytes, Error> {
        if block.data().len() != self.len as usize {
            return Err(Error::Malformed("a chunk is shorter than its manifest says"));
        }
        self.key
            .map_or_else(|| Ok(block.data().clone()), |key| key.open(block.data()).map(Bytes::from))
    }

    /// Whether it names the chunk `plain`.
    pub fn is_chunk(&self, plain: &[u8]) -> bool {
        self.hash
            == self.key.map_or_else(|| BlockHash::of(plain), |key| BlockHash::of(&key.seal(plain)))
    }
}
