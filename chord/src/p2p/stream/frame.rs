//! The wire format of messages on a stream.
//!
//! A frame is a tag byte, the number of parts (u16), each part's length (u32), and the parts: the
//! head, then the payloads. Integers are big-endian. The top two bits of the number of parts choose
//! another [`Packing`] of the payloads, for a peer that has stated that capability.

use std::io;

use bytes::Bytes;
use futures::{AsyncRead, AsyncWrite};

use super::{
    framed::{Framed, GATHER_LEN},
    lending::{INLINE, Sharing},
};
use crate::{Capabilities, Message, p2p::compression::expand};

/// The tag of a successful reply. The tag of a request is the number of its service.
pub(crate) const ANSWERED: u8 = 0;
/// The tag of a reply whose head is a [`Rejection`](crate::Rejection).
pub(crate) const REJECTED: u8 = 1;

const COMPRESSED: u16 = 1 << 15;
const LENT: u16 = 1 << 14;
/// The buffers of large frames are rounded up to a multiple of this size, so that the allocator can
/// reuse a freed buffer for the next frame. With exact sizes, fragmentation doubles the heap of a
/// host that receives gigabytes.
const SIZE_CLASS: usize = 512 << 10;

/// The sizes in a frame whose parts have not been read yet.
pub(crate) struct Header {
    pub tag: u8,
    /// The lengths of the parts as they are delivered, and so after any expansion.
    lens: Vec<usize>,
    packing: Packing,
}

/// How a frame's payloads travel.
enum Packing {
    Plain,
    /// As one zstd frame. Its length (u32) follows the lengths of the parts.
    Compressed(usize),
    /// In shared memory. An offset (u32) for each payload follows the lengths of the parts, and only the
    /// payloads whose offset is [`INLINE`] are in the frame.
    Lent(Vec<usize>),
}

impl Header {
    pub fn len(&self) -> usize {
        self.lens.iter().fold(0, |sum, len| sum.saturating_add(*len))
    }

    pub fn is_lent(&self) -> bool {
        matches!(self.packing, Packing::Lent(_))
    }

