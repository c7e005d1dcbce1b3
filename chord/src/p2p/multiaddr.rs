//! Making and reading libp2p's multiaddrs.

use std::net::{IpAddr, SocketAddr};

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

/// The address and port of a plain TCP or QUIC multiaddr.
pub(super) fn socket_of(multiaddr: &Multiaddr) -> Option<SocketAddr> {
    let mut parts = multiaddr.iter().filter(|part| !matches!(part, Protocol::P2p(_)));
    let ip: IpAddr = match parts.next()? {
        Protocol::Ip4(ip) => ip.into(),
        Protocol::Ip6(ip) => ip.into(),
        _ => return None,
    };
    match (parts.next()?, parts.next(), parts.next()) {
        (Protocol::Tcp(port), None, _) | (Protocol::Udp(port), Some(Protocol::QuicV1), None) => {
            Some(SocketAddr::new(ip.to_canonical(), port))
        }
        _ => None,
    }
}
