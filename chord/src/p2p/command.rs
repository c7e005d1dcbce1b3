//! What the rest of the transport asks of the task that owns the swarm.

use libp2p::{Multiaddr, swarm::ConnectionId};
use tokio::sync::{mpsc, oneshot};

use super::behaviour::Dialled;
use crate::CallError;

/// Unbounded, but each command stands for a dial or a connection that already exists.
pub(super) type Commands = mpsc::UnboundedSender<Command>;

pub(super) enum Command {
    Dial(Multiaddr, oneshot::Sender<Result<Dialled, DialFailure>>),
    Close(ConnectionId),
}

/// Why one address gave no connection.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(super) enum DialFailure {
    /// The machine is up, and nothing listens on that port.
    #[error("connection refused")]
    Refused,
    #[error("{0}")]
    Other(String),
}

impl From<DialFailure> for CallError {
    fn from(failure: DialFailure) -> Self {
        Self::Unreachable(failure.to_string())
    }
}
