//! Local sockets on Linux.

use std::{
    fs::File,
    io,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

use crate::fs::DESCRIPTOR_FOLDER;

/// A path to `folder` that is short enough for the address of a Unix socket inside it. The path is
/// valid for as long as `folder` is open.
pub fn short_path_to(folder: &File) -> io::Result<PathBuf> {
    Ok(Path::new(DESCRIPTOR_FOLDER).join(folder.as_raw_fd().to_string()))
}
