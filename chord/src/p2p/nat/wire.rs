//! The protobuf messages of circuit relay v2 and DCUtR, each sent after its length as a varint.

use std::{hint::black_box, io, time::Duration};

use futures::{AsyncReadExt, AsyncWriteExt, io::Cursor};
use libp2p::Multiaddr;
use prost::{Enumeration, Message};
use tokio::time::timeout;

use crate::{
    PeerId,
    p2p::{
        conn::connection::Lane,
        duplex::Duplex,
        multiaddr::{is_quic, socket_of},
    },
};

const MAX_LEN: usize = 4096;
const READ_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, PartialEq, Message)]
pub struct Hop {
    #[prost(enumeration = "HopKind", required, tag = "1")]
    pub kind: i32,
    #[prost(message, optional, tag = "2")]
    pub peer: Option<Peer>,
    #[prost(message, optional, tag = "3")]
    pub reservation: Option<Reservation>,
    #[prost(enumeration = "Status", optional, tag = "5")]
    pub status: Option<i32>,
    /// A chordfs extension, which other libp2p stacks ignore. See [`Lane`].
    #[prost(bool, tag = "7440")]
    pub is_upkeep: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Enumeration)]
pub enum HopKind {
    Reserve = 0,
    Connect = 1,
    Status = 2,
}

#[derive(Clone, PartialEq, Message)]
pub struct Stop {
    #[prost(enumeration = "StopKind", required, tag = "1")]
    pub kind: i32,
    #[prost(message, optional, tag = "2")]
    pub peer: Option<Peer>,
    #[prost(enumeration = "Status", optional, tag = "4")]
    pub status: Option<i32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Enumeration)]
pub enum StopKind {
    Connect = 0,
    Status = 1,
}

#[derive(Clone, PartialEq, Message)]
pub struct Peer {
    #[prost(bytes = "vec", required, tag = "1")]
    pub id: Vec<u8>,
    #[prost(bytes = "vec", repeated, tag = "2")]
    pub addrs: Vec<Vec<u8>>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Reservation {
    /// In Unix seconds.
    #[prost(uint64, required, tag = "1")]
    pub expire: u64,
    /// The relay's addresses, each with its peer id. Other libp2p stacks refuse a reservation that
    /// lists no address.
    #[prost(bytes = "vec", repeated, tag = "2")]
    pub addrs: Vec<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Enumeration, thiserror::Error)]
pub enum Status {
    #[error("the relay agreed")]
    Ok = 100,
    #[error("that member does not relay")]
    ReservationRefused = 200,
    #[error("the relay has too many circuits")]
    ResourceLimitExceeded = 201,
    #[error("the relay serves only members")]
    PermissionDenied = 202,
    #[error("the relay could not reach it")]
    ConnectionFailed = 203,
    #[error("it is not connected to its relay")]
    NoReservation = 204,
    #[error("the relay did not understand the request")]
    MalformedMessage = 400,
    #[error("the relay did not expect the request")]
    UnexpectedMessage = 401,
}

#[derive(Clone, PartialEq, Message)]
pub struct HolePunch {
    #[prost(enumeration = "HolePunchKind", required, tag = "1")]
    pub kind: i32,
    #[prost(bytes = "vec", repeated, tag = "2")]
    pub addrs: Vec<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Enumeration)]
pub enum HolePunchKind {
    Connect = 100,
    Sync = 300,
}

impl Hop {
    pub fn request(kind: HopKind, peer: Option<PeerId>, lane: Lane) -> Self {
        let peer = peer.map(|peer| Peer::new(peer, &[]));
        Self { kind: kind.into(), peer, is_upkeep: lane == Lane::Upkeep, ..Self::default() }
    }

    pub fn reply(status: Status) -> Self {
        Self { kind: HopKind::Status.into(), status: Some(status.into()), ..Self::default() }
    }

    pub fn lane(&self) -> Lane {
        if self.is_upkeep { Lane::Upkeep } else { Lane::Bulk }
    }
}

