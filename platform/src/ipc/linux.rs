//! Local sockets and shared memory on Linux.

use std::{
    fs::File,
    io::{self, IoSlice, IoSliceMut},
    mem::MaybeUninit,
    os::fd::{AsFd, AsRawFd, BorrowedFd},
    path::{Path, PathBuf},
};

use memmap2::MmapRaw;
use rustix::{
    cmsg_space,
    fs::{MemfdFlags, SealFlags, fcntl_add_seals, fcntl_get_seals, memfd_create},
    net::{
        RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
        SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
    },
};

use super::SharedMemory;
use crate::fs::DESCRIPTOR_FOLDER;

/// A path to `folder` that is short enough for the address of a Unix socket inside it. The path is
/// valid for as long as `folder` is open.
pub(super) fn short_path_to(folder: &File) -> io::Result<PathBuf> {
    Ok(Path::new(DESCRIPTOR_FOLDER).join(folder.as_raw_fd().to_string()))
}

/// A new file of `len` bytes in memory, and the only mapping through which it can ever be written.
pub(super) fn map_shared_file(len: usize) -> io::Result<(File, MmapRaw)> {
    let file =
        File::from(memfd_create("chordfs", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
    file.set_len(len as u64)?;
    let map = MmapRaw::map_raw(&file)?;
    fcntl_add_seals(&file, SealFlags::FUTURE_WRITE | SealFlags::SHRINK | SealFlags::GROW)?;
    Ok((file, map))
}

/// Sends the start of `bytes` over a Unix socket, together with the file of `memory`. Returns how many
/// bytes were sent. A peer that reads them in the ordinary way never sees the file.
pub(super) fn send_with_memory(
    socket: BorrowedFd<'_>,
    bytes: &[u8],
    memory: &SharedMemory,
) -> io::Result<usize> {
    let (mut space, files) =
        ([MaybeUninit::uninit(); cmsg_space!(ScmRights(1))], [memory.file().as_fd()]);
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&files));
    Ok(sendmsg(socket, &[IoSlice::new(bytes)], &mut control, SendFlags::NOSIGNAL)?)
}

/// Reads into `buffer` from a Unix socket. Returns how many bytes were read, and the file of the
/// [`SharedMemory`] that came with them.
pub(super) fn receive_with_memory(
    socket: BorrowedFd<'_>,
    buffer: &mut [u8],
) -> io::Result<(usize, Option<File>)> {
    let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let got =
        recvmsg(socket, &mut [IoSliceMut::new(buffer)], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    let file = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut files) => files.next(),
        _ => None,
    });
    // Only a file in memory has seals. Reading any other file could block.
    Ok((got.bytes, file.filter(|file| fcntl_get_seals(file).is_ok()).map(File::from)))
}
