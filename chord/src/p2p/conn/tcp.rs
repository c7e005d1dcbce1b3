//! Making a TCP connection, from a new port or from the listening one.

use std::{io, net::SocketAddr, time::Duration};

use chordfs_platform::net::{keep_alive, share_port};
use libp2p::tcp::tokio::TcpStream;
use tokio::net::TcpSocket;

/// TCP keepalives keep a quiet connection's NAT mapping alive. Some NATs expire a mapping after 30
/// seconds.
const KEEPALIVE_AFTER: Duration = Duration::from_secs(20);
const KEEPALIVE_RETRY: Duration = Duration::from_secs(4);

pub(crate) async fn connect(to: SocketAddr, from: Option<SocketAddr>) -> io::Result<TcpStream> {
    let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_nodelay(true)?;
    keep_alive(&socket, KEEPALIVE_AFTER, KEEPALIVE_RETRY)?;
    if let Some(from) = from {
        share_port(&socket)?;
        socket.bind(from)?;
    }
    socket.connect(to).await.map(TcpStream)
}
