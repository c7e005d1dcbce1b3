//! Seeing that a connection moves, below the buffers of yamux and TLS.
//!
//! On a thin link those buffers hold minutes of traffic. Each stream then stands still for long,
//! and so does any probe that waits behind them, while the socket is busy all the time.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures::{AsyncRead, AsyncWrite};

use super::{
    idle_timer::IdleTimer,
    send_queue::{Drain, SendQueue},
};

/// What has moved on one connection, or to and from one peer.
pub(crate) struct Flow {
    /// Is reset for every sign that the peer lives.
    pub heard: IdleTimer,
    /// Is reset only while a large transfer moves, which excuses the streams that wait behind it.
    /// Chatter does not, or a host whose disk hangs would be waited for for ever.
    pub bulk: IdleTimer,
}

/// A socket that reports to the flow of its connection.
pub(crate) struct MonitoredSocket<S> {
    socket: S,
    flow: Arc<Flow>,
    /// Is also reset whenever a full socket drains.
    uplink: Option<IdleTimer>,
    is_full: bool,
    drain: Drain,
}

impl Flow {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { heard: IdleTimer::new(), bulk: IdleTimer::new() })
    }

    /// From now on, what moves in this flow counts for `other` too.
    pub fn lead(&self, other: &Self) {
        self.heard.lead(&other.heard);
        self.bulk.lead(&other.bulk);
    }
}

impl<S: SendQueue> MonitoredSocket<S> {
    pub fn new(socket: S, flow: Arc<Flow>, uplink: Option<IdleTimer>) -> Self {
        Self { socket, flow, uplink, is_full: false, drain: Drain::default() }
    }

    /// A write succeeds whether or not the peer lives, until the socket is full. From then on,
    /// only the peer's acknowledgements make room.
    fn note_write(
        &mut self,
        written: Poll<io::Result<usize>>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        let was_full = std::mem::replace(&mut self.is_full, written.is_pending());
        let mut has_moved = false;
        if let Poll::Ready(Ok(len)) = written {
            self.drain.written(len);
            has_moved = was_full;
        }
        if self.drain.has_moved(&self.socket, cx) || has_moved {
            self.note_acknowledged();
        }
        written
    }

    fn note_acknowledged(&self) {
        let timers = [&self.flow.heard, &self.flow.bulk];
        timers.into_iter().chain(&self.uplink).for_each(IdleTimer::reset);
    }
}

impl<S: AsyncRead + SendQueue + Unpin> AsyncRead for MonitoredSocket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let read = Pin::new(&mut self.socket).poll_read(cx, buffer);
        if let Poll::Ready(Ok(1..)) = read {
            self.flow.heard.reset();
        }
        // Yamux always waits for a read, so this is where the timer's wake-up arrives.
        let Self { drain, socket, .. } = &mut *self;
        if read.is_pending() && drain.has_moved(socket, cx) {
            self.note_acknowledged();
        }
        read
    }
}

impl<S: AsyncWrite + SendQueue + Unpin> AsyncWrite for MonitoredSocket<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write(cx, bytes);
        self.note_write(written, cx)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write_vectored(cx, parts);
        self.note_write(written, cx)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_close(cx)
    }
}
