//! Yamux for libp2p, with the two settings that `libp2p-yamux` does not expose: larger
//! frames, and a bound on what one connection may buffer.

use std::{
    collections::VecDeque,
    convert::Infallible,
    future::{Ready, ready},
    iter,
    pin::Pin,
    task::{Context, Poll, Waker},
};

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::{
    UpgradeInfo,
    muxing::{StreamMuxer, StreamMuxerEvent},
    upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade},
};
use yamux::{Connection, ConnectionError, Mode, Stream};

/// Several times what a host opens to another. Yamux closes a connection that opens more.
pub(super) const MAX_STREAMS: usize = 128;
/// What the streams' windows may grow by, together, to fill a long fast path. The dialer
/// can afford more, since it receives only what it has asked for.
const DIALER_GROWTH: usize = 128 << 20;
const LISTENER_GROWTH: usize = 32 << 20;
const FRAME_LEN: usize = 128 << 10;

#[derive(Clone, Copy)]
pub(super) struct Yamux;

pub(super) struct Muxer<C> {
    connection: Connection<C>,
    /// Never longer than [`MAX_STREAMS`].
    accepted: VecDeque<Stream>,
    acceptor: Option<Waker>,
}

impl<C: AsyncRead + AsyncWrite + Unpin> Muxer<C> {
    fn new(socket: C, mode: Mode) -> Ready<Result<Self, Infallible>> {
        let mut config = yamux::Config::default();
        config.set_max_num_streams(MAX_STREAMS).set_split_send_size(FRAME_LEN);
        let growth = if mode == Mode::Client { DIALER_GROWTH } else { LISTENER_GROWTH };
        let windows = MAX_STREAMS * yamux::DEFAULT_CREDIT as usize + growth;
        config.set_max_connection_receive_window(Some(windows));
        let connection = Connection::new(socket, config, mode);
        ready(Ok(Self { connection, accepted: VecDeque::new(), acceptor: None }))
    }
}

impl UpgradeInfo for Yamux {
    type Info = &'static str;
    type InfoIter = iter::Once<Self::Info>;

    fn protocol_info(&self) -> Self::InfoIter {
        iter::once("/yamux/1.0.0")
    }
}

impl<C: AsyncRead + AsyncWrite + Unpin> InboundConnectionUpgrade<C> for Yamux {
    type Output = Muxer<C>;
    type Error = Infallible;
    type Future = Ready<Result<Muxer<C>, Infallible>>;

    fn upgrade_inbound(self, socket: C, _: Self::Info) -> Self::Future {
        Muxer::new(socket, Mode::Server)
    }
}

impl<C: AsyncRead + AsyncWrite + Unpin> OutboundConnectionUpgrade<C> for Yamux {
    type Output = Muxer<C>;
    type Error = Infallible;
    type Future = Ready<Result<Muxer<C>, Infallible>>;

    fn upgrade_outbound(self, socket: C, _: Self::Info) -> Self::Future {
        Muxer::new(socket, Mode::Client)
    }
}

type Polled<T> = Poll<Result<T, ConnectionError>>;

impl<C: AsyncRead + AsyncWrite + Unpin> StreamMuxer for Muxer<C> {
    type Substream = Stream;
    type Error = ConnectionError;

    fn poll_inbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<Stream> {
        let stream = self.accepted.pop_front();
        self.acceptor = stream.is_none().then(|| cx.waker().clone());
        stream.map_or(Poll::Pending, |stream| Poll::Ready(Ok(stream)))
    }

    fn poll_outbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<Stream> {
        self.connection.poll_new_outbound(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<()> {
        self.connection.poll_close(cx)
    }

    /// Drives all of the connection's I/O, which yamux does while it waits for a stream.
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled<StreamMuxerEvent> {
        while let Poll::Ready(next) = self.connection.poll_next_inbound(cx) {
            let stream = next.ok_or(ConnectionError::Closed)??;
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
