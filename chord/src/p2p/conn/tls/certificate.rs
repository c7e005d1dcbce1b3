//! Reading a peer's certificate, also on a machine that does not know the date.
//!
//! libp2p's certificates are valid from 1975, and its parser checks their dates against the clock.
//! A board with no clock battery starts in 1970, so it would reject every certificate. The dates
//! protect nothing here, because a peer is identified by its key.

use std::time::{Duration, SystemTime};

use libp2p::{PeerId, identity::PublicKey, tls::certificate};
use rustls::{
    CertificateError, DigitallySignedStruct, Error, crypto::verify_tls13_signature_with_raw_key,
    pki_types::CertificateDer,
};
use x509_parser::prelude::{FromDer, X509Certificate};

/// The start of 1975, in Unix time.
const FIRST_VALID: Duration = Duration::from_secs(157_766_400);
/// The OID of the X.509 extension in which a peer's identity key signs the certificate's key, and
/// the prefix of the message that is signed.
const EXTENSION: &str = "1.3.6.1.4.1.53594.1.1";
const SIGNING_PREFIX: &[u8] = b"libp2p-tls-handshake:";

/// The peer whose identity key has signed the key in the certificate `presented`.
pub(crate) fn peer_of(presented: &CertificateDer<'_>) -> Result<PeerId, Error> {
    if is_clock_set() {
        Ok(certificate::parse(presented)?.peer_id())
    } else {
        Ok(parse_undated(presented)?.0)
    }
}

/// Fails unless `signed` is a signature of `message` by the key in the certificate `presented`.
pub(crate) fn verify(
    presented: &CertificateDer<'_>,
    message: &[u8],
    signed: &DigitallySignedStruct,
) -> Result<(), Error> {
    if is_clock_set() {
        return Ok(certificate::parse(presented)?.verify_signature(
            signed.scheme,
            message,
            signed.signature(),
        )?);
    }
    let algorithms = super::provider().signature_verification_algorithms;
    verify_tls13_signature_with_raw_key(
        message,
        &parse_undated(presented)?.1.into(),
        signed,
        &algorithms,
    )
    .map(drop)
}

/// An entry point for fuzzing.
pub fn parse_certificate(der: &[u8]) {
    let _ = parse_undated(der);
}

fn is_clock_set() -> bool {
    SystemTime::UNIX_EPOCH.elapsed().is_ok_and(|now| now > FIRST_VALID)
}

/// Returns the peer and the certificate key that the peer has signed, without checking any dates.
/// Nothing else in the certificate is used, so the certificate's own signature need not be checked.
fn parse_undated(der: &[u8]) -> Result<(PeerId, &[u8]), CertificateError> {
    let parse = || {
        let (_, parsed) = X509Certificate::from_der(der).ok()?;
        let extension =
            parsed.extensions().iter().find(|one| one.oid.to_id_string() == EXTENSION)?;
        let (key, signature): (Vec<u8>, Vec<u8>) = yasna::decode_der(extension.value).ok()?;
        Some((
            PublicKey::try_decode_protobuf(&key).ok()?,
            signature,
            parsed.tbs_certificate.subject_pki.raw,
        ))
    };
    let (key, signature, vouched) = parse().ok_or(CertificateError::BadEncoding)?;
    let is_vouched = key.verify(&[SIGNING_PREFIX, vouched].concat(), &signature);
    if is_vouched { Ok((key.to_peer_id(), vouched)) } else { Err(CertificateError::BadSignature) }
}

#[cfg(test)]
mod tests {
    use libp2p::identity::Keypair;

    use super::*;

    #[test]
    fn without_a_date_the_peer_must_still_vouch_for_the_key() {
        let key = Keypair::generate_ed25519();
        let mut der = certificate::generate(&key).unwrap().0.to_vec();
        let (peer, vouched) = parse_undated(&der).unwrap();
        assert_eq!(peer, key.public().to_peer_id());
        let end =
            der.windows(vouched.len()).position(|part| part == vouched).unwrap() + vouched.len();
        der[end - 1] ^= 1;
        assert_eq!(parse_undated(&der).unwrap_err(), CertificateError::BadSignature);
    }
}
