//! A libp2p peer with nothing of chordfs in it: the floor for benchmarks, and a raw peer for tests.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Result, bail};
use futures::StreamExt;
use libp2p::{
    Multiaddr, PeerId, Stream, StreamProtocol, Swarm, SwarmBuilder, multiaddr::Protocol,
    swarm::SwarmEvent, tcp, tls, yamux,
};
use libp2p_stream::{Behaviour, Control, IncomingStreams};

/// A connection to one peer. It lasts as long as the runtime.
pub struct Connection {
    control: Control,
    peer: PeerId,
}

fn swarm() -> Result<Swarm<Behaviour>> {
    let builder = SwarmBuilder::with_new_identity().with_tokio();
    let builder = builder.with_tcp(tcp::Config::new(), tls::Config::new, yamux::Config::default)?;
    let builder = builder.with_behaviour(|_| Behaviour::new())?;
    Ok(builder
        .with_swarm_config(|config| config.with_idle_connection_timeout(Duration::from_secs(60)))
        .build())
}

fn multiaddr(addr: SocketAddr) -> Multiaddr {
    Multiaddr::from(addr.ip()).with(Protocol::Tcp(addr.port()))
}

/// Listens on loopback for streams of `protocol`.
pub async fn listen(protocol: &'static str) -> Result<(SocketAddr, IncomingStreams)> {
    let (mut swarm, mut addr) = (swarm()?, SocketAddr::from(([127, 0, 0, 1], 0)));
    let streams = swarm.behaviour().new_control().accept(StreamProtocol::new(protocol))?;
    swarm.listen_on(multiaddr(addr))?;
    while addr.port() == 0 {
        if let SwarmEvent::NewListenAddr { mut address, .. } = swarm.select_next_some().await
            && let Some(Protocol::Tcp(port)) = address.pop()
        {
            addr.set_port(port);
        }
    }
    tokio::spawn(swarm.count());
    Ok((addr, streams))
}

impl Connection {
    /// Dials `addr` under a new identity.
    pub async fn to(addr: SocketAddr) -> Result<Self> {
        let mut swarm = swarm()?;
        swarm.dial(multiaddr(addr))?;
        let peer = loop {
            match swarm.select_next_some().await {
                SwarmEvent::ConnectionEstablished { peer_id, .. } => break peer_id,
                SwarmEvent::OutgoingConnectionError { error, .. } => bail!(error),
                _ => {}
            }
        };
        let control = swarm.behaviour().new_control();
        tokio::spawn(swarm.count());
        Ok(Self { control, peer })
    }

    /// One more stream of `protocol`.
    pub async fn open(&mut self, protocol: &'static str) -> Result<Stream> {
        Ok(self.control.open_stream(self.peer, StreamProtocol::new(protocol)).await?)
    }
}
