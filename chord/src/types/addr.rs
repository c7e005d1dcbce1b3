//! Where a host listens.

use std::{
    cmp::Ordering,
    fmt,
    hash::{Hash, Hasher},
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    str::FromStr,
};

use data_encoding::BASE32_NOPAD;
use libp2p::{Multiaddr, multiaddr::Protocol};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::PeerId;

/// Release 0.1 cannot decode a new kind of address, so a circuit address is encoded as a host name
/// with this prefix. The empty label between the two dots makes a DNS resolver reject the name
/// without asking any server.
const CIRCUIT_PREFIX: &str = "circuit..";
const MAX_NAME_LEN: usize = 253;

/// An IP address or DNS name, a port, and whether TCP, QUIC or both are spoken there.
///
/// `HOST:PORT` means both transports. A multiaddr means only the transport that it names, and if it
/// ends in `/p2p/ID`, only the host with that id is accepted there. A host behind NAT has the
/// address of its relay, followed by `/p2p/RELAY/p2p-circuit`.
///
/// ```
/// use chordfs_chord::Addr;
///
/// for text in ["[::1]:7440", "files.example.org:7440", "/ip4/127.0.0.1/udp/7440/quic-v1"] {
///     assert_eq!(text.parse::<Addr>()?.to_string(), text);
/// }
/// # Ok::<(), chordfs_chord::ParseAddrError>(())
/// ```
#[derive(Clone)]
pub struct Addr {
    host: HostPart,
    port: u16,
    transports: Transports,
    /// For a circuit address, the id of the relay that listens at `host` and `port`.
    relay: Option<PeerId>,
    checks: Checks,
}

/// Extra conditions that apply when an address is dialled. They are not sent to peers, and two
/// addresses that differ only in their checks are equal.
#[derive(Clone, Copy, Default)]
struct Checks {
    peer: Option<Fingerprint>,
    /// For a DNS name: `Some(true)` dials only its IPv6 addresses, and `Some(false)` only its IPv4
    /// addresses.
    is_ipv6: Option<bool>,
}

/// The first half of a peer's public key. Using only half keeps links short, and finding another
/// key with the same fingerprint still takes 2^128 tries.
pub(crate) type Fingerprint = [u8; 16];

