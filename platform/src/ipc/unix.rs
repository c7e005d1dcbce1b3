//! Unix sockets.

use std::{
    fs::{self, File},
    io,
    os::fd::AsFd,
    path::{Path, PathBuf},
};

use tokio::io::Interest;
pub use tokio::net::{UnixListener as LocalListener, UnixStream as LocalStream};

use super::{SharedMemory, system};
use crate::posix::user_id;

/// The longest path that every system takes for a socket.
const MAX_SOCKET_PATH: usize = 100;

/// Listens at `path`, in place of whatever is there. Only this user and root can connect.
pub fn listen(path: &Path) -> io::Result<LocalListener> {
    let (path, _folder) = short_enough(path)?;
    match fs::remove_file(&path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        _ => {}
    }
    let listener = LocalListener::bind(&path)?;
    crate::fs::set_mode(&path, 0o600).map(|()| listener)
}

/// The next connection of this user or of root. Others could connect before the socket had its mode.
pub async fn accept(listener: &LocalListener) -> io::Result<LocalStream> {
    loop {
        let (stream, _) = listener.accept().await?;
        if stream.peer_cred().is_ok_and(|peer| [user_id(), 0].contains(&peer.uid())) {
            return Ok(stream);
        }
    }
}

/// Connects to whoever [listens](listen) at `path`.
pub async fn connect(path: &Path) -> io::Result<LocalStream> {
    let (path, _folder) = short_enough(path)?;
    LocalStream::connect(path).await
}

/// A path to the same socket that is short enough to use, and the open folder if it leads through that.
fn short_enough(path: &Path) -> io::Result<(PathBuf, Option<File>)> {
    match path.parent().zip(path.file_name()) {
        Some((folder, name)) if path.as_os_str().len() > MAX_SOCKET_PATH => {
            let folder = File::open(folder)?;
            Ok((system::short_path_to(&folder)?.join(name), Some(folder)))
        }
        _ => Ok((path.into(), None)),
    }
}

/// Enlarges the send buffer. With the default size, the two ends wake each other a dozen times for
/// each MiB.
pub fn widen(stream: &LocalStream) -> io::Result<()> {
    Ok(rustix::net::sockopt::set_socket_send_buffer_size(stream, 1 << 20)?)
}

/// Sends the start of `bytes`, with the file of `memory` if the system can. Returns how many bytes were sent.
pub async fn send_with_memory(
    stream: &LocalStream,
    bytes: &[u8],
    memory: &SharedMemory,
) -> io::Result<usize> {
    stream
        .async_io(Interest::WRITABLE, || system::send_with_memory(stream.as_fd(), bytes, memory))
        .await
}

/// Reads into `buffer`. Returns how many bytes were read, and the file of the memory that came with them.
pub async fn receive_with_memory(
    stream: &LocalStream,
    buffer: &mut [u8],
) -> io::Result<(usize, Option<File>)> {
    stream
        .async_io(Interest::READABLE, || system::receive_with_memory(stream.as_fd(), buffer))
        .await
}
