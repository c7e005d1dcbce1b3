//! Asking the router to forward the node's port: by PCP or NAT-PMP, and failing those by UPnP.

use std::{
    convert::Infallible,
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    num::NonZeroU16,
    time::Duration,
};

use chordfs_blockstore::offload;
use chordfs_chord::{Addr, p2p::Endpoint};
use chordfs_platform::default_gateway;
use crab_nat::{
    GatewayAddress, InternetProtocol, PortMapping, PortMappingOptions, PortMappingType,
    TimeoutConfig, natpmp,
};
use igd_next::{
    AddPortError, PortMappingProtocol, SearchOptions,
    aio::{
        Gateway,
        tokio::{Tokio, search_gateway},
    },
};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::text::report;

/// How long the router is asked to keep a mapping. One that a crash leaves behind ends then.
const LIFETIME: Duration = Duration::from_secs(20 * 60);
/// Often enough to notice that the router has restarted, or has a new public address.
const RENEW_EVERY: Duration = Duration::from_secs(60);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);
const SEARCH_TIMEOUT: Duration = Duration::from_secs(3);
const PCP_RETRIES: TimeoutConfig = TimeoutConfig {
    initial_timeout: Duration::from_millis(250),
    max_retries: 1,
    max_retry_timeout: None,
};
/// Another machine of the same home may have the port, so UPnP tries this many from there on.
const UPNP_PORTS_TRIED: u16 = 8;
const UPNP_PROTOCOLS: [PortMappingProtocol; 2] =
    [PortMappingProtocol::TCP, PortMappingProtocol::UDP];

type Failure = Box<dyn std::error::Error + Send + Sync>;

#[derive(Default)]
pub struct PortMapper {
    mapping: tokio::sync::Mutex<Option<Mapping>>,
    error: Mutex<Option<String>>,
}

enum Mapping {
    /// For TCP and for UDP.
    Pcp(Box<[PortMapping; 2]>),
    Upnp {
        gateway: Box<Gateway<Tokio>>,
        local: SocketAddr,
        port: u16,
    },
}

impl PortMapper {
    /// Why the last attempt failed, if it did.
    pub fn error(&self) -> Option<String> {
        self.error.lock().clone()
    }

    pub async fn run(&self, endpoint: &Endpoint) -> Infallible {
        loop {
            sleep(RENEW_EVERY).await;
            self.update(endpoint).await;
        }
    }

    /// Makes or renews the mapping, and tells `endpoint` its public addresses.
    pub async fn update(&self, endpoint: &Endpoint) {
        let outcome = timeout(ATTEMPT_TIMEOUT, self.renew_or_map(endpoint)).await;
        match outcome.unwrap_or_else(|_| Err("the router does not answer".into())) {
            Ok(addrs) => {
                tracing::debug!(?addrs, "the router forwards the port");
                endpoint.set_mapped_addrs(addrs);
                *self.error.lock() = None;
            }
            Err(error) => {
                let error = report(&*error);
                if self.error.lock().replace(error.clone()).is_none() {
                    tracing::warn!(
                        "--port-map has no effect: {error}. It is remembered until --port-map off"
                    );
                }
                endpoint.set_mapped_addrs(Vec::new());
            }
        }
    }

    /// Has the router close the port again.
    pub async fn remove(&self) {
        let Some(mapping) = self.mapping.lock().await.take() else { return };
        let removed = timeout(SEARCH_TIMEOUT, mapping.remove()).await;
        if let Err(error) = removed.unwrap_or_else(|late| Err(late.into())) {
            tracing::debug!(error = report(&*error), "the mapping stays until it expires");
        }
    }

    async fn renew_or_map(&self, endpoint: &Endpoint) -> Result<Vec<Addr>, Failure> {
        let mut mapping = self.mapping.lock().await;
        if let Some(present) = &mut *mapping
            && let Err(error) = present.renew().await
        {
            tracing::debug!(error = report(&*error), "asking the router afresh");
            *mapping = None;
        }
        let mapping = match &mut *mapping {
            Some(present) => present,
            none => none.insert(Mapping::new(endpoint).await?),
        };
        let addrs = mapping.addrs().await?;
        if let Some(addr) = addrs.iter().find(|addr| addr.is_private() || addr.is_wildcard()) {
            return Err(format!("the router is itself behind NAT, at {addr}").into());
        }
        Ok(addrs)
    }
}

