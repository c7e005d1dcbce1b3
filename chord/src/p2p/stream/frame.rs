//! The wire format of messages on a stream.
//!
//! A frame is a tag byte, the number of parts (u16), each part's length (u32), and the parts: the
//! head, then the payloads. Integers are big-endian.

use std::{
    io,
    sync::{Arc, atomic::Ordering},
};

use bytes::Bytes;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::{
    CallError, Message, Protocol,
    p2p::{
        conn::local::Local,
        duplex::Duplex,
        limits::throttle::Throttle,
        liveness::{
            flow::Flow,
            idle_timer::{IdleTimer, MOVEMENT_LEN},
        },
    },
};

/// The tag of a successful reply. The tag of a request is the number of its service.
pub(crate) const ANSWERED: u8 = 0;
/// The tag of a reply whose head is a [`Rejection`](crate::Rejection).
pub(crate) const REJECTED: u8 = 1;

/// Parts smaller than this are gathered into one write.
pub(crate) const GATHER_LEN: usize = 64 << 10;
/// The buffers of large frames are rounded up to a multiple of this size, so that the allocator can
/// reuse a freed buffer for the next frame. With exact sizes, fragmentation doubles the heap of a
/// host that receives gigabytes.
const SIZE_CLASS: usize = 512 << 10;

/// The sizes in a frame whose parts have not been read yet.
pub(crate) struct Header {
    pub tag: u8,
    lens: Vec<usize>,
}

impl Header {
    pub fn len(&self) -> usize {
        self.lens.iter().fold(0, |sum, len| sum.saturating_add(*len))
    }
}

/// A stream of frames. It counts its bytes and resets the idle timers when it makes progress.
pub(crate) struct Framed<S = Box<dyn Duplex>> {
    stream: S,
    pub local: Arc<Local>,
    /// Reset whenever this stream makes progress.
    pub idle_timer: IdleTimer,
    /// Shared by every stream to the same peer.
    flow: Arc<Flow>,
    /// Whether the rate limits apply. They never apply to ring upkeep.
    pub is_bulk: bool,
    /// The protocol of the stream. A listener learns it from the hello.
    pub protocol: Protocol,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Framed<S> {
    pub fn new(stream: S, local: Arc<Local>, flow: Arc<Flow>, protocol: Protocol) -> Self {
        Self { stream, local, idle_timer: IdleTimer::new(), flow, is_bulk: false, protocol }
    }

    pub async fn write_frame(&mut self, tag: u8, message: &Message) -> io::Result<()> {
        let parts = || std::iter::once(&message.head).chain(&message.payloads);
        let mut gathered = vec![tag];
        gathered.extend((parts().count() as u16).to_be_bytes());
        gathered.extend(parts().flat_map(|part| (part.len() as u32).to_be_bytes()));
        for part in parts() {
            if part.len() < GATHER_LEN {
                gathered.extend_from_slice(part);
            }
            if part.len() >= GATHER_LEN || gathered.len() >= 2 * GATHER_LEN {
                self.write(&gathered).await?;
                gathered.clear();
            }
            if part.len() >= GATHER_LEN {
                self.write(part).await?;
            }
        }
        self.write_and_flush(&gathered).await
    }

    pub async fn write_and_flush(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write(bytes).await?;
        self.stream.flush().await
    }

    pub async fn read_header(&mut self) -> io::Result<Header> {
        let mut start = [0; 3];
        self.read(&mut start).await?;
        let parts = usize::from(u16::from_be_bytes([start[1], start[2]]));
        if !(1..=Message::MAX_PAYLOADS + 1).contains(&parts) {
            return Err(too_large());
        }
        let mut lens = vec![0; parts * 4];
        self.read(&mut lens).await?;
        let lens = lens.as_chunks().0.iter().map(|len| u32::from_be_bytes(*len) as usize).collect();
        Ok(Header { tag: start[0], lens })
    }

    /// Reads the parts, if `header` announces no more than `max_len` bytes.
    pub async fn read_parts(&mut self, header: &Header, max_len: usize) -> io::Result<Message> {
        if header.len() > max_len || header.lens[0] > Message::MAX_HEAD_LEN {
            return Err(too_large());
        }
        let len = header.len();
        let capacity = if len > SIZE_CLASS { len.next_multiple_of(SIZE_CLASS) } else { len };
        // The buffer is zeroed a piece at a time, so that each piece is still in the processor's
        // cache when it is filled. This also means that a peer cannot make this end commit memory
        // merely by announcing a large frame.
        let mut all = Vec::with_capacity(capacity);
        while let start = all.len()
            && start < len
        {
            all.resize(len.min(start + 2 * GATHER_LEN), 0);
            self.read(&mut all[start..]).await?;
        }
        let mut all = Bytes::from(all);
        let head = all.split_to(header.lens[0]);
        let payloads = header.lens[1..].iter().map(|len| all.split_to(*len)).collect();
        Ok(Message::from_parts(head, payloads))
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

    async fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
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

fn too_large() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a frame is over the size limit")
}

#[cfg(test)]
mod tests {
    use chordfs_test_runtime::async_test;
    use futures::io::Cursor;

    use super::*;
    use crate::{Identity, p2p::Options};

    fn framed(bytes: Vec<u8>) -> Framed<Cursor<Vec<u8>>> {
        let local = Local::new(&Options::new(Identity::from_secret([0; 32]), None));
        Framed::new(Cursor::new(bytes), local, Flow::new(), Protocol::V2)
    }

    async fn read(bytes: Vec<u8>) -> io::Result<Message> {
        let mut stream = framed(bytes);
        let header = stream.read_header().await?;
        stream.read_parts(&header, Message::MAX_LEN).await
    }

    #[async_test]
    async fn parts_of_every_size_keep_their_order() {
        let lens = [0, 1, GATHER_LEN - 1, GATHER_LEN - 1, GATHER_LEN - 1, GATHER_LEN, 5, 1 << 20];
        let payloads: Vec<Bytes> = (0..).zip(lens).map(|(n, len)| vec![n; len].into()).collect();
        let mut stream = framed(Vec::new());
        stream.write_frame(7, &Message::with_payloads(&"head", payloads.clone())).await.unwrap();
        let message = read(stream.stream.into_inner()).await.unwrap();
        assert_eq!(
            (message.head::<String>().unwrap(), message.payloads),
            ("head".into(), payloads)
        );
    }

    #[async_test]
    async fn sizes_are_refused_before_any_part_arrives() {
        let huge_payload = [&[0, 0, 2][..], &[0, 0, 0, 1], &[0xff; 4]].concat();
        for header in [huge_payload, vec![0, 0, 1, 0, 16, 0, 0], vec![0, 0xff, 0xff], vec![0, 0, 0]]
        {
            assert_eq!(read(header).await.unwrap_err().kind(), io::ErrorKind::InvalidData);
        }
    }
}
