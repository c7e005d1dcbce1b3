//! The state of this endpoint that its RPC client and its RPC server share.

use std::{
    path::PathBuf,
    sync::{Arc, atomic::AtomicU64},
};

use chordfs_platform::ipc::SharedMemory;

use super::{connection::Connections, negotiation::AcceptedHandshakes};
use crate::{
    Membership, PeerId,
    group::{Group, Standing},
    p2p::{
        limits::{
            inbound::InboundPeers,
            throttle::{RateLimits, Throttle},
        },
        liveness::idle_timer::IdleTimer,
        options::Options,
    },
    transport::Handlers,
};

pub(crate) struct Local {
    pub id: PeerId,
    pub membership: Option<Membership>,
    pub group: Option<Arc<Group>>,
    pub handlers: Handlers,
    pub inbound_peers: InboundPeers,
    pub connections: Connections,
    pub accepted: AcceptedHandshakes,
    /// Whether this end listens. A host does, and a client does not.
    pub is_host: bool,
    pub meets_readers: bool,
    /// Reset whenever queued data drains on a connection that this end dialled to make calls. A
    /// recent reset means that this end's own uploads are filling its link.
    pub uplink: IdleTimer,
    pub sent_bytes: AtomicU64,
    pub received_bytes: AtomicU64,
    pub limits: RateLimits,
    pub local_socket: Option<(PeerId, PathBuf)>,
    /// Handed to the host behind `local_socket`.
    pub shared_memory: Option<SharedMemory>,
}

impl Local {
    pub fn new(options: &Options) -> Arc<Self> {
        Arc::new(Self {
            id: options.identity.peer_id(),
            membership: options.membership.clone(),
            group: options.group.clone(),
            handlers: Handlers::default(),
            inbound_peers: InboundPeers::default(),
            connections: Connections::default(),
            accepted: AcceptedHandshakes::default(),
            is_host: !options.listen.is_empty(),
            meets_readers: options.meets_readers,
            uplink: IdleTimer::new(),
            sent_bytes: AtomicU64::new(0),
            received_bytes: AtomicU64::new(0),
            limits: options.shared_limits.clone().unwrap_or_else(|| RateLimits {
                up: Arc::new(Throttle::new(options.limit_up)),
                down: Arc::new(Throttle::new(options.limit_down)),
            }),
            local_socket: options.shortcut.clone(),
            shared_memory: options.shortcut.as_ref().and_then(|_| {
                let log = |error: &_| tracing::debug!(%error, "no memory is shared with the node");
                SharedMemory::new().inspect_err(log).ok()
            }),
        })
    }

    /// Whether streams to `peer` go over the local socket.
    pub fn has_socket_to(&self, peer: PeerId) -> bool {
        self.local_socket.as_ref().is_some_and(|(node, _)| *node == peer)
    }

    /// Whether strangers may read here.
    pub fn is_public(&self) -> bool {
        self.membership.as_ref().map_or(self.meets_readers, |ring| !ring.charter().private)
    }

    /// Whether a peer that has proved `standing` is a member now.
    pub fn admits(&self, standing: Standing) -> bool {
        self.group.as_ref().is_none_or(|group| group.admits(standing))
    }

    /// Whenever the roster changes, closes the connections of peers that it does not admit any
    /// more. That ends their reservations and circuits too.
    pub async fn enforce_roster(self: Arc<Self>, group: Arc<Group>) {
        let mut changes = group.subscribe();
        while changes.changed().await.is_ok() {
            let mut outdated = self.connections.all();
            outdated.retain(|connection| {
                connection.inbound_peer.standing().is_some_and(|standing| !self.admits(standing))
            });
            for connection in outdated {
                tracing::debug!(peer = %connection.peer, "its proof of membership holds no longer");
                connection.inbound_peer.set_standing(None);
                connection.close();
            }
        }
    }
}
