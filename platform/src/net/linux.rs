//! Networks on Linux.

use std::{
    fs, io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    os::fd::AsRawFd,
    time::Duration,
};

use tokio::net::TcpStream;

use super::AddressState;

/// The bytes that were written to `socket` and that the peer has yet to acknowledge.
#[allow(unsafe_code, reason = "no safe crate wraps SIOCOUTQ")]
pub fn unacknowledged_bytes(socket: &TcpStream) -> Option<u64> {
    let mut len: libc::c_int = 0;
    // SAFETY: the socket is open while it is borrowed, and this request writes one int.
    let outcome = unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut len) };
    u64::try_from(len).ok().filter(|_| outcome == 0)
}

/// Makes `socket` close once its peer has read nothing for `time`.
pub fn set_unread_timeout(socket: &TcpStream, time: Duration) -> io::Result<()> {
    Ok(rustix::net::sockopt::set_tcp_user_timeout(socket, time.as_millis() as u32)?)
}

/// The users whose TCP sockets on this machine lead from the port `from` to the port `to`.
pub fn users_connected(from: u16, to: u16) -> Vec<u32> {
    let (from, to) = (format!(":{from:04X}"), format!(":{to:04X}"));
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"]
        .map(|path| fs::read_to_string(path).unwrap_or_default());
    let user = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, remote, _, _, _, _, user, ..]
            if local.ends_with(&from) && remote.ends_with(&to) =>
        {
            user.parse().ok()
        }
        _ => None,
    };
    tables.iter().flat_map(|table| table.lines()).filter_map(user).collect()
}

/// The router of the default route with the lowest metric.
pub fn default_gateway() -> Option<Ipv4Addr> {
    let routes = fs::read_to_string("/proc/net/route").ok()?;
    let default = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "00000000", gateway, _, _, _, metric, "00000000", ..] => {
            let gateway = u32::from_str_radix(gateway, 16).ok().filter(|bits| *bits != 0)?;
            Some((metric.parse::<u32>().ok()?, Ipv4Addr::from(gateway.to_ne_bytes())))
        }
        _ => None,
    };
    routes.lines().filter_map(default).min().map(|(_, gateway)| gateway)
}

/// The hardware address of the machine at `ip` on a local network, if the kernel has learned it.
pub fn hardware_address(ip: Ipv4Addr) -> Option<String> {
    let table = fs::read_to_string("/proc/net/arp").ok()?;
    table.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [other, _, flags, address, ..] if other.parse() == Ok(ip) && flags != "0x0" => {
            Some(address.into())
        }
        _ => None,
    })
}

/// The machine's IPv6 addresses that are deprecated, or have not passed duplicate address
/// detection.
pub fn impaired_addresses() -> Vec<(IpAddr, AddressState)> {
    let impaired = |line: &str| {
        let [address, _, _, _, flags, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        let ip = Ipv6Addr::from_bits(u128::from_str_radix(address, 16).ok()?).into();
        match u32::from_str_radix(flags, 16).ok()? {
            flags if flags & (libc::IFA_F_TENTATIVE | libc::IFA_F_DADFAILED) != 0 => {
                Some((ip, AddressState::Unconfirmed))
            }
            flags => {
                (flags & libc::IFA_F_DEPRECATED != 0).then_some((ip, AddressState::Deprecated))
            }
        }
    };
    fs::read_to_string("/proc/net/if_inet6")
        .unwrap_or_default()
        .lines()
        .filter_map(impaired)
        .collect()
}
