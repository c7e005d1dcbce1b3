//! The protocols that a stream can speak, beside identify and ping.

use std::convert::Infallible;

use futures::future::{Ready, ready};
use libp2p::{
    Stream, StreamProtocol,
    core::upgrade::{InboundUpgrade, UpgradeInfo},
};

/// Calls between hosts, in [`Protocol::V2`](crate::Protocol::V2).
pub(crate) const CALLS: StreamProtocol = StreamProtocol::new("/chordfs/2");
/// Calls between hosts, in [`Protocol::V1`](crate::Protocol::V1).
pub(crate) const CALLS_V1: StreamProtocol = StreamProtocol::new("/chordfs/1");
/// Opened to a relay, to make a reservation or to ask for a circuit.
pub(crate) const HOP: StreamProtocol = StreamProtocol::new("/libp2p/circuit/relay/0.2.0/hop");
/// Opened by a relay, to offer a circuit to its destination.
pub(crate) const STOP: StreamProtocol = StreamProtocol::new("/libp2p/circuit/relay/0.2.0/stop");
/// Opened within a circuit, to coordinate a hole punch.
pub(crate) const DCUTR: StreamProtocol = StreamProtocol::new("/libp2p/dcutr");

/// A protocol that nobody accepts. Every libp2p stack refuses it at once, so proposing it measures
/// a round trip.
pub(crate) const UNSPOKEN: StreamProtocol = StreamProtocol::new("/chordfs/unspoken");

/// Accepts a stream of any protocol that this end speaks, and tells which it is.
pub(crate) struct AnyProtocol;

impl UpgradeInfo for AnyProtocol {
    type Info = StreamProtocol;
    type InfoIter = [StreamProtocol; 5];

    fn protocol_info(&self) -> Self::InfoIter {
        [CALLS, CALLS_V1, HOP, STOP, DCUTR]
    }
}

impl InboundUpgrade<Stream> for AnyProtocol {
    type Output = (Stream, StreamProtocol);
    type Error = Infallible;
    type Future = Ready<Result<Self::Output, Infallible>>;

    fn upgrade_inbound(self, stream: Stream, protocol: StreamProtocol) -> Self::Future {
        ready(Ok((stream, protocol)))
    }
}
