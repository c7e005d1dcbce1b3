//! Asking the router to forward the node's port: by PCP or NAT-PMP, and failing those by UPnP.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    num::NonZeroU16,
    time::Duration,
};

use chordfs_blockstore::BlockHash;
use chordfs_chord::{Addr, Identity};
use chordfs_platform::net::{default_gateway, hardware_address};
use crab_nat::{
    GatewayAddress, InternetProtocol, PortMapping, PortMappingOptions, PortMappingType,
    TimeoutConfig, natpmp, pcp,
};
use igd_next::{
    AddPortError, PortMappingProtocol, SearchOptions,
    aio::{
        Gateway,
        tokio::{Tokio, search_gateway},
    },
};

/// How long the router is asked to keep a mapping. A mapping that a crash leaves behind expires
/// after this time.
const LIFETIME: Duration = Duration::from_secs(20 * 60);
const SEARCH_TIMEOUT: Duration = Duration::from_secs(3);
const PCP_RETRIES: TimeoutConfig = TimeoutConfig {
    initial_timeout: Duration::from_millis(250),
    max_retries: 1,
    max_retry_timeout: None,
};
/// Another machine behind the same router may have taken the external port, so UPnP also tries this
/// many of the following ports.
const UPNP_PORTS_TRIED: u16 = 8;

pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// The local network: the router, and this machine's address behind it.
#[derive(Clone)]
pub struct Network {
    router: Ipv4Addr,
    ip: IpAddr,
    /// The router's MAC address. It distinguishes two home networks that use the same IP addresses,
    /// as most do.
    hardware_address: Option<String>,
}

/// What to ask a router for.
pub struct Request {
    router: Ipv4Addr,
    ip: IpAddr,
    port: NonZeroU16,
    nonce: pcp::Nonce,
    /// Whether the port is already forwarded. If so, a TCP mapping must not be removed when the UDP
    /// mapping fails.
    is_in_use: bool,
}

pub enum Mapping {
    /// The TCP mapping and the UDP mapping, in that order.
    Pcp(Box<[PortMapping; 2]>),
    Upnp {
        gateway: Box<Gateway<Tokio>>,
        local: SocketAddr,
        port: u16,
    },
}

impl Network {
    /// The current network, or `None` if there is no IPv4 router. This call blocks.
    pub fn find() -> Option<Self> {
        let router = default_gateway()?;
        // Connecting a UDP socket sends nothing, but reveals the local address that leads to the
        // router.
        let probe = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).ok()?;
        probe.connect((router, crab_nat::GATEWAY_PORT)).ok()?;
        Some(Self {
            router,
            ip: probe.local_addr().ok()?.ip(),
            hardware_address: hardware_address(router),
        })
    }

    /// Whether `now` is the `known` network. If `known` lacks the router's hardware address, it is
    /// filled in from `now`.
    pub fn is_same(known: &mut Option<Self>, now: Option<&Self>) -> bool {
        let (Some(known), Some(now)) = (known.as_mut(), now) else {
            return known.is_none() && now.is_none();
        };
        let is_same_router = now.hardware_address.as_ref().is_none_or(|address| {
            known.hardware_address.get_or_insert_with(|| address.clone()) == address
        });
        is_same_router && (known.router, known.ip) == (now.router, now.ip)
    }
}

impl Request {
    /// A request to forward the port on which the node with `identity` is `listening` in `network`.
    pub fn new(
        network: &Network,
        listening: &[Addr],
        identity: &Identity,
        is_in_use: bool,
    ) -> Result<Self, Failure> {
        let Network { router, ip, .. } = *network;
        let listens_there = |addr: &&Addr| {
            let at = |ip: IpAddr| Addr::from(SocketAddr::new(ip, addr.port()));
            [at(ip), at(Ipv4Addr::UNSPECIFIED.into())].contains(addr)
        };
        let port =
            listening.iter().find(listens_there).and_then(|addr| NonZeroU16::new(addr.port()));
        let port = port.ok_or_else(|| {
            format!("the node does not listen on {ip}, which is where the router is")
        })?;
        // A PCP server lets a mapping be changed only with the nonce that created it (RFC 6887,
        // 11.3). The nonce is derived from the node's key, so that it cannot be guessed and is
        // still known after a crash.
        let hash = BlockHash::of(
            &[&b"chordfs pcp nonce"[..], &identity.secret(), &router.octets()].concat(),
        );
        let nonce = std::array::from_fn(|at| u32::from_be_bytes(hash.as_bytes().as_chunks().0[at]));
        Ok(Self { router, ip, port, nonce, is_in_use })
    }

    async fn map_by_pcp(&self, protocol: InternetProtocol) -> Result<PortMapping, Failure> {
        let options = PortMappingOptions {
            external_port: Some(self.port),
            lifetime_seconds: Some(LIFETIME.as_secs() as u32),
            timeout_config: Some(PCP_RETRIES),
        };
        let router = GatewayAddress::IpV4(self.router);
        let base = pcp::BaseMapRequest::new(router, self.ip, protocol, self.port);
        match pcp::port_mapping(base, Some(self.nonce), None, options).await {
            Err(pcp::Failure::UnsupportedVersion(_)) => {
                Ok(natpmp::port_mapping(router, protocol, self.port, options).await?)
            }
            mapped => Ok(mapped?),
        }
    }
}

