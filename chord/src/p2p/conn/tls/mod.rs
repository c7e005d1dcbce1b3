//! libp2p's TLS, with faster ciphers.
//!
//! `libp2p-tls` prefers ChaCha20 and has no setting to change that. On a processor with AES
//! instructions, ChaCha20 takes several times as much work per byte as AES. Certificates are still
//! made and checked by `libp2p-tls`.

pub(crate) mod certificate;
mod key_exchange;
mod verifier;

use std::{io, net::Ipv4Addr, sync::Arc};

use futures::io::BufReader;
use futures_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use libp2p::{PeerId, identity::Keypair, tls::certificate::generate};
use rustls::{
    ClientConfig, ServerConfig,
    client::Resumption,
    crypto::{
        CryptoProvider, aws_lc_rs,
        ring::{self, cipher_suite},
    },
    pki_types::{CertificateDer, PrivateKeyDer},
    sign::{CertifiedKey, SingleCertAndKey},
    version::TLS13,
};

use self::verifier::PeerCertificate;
use super::negotiation::Negotiation;
use crate::p2p::{duplex::Duplex, protocol::CALLS};

/// Buffer sizes that save system calls. By itself, rustls makes at least one system call for every
/// record that it reads, and one for every four records that it writes.
const READ_LEN: usize = 64 << 10;
const WRITE_LEN: usize = 256 << 10;
/// The name that libp2p's TLS specification requires in ALPN.
const LIBP2P_ALPN: &str = "libp2p";

#[derive(Clone)]
pub(crate) struct Tls {
    dialer: TlsConnector,
    listener: TlsAcceptor,
}

impl Tls {
    pub fn new(key: &Keypair) -> io::Result<Self> {
        let (certificate, secret) = generate(key).map_err(io::Error::other)?;
        Self::presenting(certificate, secret).map_err(io::Error::other)
    }

    fn presenting(
        certificate: CertificateDer<'static>,
        secret: PrivateKeyDer<'static>,
    ) -> Result<Self, rustls::Error> {
        let (mut dialing, mut listening) = (provider(), provider());
        dialing.kx_groups.insert(0, &key_exchange::Hybrid);
        listening.kx_groups = aws_lc_rs::DEFAULT_KX_GROUPS.into();
        let signer = dialing.key_provider.load_private_key(secret)?;
        let own = Arc::new(SingleCertAndKey::from(CertifiedKey::new(vec![certificate], signer)));

        // The order matters: a listener picks the first entry of its own list that the dialer
        // offers too.
        let alpn = vec![CALLS.to_string().into_bytes(), LIBP2P_ALPN.into()];

        let mut dialer = ClientConfig::builder_with_provider(dialing.into())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(PeerCertificate))
            .with_client_cert_resolver(own.clone());
        dialer.alpn_protocols.clone_from(&alpn);
        dialer.resumption = Resumption::disabled();

        let mut listener = ServerConfig::builder_with_provider(listening.into())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(Arc::new(PeerCertificate))
            .with_cert_resolver(own);
        listener.alpn_protocols = alpn;
        listener.ignore_client_order = has_aes_instructions();
        listener.send_tls13_tickets = 0;
        Ok(Self { dialer: Arc::new(dialer).into(), listener: Arc::new(listener).into() })
    }

    pub async fn connect(
        self,
        socket: impl Duplex + 'static,
        negotiation: &Negotiation,
    ) -> io::Result<(PeerId, Box<dyn Duplex>)> {
        // libp2p forbids sending a server name, and rustls sends none if the name is an IP address.
        let (nameless, socket) =
            (Ipv4Addr::UNSPECIFIED.into(), BufReader::with_capacity(READ_LEN, socket));
        established(self.dialer.connect(nameless, socket).await?.into(), negotiation)
    }

    pub async fn accept(
        self,
        socket: impl Duplex + 'static,
        negotiation: &Negotiation,
    ) -> io::Result<(PeerId, Box<dyn Duplex>)> {
        established(
            self.listener.accept(BufReader::with_capacity(READ_LEN, socket)).await?.into(),
            negotiation,
        )
    }
}

