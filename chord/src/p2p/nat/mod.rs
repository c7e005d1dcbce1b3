//! NAT traversal, by libp2p's [circuit relay v2] and [DCUtR], with the ring's own members as
//! relays.
//!
//! A host behind NAT keeps long-lived *relay connections* to a relay, and makes a reservation on
//! each (`reservations`). A caller asks that relay for a *circuit* (`circuit`), which the relay
//! splices onto one of those connections (`relay`). The two ends run TLS inside the circuit, and
//! then try to connect directly (`hole_punch`).
//!
//! The messages are libp2p's, but libp2p's crates for these protocols are not used. Their relay has
//! no hook for limiting or counting bytes, and their hole punch picks its addresses before identify
//! has reported them.
//!
//! [circuit relay v2]: https://github.com/libp2p/specs/blob/master/relay/circuit-v2.md
//! [DCUtR]: https://github.com/libp2p/specs/blob/master/relay/DCUtR.md

mod circuit;
mod hole_punch;
mod meeting;
mod observer;
pub(crate) mod reach;
mod relay;
mod relay_connection;
mod reservations;
mod wire;

use std::sync::Arc;

use tokio::{sync::mpsc, task::JoinSet};

pub use self::wire::parse_relay_messages;
pub(super) use self::{
    circuit::CircuitDialer, hole_punch::HolePuncher, meeting::Meetings, relay::Relay,
    reservations::Reservations,
};
use super::{
    conn::connection::InboundStream,
    protocol::{DCUTR, HOP, STOP},
};

/// Serves inbound streams of the hop, stop and DCUtR protocols, each in a task of its own. The
/// tasks are bounded because each connection has a limit on its streams.
pub(super) async fn serve(
    mut inbound: mpsc::Receiver<InboundStream>,
    relay: Arc<Relay>,
    puncher: Arc<HolePuncher>,
) {
    let mut tasks = JoinSet::new();
    while let Some(InboundStream { connection, protocol, stream }) = inbound.recv().await {
        let (relay, puncher) = (relay.clone(), puncher.clone());
        tasks.spawn(async move {
            let outcome = match &protocol {
                hop if *hop == HOP => relay.serve(&connection, stream).await,
                stop if *stop == STOP => circuit::accept(&puncher, &connection, stream).await,
                dcutr if *dcutr == DCUTR => puncher.respond(&connection, stream).await,
                _ => Ok(()),
            };
            if let Err(error) = outcome {
                tracing::debug!(peer = %connection.peer, %protocol, %error, "a stream ended");
            }
        });
        while tasks.try_join_next().is_some() {}
    }
}
