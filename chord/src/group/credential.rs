//! How a process proves to a peer which member it acts for.

use serde::{Deserialize, Serialize};

use crate::{Identity, PeerId, types::member_id::MemberId};

/// What a peer has proved.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Standing {
    /// The peer holds the ring's secret, which is enough for membership until the first epoch.
    Secret,
    /// The peer holds the ring's secret and this member's key.
    Member(MemberId),
}

/// An Ed25519 signature, stored in two halves because serde supports arrays of at most 32 elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Signature([[u8; 32]; 2]);

/// A proof of holding the ring's secret, signed with a member's key. Like the proof itself, a
/// credential is valid only for one side of one pair of peers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Credential {
    proof: [u8; 32],
    member: MemberId,
    signature: Signature,
}

impl Signature {
    /// Signs `message`. `purpose` is a domain separator, so that the signature cannot be reused for
    /// another kind of message.
    pub fn new(key: &Identity, purpose: &str, message: &impl Serialize) -> Self {
        let bytes = key.sign(&digest(purpose, message));
        Self([0, 32].map(|start| std::array::from_fn(|at| bytes[start + at])))
    }

    pub fn is_by(&self, signer: PeerId, purpose: &str, message: &impl Serialize) -> bool {
        signer.has_signed(&digest(purpose, message), self.0.as_flattened())
    }
}

pub(super) fn digest(purpose: &str, message: &impl Serialize) -> [u8; 32] {
    blake3::derive_key(purpose, &crate::encode(message))
}

impl Credential {
    /// Its length when encoded.
    pub const LEN: usize = 128;
    const PURPOSE: &str = "chordfs credential v1";

    pub fn new(key: &Identity, proof: blake3::Hash) -> Self {
        let proof = *proof.as_bytes();
        Self {
            proof,
            member: MemberId::of(key),
            signature: Signature::new(key, Self::PURPOSE, &proof),
        }
    }

    /// Returns the member, if the credential holds the `expected` proof and the member's signature
    /// is valid.
    pub fn verify(&self, expected: blake3::Hash) -> Option<MemberId> {
        let is_sound = expected == self.proof
            && self.signature.is_by(self.member.key(), Self::PURPOSE, &self.proof);
        is_sound.then_some(self.member)
    }
}
