//! Yamux for libp2p, with what `libp2p-yamux` does not offer: larger frames, and bounds on
//! what one connection may buffer.

use std::{
    collections::VecDeque,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
};

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::muxing::{StreamMuxer, StreamMuxerEvent};
use parking_lot::Mutex;
use yamux::{Connection, ConnectionError, Mode};

use super::socket::Socket;
use crate::p2p::{
    duplex::Duplex,
    limits::{
        backlog::{Backlog, FRAME_LEN},
        inbound::InboundPeer,
    },
    liveness::flow::Flow,
};

/// The most streams on one connection, which is several times what a host opens to another. Yamux
/// closes a connection that exceeds the limit.
pub(crate) const MAX_STREAMS: usize = 128;
/// How many bytes the receive windows of a connection's streams may grow by in total, to fill a
/// fast path with high latency. The dialer can afford more than the listener, because it receives
/// only what it has asked for.
const DIALER_GROWTH: usize = 128 << 20;
const LISTENER_GROWTH: usize = 32 << 20;

pub(crate) struct Muxer {
    connection: Connection<Socket>,
    backlog: Arc<Mutex<Backlog>>,
    /// Never longer than [`MAX_STREAMS`].
    accepted: VecDeque<Stream>,
    acceptor: Option<Waker>,
}

/// A yamux stream that reports to its connection's backlog.
pub(crate) struct Stream {
    inner: yamux::Stream,
    id: u32,
    backlog: Arc<Mutex<Backlog>>,
}

impl Muxer {
    /// `inbound_peer` is given if this end serves the peer. The connection may then buffer less.
    pub fn new(
        secure: Box<dyn Duplex>,
        mode: Mode,
        flow: Arc<Flow>,
        inbound_peer: Option<Arc<InboundPeer>>,
    ) -> Self {
        let growth = if inbound_peer.is_some() { LISTENER_GROWTH } else { DIALER_GROWTH };
        let mut config = yamux::Config::default();
        config.set_max_num_streams(MAX_STREAMS).set_split_send_size(FRAME_LEN);
        let windows = MAX_STREAMS * yamux::DEFAULT_CREDIT as usize + growth;
        config.set_max_connection_receive_window(Some(windows));
        let backlog = Arc::new(Mutex::new(Backlog::of(inbound_peer)));
        let connection = Connection::new(Socket::new(secure, backlog.clone(), flow), config, mode);
        Self { connection, backlog, accepted: VecDeque::new(), acceptor: None }
    }

    fn track(&self, inner: yamux::Stream) -> Stream {
        let id = inner.id().val();
        self.backlog.lock().open(id);
        Stream { inner, id, backlog: self.backlog.clone() }
    }
}

type Polled<T> = Poll<Result<T, ConnectionError>>;

impl StreamMuxer for Muxer {
    type Substream = Stream;
    type Error = ConnectionError;

    fn poll_inbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<Stream> {
        let stream = self.accepted.pop_front();
        self.acceptor = stream.is_none().then(|| cx.waker().clone());
        stream.map_or(Poll::Pending, |stream| Poll::Ready(Ok(stream)))
    }

    fn poll_outbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<Stream> {
        self.connection.poll_new_outbound(cx).map_ok(|stream| self.track(stream))
    }

    /// Tells the peer that the connection is closing if that can be done at once. It does not wait,
    /// because the peer may never read.
    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<()> {
        let _ = self.connection.poll_close(cx)?;
        Poll::Ready(Ok(()))
    }

    /// Drives all of the connection's I/O. Yamux does its I/O when it is polled for inbound
    /// streams.
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<StreamMuxerEvent> {
        while let Poll::Ready(next) = self.connection.poll_next_inbound(cx) {
            let stream = self.track(next.ok_or(ConnectionError::Closed)??);
            if self.accepted.len() >= MAX_STREAMS {
                return Poll::Ready(Err(ConnectionError::TooManyStreams));
            }
            self.accepted.push_back(stream);
            if let Some(acceptor) = self.acceptor.take() {
                acceptor.wake();
            }
        }
        Poll::Pending
    }
}

impl Drop for Muxer {
    fn drop(&mut self) {
        self.backlog.lock().end();
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let read = Pin::new(&mut self.inner).poll_read(cx, buffer);
        let len = match read {
            Poll::Ready(Ok(len)) if len == buffer.len() => len,
            _ => usize::MAX,
        };
        self.backlog.lock().read(self.id, len);
        read
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let Self { inner, id, backlog } = self.get_mut();
        // The lock is held across the write, so that the frame is counted before it can be sent.
        let mut backlog = backlog.lock();
        ready!(backlog.poll_may_write(cx, *id, bytes.len()));
        let written = Pin::new(inner).poll_write(cx, bytes);
        backlog.written(if let Poll::Ready(Ok(len)) = written { len } else { 0 });
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(cx)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.backlog.lock().close(self.id);
    }
}

#[cfg(test)]
mod tests {
    use std::{
        future::poll_fn,
        sync::atomic::{AtomicUsize, Ordering},
        time::Duration,
    };

    use chordfs_test_runtime::simulated_test;
    use futures::AsyncWriteExt;
    use libp2p::core::muxing::StreamMuxerExt;
    use tokio_util::compat::TokioAsyncReadCompatExt;

    use super::*;

    const PIECE: [u8; 16 << 10] = [0; _];

    /// How much `inbound_peer` can write to 50 streams, when the host accepts them and reads none.
    async fn piled_up(inbound_peer: Arc<InboundPeer>) -> usize {
        let (near, far) = tokio::io::duplex(PIECE.len());
        let mut dialer = Muxer::new(Box::new(near.compat()), Mode::Client, Flow::new(), None);
        let mut listener =
            Muxer::new(Box::new(far.compat()), Mode::Server, Flow::new(), Some(inbound_peer));
        let written = Arc::new(AtomicUsize::new(0));
        for _ in 0..50 {
            let mut stream = poll_fn(|cx| dialer.poll_outbound_unpin(cx)).await.unwrap();
            let written = written.clone();
            tokio::spawn(async move {
                while stream.write_all(&PIECE).await.is_ok() {
                    written.fetch_add(PIECE.len(), Ordering::Relaxed);
                }
            });
        }
        tokio::spawn(poll_fn(move |cx| dialer.poll_unpin(cx)));
        tokio::spawn(poll_fn(move |cx| listener.poll_unpin(cx)));
        // The paused clock advances only when every task is blocked, so this waits for the writers
        // to stall.
        tokio::time::sleep(Duration::from_secs(1)).await;
        written.load(Ordering::Relaxed)
    }

    #[simulated_test]
    async fn a_member_may_fill_every_window_and_a_stranger_is_held_up_long_before() {
        let member = InboundPeer::new();
        member.set_standing(Some(crate::group::Standing::Secret));
        assert_eq!(piled_up(member).await, 50 * yamux::DEFAULT_CREDIT as usize);
        let of_stranger = piled_up(InboundPeer::new()).await;
        assert!((64 << 10..2 << 20).contains(&of_stranger), "{of_stranger}");
    }
}
