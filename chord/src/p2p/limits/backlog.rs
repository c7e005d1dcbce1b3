//! Counting the bytes that wait inside yamux, so that a peer cannot make them pile up.
//!
//! Yamux bounds the buffers of each stream, in both directions, but together the streams of one
//! connection can hold over a hundred MiB. Yamux does not report how much it has buffered, so this
//! module parses its frames as they pass through the socket.

use std::{
    collections::{HashMap, VecDeque},
    io,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use super::inbound::InboundPeer;

/// The most data in one yamux frame.
pub(crate) const FRAME_LEN: usize = 256 << 10;
/// Writers wait while this many bytes are queued for the socket, and are woken once half of them
/// have been sent.
const MAX_UNSENT: usize = 4 * FRAME_LEN;
/// A write of at most this size skips the queue of writers, until twice `MAX_UNSENT` bytes are
/// unsent. This lets ring upkeep go ahead of transfers.
const SMALL_WRITE: usize = 4 << 10;
/// Reading from a stranger's socket pauses while this many of its bytes wait unread in yamux. The
/// limit can be low because a stranger's requests are small and are read as they arrive.
const MAX_UNREAD_OF_STRANGER: usize = 64 << 10;
/// The bytes of memory that a buffered frame is counted for, on top of its data.
const FRAME_OVERHEAD: usize = 64;

const HEADER_LEN: usize = 12;
const DATA: u8 = 0;
const OPENS_STREAM: u8 = 1;

/// The backlog of one connection.
#[derive(Default)]
pub(crate) struct Backlog {
    /// The peer, if this end serves it on this connection.
    inbound_peer: Option<Arc<InboundPeer>>,
    incoming: Frames,
    /// The unread bytes of each open stream.
    unread: HashMap<u32, usize>,
    unread_total: usize,
    reader: Option<Waker>,
    outgoing: Frames,
    unsent: usize,
    /// The streams that wait to write. They take turns in order of arrival, so that no stream
    /// stalls for long on a slow link.
    writers: VecDeque<(u32, Waker)>,
}

/// Tracks the boundaries of yamux frames in one direction of a connection.
#[derive(Default)]
struct Frames {
    header: [u8; HEADER_LEN],
    /// How many bytes of the current frame have been seen, including its header.
    passed: usize,
}

#[derive(Debug, PartialEq)]
struct Frame {
    stream: u32,
    len: usize,
    opens_stream: bool,
}

impl Backlog {
    pub fn of(inbound_peer: Option<Arc<InboundPeer>>) -> Self {
        Self { inbound_peer, ..Self::default() }
    }

    pub fn poll_may_receive(&mut self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        if self.inbound_peer.as_ref().is_none_or(|inbound_peer| inbound_peer.is_trusted()) {
            return Poll::Ready(Ok(()));
        }
        if self.incoming.present().is_some_and(|frame| frame.len > MAX_UNREAD_OF_STRANGER) {
            return Poll::Ready(Err(io::Error::other("a stranger's frame is over the size limit")));
        }
        if self.unread_total < MAX_UNREAD_OF_STRANGER {
            return Poll::Ready(Ok(()));
        }
        self.reader = Some(cx.waker().clone());
        Poll::Pending
    }

    /// Notes bytes from the socket.
    pub fn received(&mut self, mut bytes: &[u8]) {
        while let Some(frame) = self.incoming.next_whole(&mut bytes) {
            if frame.opens_stream && frame.len > 0 {
                self.open(frame.stream);
            }
            // Frames of a closed stream are not counted, because yamux drops them.
            if let Some(unread) = self.unread.get_mut(&frame.stream).filter(|_| frame.len > 0) {
                *unread += frame.len + FRAME_OVERHEAD;
                self.unread_total += frame.len + FRAME_OVERHEAD;
            }
        }
    }

    /// Notes that `stream` has read `len` bytes. `usize::MAX` means that it has read all that was
    /// buffered.
    pub fn read(&mut self, stream: u32, len: usize) {
        let Some(unread) = self.unread.get_mut(&stream) else { return };
        let len = len.min(*unread);
        *unread -= len;
        self.unread_total -= len;
        if let Some(reader) = self.reader.take_if(|_| len > 0) {
            reader.wake();
        }
    }

    pub fn poll_may_write(&mut self, cx: &Context<'_>, stream: u32, len: usize) -> Poll<()> {
        let place = self.writers.iter().position(|(waiting, _)| *waiting == stream);
        let may_jump = len <= SMALL_WRITE && self.unsent < 2 * MAX_UNSENT;
        if may_jump || place.unwrap_or(self.writers.len()) < self.free_frames() {
            place.and_then(|place| self.writers.remove(place));
            return Poll::Ready(());
        }
        match place {
            Some(place) => self.writers[place].1.clone_from(cx.waker()),
            None => self.writers.push_back((stream, cx.waker().clone())),
        }
        Poll::Pending
    }

    /// Notes that a stream has had its turn, and has queued `len` bytes.
    pub fn written(&mut self, len: usize) {
        self.unsent += len;
        self.wake_writers();
    }

    /// Notes bytes that went to the socket.
    pub fn sent(&mut self, mut bytes: &[u8]) {
        while let Some(frame) = self.outgoing.next_whole(&mut bytes) {
            self.unsent = self.unsent.saturating_sub(frame.len);
        }
        self.wake_writers();
    }

    pub fn open(&mut self, stream: u32) {
        self.unread.entry(stream).or_default();
    }

    pub fn close(&mut self, stream: u32) {
        self.read(stream, usize::MAX);
        self.unread.remove(&stream);
        self.writers.retain(|(waiting, _)| *waiting != stream);
        self.wake_writers();
    }

    /// Notes that the connection has ended, and wakes the waiting writers so that they see the
    /// error.
    pub fn end(&mut self) {
        self.unsent = 0;
        self.wake_writers();
    }

    fn free_frames(&self) -> usize {
        MAX_UNSENT.saturating_sub(self.unsent).div_ceil(FRAME_LEN)
    }

    fn wake_writers(&self) {
        if self.unsent <= MAX_UNSENT / 2 {
            self.writers
                .iter()
                .take(self.free_frames())
                .for_each(|(_, writer)| writer.wake_by_ref());
        }
    }
}

impl Frames {
    /// The current frame, or `None` if its header is still incomplete.
    fn present(&self) -> Option<Frame> {
        let [_version, kind, _, flags, a, b, c, d, len @ ..] = self.header;
        (self.passed >= HEADER_LEN).then(|| Frame {
            stream: u32::from_be_bytes([a, b, c, d]),
            len: if kind == DATA { u32::from_be_bytes(len) as usize } else { 0 },
            opens_stream: flags & OPENS_STREAM != 0,
        })
    }

    /// Consumes `bytes` up to the end of the current frame. Returns the frame if its end was
    /// reached.
    fn next_whole(&mut self, bytes: &mut &[u8]) -> Option<Frame> {
        while self.passed < HEADER_LEN {
            self.header[self.passed] = *bytes.split_off_first()?;
            self.passed += 1;
        }
        let frame = self.present()?;
        let left = frame.len - (self.passed - HEADER_LEN);
        let taken = left.min(bytes.len());
        *bytes = &bytes[taken..];
        self.passed = if taken == left { 0 } else { self.passed + taken };
        (taken == left).then_some(frame)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, flags: u8, stream: u32, len: u32) -> Vec<u8> {
        let body = vec![7; if kind == DATA { len as usize } else { 0 }];
        [&[0, kind, 0, flags][..], &stream.to_be_bytes(), &len.to_be_bytes(), &body].concat()
    }

    #[test]
    fn frames_are_followed_however_the_bytes_are_split() {
        let bytes = [frame(DATA, 1, 3, 40), frame(1, 0, 3, 9999), frame(DATA, 0, 5, 0)].concat();
        let expected = [(3, 40, true), (3, 0, false), (5, 0, false)]
            .map(|(stream, len, opens_stream)| Frame { stream, len, opens_stream });
        for piece_len in 1..=bytes.len() {
            let (mut frames, mut found) = (Frames::default(), Vec::new());
            for mut piece in bytes.chunks(piece_len) {
                found.extend(std::iter::from_fn(|| frames.next_whole(&mut piece)));
            }
            assert_eq!(found, expected, "in pieces of {piece_len}");
        }
    }

    #[test]
    fn writers_wait_for_a_full_socket_in_order_and_small_writes_pass_them() {
        let (mut backlog, cx) = (Backlog::default(), Context::from_waker(Waker::noop()));
        let may_write = |backlog: &mut Backlog, stream, len| {
            backlog.poll_may_write(&cx, stream, len).is_ready()
        };
        backlog.written(MAX_UNSENT);
        assert_eq!([1, 3].map(|stream| may_write(&mut backlog, stream, FRAME_LEN)), [false; 2]);
        assert!(may_write(&mut backlog, 5, SMALL_WRITE));
        backlog.sent(&frame(DATA, 0, 7, FRAME_LEN as u32));
        assert_eq!(
            [7, 3, 1].map(|stream| may_write(&mut backlog, stream, FRAME_LEN)),
            [false, false, true]
        );
    }

    #[test]
    fn only_a_stranger_with_unread_bytes_is_held_up() {
        let (inbound_peer, cx) = (InboundPeer::new(), Context::from_waker(Waker::noop()));
        let (mut backlog, len) =
            (Backlog::of(Some(inbound_peer.clone())), MAX_UNREAD_OF_STRANGER as u32);
        backlog.received(&frame(DATA, OPENS_STREAM, 1, len));
        assert!(backlog.poll_may_receive(&cx).is_pending());
        backlog.close(1);
        backlog.received(&frame(DATA, 0, 1, len));
        assert!(matches!(backlog.poll_may_receive(&cx), Poll::Ready(Ok(()))));
        backlog.received(&frame(DATA, OPENS_STREAM, 3, len + 1)[..HEADER_LEN]);
        assert!(matches!(backlog.poll_may_receive(&cx), Poll::Ready(Err(_))));
        inbound_peer.set_standing(Some(crate::group::Standing::Secret));
        assert!(matches!(backlog.poll_may_receive(&cx), Poll::Ready(Ok(()))));
    }
}
