//! The state of this end, which its client and its server share.

use std::{
    path::PathBuf,
    sync::{Arc, atomic::AtomicU64},
};

use super::{
    admission::InboundPeers, connection::Connections, flow::Flows, idle_timer::IdleTimer,
    options::Options, throttle::Throttle,
};
use crate::{Membership, PeerId, transport::Handlers};

pub(super) struct Local {
    pub id: PeerId,
    pub membership: Option<Membership>,
    pub handlers: Handlers,
    pub inbound_peers: InboundPeers,
    pub connections: Connections,
    pub accepted_flows: Flows,
    /// Whether it listens, as a host does and a client does not.
    pub is_host: bool,
    /// Is reset while this end's uploads are waiting for the network.
    pub uplink: IdleTimer,
    pub sent_bytes: AtomicU64,
    pub received_bytes: AtomicU64,
    pub up: Option<Throttle>,
    pub down: Option<Throttle>,
    pub local_socket: Option<(PeerId, PathBuf)>,
}

impl Local {
    pub fn new(options: &Options) -> Arc<Self> {
        Arc::new(Self {
            id: options.identity.peer_id(),
            membership: options.membership.clone(),
            handlers: Handlers::default(),
            inbound_peers: InboundPeers::default(),
            connections: Connections::default(),
            accepted_flows: Flows::default(),
            is_host: !options.listen.is_empty(),
            uplink: IdleTimer::new(),
            sent_bytes: AtomicU64::new(0),
            received_bytes: AtomicU64::new(0),
            up: options.limit_up.map(Throttle::new),
            down: options.limit_down.map(Throttle::new),
            local_socket: options.shortcut.clone(),
        })
    }
}
