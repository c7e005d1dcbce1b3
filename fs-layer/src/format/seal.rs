//! Convergent encryption of blocks: ChaCha20-Poly1305, under a key of its own for each block.
//!
//! A block's key is a hash of its contents, keyed with the publisher's secret. Equal blocks
//! of one publisher therefore encrypt alike, which lets versions share them, and nobody
//! without the secret can confirm a guess at the contents. No key ever encrypts two
//! different messages, so the nonce can be constant.

use std::fmt;

use chacha20poly1305::{
    ChaCha20Poly1305, KeyInit, Nonce,
    aead::{Aead, AeadInOut},
};
use chordfs_blockstore::Identity;
use serde::{Deserialize, Serialize};

use crate::Error;

/// The number of bytes that encryption adds to a block: the authentication tag.
pub(crate) const TAG_LEN: usize = 16;
const SALT_LEN: usize = 16;

/// What a publisher derives its keys from.
#[derive(Clone)]
pub struct Secret([u8; 32]);

/// Decrypts one block. A manifest holds the keys of the blocks that it lists, so its key gives
/// access to everything beneath it.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key([u8; 32]);

impl Secret {
    /// The secret of `publisher`. Whoever has the publisher key has this too.
    pub fn of(publisher: &Identity) -> Self {
        Self(blake3::derive_key("chordfs encryption secret v1", &publisher.secret()))
    }

    /// The key that owns the publisher's leases and signs its catalogue. It is not the publisher key
    /// itself, so that hosts cannot tell whose names a catalogue lists.
    #[doc(hidden)]
    pub fn lease_key(&self) -> Identity {
        Identity::from_secret(self.digest("chordfs lease key v1", &[]))
    }

    /// A hash of `detail` that only holders of the secret can compute.
    pub(crate) fn digest(&self, purpose: &str, detail: &[u8]) -> [u8; 32] {
        self.derive(purpose, detail).0
    }

    pub(crate) fn key_for(&self, plain: &[u8]) -> Key {
        Key(blake3::keyed_hash(&self.0, plain).into())
    }

    /// Derives a key for `purpose`. The derivation differs from that of block keys, so the result
    /// cannot equal a block's key.
    pub(crate) fn derive(&self, purpose: &str, detail: &[u8]) -> Key {
        Key(self.0).derive(purpose, detail)
    }

    /// A secret seed that shifts the chunk boundaries, so that a well-known file cannot be
    /// recognized by its chunk sizes.
    pub(crate) fn chunking_seed(&self) -> u64 {
        let key = self.derive("chordfs chunking seed v1", &[]);
        u64::from_be_bytes(std::array::from_fn(|at| key.0[at]))
    }
}

impl Key {
    pub(crate) fn derive(&self, purpose: &str, detail: &[u8]) -> Self {
        Self(blake3::derive_key(purpose, &[&self.0, detail].concat()))
    }

    pub(crate) fn seal(&self, plain: &[u8]) -> Vec<u8> {
        let mut sealed = Vec::with_capacity(plain.len() + TAG_LEN);
        sealed.extend_from_slice(plain);
        // Encryption fails only for a message of hundreds of gigabytes.
        self.cipher()
            .encrypt_in_place(&Nonce::default(), &[], &mut sealed)
            .map_or_else(|_| Vec::new(), |()| sealed)
    }

    pub(crate) fn open(&self, sealed: &[u8]) -> Result<Vec<u8>, Error> {
        self.cipher().decrypt(&Nonce::default(), sealed).map_err(|_| Error::Encrypted)
    }

    /// Encrypts one of many messages for `purpose`. Each gets a key of its own, which is derived from a
    /// salt that leads the result.
    pub(crate) fn seal_salted(&self, purpose: &str, plain: &[u8]) -> Vec<u8> {
        let salt = &self.derive("chordfs message salt v1", plain).0[..SALT_LEN];
        [salt, &self.derive(purpose, salt).seal(plain)].concat()
    }

    pub(crate) fn open_salted(&self, purpose: &str, sealed: &[u8]) -> Option<Vec<u8>> {
        let (salt, sealed) = sealed.split_at_checked(SALT_LEN)?;
        self.derive(purpose, salt).open(sealed).ok()
    }

    pub(crate) fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    fn cipher(&self) -> ChaCha20Poly1305 {
        ChaCha20Poly1305::new(&self.0.into())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key")
    }
}
