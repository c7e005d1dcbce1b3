//! From a TCP socket to an authenticated connection that carries streams.
//!
//! It is libp2p's usual negotiation, done here so that a dialer offers one choice at each
//! step. It then need not wait for the answers, which saves a round trip.

use std::{io, sync::Arc};

use futures::{AsyncRead, AsyncWrite};
use libp2p::{
    PeerId,
    core::{muxing::StreamMuxerBox, upgrade::InboundConnectionUpgrade},
    identity::Keypair,
    noise,
};
use multistream_select::{Version, dialer_select_proto, listener_select_proto};

use super::{Local, frame::Duplex, muxer::Muxer, tls::Tls};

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
        socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        is_dialer: bool,
    ) -> io::Result<(PeerId, StreamMuxerBox)> {
        if is_dialer {
            let (_, socket) = dialer_select_proto(socket, [TLS], Version::V1Lazy).await?;
            let (peer, secure) = self.tls.connect(socket).await?;
            let (_, secure) = dialer_select_proto(secure, [YAMUX], Version::V1Lazy).await?;
            return Ok((peer, StreamMuxerBox::new(Muxer::dialer(Box::new(secure)))));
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
        let muxer = Muxer::listener(Box::new(secure), self.local.guests.get(peer));
        Ok((peer, StreamMuxerBox::new(muxer)))
    }
}
