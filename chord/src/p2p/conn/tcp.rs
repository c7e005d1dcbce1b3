//! Making a TCP connection, from a new port or from the listening one.

use std::{io, net::SocketAddr, time::Duration};

use libp2p::tcp::tokio::TcpStream;
use rustix::net::sockopt;
use tokio::net::TcpSocket;

/// TCP keepalives keep a quiet connection's NAT mapping alive. Some NATs expire a mapping after 30
/// seconds.
const KEEPALIVE_AFTER: Duration = Duration::from_secs(20);
const KEEPALIVE_RETRY: Duration = Duration::from_secs(4);

pub(crate) async fn connect(to: SocketAddr, from: Option<SocketAddr>) -> io::Result<TcpStream> {
    let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_nodelay(true)?;
    socket.set_keepalive(true)?;
    sockopt::set_tcp_keepidle(&socket, KEEPALIVE_AFTER)?;
    sockopt::set_tcp_keepintvl(&socket, KEEPALIVE_RETRY)?;
    if let Some(from) = from {
        socket.set_reuseaddr(true)?;
        socket.set_reuseport(true)?;
        socket.bind(from)?;
    }
    socket.connect(to).await.map(TcpStream)
}
