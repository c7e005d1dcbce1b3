//! Who a host is: an Ed25519 key pair, and the libp2p peer id made from its public half.

use std::{fmt, io, str::FromStr};

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};

/// What libp2p puts before an Ed25519 public key to make a peer id: the identity
/// multihash header, then the protobuf header of the key.
const LIBP2P_PREFIX: [u8; 6] = [0x00, 0x24, 0x08, 0x01, 0x12, 0x20];

/// A libp2p peer id with an Ed25519 key, held as the bare key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PeerId([u8; 32]);

impl PeerId {
    /// The id of the holder of this public key.
    pub(crate) fn from_public_key(key: [u8; 32]) -> Self {
        Self(key)
    }

    /// The Ed25519 public key.
    pub fn public_key(&self) -> &[u8; 32] {
        &self.0
    }

    /// Whether `signature` is this peer's, over `message`.
    pub fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        let (Ok(key), Ok(signature)) =
            (VerifyingKey::from_bytes(&self.0), Signature::from_slice(signature))
        else {
            return false;
        };
        key.verify_strict(message, &signature).is_ok()
    }

    pub(crate) fn to_libp2p_bytes(self) -> [u8; 38] {
        let mut bytes = [0; 38];
        bytes[..6].copy_from_slice(&LIBP2P_PREFIX);
        bytes[6..].copy_from_slice(&self.0);
        bytes
    }

    /// `None` for a peer id made from another kind of key.
    pub(crate) fn from_libp2p_bytes(bytes: &[u8]) -> Option<Self> {
        Some(Self(bytes.strip_prefix(&LIBP2P_PREFIX)?.try_into().ok()?))
    }
}

impl fmt::Display for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&bs58::encode(self.to_libp2p_bytes()).into_string())
    }
}

impl fmt::Debug for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0[..4].iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// Text that is not a [`PeerId`].
#[derive(Debug, thiserror::Error)]
#[error("not an Ed25519 libp2p peer id")]
pub struct ParsePeerIdError;

impl FromStr for PeerId {
    type Err = ParsePeerIdError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut bytes = [0; 38];
        let len = bs58::decode(text).onto(&mut bytes).map_err(|_| ParsePeerIdError)?;
        Self::from_libp2p_bytes(&bytes[..len]).ok_or(ParsePeerIdError)
    }
}

/// The secret key behind a [`PeerId`].
#[derive(Clone)]
pub struct Identity(SigningKey);

impl Identity {
    /// A new identity from the operating system's randomness.
    pub fn generate() -> io::Result<Self> {
        Ok(Self::from_secret(random_secret()?))
    }

    /// The identity that [`secret`](Self::secret) came from.
    pub fn from_secret(secret: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&secret))
    }

    /// The secret key's bytes. Store them privately to restore this identity later.
    pub fn secret(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    /// The public half.
    pub fn peer_id(&self) -> PeerId {
        PeerId(self.0.verifying_key().to_bytes())
    }

    /// A signature that [`PeerId::has_signed`] accepts.
    pub fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.0.sign(message).to_bytes()
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Identity").field(&self.peer_id()).finish()
    }
}

pub(crate) fn random_secret() -> io::Result<[u8; 32]> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(io::Error::other)?;
    Ok(secret)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn peer_ids_are_those_of_libp2p() {
        let ours = Identity::from_secret([7; 32]).peer_id();
        let theirs = libp2p::identity::Keypair::ed25519_from_bytes([7; 32]).unwrap();
        let theirs = theirs.public().to_peer_id().to_string();
        assert_eq!(ours.to_string(), theirs);
        assert_eq!(theirs.parse::<PeerId>().unwrap(), ours);
        assert!(theirs[..40].parse::<PeerId>().is_err());
    }

    #[test]
    fn a_signature_holds_for_one_message_and_one_peer() {
        let (signer, other) = (Identity::from_secret([1; 32]), Identity::from_secret([2; 32]));
        let signature = signer.sign(b"one");
        assert!(signer.peer_id().has_signed(b"one", &signature));
        assert!(!signer.peer_id().has_signed(b"two", &signature));
        assert!(!other.peer_id().has_signed(b"one", &signature));
    }
}
