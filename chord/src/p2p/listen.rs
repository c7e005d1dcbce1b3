//! Binding ports, and working out the addresses at which others can dial them.

use std::{
    io,
    net::{IpAddr, SocketAddr, TcpListener, UdpSocket},
};

use super::driver::Driver;
use crate::Addr;

/// How often to look for a port that is free for both TCP and UDP.
const FREE_PORT_TRIES: usize = 16;

/// Listens on `addr`, and returns it with the port that it got.
pub(super) async fn bind(driver: &mut Driver, addr: &Addr) -> io::Result<Addr> {
    let sockets = addr.resolve().await?;
    let socket = *sockets.first().ok_or(io::ErrorKind::AddrNotAvailable)?;
    let mut tries = if socket.port() == 0 { FREE_PORT_TRIES } else { 1 };
    loop {
        let bound = check_free(addr, socket)
            .and_then(|free| driver.listen(free, addr.has_tcp(), addr.has_quic()).map(|()| free));
        tries -= 1;
        if bound.is_ok() || tries == 0 {
            return bound.map(|socket| addr.with_port(socket.port()));
        }
    }
}

/// libp2p sets `SO_REUSEPORT`, with which two nodes would share a port without noticing.
/// So bind it plainly first. This also picks the port when that is 0.
fn check_free(addr: &Addr, mut socket: SocketAddr) -> io::Result<SocketAddr> {
    // A plain IPv6 wildcard would also claim IPv4, where this node may listen already.
    if socket.ip() == IpAddr::from([0u16; 8]) && socket.port() != 0 {
        let loopback = SocketAddr::new(std::net::Ipv6Addr::LOCALHOST.into(), socket.port());
        return check_free(addr, loopback).map(|_| socket);
    }
    if addr.has_tcp() {
        socket = TcpListener::bind(socket)?.local_addr()?;
    }
    if addr.has_quic() {
        socket = UdpSocket::bind(socket)?.local_addr()?;
    }
    Ok(socket)
}

/// `listening`, with each wildcard replaced by the machine's addresses. Loopback stands in
/// for a wildcard only on a machine that has no other address.
pub(super) async fn dialable(listening: &[Addr]) -> Vec<Addr> {
    let mut addrs = Vec::new();
    let mut loopbacks = Vec::new();
    for addr in listening {
        let wildcard = addr.resolve().await.ok().and_then(|sockets| sockets.first().copied());
        let Some(wildcard) = wildcard.filter(|_| addr.is_wildcard()) else {
            addrs.push(addr.clone());
            continue;
        };
        for interface in if_addrs::get_if_addrs().unwrap_or_default() {
            if interface.ip().is_ipv4() == wildcard.is_ipv4() && !interface.is_link_local() {
                let found = addr.at(SocketAddr::new(interface.ip(), wildcard.port()));
                if interface.is_loopback() { &mut loopbacks } else { &mut addrs }.push(found);
            }
        }
    }
    if addrs.is_empty() { loopbacks } else { addrs }
}