fn fingerprint(peer: PeerId) -> Fingerprint {
    std::array::from_fn(|at| peer.public_key()[at])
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
    /// The IP address or the name, and the port, as a socket takes them.
    #[doc(hidden)]
    pub fn host_and_port(&self) -> (String, u16) {
        match &self.host {
            HostPart::Ip(ip) => (ip.to_string(), self.port),
            HostPart::Name(name) => (name.to_string(), self.port),
        }
    }

    /// The TCP and UDP port on which a host listens by default.
    pub const DEFAULT_PORT: u16 = 7440;

    /// The port. In an address to listen on, 0 asks for any free port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Whether only this machine can reach it.
    pub fn is_loopback(&self) -> bool {
        match &self.host {
            HostPart::Ip(ip) => ip.to_canonical().is_loopback(),
            HostPart::Name(name) => &**name == "localhost",
        }
    }

    /// Whether it can be reached only from within one network, or one machine.
    pub fn is_private(&self) -> bool {
        self.is_loopback()
            || match self.ip().map(|ip| ip.to_canonical()) {
                Some(IpAddr::V4(ip)) => is_private_ipv4(ip),
                Some(IpAddr::V6(ip)) => is_private_ipv6(ip),
                None => matches!(&self.host, HostPart::Name(name) if name.ends_with(".local")),
            }
    }

    /// Whether it is an IPv6 address.
    pub fn is_ipv6(&self) -> bool {
        self.ip().is_some_and(|ip| ip.to_canonical().is_ipv6())
    }

    /// Whether it is a wildcard, which can be listened on but not dialled.
    pub fn is_wildcard(&self) -> bool {
        matches!(self.host, HostPart::Ip(ip) if ip.is_unspecified())
    }

    /// The same address, at which only `peer` is accepted.
    #[must_use]
    pub fn of_peer(&self, peer: PeerId) -> Self {
        self.with_fingerprint(Some(fingerprint(peer)))
    }

    /// Whether `peer` is accepted at this address. Any host is, unless the address names one.
    pub fn accepts(&self, peer: PeerId) -> bool {
        self.checks.peer.is_none_or(|expected| expected == fingerprint(peer))
    }

    /// For a circuit address, returns the relay's id and the relay's own address.
    pub fn relay(&self) -> Option<(PeerId, Self)> {
        let relay = self.relay?;
        Some((relay, Self { relay: None, ..self.of_peer(relay) }))
    }

    /// Formats the address so that release 0.1 can parse it, for files that release 0.1 may open.
    #[doc(hidden)]
    pub fn to_portable_string(&self) -> String {
        Self::new(self.host_on_wire(), self.port, self.transports).to_string()
    }

    /// The address of a circuit through `relay`, which listens at this address. Returns `None` if
    /// the host name that encodes the circuit would be too long.
    pub(crate) fn circuit_via(&self, relay: PeerId) -> Option<Self> {
        let circuit = Self { relay: Some(relay), checks: Checks::default(), ..self.clone() };
        matches!(circuit.host_on_wire(), HostPart::Name(name) if name.len() <= MAX_NAME_LEN)
            .then_some(circuit)
    }

    /// One multiaddr for each transport of this address.
    pub(crate) fn multiaddrs(&self) -> impl Iterator<Item = Multiaddr> {
        let each = [(Transports::Tcp, self.has_tcp()), (Transports::Quic, self.has_quic())];
        let spoken = each.into_iter().filter(|(_, is_spoken)| *is_spoken);
        spoken.filter_map(|(transports, _)| {
            Self { transports, ..self.clone() }.to_string().parse().ok()
        })
    }

    /// Whether it [accepts](Self::accepts) `peer`, and no other host.
    #[doc(hidden)]
    pub fn names(&self, peer: PeerId) -> bool {
        self.checks.peer.is_some() && self.accepts(peer)
    }

    /// The fingerprint of the only key that this address accepts, if it names one.
    #[doc(hidden)]
    pub fn fingerprint(&self) -> Option<Fingerprint> {
        self.checks.peer
    }

    pub(crate) fn with_fingerprint(&self, peer: Option<Fingerprint>) -> Self {
        Self { checks: Checks { peer, ..self.checks }, ..self.clone() }
    }

    fn new(host: HostPart, port: u16, transports: Transports) -> Self {
        Self { host, port, transports, relay: None, checks: Checks::default() }
    }

    fn host_on_wire(&self) -> HostPart {
        let Some(relay) = self.relay else { return self.host.clone() };
        let relay = BASE32_NOPAD.encode(relay.public_key()).to_ascii_lowercase();
        let host = match &self.host {
            HostPart::Ip(ip) => format!("ip.{}", ip.to_string().replace(':', "-")),
            HostPart::Name(name) => format!("dns.{name}"),
        };
        HostPart::Name(format!("{CIRCUIT_PREFIX}{relay}.{host}").into())
    }

    /// Undoes [`host_on_wire`](Self::host_on_wire).
    fn from_wire(host: HostPart, port: u16, transports: Transports) -> Self {
        let circuit = || {
            let HostPart::Name(name) = &host else { return None };
            let (relay, rest) = name.strip_prefix(CIRCUIT_PREFIX)?.split_once('.')?;
            let key = BASE32_NOPAD.decode(relay.to_ascii_uppercase().as_bytes()).ok()?;
            let host = match rest.split_once('.')? {
                ("ip", ip) => HostPart::Ip(ip.replace('-', ":").parse().ok()?),
                ("dns", name) => named(name)?,
                _ => return None,
            };
            Self::new(host, port, transports)
                .circuit_via(PeerId::from_public_key(key.try_into().ok()?))
        };
        circuit().unwrap_or_else(|| Self::new(host.clone(), port, transports))
    }

    fn identity(&self) -> (&HostPart, u16, Transports, Option<PeerId>) {
        (&self.host, self.port, self.transports, self.relay)
    }

    /// The same address on another port.
    pub(crate) fn with_port(&self, port: u16) -> Self {
        Self { port, ..self.clone() }
    }

    /// The address that a program on the same machine dials to reach this listener. A wildcard
    /// becomes the loopback address.
    #[must_use]
    pub fn as_seen_locally(&self) -> Self {
        match self.ip().filter(IpAddr::is_unspecified) {
            Some(IpAddr::V4(_)) => self.at((Ipv4Addr::LOCALHOST, self.port).into()),
            Some(IpAddr::V6(_)) => self.at((Ipv6Addr::LOCALHOST, self.port).into()),
            None => self.clone(),
        }
    }

    /// Its IP address, unless it has a name.
    #[doc(hidden)]
    pub fn ip(&self) -> Option<IpAddr> {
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
                let is_wanted = |socket: &SocketAddr| {
                    self.checks.is_ipv6.is_none_or(|is_ipv6| socket.is_ipv6() == is_ipv6)
                };
                let found = tokio::net::lookup_host((&**name, self.port)).await?;
                Ok(found.filter(is_wanted).take(4).collect())
            }
        }
    }

    fn from_multiaddr(multiaddr: &Multiaddr) -> Option<Self> {
        let mut parts: Vec<_> = multiaddr.iter().collect();
        let mut checks = Checks::default();
        if let Some(Protocol::P2p(id)) = parts.pop_if(|last| matches!(last, Protocol::P2p(_))) {
            // A peer id that is not an Ed25519 key cannot belong to a chordfs host. It gets the
            // all-zero fingerprint, which matches no host either.
            let peer = PeerId::from_libp2p_bytes(&id.to_bytes());
            checks.peer = Some(peer.map(fingerprint).unwrap_or_default());
        }
        let (first, rest) = parts.split_first()?;
        let host = match first {
            Protocol::Ip4(ip) => HostPart::Ip((*ip).into()),
            Protocol::Ip6(ip) => HostPart::Ip((*ip).into()),
            Protocol::Dns(name) => named(name)?,
            Protocol::Dns4(name) | Protocol::Dns6(name) => {
                checks.is_ipv6 = Some(matches!(first, Protocol::Dns6(_)));
                named(name)?
            }
            _ => return None,
        };
        let (port, transports) = match *rest {
            [Protocol::Tcp(port)] => (port, Transports::Tcp),
            [Protocol::Udp(port), Protocol::QuicV1] => (port, Transports::Quic),
            _ => return None,
        };
        Some(Self { checks, ..Self::from_wire(host, port, transports) })
    }

    fn parse(text: &str) -> Option<Self> {
        if let Some((relay_addr, relay)) =
            text.strip_suffix("/p2p-circuit").and_then(|rest| rest.rsplit_once("/p2p/"))
        {
            return Self::parse_direct(relay_addr)?.circuit_via(relay.parse().ok()?);
        }
        Self::parse_direct(text)
    }

    fn parse_direct(text: &str) -> Option<Self> {
        if text.starts_with('/') {
            return Self::from_multiaddr(&text.parse().ok()?);
        }
        if let Ok(socket) = text.parse::<SocketAddr>() {
            return Some(socket.into());
        }
        let (name, port) = text.rsplit_once(':')?;
        Some(Self::from_wire(named(name)?, port.parse().ok()?, Transports::Both))
    }

    fn fmt_direct(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let port = self.port;
        match (&self.host, self.transports) {
            (HostPart::Ip(ip), Transports::Both) => {
                return write!(f, "{}", SocketAddr::new(*ip, port));
            }
            (HostPart::Name(name), Transports::Both) => return write!(f, "{name}:{port}"),
            (HostPart::Ip(ip), _) => write!(f, "{}", Protocol::from(*ip))?,
            (HostPart::Name(name), _) => {
                let family =
                    self.checks.is_ipv6.map_or("", |is_ipv6| if is_ipv6 { "6" } else { "4" });
                write!(f, "/dns{family}/{name}")?;
            }
        }
        if self.has_tcp() { write!(f, "/tcp/{port}") } else { write!(f, "/udp/{port}/quic-v1") }
    }
}

