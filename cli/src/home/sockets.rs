//! The local sockets in the home, on which its running node takes the home's own clients.

use chordfs_platform::ipc::{self, LocalListener, LocalStream};

use super::{Home, files::blaming_the_disk};
use crate::error::{IoContext, Result};

/// The socket of the control protocol.
pub const CONTROL_SOCKET: &str = "node.sock";
/// The socket over which the home's own clients transfer blocks. It is faster than the node's
/// network port.
pub const BLOCK_SOCKET: &str = "blocks.sock";
/// The socket of the process that runs the app.
#[cfg(feature = "http")]
pub const APP_SOCKET: &str = "app.sock";

/// Binds the socket `name`, replacing any existing socket file. The caller holds the lock that goes with it,
/// so an existing socket can only have been left by a dead process.
pub async fn listen(home: &Home, name: &'static str) -> Result<LocalListener> {
    let bound = home.run(move |home| ipc::listen(&home.path().join(name))).await;
    bound.map_err(blaming_the_disk).cannot("create", &home.path().join(name))
}

/// Connects to the socket `name`. `None` if no process serves it.
pub async fn connect(home: &Home, name: &'static str) -> Option<LocalStream> {
    ipc::connect(&home.path().join(name)).await.ok()
}

impl Home {
    /// Whether this home's node is running.
    #[doc(hidden)]
    pub async fn has_running_node(&self) -> bool {
        connect(self, CONTROL_SOCKET).await.is_some()
    }
}
