//! Networks on Linux and macOS alike.

use std::{io, time::Duration};

use rustix::net::sockopt;
use tokio::net::TcpSocket;

/// Sends a keepalive `after` a silence, and again `every` so often until one is answered.
pub fn keep_alive(socket: &TcpSocket, after: Duration, every: Duration) -> io::Result<()> {
    socket.set_keepalive(true)?;
    sockopt::set_tcp_keepidle(socket, after)?;
    Ok(sockopt::set_tcp_keepintvl(socket, every)?)
}

/// Lets `socket` be bound to a port on which this process listens.
pub fn share_port(socket: &TcpSocket) -> io::Result<()> {
    socket.set_reuseaddr(true)?;
    socket.set_reuseport(true)
}
