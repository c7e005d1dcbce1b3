//! The encrypted socket under yamux. It coalesces small writes and updates the connection's
//! backlog.
//!
//! Yamux writes each header and each body separately, and flushes after every frame. Without
//! coalescing, each small message would take several packets, and that overhead would be most of an
//! idle host's traffic.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use futures::{AsyncRead, AsyncWrite};
use parking_lot::Mutex;

use crate::p2p::{
    duplex::Duplex,
    limits::backlog::Backlog,
    liveness::{flow::Flow, idle_timer::MOVEMENT_LEN},
};

const GATHER_LEN: usize = 4 << 10;

pub(crate) struct Socket {
    secure: Box<dyn Duplex>,
    gathered: Vec<u8>,
    is_flushed: bool,
    backlog: Arc<Mutex<Backlog>>,
    flow: Arc<Flow>,
    /// The bytes of long frames that have arrived since `flow.bulk` was last reset from here.
    unreported: usize,
}

impl Socket {
    pub fn new(secure: Box<dyn Duplex>, backlog: Arc<Mutex<Backlog>>, flow: Arc<Flow>) -> Self {
        Self { secure, gathered: Vec::new(), is_flushed: false, backlog, flow, unreported: 0 }
    }

    /// Writes the gathered bytes together with the start of `more`. Returns how many bytes of
    /// `more` were written.
    fn poll_write_with(&mut self, cx: &mut Context<'_>, more: &[u8]) -> Poll<io::Result<usize>> {
        while !self.gathered.is_empty() || !more.is_empty() {
            let both = [IoSlice::new(&self.gathered), IoSlice::new(more)];
            let len = ready!(Pin::new(&mut self.secure).poll_write_vectored(cx, &both))?;
            let of_gathered = self.gathered.drain(..len.min(self.gathered.len())).len();
            match len {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                _ if len > of_gathered => return Poll::Ready(Ok(len - of_gathered)),
                _ => {}
            }
        }
        Poll::Ready(Ok(0))
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.is_flushed {
            ready!(self.poll_write_with(cx, &[]))?;
            ready!(Pin::new(&mut self.secure).poll_flush(cx))?;
            self.is_flushed = true;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Socket {
    /// Also flushes the gathered writes, because yamux reads once it has nothing more to write. The
    /// flush happens when no more input is ready that could cause further writes, or when yamux is
    /// reading a long frame.
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let may_receive = self.backlog.lock().poll_may_receive(cx)?;
        let read = match may_receive {
            Poll::Ready(()) => Pin::new(&mut self.secure).poll_read(cx, buffer)?,
            Poll::Pending => Poll::Pending,
        };
        if let Poll::Ready(len) = read {
            self.backlog.lock().received(&buffer[..len]);
            // Report progress within a long frame, because yamux delivers a frame only when it is
            // complete, which can take minutes on a slow link.
            self.unreported += if buffer.len() > GATHER_LEN { len } else { 0 };
            if self.unreported >= MOVEMENT_LEN {
                self.unreported = 0;
                self.flow.bulk.reset();
            }
        }
        if read.is_pending() || buffer.len() > GATHER_LEN {
            let _goes_on_when_woken = self.poll_send(cx)?;
        }
        read.map(Ok)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.is_flushed = false;
        let len = if self.gathered.len() + bytes.len() <= GATHER_LEN {
            self.gathered.extend_from_slice(bytes);
            bytes.len()
        } else {
            ready!(self.poll_write_with(cx, bytes))?
        };
        self.backlog.lock().sent(&bytes[..len]);
        Poll::Ready(Ok(len))
    }

    /// Does nothing. The flush is deferred to `poll_read`, so that small writes can be coalesced.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.secure).poll_close(cx)
    }
}
