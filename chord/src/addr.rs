//! Where a host listens.

use std::{
    fmt, io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    str::FromStr,
};

use libp2p::{Multiaddr, multiaddr::Protocol};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// An IP address or DNS name, a port, and whether TCP, QUIC or both are spoken there.
///
/// `HOST:PORT` means both. A multiaddr means the one that it names.
///
/// ```
/// use chordfs_chord::Addr;
///
/// for text in ["[::1]:7440", "files.example.org:7440", "/ip4/127.0.0.1/udp/7440/quic-v1"] {
///     assert_eq!(text.parse::<Addr>()?.to_string(), text);
/// }
/// # Ok::<(), chordfs_chord::ParseAddrError>(())
/// ```
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Addr {
    host: HostPart,
    port: u16,
    transports: Transports,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
enum HostPart {
    Ip(IpAddr),
    Name(Box<str>),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
enum Transports {
    Both,
    Tcp,
    Quic,
}

/// Text that is not an [`Addr`].
#[derive(Debug, thiserror::Error)]
#[error("expected HOST:PORT, such as 192.0.2.1:7440 or [::1]:7440, or a TCP or QUIC multiaddr")]
pub struct ParseAddrError;

impl Addr {
    /// The TCP and UDP port on which a host listens unless it is told another.
    pub const DEFAULT_PORT: u16 = 7440;

    /// The port. Before listening, 0 asks for a free one.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Whether only this machine can reach it.
    pub fn is_loopback(&self) -> bool {
        match &self.host {
            HostPart::Ip(ip) => ip.is_loopback(),
            HostPart::Name(name) => &**name == "localhost",
        }
    }

    /// Whether it can be reached only from within one network, or one machine.
    pub fn is_private(&self) -> bool {
        self.is_loopback()
            || match self.ip().map(|ip| ip.to_canonical()) {
                // The last is 100.64.0.0/10, behind a provider's NAT.
                Some(IpAddr::V4(ip)) => {
                    ip.is_private() || ip.is_link_local() || ip.to_bits() >> 22 == 0x191
                }
                Some(IpAddr::V6(ip)) => ip.is_unique_local() || ip.is_unicast_link_local(),
                None => matches!(&self.host, HostPart::Name(name) if name.ends_with(".local")),
            }
    }

    /// Whether it is a wildcard, which can be listened on but not dialled.
    pub fn is_wildcard(&self) -> bool {
        matches!(self.host, HostPart::Ip(ip) if ip.is_unspecified())
    }

    /// The same address on another port.
    pub(crate) fn with_port(&self, port: u16) -> Self {
        Self { port, ..self.clone() }
    }

    /// Where a program on the same machine dials what listens here.
    #[must_use]
    pub fn as_seen_locally(&self) -> Self {
        match self.ip().filter(IpAddr::is_unspecified) {
            Some(IpAddr::V4(_)) => self.at((Ipv4Addr::LOCALHOST, self.port).into()),
            Some(IpAddr::V6(_)) => self.at((Ipv6Addr::LOCALHOST, self.port).into()),
            None => self.clone(),
        }
    }

    pub(crate) fn ip(&self) -> Option<IpAddr> {
        match self.host {
            HostPart::Ip(ip) => Some(ip),
            HostPart::Name(_) => None,
        }
    }

    pub(crate) fn at(&self, socket: SocketAddr) -> Self {
        Self { transports: self.transports, ..socket.into() }
    }

    pub(crate) fn has_tcp(&self) -> bool {
        self.transports != Transports::Quic
    }

    pub(crate) fn has_quic(&self) -> bool {
        self.transports != Transports::Tcp
    }

    pub(crate) async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        match &self.host {
            HostPart::Ip(ip) => Ok(vec![SocketAddr::new(*ip, self.port)]),
            HostPart::Name(name) => {
                Ok(tokio::net::lookup_host((&**name, self.port)).await?.take(4).collect())
            }
        }
    }

    fn from_multiaddr(multiaddr: &Multiaddr) -> Option<Self> {
        let parts: Vec<_> = multiaddr.iter().filter(|p| !matches!(p, Protocol::P2p(_))).collect();
        let (host, rest) = parts.split_first()?;
        let host = match host {
            Protocol::Ip4(ip) => HostPart::Ip((*ip).into()),
            Protocol::Ip6(ip) => HostPart::Ip((*ip).into()),
            Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name) => named(name)?,
            _ => return None,
        };
        match *rest {
            [Protocol::Tcp(port)] => Some(Self { host, port, transports: Transports::Tcp }),
            [Protocol::Udp(port), Protocol::QuicV1] => {
                Some(Self { host, port, transports: Transports::Quic })
            }
            _ => None,
        }
    }
}

/// Names come from peers and end up in terminals, so only real host names pass.
fn named(name: &str) -> Option<HostPart> {
    let plain = name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b));
    let numeric = name.bytes().all(|b| b.is_ascii_digit() || b == b'.');
    (plain && !numeric && name.len() <= 253)
        .then(|| HostPart::Name(name.to_ascii_lowercase().into()))
}

impl From<SocketAddr> for Addr {
    fn from(socket: SocketAddr) -> Self {
        Self { host: HostPart::Ip(socket.ip()), port: socket.port(), transports: Transports::Both }
    }
}

impl FromStr for Addr {
    type Err = ParseAddrError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let parsed = if text.starts_with('/') {
            text.parse().ok().and_then(|multiaddr| Self::from_multiaddr(&multiaddr))
        } else if let Ok(socket) = text.parse::<SocketAddr>() {
            Some(socket.into())
        } else {
            text.rsplit_once(':').and_then(|(name, port)| {
                let (host, port) = (named(name)?, port.parse().ok()?);
                Some(Self { host, port, transports: Transports::Both })
            })
        };
        parsed.ok_or(ParseAddrError)
    }
}

impl fmt::Display for Addr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let port = self.port;
        match (&self.host, self.transports) {
            (HostPart::Ip(ip), Transports::Both) => return SocketAddr::new(*ip, port).fmt(f),
            (HostPart::Name(name), Transports::Both) => return write!(f, "{name}:{port}"),
            (HostPart::Ip(ip), _) => Protocol::from(*ip).fmt(f)?,
            (HostPart::Name(name), _) => write!(f, "/dns/{name}")?,
        }
        if self.has_tcp() { write!(f, "/tcp/{port}") } else { write!(f, "/udp/{port}/quic-v1") }
    }
}

impl fmt::Debug for Addr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Addr {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            (&self.host, self.port, self.transports).serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for Addr {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            return String::deserialize(deserializer)?.parse().map_err(de::Error::custom);
        }
        let (host, port, transports) = Deserialize::deserialize(deserializer)?;
        if matches!(&host, HostPart::Name(name) if named(name).is_none()) {
            return Err(de::Error::custom("not a host name"));
        }
        Ok(Self { host, port, transports })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn malformed_addresses_are_refused() {
        for text in ["", "host", "7440", ":7440", "host:70000", "1.2.3:4", "a b:1", "/ip4/1.2.3.4"]
        {
            assert!(text.parse::<Addr>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_peer_cannot_send_terminal_escapes_as_a_name() {
        let host = HostPart::Name("\x1b[2J".into());
        let bytes = postcard::to_stdvec(&(host, 1u16, Transports::Both)).unwrap();
        assert!(postcard::from_bytes::<Addr>(&bytes).is_err());
    }
}