    fn encode(&self) -> Vec<u8> {
        let (flag, more) = match &self.packing {
            Packing::Plain => (0, &[][..]),
            Packing::Compressed(len) => (COMPRESSED, std::slice::from_ref(len)),
            Packing::Lent(offsets) => (LENT, &offsets[..]),
        };
        let mut bytes = vec![self.tag];
        bytes.extend((self.lens.len() as u16 | flag).to_be_bytes());
        bytes
            .extend(self.lens.iter().chain(more).flat_map(|number| (*number as u32).to_be_bytes()));
        bytes
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Framed<S> {
    pub async fn write_frame(&mut self, tag: u8, message: &Message) -> io::Result<()> {
        let lens =
            std::iter::once(&message.head).chain(&message.payloads).map(Bytes::len).collect();
        let (packing, inline) = self.pack(&message.payloads).await;
        let mut gathered = Header { tag, lens, packing }.encode();
        for part in std::iter::once(&message.head).chain(&inline) {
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

    /// Chooses how `payloads` travel, and returns the bytes that follow the head.
    async fn pack(&mut self, payloads: &[Bytes]) -> (Packing, Vec<Bytes>) {
        if let Sharing::Lends(lender) = &mut self.sharing
            && self.peer_capabilities.contains(Capabilities::SHARED_MEMORY)
            && let Some((offsets, inline)) = lender.lend(payloads)
        {
            return (Packing::Lent(offsets), inline);
        }
        if let Some(compressor) = &self.compressor
            && self.peer_capabilities.contains(Capabilities::COMPRESSION)
            && let Some(compressed) = compressor.compress(payloads).await
        {
            return (Packing::Compressed(compressed.len()), vec![compressed.into()]);
        }
        (Packing::Plain, payloads.to_vec())
    }

    pub async fn read_header(&mut self) -> io::Result<Header> {
        let mut start = [0; 3];
        self.read(&mut start).await?;
        // The peer answers only after it has copied what it was lent.
        if let Sharing::Lends(lender) = &mut self.sharing {
            lender.take_back();
        }
        let count = u16::from_be_bytes([start[1], start[2]]);
        let (flags, parts) =
            (count & (COMPRESSED | LENT), usize::from(count & !(COMPRESSED | LENT)));
        if !(1..=Message::MAX_PAYLOADS + 1).contains(&parts) {
            return Err(too_large());
        }
        let lens = self.read_numbers(parts).await?;
        let packing = match (flags, &self.sharing) {
            (0, _) => Packing::Plain,
            (COMPRESSED, _) => Packing::Compressed(self.read_numbers(1).await?[0]),
            (LENT, Sharing::Borrows(_)) => Packing::Lent(self.read_numbers(parts - 1).await?),
            _ => {
                return Err(io::Error::new(
                    io::ErrorKind::InvalidData,
                    "a frame is of an unknown kind",
                ));
            }
        };
        Ok(Header { tag: start[0], lens, packing })
    }

    /// Reads the parts, if `header` announces no more than `max_len` bytes.
    pub async fn read_parts(&mut self, header: &Header, max_len: usize) -> io::Result<Message> {
        let message = self.read_and_unpack(header, max_len).await;
        self.partial.end();
        message
    }

    async fn read_and_unpack(&mut self, header: &Header, max_len: usize) -> io::Result<Message> {
        let (len, head_len, payload_lens) = (header.len(), header.lens[0], &header.lens[1..]);
        if len > max_len || head_len > Message::MAX_HEAD_LEN {
            return Err(too_large());
        }
        let (head, mut payloads) = match &header.packing {
            Packing::Plain => {
                let mut all = self.read_bytes(len).await?;
                (all.split_to(head_len), all)
            }
            Packing::Compressed(compressed_len) if *compressed_len < len - head_len => {
                let head = self.read_bytes(head_len).await?;
                (head, expand(self.read_bytes(*compressed_len).await?, len - head_len).await?)
            }
            Packing::Compressed(_) => return Err(too_large()),
            Packing::Lent(offsets) => {
                let (head, mut payloads) = (self.read_bytes(head_len).await?, Vec::new());
                for (offset, len) in offsets.iter().zip(payload_lens) {
                    payloads.push(match &self.sharing {
                        Sharing::Borrows(borrower) if *offset != INLINE => {
                            borrower.copy(*offset, *len)?
                        }
                        _ => self.read_bytes(*len).await?,
                    });
                }
                return Ok(Message::from_parts(head, payloads));
            }
        };
        Ok(Message::from_parts(
            head,
            payload_lens.iter().map(|len| payloads.split_to(*len)).collect(),
        ))
    }

    async fn read_numbers(&mut self, count: usize) -> io::Result<Vec<usize>> {
        let mut bytes = vec![0; count * 4];
        self.read(&mut bytes).await?;
        Ok(bytes.as_chunks().0.iter().map(|number| u32::from_be_bytes(*number) as usize).collect())
    }

    async fn read_bytes(&mut self, len: usize) -> io::Result<Bytes> {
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
        Ok(all.into())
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
    use crate::{
        Identity, Protocol,
        p2p::{Options, conn::local::Local, liveness::flow::Flow},
    };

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
    async fn a_frame_counts_as_partly_received_until_it_or_its_stream_ends() {
        let mut stream = framed(Vec::new());
        stream
            .write_frame(7, &Message::with_payloads(&(), vec![vec![1; 5000].into()]))
            .await
            .unwrap();
        let (flow, frames) = (Flow::new(), Cursor::new(stream.stream.into_inner().repeat(2)));
        let mut stream = Framed::new(frames, stream.local, flow.clone(), Protocol::V2);
        let header = stream.read_header().await.unwrap();
        stream.read_parts(&header, Message::MAX_LEN).await.unwrap();
        assert_eq!(flow.partly_received(), 0);
        stream.read(&mut [0; 3000]).await.unwrap();
        assert_eq!(flow.partly_received(), 3000);
        drop(stream);
        assert_eq!(flow.partly_received(), 0);
    }

    #[async_test]
    async fn sizes_are_refused_before_any_part_arrives() {
        let huge_payload = [&[0, 0, 2][..], &[0, 0, 0, 1], &[0xff; 4]].concat();
        for header in [huge_payload, vec![0, 0, 1, 0, 16, 0, 0], vec![0, 0xff, 0xff], vec![0, 0, 0]]
        {
            assert_eq!(read(header).await.unwrap_err().kind(), io::ErrorKind::InvalidData);
        }
    }

    #[async_test]
    async fn payloads_are_compressed_only_for_a_peer_that_can_expand_them() {
        let payloads = vec![Bytes::from(vec![1; 90_000]), Bytes::new(), "text".into()];
        for (capabilities, lens) in
            [(Capabilities::RELAYS, 90_000..91_000), (Capabilities::OWN, 0..200)]
        {
            let mut stream = framed(Vec::new());
            (stream.compressor, stream.peer_capabilities) =
                (Some(Default::default()), capabilities);
            stream.write_frame(1, &Message::with_payloads(&(), payloads.clone())).await.unwrap();
            let sent = stream.stream.into_inner();
            assert!(lens.contains(&sent.len()), "{}", sent.len());
            assert_eq!(read(sent).await.unwrap().payloads, payloads);
        }
    }

    #[async_test]
    async fn a_packed_frame_is_held_to_what_it_states() {
        let bomb = zstd::bulk::compress(&vec![0; 64 << 20], 1).unwrap();
        let frame = |len, packing| {
            [Header { tag: 0, lens: vec![0, len], packing }.encode(), bomb.clone()].concat()
        };
        for refused in [
            frame(1 << 20, Packing::Compressed(bomb.len())),
            frame(64 << 20, Packing::Compressed(bomb.len())),
            frame(1 << 20, Packing::Compressed(1 << 30)),
            frame(1, Packing::Lent(vec![0])),
        ] {
            assert_eq!(read(refused).await.unwrap_err().kind(), io::ErrorKind::InvalidData);
        }
    }

    #[cfg(target_os = "linux")]
    #[async_test]
    async fn lent_bytes_stay_as_they_are_until_the_peer_has_answered() {
        use chordfs_platform::ipc::SharedMemory;

        use crate::p2p::stream::lending::{Borrower, Lender};

        for is_answered in [true, false] {
            let (memory, mut caller) = (SharedMemory::new().unwrap(), framed(Vec::new()));
            let mut buffer = memory.take().unwrap();
            buffer.fill(7);
            let place = memory.offset_of(&buffer);
            caller.sharing = Sharing::Lends(Lender::new(memory.clone()));
            caller.peer_capabilities = Capabilities::SHARED_MEMORY;
            let payloads = vec!["inline".into(), Bytes::from_owner(buffer).slice(5..100_005)];
            caller.write_frame(1, &Message::with_payloads(&(), payloads)).await.unwrap();

            let mut host = framed(caller.stream.get_ref().clone());
            assert!(host.stream.get_ref().len() < 100);
            host.sharing = Sharing::Borrows(Borrower(memory.file().try_clone().unwrap()));
            let header = host.read_header().await.unwrap();
            let got = host.read_parts(&header, Message::MAX_LEN).await.unwrap().payloads;
            assert_eq!(got, [b"inline".to_vec(), vec![7; 100_000]]);

            if is_answered {
                caller.stream = Cursor::new(vec![ANSWERED, 0, 1, 0, 0, 0, 0]);
                caller.read_header().await.unwrap();
            }
            drop(caller);
            assert_eq!(memory.offset_of(&memory.take().unwrap()) == place, is_answered);
        }
    }
}