impl Peer {
    pub fn new(peer: PeerId, addrs: &[Multiaddr]) -> Self {
        Self { id: peer.to_libp2p_bytes().into(), addrs: encode_addrs(addrs) }
    }

    pub fn id(&self) -> Option<PeerId> {
        PeerId::from_libp2p_bytes(&self.id)
    }
}

pub fn encode_addrs(addrs: &[Multiaddr]) -> Vec<Vec<u8>> {
    addrs.iter().map(Multiaddr::to_vec).collect()
}

/// Skips addresses that do not decode.
pub fn decode_addrs(addrs: Vec<Vec<u8>>) -> impl Iterator<Item = Multiaddr> {
    addrs.into_iter().flat_map(Multiaddr::try_from)
}

/// Turns the status of a reply into an error, unless the status is `Ok`.
pub fn check(status: Option<i32>) -> io::Result<()> {
    match status.and_then(|status| Status::try_from(status).ok()) {
        Some(Status::Ok) => Ok(()),
        status => Err(io::Error::other(status.unwrap_or(Status::MalformedMessage))),
    }
}

pub async fn write(stream: &mut impl Duplex, message: &impl Message) -> io::Result<()> {
    stream.write_all(&message.encode_length_delimited_to_vec()).await?;
    stream.flush().await
}

/// Reads one message and nothing past its end, because the bytes of a circuit may follow it.
pub async fn read<M: Message + Default>(stream: &mut impl Duplex) -> io::Result<M> {
    let read = async {
        // A varint holds seven bits in each byte, and two bytes are enough for `MAX_LEN`.
        let mut prefix = [0; 2];
        stream.read_exact(&mut prefix[..1]).await?;
        if prefix[0] >= 0x80 {
            stream.read_exact(&mut prefix[1..]).await?;
        }
        let len = usize::from(prefix[0] & 0x7f) | usize::from(prefix[1]) << 7;
        if len > MAX_LEN {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a message is too long"));
        }
        let mut bytes = vec![0; len];
        stream.read_exact(&mut bytes).await?;
        Ok(M::decode(&bytes[..])?)
    };
    timeout(READ_TIMEOUT, read).await?
}

/// An entry point for fuzzing. It parses `bytes` as each kind of message, and then parses the ids
/// and addresses in each message.
#[doc(hidden)]
pub async fn parse_relay_messages(bytes: &[u8]) {
    let stream = || Cursor::new(bytes.to_vec());
    let (hop, stop) = (read::<Hop>(&mut stream()).await, read::<Stop>(&mut stream()).await);
    let mut addrs = read::<HolePunch>(&mut stream()).await.unwrap_or_default().addrs;
    for (peer, status) in
        [hop.map(|hop| (hop.peer, hop.status)), stop.map(|stop| (stop.peer, stop.status))]
            .into_iter()
            .flatten()
    {
        let peer = peer.unwrap_or_default();
        black_box((peer.id(), check(status).is_ok()));
        addrs.extend(peer.addrs);
    }
    black_box(
        decode_addrs(addrs).map(|addr| (socket_of(&addr), is_quic(&addr))).collect::<Vec<_>>(),
    );
}

#[cfg(test)]
mod tests {
    use chordfs_test_runtime::async_test;

    use super::*;

    #[async_test]
    async fn messages_of_every_length_end_where_the_circuit_begins() {
        for len in [0, 100, 130, MAX_LEN - 10] {
            let message = HolePunch { kind: HolePunchKind::Sync.into(), addrs: vec![vec![1; len]] };
            let bytes = [message.encode_length_delimited_to_vec(), b"tls".into()].concat();
            let mut stream = Cursor::new(bytes.clone());
            assert_eq!(read::<HolePunch>(&mut stream).await.unwrap(), message);
            assert_eq!(&bytes[stream.position() as usize..], b"tls");
        }
    }

    #[async_test]
    async fn a_huge_length_is_refused_before_its_bytes_arrive() {
        let error = read::<Hop>(&mut Cursor::new(vec![0xff, 0xff])).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::InvalidData);
    }
}