/// The ciphers come from the `ring` crate, because AWS-LC uses vector AES instructions only with
/// AVX-512, where it is the quicker one. `ring` has no post-quantum key exchange, so the caller adds one.
#[allow(deprecated, reason = "rustls warns of that very lack")]
fn provider() -> CryptoProvider {
    let mut cipher_suites = vec![
        match has_wide_aes_instructions() {
            true => aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256,
            false => cipher_suite::TLS13_AES_128_GCM_SHA256,
        },
        cipher_suite::TLS13_AES_256_GCM_SHA384,
        cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
    ];
    if !has_aes_instructions() {
        cipher_suites.reverse();
    }
    CryptoProvider { cipher_suites, ..ring::default_provider() }
}

fn established(
    mut stream: TlsStream<impl Duplex + 'static>,
    negotiation: &Negotiation,
) -> io::Result<(PeerId, Box<dyn Duplex>)> {
    match &mut stream {
        TlsStream::Client(stream) => stream.get_mut().1.set_buffer_limit(Some(WRITE_LEN)),
        TlsStream::Server(stream) => stream.get_mut().1.set_buffer_limit(Some(WRITE_LEN)),
    }
    let Some([presented]) = stream.get_ref().1.peer_certificates() else {
        return Err(io::Error::other("the peer did not present one certificate"));
    };
    let peer = certificate::peer_of(presented).map_err(io::Error::other)?;
    if stream.get_ref().1.alpn_protocol() == Some(CALLS.as_ref().as_bytes()) {
        negotiation.note_speaks_v2();
    }
    Ok((peer, Box::new(stream)))
}

fn has_aes_instructions() -> bool {
    cfg_select! {
        target_arch = "x86_64" => std::arch::is_x86_feature_detected!("aes"),
        target_arch = "aarch64" => std::arch::is_aarch64_feature_detected!("aes"),
        _ => false,
    }
}

fn has_wide_aes_instructions() -> bool {
    cfg_select! {
        target_arch = "x86_64" => is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("vaes"),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use chordfs_test_runtime::async_test;
    use libp2p::{
        core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade},
        tls::Config,
    };
    use tokio_util::compat::TokioAsyncReadCompatExt;

    use crate::p2p::conn::{tls::*, upgrade::TLS};

    fn pipe() -> (impl Duplex, impl Duplex) {
        let (near, far) = tokio::io::duplex(1 << 16);
        (near.compat(), far.compat())
    }

    #[async_test]
    async fn either_end_may_be_libp2ps_own() {
        let keys = [Keypair::generate_ed25519(), Keypair::generate_ed25519()];
        let (ours, theirs) = (Tls::new(&keys[0]).unwrap(), Config::new(&keys[1]).unwrap());
        let agreed = &Negotiation::default();
        let expected = (keys[1].public().to_peer_id(), keys[0].public().to_peer_id());
        let (near, far) = pipe();
        let ends = tokio::join!(
            ours.clone().connect(near, agreed),
            theirs.clone().upgrade_inbound(far, TLS)
        );
        assert_eq!((ends.0.unwrap().0, ends.1.unwrap().0), expected);
        let (near, far) = pipe();
        let ends = tokio::join!(ours.accept(near, agreed), theirs.upgrade_outbound(far, TLS));
        assert_eq!((ends.0.unwrap().0, ends.1.unwrap().0), expected);
        assert_eq!(agreed.protocol(), crate::Protocol::V1);
    }

    #[async_test]
    async fn a_certificate_is_useless_without_its_key() {
        let agreed = &Negotiation::default();
        let generate = || generate(&Keypair::generate_ed25519()).unwrap();
        let thief = Tls::presenting(generate().0, generate().1).unwrap();
        let honest = Tls::new(&Keypair::generate_ed25519()).unwrap();
        let (near, far) = pipe();
        let dialed =
            tokio::join!(honest.clone().connect(near, agreed), thief.clone().accept(far, agreed)).0;
        let (near, far) = pipe();
        let accepted = tokio::join!(honest.accept(near, agreed), thief.connect(far, agreed)).0;
        for refusal in [dialed, accepted].map(|end| end.err().expect("a refusal").to_string()) {
            assert!(refusal.contains("BadSignature"), "{refusal}");
        }
    }
}
