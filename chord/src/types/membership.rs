//! The secret that makes a host a member of one ring, and the invite that carries it.

use std::{fmt, io, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{
    member_id::MemberId,
    peer::random_secret,
    word::{self, WordError},
};
use crate::{Addr, PeerId};

/// What the founder decides for the whole ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Charter {
    /// How many distinct hosts keep each item that the layer above stores.
    pub replicas: u8,
    /// Whether only members may read from the ring.
    pub private: bool,
}

impl Default for Charter {
    /// A public ring that keeps three copies.
    fn default() -> Self {
        Self { replicas: 3, private: false }
    }
}

/// A ring's secret and its charter. Until the ring's first [epoch](crate::group), anyone who holds
/// this value is a member.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    secret: [u8; 32],
    charter: Charter,
}

/// A public fingerprint of a ring, by which a link tells which ring it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RingTag([u8; 4]);

impl RingTag {
    /// The tag in the link of a sender, which has no ring behind it.
    #[doc(hidden)]
    pub const SENDER: Self = Self(*b"send");
}

/// Which end of a stream a proof comes from. The proof covers the side, so that a peer cannot send
/// a proof that it received back as its own.
#[derive(Clone, Copy)]
pub(crate) enum Side {
    Dialer,
    Listener,
}

impl Membership {
    /// Founds a ring with a new secret.
    pub fn generate(charter: Charter) -> io::Result<Self> {
        Ok(Self { secret: random_secret()?, charter })
    }

    /// Founds a ring whose first admin is `founder`. The second half of the secret is a hash of the
    /// first half and the founder's id. Every member can therefore recognise the founder from the
    /// secret alone, even a member that joined with release 0.1.
    pub fn found(charter: Charter, founder: MemberId) -> io::Result<Self> {
        Ok(Self { secret: bound_to(random_secret()?, founder), charter })
    }

    pub(crate) fn is_founded_by(&self, member: MemberId) -> bool {
        self.secret == bound_to(self.secret, member)
    }

    /// The id of the ring that members include in the messages that they sign.
    pub(crate) fn id(&self) -> [u8; 32] {
        self.derive_key("chordfs ring id v1")
    }

    /// The [`proof`](Self::proof) that `prover` gives to `other`, where `side` is the prover's end
    /// of their stream.
    pub(crate) fn proof_by(&self, side: Side, prover: PeerId, other: PeerId) -> blake3::Hash {
        match side {
            Side::Dialer => self.proof(side, prover, other),
            Side::Listener => self.proof(side, other, prover),
        }
    }

    /// The settings that apply to the whole ring.
    pub fn charter(&self) -> Charter {
        self.charter
    }

    /// The ring's public fingerprint.
    pub fn tag(&self) -> RingTag {
        let [a, b, c, d, ..] = self.derive_key("chordfs ring tag v1");
        RingTag([a, b, c, d])
    }

    /// A key that only members know, different for each `purpose`.
    ///
    /// The key also depends on the charter, so hosts with different charters are in different
    /// rings.
    pub fn derive_key(&self, purpose: &str) -> [u8; 32] {
        blake3::derive_key(purpose, &crate::encode(self))
    }

    /// Proves membership without revealing the secret. The proof needs no nonce, because it is
    /// bound to two peer ids that the transport has authenticated, which makes it useless to any
    /// other peer.
    fn proof(&self, side: Side, dialer: PeerId, listener: PeerId) -> blake3::Hash {
        blake3::Hasher::new_keyed(&self.derive_key("chordfs membership proof v1"))
            .update(&[side as u8])
            .update(dialer.public_key())
            .update(listener.public_key())
            .finalize()
    }
}

fn bound_to(mut secret: [u8; 32], founder: MemberId) -> [u8; 32] {
    let (nonce, binding) = secret.split_at_mut(16);
    let hash = blake3::derive_key("chordfs founder v1", &[nonce, &founder.as_bytes()[..]].concat());
    binding.copy_from_slice(&hash[..16]);
    secret
}

impl fmt::Debug for Membership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Membership").field("charter", &self.charter).finish_non_exhaustive()
    }
}

/// One word that makes its holder a member. It holds the ring's secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invite {
    /// The ring.
    pub membership: Membership,
    /// Where some of its members listen.
    pub addrs: Vec<Addr>,
}

impl fmt::Display for Invite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&word::encode_with_peers("invite", self, &self.addrs))
    }
}

impl FromStr for Invite {
    type Err = WordError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = word::find("invite", text);
        let text = found.as_ref().map_or(text, |found| &found.word);
        word::decode_with_peers("invite", text, |invite: &mut Self| &mut invite.addrs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proof_fits_one_side_of_one_pair_in_one_ring() {
        let charter = Charter { replicas: 3, private: false };
        let ring = Membership::generate(charter).unwrap();
        let [a, b, c] = [1, 2, 3].map(|n| PeerId::from_public_key([n; 32]));
        let amended = Membership { charter: Charter { replicas: 1, ..charter }, ..ring.clone() };
        let others = [
            ring.proof(Side::Listener, a, b),
            ring.proof(Side::Dialer, b, a),
            ring.proof(Side::Dialer, c, b),
            ring.proof(Side::Dialer, a, c),
            amended.proof(Side::Dialer, a, b),
            Membership::generate(charter).unwrap().proof(Side::Dialer, a, b),
        ];
        assert!(!others.contains(&ring.proof(Side::Dialer, a, b)));
    }
}
