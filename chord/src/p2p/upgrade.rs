//! From a TCP socket to an authenticated connection that carries streams.
//!
//! It is libp2p's usual negotiation, done here so that a dialer offers one choice at each
//! step. It then need not wait for the answers, which saves a round trip.

use std::{
    io,
    sync::{Arc, OnceLock},
};

use futures::{AsyncRead, AsyncWrite};
use libp2p::{
    PeerId,
    core::{muxing::StreamMuxerBox, upgrade::InboundConnectionUpgrade},
    identity::Keypair,
    noise,
};
use multistream_select::{Version, dialer_select_proto, listener_select_proto};

use super::{
    flow::{Flow, MonitoredSocket},
    frame::Duplex,
    local::Local,
    muxer::Muxer,
    send_queue::SendQueue,
    tls::Tls,
};

pub(super) const TLS: &str = "/tls/1.0.0";
/// Only accepted, for other libp2p stacks.
const NOISE: &str = "/noise";
const YAMUX: &str = "/yamux/1.0.0";

#[derive(Clone)]
pub(super) struct Upgrade {
    tls: Tls,
    noise: noise::Config,
    local: Arc<Local>,
}

impl Upgrade {
    pub fn new(key: &Keypair, local: Arc<Local>) -> io::Result<Self> {
        let noise = noise::Config::new(key).map_err(io::Error::other)?;
        Ok(Self { tls: Tls::new(key)?, noise, local })
    }

    pub async fn run(
        self,
        socket: impl AsyncRead + AsyncWrite + SendQueue + Send + Unpin + 'static,
        is_dialer: bool,
    ) -> io::Result<(PeerId, StreamMuxerBox)> {
        let flow = Arc::new(OnceLock::new());
        let socket = MonitoredSocket::new(
            socket,
            flow.clone(),
            is_dialer.then(|| self.local.uplink.clone()),
        );
        if is_dialer {
            let (_, socket) = dialer_select_proto(socket, [TLS], Version::V1Lazy).await?;
            let (peer, secure) = self.tls.connect(socket).await?;
            let (_, secure) = dialer_select_proto(secure, [YAMUX], Version::V1Lazy).await?;
            let host = crate::PeerId::from_libp2p_bytes(&peer.to_bytes());
            let flow =
                flow.get_or_init(|| host.map_or_else(Flow::new, |host| self.local.flows.get(host)));
            return Ok((peer, StreamMuxerBox::new(Muxer::dialer(Box::new(secure), flow.clone()))));
        }
        let (peer, secure): (_, Box<dyn Duplex>) =
            match listener_select_proto(socket, [TLS, NOISE]).await? {
                (TLS, socket) => self.tls.accept(socket).await?,
                (_, socket) => {
                    let upgrade = self.noise.upgrade_inbound(socket, NOISE);
                    let (peer, secure) = upgrade.await.map_err(io::Error::other)?;
                    (peer, Box::new(secure))
                }
            };
        let (_, secure) = listener_select_proto(secure, [YAMUX]).await?;
        let inbound_peer = self.local.inbound_peers.get(peer);
        flow.get_or_init(|| inbound_peer.flow.clone());
        Ok((peer, StreamMuxerBox::new(Muxer::listener(Box::new(secure), inbound_peer))))
    }
}