impl Mapping {
    async fn new(endpoint: &Endpoint) -> Result<Self, Failure> {
        let gateway = offload(default_gateway).await.ok_or("this machine has no IPv4 router")?;
        // Connecting a UDP socket sends nothing, and tells which address leads there.
        let probe = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
        probe.connect((gateway, crab_nat::GATEWAY_PORT))?;
        let ip = probe.local_addr()?.ip();
        let listens_there = |addr: &&Addr| {
            let at = |ip: IpAddr| Addr::from(SocketAddr::new(ip, addr.port()));
            [at(ip), at(Ipv4Addr::UNSPECIFIED.into())].contains(addr)
        };
        let port = endpoint
            .listening()
            .iter()
            .find(listens_there)
            .and_then(|addr| NonZeroU16::new(addr.port()));
        let port = port.ok_or_else(|| {
            format!("the node does not listen on {ip}, which is where the router is")
        })?;
        match Self::by_pcp(gateway, ip, port).await {
            Ok(mapping) => Ok(mapping),
            Err(pcp) => Self::by_upnp(gateway, SocketAddr::new(ip, port.get())).await.map_err(|upnp| {
                format!("the router at {gateway} grants no port by PCP or NAT-PMP ({pcp}) or by UPnP ({upnp})").into()
            }),
        }
    }

    async fn by_pcp(gateway: Ipv4Addr, ip: IpAddr, port: NonZeroU16) -> Result<Self, Failure> {
        let options = PortMappingOptions {
            external_port: Some(port),
            lifetime_seconds: Some(LIFETIME.as_secs() as u32),
            timeout_config: Some(PCP_RETRIES),
        };
        let map =
            |protocol| PortMapping::new(GatewayAddress::IpV4(gateway), ip, protocol, port, options);
        Ok(Self::Pcp(Box::new([
            map(InternetProtocol::Tcp).await?,
            map(InternetProtocol::Udp).await?,
        ])))
    }

    async fn by_upnp(router: Ipv4Addr, local: SocketAddr) -> Result<Self, Failure> {
        let mut search = SearchOptions::default();
        search.bind_addr = SocketAddr::new(local.ip(), 0);
        search.timeout = Some(SEARCH_TIMEOUT);
        // Any device on the network can answer the search.
        search.allowed_gateway_ips = vec![router.into()];
        let gateway = Box::new(search_gateway(search).await?);
        let mut port = local.port();
        loop {
            match add_upnp_ports(&gateway, local, port).await {
                Ok(()) => return Ok(Self::Upnp { gateway, local, port }),
                Err(error) if port.wrapping_sub(local.port()) == UPNP_PORTS_TRIED => {
                    return Err(error);
                }
                Err(_) => port = port.wrapping_add(1),
            }
        }
    }

    async fn renew(&mut self) -> Result<(), Failure> {
        match self {
            Self::Pcp(both) => Ok(both[0].renew().await.and(both[1].renew().await)?),
            Self::Upnp { gateway, local, port } => add_upnp_ports(gateway, *local, *port).await,
        }
    }

    async fn addrs(&self) -> Result<Vec<Addr>, Failure> {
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

    async fn remove(self) -> Result<(), Failure> {
        match self {
            Self::Pcp(both) => {
                for mapping in *both {
                    mapping.try_drop().await.map_err(|(error, _)| error)?;
                }
            }
            Self::Upnp { gateway, port, .. } => {
                for protocol in UPNP_PROTOCOLS {
                    gateway.remove_port(protocol, port).await?;
                }
            }
        }
        Ok(())
    }
}

async fn add_upnp_ports(
    gateway: &Gateway<Tokio>,
    local: SocketAddr,
    port: u16,
) -> Result<(), Failure> {
    for protocol in UPNP_PROTOCOLS {
        match gateway.add_port(protocol, port, local, LIFETIME.as_secs() as u32, "chordfs").await {
            Err(AddPortError::OnlyPermanentLeasesSupported) => {
                gateway.add_port(protocol, port, local, 0, "chordfs").await?;
            }
            added => added?,
        }
    }
    Ok(())
}
