//! How an endpoint is asked to start, and why it may fail to.

use std::{io, num::NonZeroU64, path::PathBuf, sync::Arc};

use tokio::net::UnixListener;

use crate::{Addr, Identity, Membership, PeerId, group::Group};

/// How to start an [`Endpoint`](super::Endpoint).
#[derive(Debug)]
#[non_exhaustive]
pub struct Options {
    /// Who this end is.
    pub identity: Identity,
    /// Its ring. Without one it is a stranger, which may only read.
    pub membership: Option<Membership>,
    /// Its member's key and roster, for the same identity and ring. Without them the ring's secret
    /// admits anyone here, and admits this end elsewhere only until the first epoch.
    pub group: Option<Arc<Group>>,
    /// Where to listen. A client needs none.
    pub listen: Vec<Addr>,
    /// What to tell others in place of the listening addresses, as behind port forwarding.
    pub announce: Vec<Addr>,
    /// The most bytes to send in a second, apart from ring upkeep.
    pub limit_up: Option<NonZeroU64>,
    /// The most bytes to receive in a second, apart from ring upkeep.
    pub limit_down: Option<NonZeroU64>,
    /// Also takes streams from this socket, unencrypted and unlimited. Only this host's owner
    /// must be able to connect to it.
    pub shortcuts_in: Option<UnixListener>,
    /// A host on this machine, and the socket on which it takes such streams.
    pub shortcut: Option<(PeerId, PathBuf)>,
    /// Whether it relays for members behind NAT. What it relays counts against both limits.
    pub is_relay: bool,
}

impl Options {
    /// An end that dials and does not listen.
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
