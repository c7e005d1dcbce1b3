//! Detecting progress on a connection at its socket, below the buffers of yamux and TLS.
//!
//! On a slow link those buffers hold minutes of traffic. A stream, or a probe that is queued behind
//! that traffic, can then seem stalled for a long time although the socket is always busy.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Poll},
};

use futures::{AsyncRead, AsyncWrite};

use super::{
    idle_timer::IdleTimer,
    send_queue::{Drain, SendQueue},
};

/// When one connection, or all connections with one peer, last showed activity.
pub(crate) struct Flow {
    /// Reset at every sign that the peer is alive.
    pub heard: IdleTimer,
    /// Reset only while a large transfer makes progress, so that streams queued behind the transfer
    /// do not time out. Small messages do not reset it, because a call to a host whose disk hangs
    /// would then never time out.
    pub bulk: IdleTimer,
    /// The sum of the flow's [`PartialFrame`]s.
    partly_received: AtomicUsize,
}

/// The bytes that a stream has read of its current frame. They count in the flow until the frame or the
/// stream ends.
pub(crate) struct PartialFrame {
    flow: Arc<Flow>,
    len: usize,
}

/// A socket that reports to the flow of its connection.
pub(crate) struct MonitoredSocket<S> {
    socket: S,
    flow: Arc<Flow>,
    /// If set, this timer is reset along with the flow's timers whenever queued data drains.
    uplink: Option<IdleTimer>,
    is_full: bool,
    drain: Drain,
}

impl Flow {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            heard: IdleTimer::new(),
            bulk: IdleTimer::new(),
            partly_received: 0.into(),
        })
    }

    pub fn partly_received(&self) -> usize {
        self.partly_received.load(Ordering::Relaxed)
    }

    /// Makes all later activity in this flow reset the timers of `other` too.
    pub fn lead(&self, other: &Self) {
        self.heard.lead(&other.heard);
        self.bulk.lead(&other.bulk);
    }
}

impl PartialFrame {
    pub fn new(flow: Arc<Flow>) -> Self {
        Self { flow, len: 0 }
    }

    pub fn grow(&mut self, len: usize) {
        self.len += len;
        self.flow.partly_received.fetch_add(len, Ordering::Relaxed);
    }

    pub fn end(&mut self) {
        self.flow.partly_received.fetch_sub(std::mem::take(&mut self.len), Ordering::Relaxed);
    }
}

impl Drop for PartialFrame {
    fn drop(&mut self) {
        self.end();
    }
}

impl<S: SendQueue> MonitoredSocket<S> {
    pub fn new(socket: S, flow: Arc<Flow>, uplink: Option<IdleTimer>) -> Self {
        Self { socket, flow, uplink, is_full: false, drain: Drain::default() }
    }

    /// Checks whether a write shows that the peer is alive. Until the socket is full, a write
    /// succeeds even if the peer is dead. After that, only the peer's acknowledgements make room.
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
        // Check the send queue here, because yamux always has a read pending, so the wake-up from
        // the timer in `drain` leads to this call.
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
