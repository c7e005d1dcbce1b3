//! Making and reading libp2p's multiaddrs.

use std::net::SocketAddr;

use libp2p::{Multiaddr, multiaddr::Protocol};

pub(super) fn tcp_at(socket: SocketAddr) -> Multiaddr {
    Multiaddr::from(socket.ip()).with(Protocol::Tcp(socket.port()))
}

pub(super) fn quic_at(socket: SocketAddr) -> Multiaddr {
    Multiaddr::from(socket.ip()).with(Protocol::Udp(socket.port())).with(Protocol::QuicV1)
}

pub(super) fn is_quic(multiaddr: &Multiaddr) -> bool {
    multiaddr.iter().any(|part| part == Protocol::QuicV1)
}
