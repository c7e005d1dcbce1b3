//! Connecting two readers whom a tracker has just told of each other.
//!
//! Both dial from the ports at which the tracker saw them, so that each router takes the other's packets
//! for replies. The two need no common clock: a dial that comes too early is dropped, and leaves its own
//! router open for the other dial.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use futures::future::join_all;
use tokio::time::{sleep, timeout};

use crate::{
    Addr, CallError, Host, PeerId,
    p2p::conn::{
        command::Route,
        connection::Role,
        dial::Dialer,
        listen::{dialable, valid_here},
        local::Local,
        ports::Ports,
    },
};

const MEET_TIMEOUT: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(10);
/// How long one way of dialling has before the next is tried too. The ways are a shared LAN, TCP from
/// the listening port, and QUIC.
const STAGGER: Duration = Duration::from_millis(100);

pub(crate) struct Meetings {
    pub local: Arc<Local>,
    pub dialer: Dialer,
    pub ports: Arc<Ports>,
}

impl Meetings {
    /// Opens the ports from which `tracker` is dialled, and returns their private addresses.
    pub async fn open_port_towards(&self, tracker: &Host) -> Result<Vec<SocketAddr>, CallError> {
        for addr in valid_here(&Vec::from_iter(tracker.direct_addrs().cloned())) {
            for to in addr.resolve().await.unwrap_or_default() {
                if let Err(error) = self.ports.socket_towards(to).await {
                    tracing::debug!(%to, %error, "cannot open a port towards a tracker");
                }
            }
        }
        let listening = self.ports.listening().await;
        if listening.is_empty() {
            return Err(CallError::Unreachable("no port can be opened".into()));
        }
        let private = dialable(&listening).into_iter().filter(Addr::is_private);
        Ok(private.filter_map(|addr| Some(SocketAddr::new(addr.ip()?, addr.port()))).collect())
    }

    /// Returns once there is a direct connection with `peer`, whichever end has made it.
    pub async fn meet(&self, peer: PeerId, addrs: &[SocketAddr]) -> Result<(), CallError> {
        let connected = async {
            loop {
                // The other end may send blocks as soon as it is asked, so the limits on strangers go.
                if let Some(connection) = self.local.connections.direct(peer) {
                    return connection.inbound_peer.expect_replies();
                }
                sleep(LOOK_EVERY).await;
            }
        };
        let has_lan = addrs.len() > 1;
        let dial = |to: &SocketAddr| {
            let is_second_choice = has_lan && !Addr::from(*to).is_private();
            self.dial(peer, *to, STAGGER * u32::from(is_second_choice))
        };
        let dials = async {
            join_all(addrs.iter().map(dial)).await;
            std::future::pending().await
        };
        let met = async {
            tokio::select! {
                biased;
                () = connected => {}
                () = dials => {}
            }
        };
        timeout(MEET_TIMEOUT, met).await.or(Err(CallError::TimedOut))
    }

    /// Tries every way of reaching `peer` at `to`, beginning after `delay`.
    async fn dial(&self, peer: PeerId, to: SocketAddr, delay: Duration) {
        let from = self.ports.socket_towards(to).await.ok();
        let quic = Route::Quic { to, is_from_listener: true };
        // When two TCP dials meet they become one connection, and only one end may begin its handshake.
        let ways = if self.local.id < peer {
            vec![(0, Route::Tcp { to, from }, Role::Caller), (10, quic, Role::Caller)]
        } else {
            // This end's dial from its listening port is late, because it would hang if it reached the
            // other end's listener. The dial from a new port does reach a listener that has no NAT.
            vec![
                (1, Route::Tcp { to, from: None }, Role::Caller),
                (2, Route::Tcp { to, from }, Role::Callee),
                (10, quic, Role::Caller),
            ]
        };
        let try_way = async |(staggers, route, role): (u32, _, _)| {
            sleep(delay + STAGGER * staggers).await;
            // A dial that is abandoned has its connection closed, although either end may have chosen it by then. So
            // each runs to its end, and a connection that nobody uses is closed for being idle.
            let dialer = self.dialer.clone();
            tokio::spawn(async move {
                if let Err(error) = dialer.connect(route, role, peer).await {
                    tracing::trace!(%peer, %to, %error, "a dial to another reader failed");
                }
            });
        };
        join_all(ways.into_iter().map(try_way)).await;
    }
}
