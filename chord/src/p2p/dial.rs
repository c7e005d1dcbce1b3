//! Connecting to a host by the best of its addresses, with staggered attempts as in Happy Eyeballs.

use std::time::Duration;

use futures::{StreamExt, stream::FuturesUnordered};
use libp2p::{Multiaddr, swarm::ConnectionId};
use tokio::{sync::oneshot, time::timeout};

use super::{
    behaviour::{Dialled, Opener},
    command::{Command, Commands, DialFailure},
    multiaddr::{is_quic, quic_at, tcp_at},
};
use crate::{Addr, CallError, PeerId};

/// The head start of each way to reach a host over the next. TCP goes first, as the faster.
const DIAL_STAGGER: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub(super) struct Dialer(pub Commands);

/// A connection that this end dialled. Dropping it closes it.
pub(super) struct Connection {
    pub peer: PeerId,
    pub opener: Opener,
    pub is_quic: bool,
    id: ConnectionId,
    dialer: Dialer,
}

impl Drop for Connection {
    fn drop(&mut self) {
        // If the swarm is gone, so is the connection.
        let _ = self.dialer.0.send(Command::Close(self.id));
    }
}

impl Dialer {
    /// Connects by the first of `addrs` that works, to `expected` if that is given.
    pub async fn dial(
        &self,
        addrs: &[Addr],
        expected: Option<PeerId>,
    ) -> Result<Connection, CallError> {
        let tcp = addrs.iter().filter(|addr| addr.has_tcp()).map(|addr| (addr, false));
        let quic = addrs.iter().filter(|addr| addr.has_quic()).map(|addr| (addr, true));
        let mut waiting = tcp.chain(quic);
        let mut attempts = FuturesUnordered::new();
        let mut refused = Vec::new();
        let mut failure = CallError::Unreachable("it has no address".into());
        loop {
            // A refusal means that nothing runs there, which QUIC would take seconds to find out.
            let next = waiting.find(|(addr, _)| !refused.contains(addr));
            attempts.extend(
                next.map(|(addr, quic)| async move { (addr, self.dial_one(addr, quic).await) }),
            );
            match timeout(DIAL_STAGGER, attempts.next()).await {
                Ok(Some((_, Ok(found)))) if expected.is_none_or(|id| id == found.peer) => {
                    return Ok(found);
                }
                Ok(Some((addr, Ok(_)))) => {
                    refused.push(addr);
                    failure = CallError::Unreachable("another host is at its address".into());
                }
                Ok(Some((addr, Err(error)))) => {
                    if error == DialFailure::Refused {
                        refused.push(addr);
                    }
                    tracing::trace!(%addr, %error, "a dial failed");
                    failure = error.into();
                }
                Ok(None) => return Err(failure),
                Err(_) => {}
            }
        }
    }

    async fn dial_one(&self, addr: &Addr, quic: bool) -> Result<Connection, DialFailure> {
        let sockets = addr.resolve().await.map_err(|e| DialFailure::Other(e.to_string()))?;
        let dials = sockets.into_iter().map(|socket| {
            Box::pin(self.dial_multiaddr(if quic { quic_at(socket) } else { tcp_at(socket) }))
        });
        let dials: Vec<_> = dials.collect();
        if dials.is_empty() {
            return Err(DialFailure::Other("its name has no address".into()));
        }
        Ok(futures::future::select_ok(dials).await?.0)
    }

    async fn dial_multiaddr(&self, multiaddr: Multiaddr) -> Result<Connection, DialFailure> {
        let stopped = || DialFailure::Other("the network has been shut down".into());
        let is_quic = is_quic(&multiaddr);
        let (done, outcome) = oneshot::channel();
        self.0.send(Command::Dial(multiaddr, done)).map_err(|_| stopped())?;
        let Dialled { connection, peer, opener } = outcome.await.map_err(|_| stopped())??;
        let peer = PeerId::from_libp2p_bytes(&peer.to_bytes())
            .ok_or_else(|| DialFailure::Other("it is not a chordfs node".into()))?;
        Ok(Connection { peer, opener, is_quic, id: connection, dialer: self.clone() })
    }
}