/// Whether `ip` is in a range that IANA marks as not globally reachable. The ranges for
/// documentation and benchmarks count as public here, because test networks use them to stand for
/// the internet.
fn is_private_ipv4(ip: Ipv4Addr) -> bool {
    match ip.octets() {
        // Carrier-grade NAT.
        [100, 64..128, ..] => true,
        // IETF protocol assignments. DS-Lite and 464XLAT give every customer the same addresses
        // from this range.
        [192, 0, 0, last] => !matches!(last, 9 | 10),
        // "This network", multicast, and the reserved rest.
        [0 | 224..=255, ..] => !ip.is_unspecified(),
        _ => ip.is_private() || ip.is_link_local(),
    }
}

fn is_private_ipv6(ip: Ipv6Addr) -> bool {
    // The patterns are, in order: site-local and multicast, local-use IPv4/IPv6 translation, and
    // the discard-only range.
    matches!(ip.segments(), [0xfec0..=0xffff, ..] | [0x64, 0xff9b, 1, ..] | [0x100, 0, 0, 0, ..])
        || ip.is_unique_local()
        || ip.is_unicast_link_local()
}

/// Validates a host name. Names come from peers and are printed in terminals, so only the
/// characters of real host names are allowed.
fn named(name: &str) -> Option<HostPart> {
    let plain = name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b));
    let numeric = name.bytes().all(|b| b.is_ascii_digit() || b == b'.');
    (plain && !numeric && name.len() <= MAX_NAME_LEN)
        .then(|| HostPart::Name(name.to_ascii_lowercase().into()))
}

