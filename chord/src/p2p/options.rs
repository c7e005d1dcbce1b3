//! How an endpoint is asked to start, and why it may fail to.

use std::{io, num::NonZeroU64, path::PathBuf, sync::Arc};

use chordfs_platform::ipc::LocalListener;

use super::limits::throttle::RateLimits;
use crate::{Addr, Host, Identity, Membership, PeerId, group::Group};

/// How to start an [`Endpoint`](super::Endpoint).
#[derive(Debug)]
#[non_exhaustive]
pub struct Options {
    /// The identity of this endpoint.
    pub identity: Identity,
    /// The ring that this end belongs to. With `None` it is a stranger, which may only read.
    pub membership: Option<Membership>,
    /// The member's key and the roster, which must be for the same identity and ring. With `None`,
    /// this end admits anyone who has the ring's secret, and other hosts admit this end only until
    /// the ring's first epoch.
    pub group: Option<Arc<Group>>,
    /// Where to listen. A client needs none.
    pub listen: Vec<Addr>,
    /// Addresses to advertise instead of the listening addresses, for example behind port
    /// forwarding.
    pub announce: Vec<Addr>,
    /// The most bytes to send in a second, apart from ring upkeep.
    pub limit_up: Option<NonZeroU64>,
    /// The most bytes to receive in a second, apart from ring upkeep.
    pub limit_down: Option<NonZeroU64>,
    /// A local socket on which to accept streams too, with no encryption and no rate limits. Only
    /// this host's owner must be able to connect to it.
    pub shortcuts_in: Option<LocalListener>,
    /// A host on this machine and the path of its `shortcuts_in` socket. Streams to that host go
    /// over the socket.
    pub shortcut: Option<(PeerId, PathBuf)>,
    /// Whether this host relays for members behind NAT. Relayed transfers count against both
    /// `limit_up` and `limit_down`.
    pub is_relay: bool,
    /// Whether this end [meets](crate::Transport::meet) other readers. It then dials hosts from the port
    /// at which it listens for readers. If it has no membership, it serves strangers.
    #[doc(hidden)]
    pub meets_readers: bool,
    /// The rate limits of another endpoint, which this end shares in place of `limit_up` and `limit_down`.
    #[doc(hidden)]
    pub shared_limits: Option<RateLimits>,
    /// The only host that this end is to [discover](crate::Transport::discover). An address through a
    /// relay then leads to this host, and not into the relay's own ring.
    #[doc(hidden)]
    pub sole_host: Option<Host>,
}

impl Options {
    /// Options for an endpoint that dials and does not listen.
    pub fn new(identity: Identity, membership: Option<Membership>) -> Self {
        Self {
            identity,
            membership,
            group: None,
            listen: Vec::new(),
            announce: Vec::new(),
            limit_up: None,
            limit_down: None,
            shortcuts_in: None,
            shortcut: None,
            is_relay: false,
            meets_readers: false,
            shared_limits: None,
            sole_host: None,
        }
    }
}

/// Why an [`Endpoint`](super::Endpoint) could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// An address could not be bound.
    #[error("cannot listen on {addr}")]
    Listen {
        /// The address.
        addr: Addr,
        /// The cause.
        source: io::Error,
    },
    /// The identity was not accepted by TLS or Noise.
    #[error("cannot set up encryption: {0}")]
    Encryption(String),
}
