//! How a process proves to a peer which member it acts for.

use serde::{Deserialize, Serialize};

use crate::{Identity, PeerId, types::member_id::MemberId};

/// What a peer has proved.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Standing {
    /// It holds the ring's secret, which is enough until the first epoch.
    Secret,
    /// It holds the secret, and this member's key.
    Member(MemberId),
}

/// An Ed25519 signature, in halves because serde stops at arrays of 32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Signature([[u8; 32]; 2]);

/// A proof of the ring's secret, countersigned by a member. Like that proof, it is bound to one
/// side of one pair of peers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Credential {
    proof: [u8; 32],
    member: MemberId,
    signature: Signature,
}

impl Signature {
    /// `purpose` keeps a signature from passing for that of anything else.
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

    /// Its member, if it holds the `expected` proof.
    pub fn verify(&self, expected: blake3::Hash) -> Option<MemberId> {
        let is_sound = expected == self.proof
            && self.signature.is_by(self.member.key(), Self::PURPOSE, &self.proof);
        is_sound.then_some(self.member)
    }
}