impl From<SocketAddr> for Addr {
    fn from(socket: SocketAddr) -> Self {
        Self::new(HostPart::Ip(socket.ip()), socket.port(), Transports::Both)
    }
}

impl FromStr for Addr {
    type Err = ParseAddrError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text.trim()).ok_or(ParseAddrError)
    }
}

impl PartialEq for Addr {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Addr {}

impl PartialOrd for Addr {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Addr {
    fn cmp(&self, other: &Self) -> Ordering {
        self.identity().cmp(&other.identity())
    }
}

impl Hash for Addr {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl fmt::Display for Addr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_direct(f)?;
        self.relay.map_or(Ok(()), |relay| write!(f, "/p2p/{relay}/p2p-circuit"))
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
            (self.host_on_wire(), self.port, self.transports).serialize(serializer)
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
        Ok(Self::from_wire(host, port, transports))
    }
}

#[cfg(test)]
mod tests {
    use chordfs_test_runtime::async_test;

    use super::*;

    #[test]
    fn ranges_that_the_internet_does_not_route_are_private() {
        let is_private =
            |ip: &str| Addr::from(SocketAddr::new(ip.parse().unwrap(), 1)).is_private();
        for ip in "192.0.0.2 192.0.0.170 100.127.0.1 240.0.0.1 ::ffff:127.0.0.1 fec0::1".split(' ')
        {
            assert!(is_private(ip), "{ip}");
        }
        for ip in "192.0.0.9 192.0.1.1 100.128.0.1 198.18.0.1 2001:db8::1".split(' ') {
            assert!(!is_private(ip), "{ip}");
        }
    }

    #[test]
    fn malformed_addresses_are_refused() {
        for text in ["", "host", "7440", ":7440", "host:70000", "1.2.3:4", "a b:1", "/ip4/1.2.3.4"]
        {
            assert!(text.parse::<Addr>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_circuit_travels_as_a_name_that_format_1_takes_and_cannot_resolve() {
        let relay = PeerId::from_public_key([7; 32]);
        for text in
            ["192.0.2.1:1", "[2001:db8::1]:1", "a-b.example:1", "/ip4/192.0.2.1/udp/1/quic-v1"]
        {
            let direct: Addr = text.parse().unwrap();
            let circuit = direct.circuit_via(relay).unwrap();
            assert_eq!(circuit.relay(), Some((relay, direct)));
            let bytes = postcard::to_stdvec(&circuit).unwrap();
            let (host, ..): (HostPart, u16, Transports) = postcard::from_bytes(&bytes).unwrap();
            assert!(
                matches!(host, HostPart::Name(name) if named(&name).is_some() && name.contains(".."))
            );
            assert_eq!(postcard::from_bytes::<Addr>(&bytes).unwrap(), circuit);
            for text in [circuit.to_string(), circuit.to_portable_string()] {
                assert_eq!(text.parse::<Addr>().unwrap(), circuit);
            }
        }
        let longest: Addr = format!("{}:1", "a".repeat(MAX_NAME_LEN)).parse().unwrap();
        assert_eq!(longest.circuit_via(relay), None);
    }

    #[test]
    fn an_address_with_a_peer_id_accepts_no_other() {
        let [one, other] = [1, 2].map(|byte| PeerId::from_public_key([byte; 32]));
        let accepts = |id: &str| {
            let addr: Addr = format!("/ip4/192.0.2.1/tcp/1{id}").parse().unwrap();
            [addr.accepts(one), addr.accepts(other)]
        };
        assert_eq!(accepts(""), [true, true]);
        assert_eq!(accepts(&format!("/p2p/{one}")), [true, false]);
        assert_eq!(accepts(&format!("/p2p/{}", libp2p::PeerId::random())), [false, false]);
    }

    #[async_test]
    async fn dns4_and_dns6_resolve_to_their_own_family() {
        for (family, is_ipv6) in [("dns4", false), ("dns6", true)] {
            let addr: Addr = format!("/{family}/localhost/tcp/1").parse().unwrap();
            let found = addr.resolve().await.unwrap();
            assert!(found.iter().all(|socket| socket.is_ipv6() == is_ipv6), "{addr}: {found:?}");
            assert!(is_ipv6 || !found.is_empty());
        }
    }

    #[test]
    fn a_peer_cannot_send_terminal_escapes_as_a_name() {
        let host = HostPart::Name("\x1b[2J".into());
        let bytes = postcard::to_stdvec(&(host, 1u16, Transports::Both)).unwrap();
        assert!(postcard::from_bytes::<Addr>(&bytes).is_err());
    }
}
