//! The commands that the rest of the transport sends to the task that owns the swarm.

use std::{io, net::SocketAddr, sync::Arc};

use libp2p::Multiaddr;
use tokio::sync::{mpsc, oneshot};

use super::connection::{Connection, Role};
use crate::{CallError, p2p::duplex::Duplex};

/// The channel is unbounded, but it cannot grow by itself, because the task that sends a command
/// waits for the outcome.
pub(crate) type Commands = mpsc::UnboundedSender<Command>;

pub(crate) type Dialled = Result<Arc<Connection>, DialFailure>;

pub(crate) enum Command {
    Dial(Route, Role, oneshot::Sender<Dialled>),
    Listen(Multiaddr, oneshot::Sender<io::Result<()>>),
}

/// What a new connection runs over.
pub(crate) enum Route {
    /// If `from` is `None`, the dial leaves from a new port.
    Tcp {
        to: SocketAddr,
        from: Option<SocketAddr>,
    },
    Quic {
        to: SocketAddr,
        is_from_listener: bool,
    },
    /// An open circuit through the relay at `via`.
    Circuit {
        stream: Box<dyn Duplex>,
        via: SocketAddr,
    },
}

/// Why dialling one address failed.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum DialFailure {
    /// The machine is up, and nothing listens on that port.
    #[error("connection refused")]
    Refused,
    #[error("{0}")]
    Other(String),
}

impl From<io::Error> for DialFailure {
    fn from(error: io::Error) -> Self {
        Self::Other(error.to_string())
    }
}

impl From<DialFailure> for CallError {
    fn from(failure: DialFailure) -> Self {
        // The final full stop is removed because the text becomes part of a longer sentence.
        Self::Unreachable(failure.to_string().trim_end_matches('.').into())
    }
}
