//! Streams over a local socket, for a process on the same machine as a host.
//!
//! These streams spare both ends the encryption and most of the copying. Only the socket's owner
//! can connect, so the peer id that the dialer sends is trusted without a proof. After that id, the
//! stream works like any other, with the same proofs of membership. The dialer's shared memory
//! comes along with the id.

use std::{fs::File, io, path::Path, time::Duration};

use chordfs_platform::ipc::{
    self, LocalListener, LocalStream, receive_with_memory, send_with_memory,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_util::compat::TokioAsyncReadCompatExt;

use super::server::RpcServer;
use crate::{
    PeerId,
    p2p::{conn::local::Local, duplex::Duplex},
};

pub(crate) async fn connect(socket: &Path, local: &Local) -> io::Result<Box<dyn Duplex>> {
    let (mut stream, mut key) = (ipc::connect(socket).await?, &local.id.public_key()[..]);
    widen(&stream);
    if let Some(memory) = &local.shared_memory {
        key = &key[send_with_memory(&stream, key, memory).await?..];
    }
    stream.write_all(key).await?;
    Ok(Box::new(stream.compat()))
}

pub(crate) async fn serve(listener: LocalListener, server: RpcServer) {
    loop {
        let mut stream = match ipc::accept(&listener).await {
            Ok(stream) => stream,
            Err(error) => {
                tracing::debug!(%error, "cannot accept on the local socket");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        widen(&stream);
        let server = server.for_local_socket();
        tokio::spawn(async move {
            if let Ok((peer, memory)) = identify(&mut stream).await {
                server.serve_sharing(peer, Box::new(stream.compat()), memory).await;
            }
        });
    }
}

/// Reads the dialer's id, and the file of its shared memory if it sends one.
async fn identify(stream: &mut LocalStream) -> io::Result<(PeerId, Option<File>)> {
    let mut key = [0; 32];
    let (len, memory) = receive_with_memory(stream, &mut key).await?;
    stream.read_exact(&mut key[len..]).await?;
    Ok((PeerId::from_public_key(key), memory))
}

fn widen(stream: &LocalStream) {
    if let Err(error) = ipc::widen(stream) {
        tracing::debug!(%error, "the local socket keeps its small buffer");
    }
}
