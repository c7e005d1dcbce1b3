//! Upgrading a TCP socket or a circuit to an authenticated connection that carries streams.
//!
//! This is libp2p's usual negotiation. It is done here so that a dialer offers only one choice at
//! each step. The dialer then need not wait for the answers, which saves a round trip.

use std::{io, sync::Arc};

use futures::{AsyncRead, AsyncWrite};
use libp2p::{
    PeerId,
    core::{muxing::StreamMuxerBox, upgrade::InboundConnectionUpgrade},
    identity::Keypair,
    noise,
};
use multistream_select::{Version, dialer_select_proto, listener_select_proto};
use yamux::Mode;

use super::{connection::Role, local::Local, muxer::Muxer, negotiation::Handshake, tls::Tls};
use crate::p2p::{
    duplex::Duplex,
    liveness::{flow::MonitoredSocket, send_queue::SendQueue},
};

pub(crate) const TLS: &str = "/tls/1.0.0";
/// Noise is accepted from other libp2p stacks, but never offered when dialling.
const NOISE: &str = "/noise";
const YAMUX: &str = "/yamux/1.0.0";

#[derive(Clone)]
pub(crate) struct Upgrade {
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
        role: Role,
        Handshake { flow, negotiation }: Handshake,
    ) -> io::Result<(PeerId, StreamMuxerBox)> {
        let uplink = (role == Role::Caller).then(|| self.local.uplink.clone());
        let socket = MonitoredSocket::new(socket, flow.clone(), uplink);
        let multiplex = |peer, secure, mode| {
            let inbound_peer = role.is_serving().then(|| self.local.inbound_peers.get(peer));
            (peer, StreamMuxerBox::new(Muxer::new(secure, mode, flow, inbound_peer)))
        };
        if role != Role::Callee {
            let (_, socket) = dialer_select_proto(socket, [TLS], Version::V1Lazy).await?;
            let (peer, secure) = self.tls.connect(socket, &negotiation).await?;
            let (_, secure) = dialer_select_proto(secure, [YAMUX], Version::V1Lazy).await?;
            return Ok(multiplex(peer, Box::new(secure), Mode::Client));
        }
        let (peer, secure): (_, Box<dyn Duplex>) =
            match listener_select_proto(socket, [TLS, NOISE]).await? {
                (TLS, socket) => self.tls.accept(socket, &negotiation).await?,
                (_, socket) => {
                    let upgrade = self.noise.upgrade_inbound(socket, NOISE);
                    let (peer, secure) = upgrade.await.map_err(io::Error::other)?;
                    (peer, Box::new(secure))
                }
            };
        let (_, secure) = listener_select_proto(secure, [YAMUX]).await?;
        Ok(multiplex(peer, Box::new(secure), Mode::Server))
    }
}
