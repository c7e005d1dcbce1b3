//! Immutable bytes, named by their hash.

use std::{fmt, str::FromStr, sync::LazyLock};

use blake3::hazmat::{ContextKey, HasherExt, hash_derive_key_context};
use bytes::Bytes;
use chordfs_chord::RingId;
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use serde::{Deserialize, Serialize};

/// Blocks are hashed in BLAKE3's derive-key mode, so that a block's hash never equals the plain
/// BLAKE3 checksum of a file with the same bytes.
static CONTEXT: LazyLock<ContextKey> =
    LazyLock::new(|| hash_derive_key_context("chordfs block v1"));

/// The BLAKE3 hash that names a block.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockHash([u8; 32]);

impl BlockHash {
    /// The hash of a block that holds `data`.
    pub fn of(data: &[u8]) -> Self {
        Self(blake3::Hasher::new_from_context_key(&CONTEXT).update(data).finalize().into())
    }

    /// The hash itself.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// Where the block sits on the ring: at the first 160 bits.
    pub fn position(&self) -> RingId {
        std::array::from_fn(|at| self.0[at]).into()
    }
}

impl From<[u8; 32]> for BlockHash {
    fn from(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }
}

impl fmt::Display for BlockHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&HEXLOWER.encode(&self.0))
    }
}

impl fmt::Debug for BlockHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:.8}")
    }
}

/// Text that is not a [`BlockHash`].
#[derive(Debug, thiserror::Error)]
#[error("expected 64 hex digits")]
pub struct ParseHashError;

impl FromStr for BlockHash {
    type Err = ParseHashError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bytes = HEXLOWER_PERMISSIVE.decode(text.as_bytes()).map_err(|_| ParseHashError)?;
        Ok(Self(bytes.try_into().map_err(|_| ParseHashError)?))
    }
}

/// Bytes together with their hash. No public function makes a `Block` with a wrong hash.
#[derive(Clone, PartialEq, Eq)]
pub struct Block {
    hash: BlockHash,
    data: Bytes,
}

impl Block {
    /// The size of the largest block that a host stores: 1 MiB, plus room for encryption overhead.
    pub const MAX_LEN: usize = (1 << 20) + (1 << 10);

    /// Hashes `data`.
    pub fn new(data: Bytes) -> Self {
        Self { hash: BlockHash::of(&data), data }
    }

    /// Takes `hash` on trust, from a program of the same user that has just computed it.
    pub(crate) fn vouched_for(hash: BlockHash, data: Bytes) -> Option<Self> {
        (data.len() <= Self::MAX_LEN).then_some(Self { hash, data })
    }

    /// The hash that names the block.
    pub fn hash(&self) -> BlockHash {
        self.hash
    }

    /// Its bytes.
    pub fn data(&self) -> &Bytes {
        &self.data
    }

    /// The `Want` with which to fetch this block.
    pub fn want(&self) -> Want {
        Want { hash: self.hash, max_len: self.data.len() }
    }
}

impl fmt::Debug for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} ({} bytes)", self.hash, self.data.len())
    }
}

/// A block to fetch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Want {
    /// The hash that names the block.
    pub hash: BlockHash,
    /// The block's length, or an upper bound on it. A longer block is an error, so that a manifest
    /// with false lengths cannot make a reader use more memory than it planned for.
    pub max_len: usize,
}
