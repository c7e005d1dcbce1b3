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
    machine: Machine,
    port: u16,
    carriers: Carriers,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
enum Machine {
    Ip(IpAddr),
    Name(Box<str>),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
enum Carriers {
    Both,
    Tcp,
    Quic,
}

/// Text that is not an [`Addr`].
#[derive(Debug, thiserror::Error)]
#[error("expected HOST:PORT, such as 192.0.2.1:7440 or [::1]:7440, or a TCP or QUIC multiaddr")]
pub struct ParseAddrError;

impl Addr {
    /// The port. Before listening, 0 asks for a free one.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Whether only this machine can reach it.
    pub fn is_loopback(&self) -> bool {
        match &self.machine {
            Machine::Ip(ip) => ip.is_loopback(),
            Machine::Name(name) => &**name == "localhost",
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
                None => matches!(&self.machine, Machine::Name(name) if name.ends_with(".local")),
            }
    }

    /// Whether it is a wildcard, which can be listened on but not dialled.
    pub fn is_wildcard(&self) -> bool {
        matches!(self.machine, Machine::Ip(ip) if ip.is_unspecified())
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
        match self.machine {
            Machine::Ip(ip) => Some(ip),
            Machine::Name(_) => None,
        }
    }

    pub(crate) fn at(&self, socket: SocketAddr) -> Self {
        Self { carriers: self.carriers, ..socket.into() }
    }

    pub(crate) fn has_tcp(&self) -> bool {
        self.carriers != Carriers::Quic
    }

    pub(crate) fn has_quic(&self) -> bool {
        self.carriers != Carriers::Tcp
    }

    pub(crate) async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        match &self.machine {
            Machine::Ip(ip) => Ok(vec![SocketAddr::new(*ip, self.port)]),
            Machine::Name(name) => {
                Ok(tokio::net::lookup_host((&**name, self.port)).await?.take(4).collect())
            }
        }
    }

    fn from_multiaddr(multiaddr: &Multiaddr) -> Option<Self> {
        let parts: Vec<_> = multiaddr.iter().filter(|p| !matches!(p, Protocol::P2p(_))).collect();
        let (machine, rest) = parts.split_first()?;
        let machine = match machine {
            Protocol::Ip4(ip) => Machine::Ip((*ip).into()),
            Protocol::Ip6(ip) => Machine::Ip((*ip).into()),
            Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name) => named(name)?,
            _ => return None,
        };
        match *rest {
            [Protocol::Tcp(port)] => Some(Self { machine, port, carriers: Carriers::Tcp }),
            [Protocol::Udp(port), Protocol::QuicV1] => {
                Some(Self { machine, port, carriers: Carriers::Quic })
            }
            _ => None,
        }
    }
}

/// Names come from peers and end up in terminals, so only real host names pass.
fn named(name: &str) -> Option<Machine> {
    let plain = name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b));
    let numeric = name.bytes().all(|b| b.is_ascii_digit() || b == b'.');
    (plain && !numeric && name.len() <= 253)
        .then(|| Machine::Name(name.to_ascii_lowercase().into()))
}

impl From<SocketAddr> for Addr {
    fn from(socket: SocketAddr) -> Self {
        Self { machine: Machine::Ip(socket.ip()), port: socket.port(), carriers: Carriers::Both }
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
                let (machine, port) = (named(name)?, port.parse().ok()?);
                Some(Self { machine, port, carriers: Carriers::Both })
            })
        };
        parsed.ok_or(ParseAddrError)
    }
}

impl fmt::Display for Addr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let port = self.port;
        match (&self.machine, self.carriers) {
            (Machine::Ip(ip), Carriers::Both) => return SocketAddr::new(*ip, port).fmt(f),
            (Machine::Name(name), Carriers::Both) => return write!(f, "{name}:{port}"),
            (Machine::Ip(ip), _) => Protocol::from(*ip).fmt(f)?,
            (Machine::Name(name), _) => write!(f, "/dns/{name}")?,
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
            (&self.machine, self.port, self.carriers).serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for Addr {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            return String::deserialize(deserializer)?.parse().map_err(de::Error::custom);
        }
        let (machine, port, carriers) = Deserialize::deserialize(deserializer)?;
        if matches!(&machine, Machine::Name(name) if named(name).is_none()) {
            return Err(de::Error::custom("not a host name"));
        }
        Ok(Self { machine, port, carriers })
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
        let machine = Machine::Name("\x1b[2J".into());
        let bytes = postcard::to_stdvec(&(machine, 1u16, Carriers::Both)).unwrap();
        assert!(postcard::from_bytes::<Addr>(&bytes).is_err());
    }
}
