//! Networks on Windows.

use std::{
    io,
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpSocket, TcpStream};
use windows_sys::Win32::NetworkManagement::IpHelper::{GetBestRoute, MIB_IPFORWARDROW};

use super::AddressState;

/// Sends a keepalive `after` a silence, and again `every` so often until one is answered.
pub fn keep_alive(socket: &TcpSocket, after: Duration, every: Duration) -> io::Result<()> {
    SockRef::from(socket)
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(after).with_interval(every))
}

/// Lets `socket` be bound to a port on which this process listens.
pub fn share_port(socket: &TcpSocket) -> io::Result<()> {
    socket.set_reuseaddr(true)
}

/// Always `None`, because Windows does not tell the length of a socket's queue.
pub fn unacknowledged_bytes(_socket: &TcpStream) -> Option<u64> {
    None
}

/// Does nothing, because Windows has no such socket option. A peer that stops reading keeps its
/// connection.
pub fn set_unread_timeout(_socket: &TcpStream, _time: Duration) -> io::Result<()> {
    Ok(())
}

/// The router of the default route.
#[allow(unsafe_code, reason = "no small crate wraps GetBestRoute")]
pub fn default_gateway() -> Option<Ipv4Addr> {
    let mut route = MIB_IPFORWARDROW::default();
    // SAFETY: the call fills one struct of this type.
    let code = unsafe { GetBestRoute(0, 0, &raw mut route) };
    Some(Ipv4Addr::from(route.dwForwardNextHop.to_ne_bytes()))
        .filter(|ip| code == 0 && !ip.is_unspecified())
}

/// Always `None`, because the lookup is not implemented on Windows. Two networks that use the same IP
/// addresses therefore cannot be told apart.
pub fn hardware_address(_ip: Ipv4Addr) -> Option<String> {
    None
}

/// Always empty, because the lookup is not implemented on Windows.
pub fn impaired_addresses() -> Vec<(IpAddr, AddressState)> {
    Vec::new()
}

/// Returns no user, because users cannot read each other's command lines on Windows, so nothing needs it.
pub fn users_connected(_from: u16, _to: u16) -> Vec<u32> {
    Vec::new()
}
