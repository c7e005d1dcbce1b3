//! The Unix sockets in the home, on which its running node takes the home's own clients.

use std::{
    fs::{self, File, Permissions},
    io,
    os::unix::fs::PermissionsExt,
    path::PathBuf,
};

use tokio::net::{UnixListener, UnixStream};

use super::Home;
use crate::error::{IoContext, Result};

/// The socket of the control protocol.
pub const CONTROL_SOCKET: &str = "node.sock";
/// The socket over which the home's own clients transfer blocks. It is faster than the node's
/// network port.
pub const BLOCK_SOCKET: &str = "blocks.sock";
/// The socket of the process that runs the app.
#[cfg(feature = "http")]
pub const APP_SOCKET: &str = "app.sock";
/// The longest path that every system takes for a socket.
const MAX_SOCKET_PATH: usize = 100;

/// A path to a socket that is short enough to bind or connect to.
struct SocketPath {
    path: PathBuf,
    /// The open home folder, if the path leads through its descriptor.
    _folder: Option<File>,
}

impl SocketPath {
    fn new(home: &Home, name: &str) -> io::Result<Self> {
        let path = home.path().join(name);
        if path.as_os_str().len() <= MAX_SOCKET_PATH {
            return Ok(Self { path, _folder: None });
        }
        let folder = File::open(home.path())?;
        let path = chordfs_platform::ipc::short_path_to(&folder)?.join(name);
        Ok(Self { path, _folder: Some(folder) })
    }
}

/// Binds the socket `name`, replacing any existing socket file. The caller holds the lock that goes with it,
/// so an existing socket can only have been left by a dead process.
pub async fn listen(home: &Home, name: &'static str) -> Result<UnixListener> {
    let bound = home.run(move |home| {
        let socket = SocketPath::new(home, name)?;
        match fs::remove_file(&socket.path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let listener = UnixListener::bind(&socket.path).map_err(crate::home::blaming_the_disk)?;
        fs::set_permissions(&socket.path, Permissions::from_mode(0o600))?;
        Ok(listener)
    });
    bound.await.cannot("create", &home.path().join(name))
}

/// Connects to the socket `name`. `None` if no process serves it.
pub async fn connect(home: &Home, name: &'static str) -> Option<UnixStream> {
    let socket = home.run(move |home| SocketPath::new(home, name)).await.ok()?;
    UnixStream::connect(&socket.path).await.ok()
}

impl Home {
    /// Whether this home's node is running.
    #[doc(hidden)]
    pub async fn has_running_node(&self) -> bool {
        connect(self, CONTROL_SOCKET).await.is_some()
    }
}
