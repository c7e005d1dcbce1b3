//! A stream of calls, and reading and writing its bytes within the rate limits.

use std::{
    io,
    sync::{Arc, atomic::Ordering},
};

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::lending::Sharing;
use crate::{
    CallError, Capabilities, Protocol,
    p2p::{
        compression::Compressor,
        conn::local::Local,
        duplex::Duplex,
        limits::throttle::Throttle,
        liveness::{
            flow::{Flow, PartialFrame},
            idle_timer::{IdleTimer, MOVEMENT_LEN},
        },
    },
};

/// Parts smaller than this are gathered into one write.
pub(crate) const GATHER_LEN: usize = 64 << 10;

/// A stream of frames. It counts its bytes and resets the idle timers when it makes progress.
pub(crate) struct Framed<S = Box<dyn Duplex>> {
    pub(super) stream: S,
    pub local: Arc<Local>,
    /// Reset whenever this stream makes progress.
    pub idle_timer: IdleTimer,
    /// Shared by every stream to the same peer.
    flow: Arc<Flow>,
    pub(super) partial: PartialFrame,
    /// Whether the rate limits apply. They never apply to ring upkeep.
    pub is_bulk: bool,
    /// The protocol of the stream. A listener learns it from the hello.
    pub protocol: Protocol,
    /// What the peer is known to be able to do.
    pub peer_capabilities: Capabilities,
    /// `None` on the local socket, which is always quicker than the compressor.
    pub compressor: Option<Arc<Compressor>>,
    pub sharing: Sharing,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Framed<S> {
    pub fn new(stream: S, local: Arc<Local>, flow: Arc<Flow>, protocol: Protocol) -> Self {
        Self {
            stream,
            local,
            idle_timer: IdleTimer::new(),
            partial: PartialFrame::new(flow.clone()),
            flow,
            is_bulk: false,
            protocol,
            peer_capabilities: Capabilities::NONE,
            compressor: None,
            sharing: Sharing::None,
        }
    }

    pub async fn write_and_flush(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write(bytes).await?;
        self.stream.flush().await
    }

    pub async fn read(&mut self, mut buffer: &mut [u8]) -> io::Result<()> {
        let throttle = self.is_bulk.then_some(&*self.local.limits.down);
        let (mut unnoticed, is_large) = (0, buffer.len() >= GATHER_LEN);
        while !buffer.is_empty() {
            let most = buffer.len().min(throttle.map_or(usize::MAX, Throttle::piece_len));
            let len = self.stream.read(&mut buffer[..most]).await?;
            if len == 0 {
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection closed"));
            }
            buffer = &mut buffer[len..];
            self.local.received_bytes.fetch_add(len as u64, Ordering::Relaxed);
            self.flow.heard.reset();
            self.partial.grow(len);
            unnoticed += len;
            if unnoticed >= MOVEMENT_LEN || buffer.is_empty() {
                unnoticed = 0;
                self.idle_timer.reset();
                if is_large {
                    self.flow.bulk.reset();
                }
            }
            if let Some(throttle) = throttle {
                throttle.pay(len).await;
            }
        }
        Ok(())
    }

    pub(super) async fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let throttle = self.is_bulk.then_some(&*self.local.limits.up);
        // A small write succeeds even if the peer is dead. A large write makes progress only while
        // the peer reads, so it shows that the peer is alive.
        let shows_life = bytes.len() >= GATHER_LEN;
        while !bytes.is_empty() {
            let most = bytes.len().min(throttle.map_or(usize::MAX, Throttle::piece_len));
            let len = self.stream.write(&bytes[..most]).await?;
            if len == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            bytes = &bytes[len..];
            self.local.sent_bytes.fetch_add(len as u64, Ordering::Relaxed);
            self.idle_timer.reset();
            if shows_life {
                self.flow.heard.reset();
                self.flow.bulk.reset();
            }
            if let Some(throttle) = throttle {
                throttle.pay(len).await;
            }
        }
        Ok(())
    }
}

/// Converts an I/O error on a call's stream into the error of the call.
pub(crate) fn broken(error: io::Error) -> CallError {
    match error.kind() {
        io::ErrorKind::InvalidData => CallError::BadReply,
        _ => CallError::Unreachable(error.to_string()),
    }
}