impl Mapping {
    pub async fn new(request: &Request) -> Result<Self, Failure> {
        match Self::by_pcp(request).await {
Ok(mapping) => Ok(mapping),
Err(pcp) => Self::by_upnp(request).await.map_err(|upnp| {
let router = request.router;
format!("the router at {router} grants no port by PCP or NAT-PMP ({pcp}) or by UPnP ({upnp})").into()
}),
}
    }

    /// How long the router keeps the mapping after a renewal, which may be less than was requested.
    pub fn lifetime(&self) -> Duration {
        match self {
            Self::Pcp(both) => {
                Duration::from_secs(both[0].lifetime().min(both[1].lifetime()).into()).min(LIFETIME)
            }
            Self::Upnp { .. } => LIFETIME,
        }
    }

    async fn by_pcp(request: &Request) -> Result<Self, Failure> {
        let tcp = request.map_by_pcp(InternetProtocol::Tcp).await?;
        match request.map_by_pcp(InternetProtocol::Udp).await {
            Ok(udp) => Ok(Self::Pcp(Box::new([tcp, udp]))),
            Err(error) => {
                if !request.is_in_use
                    && let Err((error, _)) = tcp.try_drop().await
                {
                    tracing::debug!(%error, "half a mapping stays until it expires");
                }
                Err(error)
            }
        }
    }

    async fn by_upnp(request: &Request) -> Result<Self, Failure> {
        let (router, local) = (request.router, SocketAddr::new(request.ip, request.port.get()));
        let mut search = SearchOptions::default();
        search.bind_addr = SocketAddr::new(local.ip(), 0);
        search.timeout = Some(SEARCH_TIMEOUT);
        // Accept only the router's answer, because any device on the network can answer the search.
        search.allowed_gateway_ips = vec![router.into()];
        let gateway = Box::new(search_gateway(search).await?);
        let mut port = local.port();
        loop {
            match add_upnp_ports(&gateway, local, port, request.is_in_use).await {
                Ok(()) => return Ok(Self::Upnp { gateway, local, port }),
                Err(error) if port.wrapping_sub(local.port()) == UPNP_PORTS_TRIED => {
                    return Err(error);
                }
                Err(_) => port = port.wrapping_add(1),
            }
        }
    }

    pub async fn renew(&mut self) -> Result<(), Failure> {
        match self {
            Self::Pcp(both) => Ok(both[0].renew().await.and(both[1].renew().await)?),
            Self::Upnp { gateway, local, port } => {
                add_upnp_ports(gateway, *local, *port, true).await
            }
        }
    }

    pub async fn addrs(&self) -> Result<Vec<Addr>, Failure> {
        let (ip, tcp, udp) = match self {
            Self::Upnp { gateway, port, .. } => (gateway.get_external_ip().await?, *port, *port),
            Self::Pcp(both) => {
                let [tcp, udp] = &**both;
                let ip = match tcp.mapping_type() {
                    PortMappingType::Pcp { external_ip, .. } => external_ip.to_canonical(),
                    PortMappingType::NatPmp => {
                        natpmp::external_address(tcp.gateway(), Some(PCP_RETRIES)).await?.into()
                    }
                };
                (ip, tcp.external_port().get(), udp.external_port().get())
            }
        };
        if tcp == udp {
            return Ok(vec![SocketAddr::new(ip, tcp).into()]);
        }
        Ok(vec![
            format!("/ip4/{ip}/tcp/{tcp}").parse()?,
            format!("/ip4/{ip}/udp/{udp}/quic-v1").parse()?,
        ])
    }

    /// Removes the TCP and the UDP mapping. It tries the second even if the first fails.
    pub async fn remove(self) -> Result<(), Failure> {
        match self {
            Self::Pcp(both) => {
                let [tcp, udp] = *both;
                Ok(tcp.try_drop().await.and(udp.try_drop().await).map_err(|(error, _)| error)?)
            }
            Self::Upnp { gateway, port, .. } => {
                let remove = |protocol| gateway.remove_port(protocol, port);
                Ok(remove(PortMappingProtocol::TCP)
                    .await
                    .and(remove(PortMappingProtocol::UDP).await)?)
            }
        }
    }
}

/// Maps `port` for TCP and UDP. If UDP is refused, the TCP mapping is removed again, unless the
/// port `is_in_use`.
async fn add_upnp_ports(
    gateway: &Gateway<Tokio>,
    local: SocketAddr,
    port: u16,
    is_in_use: bool,
) -> Result<(), Failure> {
    let add = async |protocol| match gateway
        .add_port(protocol, port, local, LIFETIME.as_secs() as u32, "chordfs")
        .await
    {
        Err(AddPortError::OnlyPermanentLeasesSupported) => {
            gateway.add_port(protocol, port, local, 0, "chordfs").await
        }
        added => added,
    };
    add(PortMappingProtocol::TCP).await?;
    let udp = add(PortMappingProtocol::UDP).await;
    if udp.is_err()
        && !is_in_use
        && let Err(error) = gateway.remove_port(PortMappingProtocol::TCP, port).await
    {
        tracing::debug!(%error, "half a mapping stays until it expires");
    }
    Ok(udp?)
}
