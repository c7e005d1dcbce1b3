//! Local sockets on macOS.

use std::{fs::File, io, path::PathBuf};

/// Always fails, because macOS has no path that leads into a folder through its file descriptor.
pub fn short_path_to(_folder: &File) -> io::Result<PathBuf> {
    Err(io::Error::other("the path is too long for a socket; choose a shorter path for the home"))
}
