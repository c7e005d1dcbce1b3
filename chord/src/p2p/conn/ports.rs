//! The ports on which this end listens, and from which it dials to get through its NAT.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
};

use tokio::sync::Mutex;

use super::{dial::Dialer, listen};
use crate::Addr;

pub(crate) struct Ports {
    dialer: Dialer,
    is_host: bool,
    listening: Mutex<Vec<Addr>>,
}

impl Ports {
    pub fn new(dialer: Dialer, listening: Vec<Addr>) -> Self {
        Self { dialer, is_host: !listening.is_empty(), listening: Mutex::new(listening) }
    }

    /// Where this end listens.
    pub async fn listening(&self) -> Vec<Addr> {
        self.listening.lock().await.clone()
    }

    /// The listening socket from which `to` can be dialled. A client that has no such socket starts
    /// to listen on a new port.
    pub async fn socket_towards(&self, to: SocketAddr) -> io::Result<SocketAddr> {
        let mut listening = self.listening.lock().await;
        let fits = |ip: &IpAddr| {
            ip.is_ipv4() == to.is_ipv4() && (!ip.is_loopback() || to.ip().is_loopback())
        };
        let found = listening.iter().find_map(|addr| Some((addr.ip().filter(fits)?, addr.port())));
        if let Some(socket) = found {
            return Ok(socket.into());
        }
        let ip: IpAddr = match to.ip() {
            ip if ip.is_loopback() => ip,
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        // A host listens only where it was configured to, and opens no other port.
        if self.is_host {
            return Err(io::ErrorKind::AddrNotAvailable.into());
        }
        let bound = listen::bind(&self.dialer, &SocketAddr::new(ip, 0).into()).await?;
        let socket = SocketAddr::new(ip, bound.port());
        listening.push(bound);
        Ok(socket)
    }
}
