//! The dialer's side of the key exchange X25519MLKEM768, without AWS-LC.
//!
//! AWS-LC seeds its random numbers from CPU jitter, which takes longer than fetching a small file. Only a variable at build
//! time turns that off, and `cargo install` does not set it. A command that only dials must not pay that at every start.

use ml_kem::{Decapsulate, DecapsulationKey, KeyExport, MlKem768, Seed};
use rustls::{
    Error, NamedGroup, PeerMisbehaved,
    crypto::{ActiveKeyExchange, SharedSecret, SupportedKxGroup, ring::kx_group::X25519},
};

const X25519_LEN: usize = 32;

/// In both sides' shares and in the secret, the part of ML-KEM comes first (draft-ietf-tls-ecdhe-mlkem).
#[derive(Debug)]
pub(super) struct Hybrid;

struct Started {
    post_quantum: DecapsulationKey<MlKem768>,
    classical: Box<dyn ActiveKeyExchange>,
    share: Vec<u8>,
}

impl SupportedKxGroup for Hybrid {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, Error> {
        let mut seed = Seed::default();
        getrandom::fill(&mut seed).or(Err(Error::FailedToGetRandomBytes))?;
        let (post_quantum, classical) = (DecapsulationKey::from_seed(seed), X25519.start()?);
        let share =
            [&post_quantum.encapsulation_key().to_bytes()[..], classical.pub_key()].concat();
        Ok(Box::new(Started { post_quantum, classical, share }))
    }

    fn name(&self) -> NamedGroup {
        NamedGroup::X25519MLKEM768
    }
}

impl ActiveKeyExchange for Started {
    fn complete(self: Box<Self>, answer: &[u8]) -> Result<SharedSecret, Error> {
        let malformed = || Error::from(PeerMisbehaved::InvalidKeyShare);
        let (ciphertext, point) = answer.split_last_chunk::<X25519_LEN>().ok_or_else(malformed)?;
        let first = self.post_quantum.decapsulate_slice(ciphertext).map_err(|_| malformed())?;
        let second = self.classical.complete(point)?;
        Ok([&first[..], second.secret_bytes()].concat().into())
    }

    /// This lets a peer without ML-KEM answer at once, with X25519 alone.
    fn hybrid_component(&self) -> Option<(NamedGroup, &[u8])> {
        Some((NamedGroup::X25519, self.classical.pub_key()))
    }

    fn complete_hybrid_component(self: Box<Self>, point: &[u8]) -> Result<SharedSecret, Error> {
        self.classical.complete(point)
    }

    fn pub_key(&self) -> &[u8] {
        &self.share
    }

    fn group(&self) -> NamedGroup {
        Hybrid.name()
    }
}

#[cfg(test)]
mod tests {
    use rustls::crypto::aws_lc_rs::kx_group::X25519MLKEM768;

    use super::*;

    #[test]
    fn it_agrees_with_another_implementation_and_refuses_a_short_answer() {
        let (started, other) = (Hybrid.start().unwrap(), Hybrid.start().unwrap());
        assert_ne!(started.pub_key()[..32], other.pub_key()[..32]);
        let answer = X25519MLKEM768.start_and_complete(started.pub_key()).unwrap();
        let secret = started.complete(&answer.pub_key).unwrap();
        assert_eq!(secret.secret_bytes(), answer.secret.secret_bytes());
        assert!(other.complete(&answer.pub_key[1..]).is_err());
    }
}
