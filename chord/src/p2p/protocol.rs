//! The protocols that a stream can speak, beside identify and ping.

use std::convert::Infallible;

use futures::future::{Ready, ready};
use libp2p::{
    Stream, StreamProtocol,
    core::upgrade::{InboundUpgrade, UpgradeInfo},
};

/// Calls between hosts, in [`Protocol::V2`](crate::Protocol::V2).
pub(crate) const CALLS: StreamProtocol = StreamProtocol::new("/chordfs/2");
/// The same in [`Protocol::V1`](crate::Protocol::V1).
pub(crate) const CALLS_V1: StreamProtocol = StreamProtocol::new("/chordfs/1");
/// To a relay: reserve, or open a circuit.
pub(crate) const HOP: StreamProtocol = StreamProtocol::new("/libp2p/circuit/relay/0.2.0/hop");
/// From a relay: take a circuit.
pub(crate) const STOP: StreamProtocol = StreamProtocol::new("/libp2p/circuit/relay/0.2.0/stop");
/// Within a circuit: agree on a hole punch.
pub(crate) const DCUTR: StreamProtocol = StreamProtocol::new("/libp2p/dcutr");

/// Nobody accepts this one. Every libp2p stack refuses it at once, which times a round trip.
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
