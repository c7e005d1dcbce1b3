//! Local sockets on macOS.

use std::{fs::File, io, os::fd::BorrowedFd, path::PathBuf};

use memmap2::MmapRaw;

use super::SharedMemory;

/// Always fails, because macOS has no path that leads into a folder through its file descriptor.
pub(super) fn short_path_to(_folder: &File) -> io::Result<PathBuf> {
    Err(io::Error::other("the path is too long for a socket; choose a shorter path for the home"))
}

/// Always fails, because macOS cannot seal a file against the processes that it is handed to.
pub(super) fn map_shared_file(_len: usize) -> io::Result<(File, MmapRaw)> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Sends the start of `bytes` alone, because macOS has no [`SharedMemory`].
pub(super) fn send_with_memory(
    socket: BorrowedFd<'_>,
    bytes: &[u8],
    _memory: &SharedMemory,
) -> io::Result<usize> {
    Ok(rustix::io::write(socket, bytes)?)
}

/// Reads into `buffer`, and returns how many bytes were read. No file ever comes with them.
pub(super) fn receive_with_memory(
    socket: BorrowedFd<'_>,
    buffer: &mut [u8],
) -> io::Result<(usize, Option<File>)> {
    Ok((rustix::io::read(socket, buffer)?, None))
}
