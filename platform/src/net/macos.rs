//! Networks on macOS.

use std::{
    io,
    net::{IpAddr, Ipv4Addr},
    os::fd::AsRawFd,
    process::Command,
    time::Duration,
};

use tokio::net::TcpStream;

use super::AddressState;

/// The bytes that were written to `socket` and that the peer has yet to acknowledge.
#[allow(unsafe_code, reason = "no safe crate wraps SO_NWRITE")]
pub fn unacknowledged_bytes(socket: &TcpStream) -> Option<u64> {
    let (mut len, mut size): (libc::c_int, _) = (0, size_of::<libc::c_int>() as libc::socklen_t);
    // SAFETY: the socket is open while it is borrowed, and no more than `size` bytes are written.
    let outcome = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NWRITE,
            (&raw mut len).cast(),
            &raw mut size,
        )
    };
    u64::try_from(len).ok().filter(|_| outcome == 0)
}

/// Does nothing, because macOS has no such socket option. A peer that stops reading keeps its
/// connection.
pub fn set_unread_timeout(_socket: &TcpStream, _time: Duration) -> io::Result<()> {
    Ok(())
}

/// The router of the default route.
pub fn default_gateway() -> Option<Ipv4Addr> {
    let route = Command::new("/sbin/route").args(["-n", "get", "default"]).output().ok()?.stdout;
    let gateway = |line: &str| line.trim().strip_prefix("gateway:")?.trim().parse().ok();
    String::from_utf8_lossy(&route).lines().find_map(gateway)
}

/// Always `None`, because the lookup is not implemented on macOS. Two networks that use the same IP
/// addresses therefore cannot be told apart.
pub fn hardware_address(_ip: Ipv4Addr) -> Option<String> {
    None
}

/// Always empty, because the lookup is not implemented on macOS. Every address of an interface that
/// is up is therefore advertised.
pub fn impaired_addresses() -> Vec<(IpAddr, AddressState)> {
    Vec::new()
}

/// Returns no user, because macOS has no table of sockets that can simply be read.
pub fn users_connected(_from: u16, _to: u16) -> Vec<u32> {
    Vec::new()
}
