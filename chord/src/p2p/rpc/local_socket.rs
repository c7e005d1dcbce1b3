//! Streams over a Unix socket, for a process on the same machine as a host.
//!
//! These streams spare both ends the encryption and most of the copying. Only the socket's owner
//! can connect, so the peer id that the dialer sends is trusted without a proof. After that id, the
//! stream works like any other, with the same proofs of membership.

use std::{io, path::Path, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{UnixListener, UnixStream},
};
use tokio_util::compat::TokioAsyncReadCompatExt;

use super::server::RpcServer;
use crate::{PeerId, p2p::duplex::Duplex};

pub(crate) async fn connect(socket: &Path, own: PeerId) -> io::Result<Box<dyn Duplex>> {
    let mut stream = UnixStream::connect(socket).await?;
    widen(&stream);
    stream.write_all(own.public_key()).await?;
    Ok(Box::new(stream.compat()))
}

pub(crate) async fn serve(listener: UnixListener, server: RpcServer) {
    loop {
        let mut stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::debug!(%error, "cannot accept on the local socket");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        widen(&stream);
        let server = server.for_local_socket();
        tokio::spawn(async move {
            let mut key = [0; 32];
            if stream.read_exact(&mut key).await.is_ok() {
                server.serve(PeerId::from_public_key(key), Box::new(stream.compat())).await;
            }
        });
    }
}

/// Enlarges the send buffer. With the default size, the two ends wake each other a dozen times for
/// each batch.
fn widen(stream: &UnixStream) {
    if let Err(error) = rustix::net::sockopt::set_socket_send_buffer_size(stream, 1 << 20) {
        tracing::debug!(%error, "the local socket keeps its small buffer");
    }
}
