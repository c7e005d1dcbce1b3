//! The id by which a ring knows a member.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Identity, PeerId};

/// A member's permanent id: the public half of an Ed25519 key. The member signs with that key to
/// vouch for the peer ids of its nodes and commands.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MemberId(PeerId);

/// Text that is not a [`MemberId`].
#[derive(Debug, thiserror::Error)]
#[error("not a member id")]
pub struct ParseMemberIdError;

impl MemberId {
    /// The id of whoever holds `key`.
    pub fn of(key: &Identity) -> Self {
        Self(key.peer_id())
    }

    /// The public key.
    pub fn as_bytes(&self) -> &[u8; 32] {
        self.0.public_key()
    }

    /// Whether `signature` is this member's, over `message`.
    pub fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        self.0.has_signed(message, signature)
    }

    pub(crate) fn key(self) -> PeerId {
        self.0
    }
}

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&bs58::encode(self.as_bytes()).into_string())
    }
}

impl fmt::Debug for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}

impl FromStr for MemberId {
    type Err = ParseMemberIdError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut key = [0; 32];
        let is_whole = bs58::decode(text).onto(&mut key).is_ok_and(|len| len == key.len());
        is_whole.then_some(Self(PeerId::from_public_key(key))).ok_or(ParseMemberIdError)
    }
}
