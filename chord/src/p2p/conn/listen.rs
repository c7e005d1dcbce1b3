//! Binding ports, and working out the addresses at which others can dial them.

use std::{
    io,
    net::{IpAddr, SocketAddr, TcpListener, UdpSocket},
    time::Duration,
};

use chordfs_platform::net::AddressState;
use tokio::time::{Instant, sleep};

use super::dial::Dialer;
use crate::{
    Addr,
    p2p::multiaddr::{quic_at, tcp_at},
};

/// How many times to try to find a port that is free for both TCP and UDP.
const FREE_PORT_TRIES: usize = 16;
/// How long to wait for ports to become free after closing. QUIC keeps its port until its
/// connections have drained, which takes a few round trips.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);

/// Name prefixes of the bridge interfaces that only a machine's own containers can reach.
const CONTAINER_BRIDGES: [&str; 7] = ["docker", "br-", "virbr", "podman", "cni", "lxcbr", "lxdbr"];

/// Listens on `addr`, and returns it with the port that it got.
pub(crate) async fn bind(dialer: &Dialer, addr: &Addr) -> io::Result<Addr> {
    let sockets = addr.resolve().await?;
    let socket = *sockets.first().ok_or(io::ErrorKind::AddrNotAvailable)?;
    let mut tries = if socket.port() == 0 { FREE_PORT_TRIES } else { 1 };
    loop {
        let bound = bind_once(dialer, addr, socket).await;
        tries -= 1;
        if bound.is_ok() || tries == 0 {
            return bound.map(|socket| addr.with_port(socket.port()));
        }
    }
}

async fn bind_once(dialer: &Dialer, addr: &Addr, socket: SocketAddr) -> io::Result<SocketAddr> {
    let free = check_free(addr, socket)?;
    // Bind QUIC first, because it fails if the port was taken since the check. The TCP listener
    // sets `SO_REUSEPORT` and would not notice.
    if addr.has_quic()
        && let Err(error) = dialer.listen(quic_at(free)).await
    {
        // If the port is free, the system lacks a socket option that QUIC needs.
        if !addr.has_tcp() || check_free(addr, free).is_err() {
            return Err(error);
        }
        tracing::warn!("serving {free} by TCP alone, because QUIC cannot start: {error}");
    }
    if addr.has_tcp() {
        dialer.listen(tcp_at(free)).await?;
    }
    Ok(free)
}

/// Returns once each of `addrs` could be bound, or after [`RELEASE_TIMEOUT`].
pub(crate) async fn wait_until_free(addrs: &[Addr]) {
    let deadline = Instant::now() + RELEASE_TIMEOUT;
    for addr in addrs {
        let Some(ip) = addr.ip() else { continue };
        while let Err(error) = check_free(addr, SocketAddr::new(ip, addr.port())) {
            if error.kind() != io::ErrorKind::AddrInUse || Instant::now() >= deadline {
                return tracing::debug!(%addr, %error, "a port is not free after closing");
            }
            sleep(Duration::from_millis(5)).await;
        }
    }
}

/// Checks that the port is free by binding it without `SO_REUSEPORT`. libp2p sets that option, so
/// two nodes would otherwise share a port without noticing. If the port is 0, this also picks one.
fn check_free(addr: &Addr, mut socket: SocketAddr) -> io::Result<SocketAddr> {
    // Check the IPv6 loopback address instead of the wildcard, because a plain bind of the wildcard
    // would also claim the IPv4 port, on which this node may listen already.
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

/// Returns `listening` with each wildcard replaced by the machine's working addresses. Only if the
/// machine has nothing better does it fall back on deprecated addresses, then on container bridges,
/// then on loopback.
pub(crate) fn dialable(listening: &[Addr]) -> Vec<Addr> {
    let (wildcards, mut addrs): (Vec<_>, Vec<_>) =
        listening.iter().cloned().partition(Addr::is_wildcard);
    let mut found = Vec::new();
    let impaired =
        if wildcards.is_empty() { Vec::new() } else { chordfs_platform::net::impaired_addresses() };
    for wildcard in wildcards {
        for interface in if_addrs::get_if_addrs().unwrap_or_default() {
            let is_same_family =
                wildcard.ip().is_some_and(|ip| ip.is_ipv4() == interface.ip().is_ipv4());
            let is_bridge = CONTAINER_BRIDGES.iter().any(|start| interface.name.starts_with(start));
            let state =
                impaired.iter().find(|(ip, _)| *ip == interface.ip()).map(|(_, state)| *state);
            let works = interface.is_oper_up() && state != Some(AddressState::Unconfirmed);
            if is_same_family && works && !interface.is_link_local() {
                let addr = wildcard.at(SocketAddr::new(interface.ip(), wildcard.port()));
                found.push(((interface.is_loopback(), is_bridge, state.is_some()), addr));
            }
        }
    }
    let best = found.iter().map(|(rank, _)| *rank).min();
    addrs.extend(found.into_iter().filter(|(rank, _)| Some(*rank) == best).map(|(_, addr)| addr));
    addrs
}

/// The addresses among a host's `addrs` that can lead to that host from this machine.
pub(crate) fn valid_here(addrs: &[Addr]) -> Vec<Addr> {
    if addrs.len() == 1 {
        return addrs.to_vec();
    }
    valid_from(&own_ips(), addrs)
}

/// The address from which this machine sends to `remote`.
pub(crate) fn source_ip(remote: SocketAddr) -> Option<IpAddr> {
    let any = if remote.is_ipv4() { IpAddr::from([0u8; 4]) } else { IpAddr::from([0u16; 8]) };
    // Connecting a UDP socket only looks up the route, and sends nothing.
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect(remote).and_then(|()| socket.local_addr()).ok().map(|local| local.ip())
}

pub(crate) fn own_ips() -> Vec<IpAddr> {
    if_addrs::get_if_addrs().unwrap_or_default().iter().map(|found| found.ip()).collect()
}

/// Filters a host's `addrs` for a machine whose IP addresses are `own`.
///
/// If the host has an address that is not in `own`, it is on another machine. Its loopback
/// addresses, and container addresses that both machines use, are then left out because they would
/// lead back to this machine.
fn valid_from(own: &[IpAddr], addrs: &[Addr]) -> Vec<Addr> {
    let leads_here =
        |addr: &Addr| addr.is_loopback() || addr.ip().is_some_and(|ip| own.contains(&ip));
    let is_elsewhere = addrs.iter().any(|addr| addr.ip().is_some() && !leads_here(addr));
    addrs.iter().filter(|addr| !(is_elsewhere && leads_here(addr))).cloned().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loopback_and_container_addresses_are_dialled_only_on_their_own_machine() {
        let addrs =
            ["127.0.0.1:1", "172.17.0.1:1", "192.0.2.7:1"].map(|text| text.parse().unwrap());
        let machine = |last| [IpAddr::from([172, 17, 0, 1]), IpAddr::from([192, 0, 2, last])];
        assert_eq!(valid_from(&machine(7), &addrs), addrs);
        assert_eq!(valid_from(&machine(8), &addrs), addrs[2..]);
    }
}
