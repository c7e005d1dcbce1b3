//! libp2p's TLS, with a listener that prefers AES-GCM.
//!
//! `libp2p-tls` puts ChaCha20 first and has no setting for it. With AES instructions that
//! takes several times the work per byte. Certificates are still made and checked by that crate.

use std::{io, sync::Arc};

use futures::io::BufReader;
use futures_rustls::{TlsAcceptor, TlsStream};
use libp2p::{
    PeerId,
    core::upgrade::OutboundConnectionUpgrade,
    identity::Keypair,
    tls::{self, certificate},
};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
    client::danger::HandshakeSignatureValid,
    crypto::aws_lc_rs::{self, cipher_suite},
    pki_types::{CertificateDer, UnixTime},
    server::danger::{ClientCertVerified, ClientCertVerifier},
    sign::{CertifiedKey, SingleCertAndKey},
};

use super::{frame::Duplex, upgrade::TLS};

/// By itself rustls makes a system call for every record or less that it reads, and for
/// every four that it writes.
const READ_LEN: usize = 64 << 10;
const WRITE_LEN: usize = 256 << 10;

#[derive(Clone)]
pub(super) struct Tls {
    dialer: tls::Config,
    listener: TlsAcceptor,
}

impl Tls {
    pub fn new(key: &Keypair) -> io::Result<Self> {
        let mut provider = aws_lc_rs::default_provider();
        provider.cipher_suites = vec![
            cipher_suite::TLS13_AES_128_GCM_SHA256,
            cipher_suite::TLS13_AES_256_GCM_SHA384,
            cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
        ];
        let (certificate, secret) = certificate::generate(key).map_err(io::Error::other)?;
        let signer = provider.key_provider.load_private_key(secret).map_err(io::Error::other)?;
        let own = SingleCertAndKey::from(CertifiedKey::new(vec![certificate], signer));
        let mut config = ServerConfig::builder_with_provider(provider.into())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(io::Error::other)?
            .with_client_cert_verifier(Arc::new(PeerCertificate))
            .with_cert_resolver(Arc::new(own));
        config.alpn_protocols = vec![b"libp2p".to_vec()];
        config.ignore_client_order = has_aes_instructions();
        config.send_tls13_tickets = 0;
        let dialer = tls::Config::new(key).map_err(io::Error::other)?;
        Ok(Self { dialer, listener: Arc::new(config).into() })
    }

    pub async fn connect(
        self,
        socket: impl Duplex + 'static,
    ) -> io::Result<(PeerId, Box<dyn Duplex>)> {
        let upgrade = self.dialer.upgrade_outbound(BufReader::with_capacity(READ_LEN, socket), TLS);
        let (peer, stream) = upgrade.await.map_err(io::Error::other)?;
        Ok((peer, with_large_writes(stream)))
    }

    pub async fn accept(
        self,
        socket: impl Duplex + 'static,
    ) -> io::Result<(PeerId, Box<dyn Duplex>)> {
        let stream = self.listener.accept(BufReader::with_capacity(READ_LEN, socket)).await?;
        let Some([presented]) = stream.get_ref().1.peer_certificates() else {
            return Err(io::Error::other("the peer did not present one certificate"));
        };
        let peer = certificate::parse(presented).map_err(io::Error::other)?.peer_id();
        Ok((peer, with_large_writes(stream.into())))
    }
}

fn with_large_writes(mut stream: TlsStream<impl Duplex + 'static>) -> Box<dyn Duplex> {
    match &mut stream {
        TlsStream::Client(stream) => stream.get_mut().1.set_buffer_limit(Some(WRITE_LEN)),
        TlsStream::Server(stream) => stream.get_mut().1.set_buffer_limit(Some(WRITE_LEN)),
    }
    Box::new(stream)
}

fn has_aes_instructions() -> bool {
    cfg_select! {
        target_arch = "x86_64" => std::arch::is_x86_feature_detected!("aes"),
        target_arch = "aarch64" => std::arch::is_aarch64_feature_detected!("aes"),
        _ => false,
    }
}

/// Demands one self-signed certificate that its peer's libp2p key vouches for.
#[derive(Debug)]
struct PeerCertificate;

impl ClientCertVerifier for PeerCertificate {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        certificate::parse(presented)?;
        let is_alone = chain.is_empty();
        is_alone.then(ClientCertVerified::assertion).ok_or(CertificateError::UnknownIssuer.into())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(Error::General("libp2p takes TLS 1.3".into()))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        certificate::parse(presented)?.verify_signature(
            signed.scheme,
            message,
            signed.signature(),
        )?;
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![
            SignatureScheme::ECDSA_NISTP256_SHA256,
            SignatureScheme::ECDSA_NISTP384_SHA384,
            SignatureScheme::ED25519,
            SignatureScheme::RSA_PSS_SHA256,
            SignatureScheme::RSA_PSS_SHA384,
            SignatureScheme::RSA_PSS_SHA512,
        ]
    }
}
