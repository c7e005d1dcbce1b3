//! Named pipes in place of Unix sockets. `unix.rs` says what each function is for.
//!
//! All users share the names of pipes. So a pipe has a random name, which stands in a file at the socket's path, and a
//! client checks who owns the pipe.

#![allow(missing_docs, reason = "each item means what its namesake on Unix does")]

use std::{
    fs::{self, File},
    io::{self, Write},
    os::windows::io::AsHandle,
    path::Path,
    time::Duration,
};

use memmap2::MmapRaw;
use tokio::{
    net::windows::named_pipe::{ClientOptions, NamedPipeClient, NamedPipeServer, ServerOptions},
    sync::Mutex,
    time::{Instant, sleep},
};
use tokio_util::either::Either;
use windows_sys::Win32::Foundation::ERROR_PIPE_BUSY;

use super::SharedMemory;
use crate::{
    fs::{persist, private_temp_file},
    win32::rights,
};

const PREFIX: &str = r"\\.\pipe\chordfs-";
const BUFFER_LEN: u32 = 1 << 20;
/// A pipe has no queue, so a client must wait while the listener makes the next instance.
const BUSY_TIMEOUT: Duration = Duration::from_secs(20);
const TRY_EVERY: Duration = Duration::from_millis(2);

pub type LocalStream = Either<NamedPipeServer, NamedPipeClient>;

#[derive(Debug)]
pub struct LocalListener {
    name: String,
    /// The instance of the pipe that the next client gets.
    next: Mutex<NamedPipeServer>,
}

pub fn listen(path: &Path) -> io::Result<LocalListener> {
    let mut random = [0; 16];
    getrandom::fill(&mut random).map_err(|error| io::Error::other(error.to_string()))?;
    let id = format!("{:032x}", u128::from_le_bytes(random));
    let name = format!("{PREFIX}{id}");
    let next = instance_of(&name, true)?.into();
    let mut file = private_temp_file(path.parent().unwrap_or(path))?;
    file.write_all(id.as_bytes())?;
    persist(file, path, true).map(|()| LocalListener { name, next })
}

#[allow(unsafe_code, reason = "tokio takes an access list only as a pointer")]
fn instance_of(name: &str, is_first: bool) -> io::Result<NamedPipeServer> {
    let mut options = ServerOptions::new();
    options.first_pipe_instance(is_first).reject_remote_clients(true);
    options.in_buffer_size(BUFFER_LEN).out_buffer_size(BUFFER_LEN);
    // SAFETY: the attributes are valid, and outlive the call.
    rights::privately(|private| unsafe {
        options.create_with_security_attributes_raw(name, private.cast())
    })
}

pub async fn accept(listener: &LocalListener) -> io::Result<LocalStream> {
    let mut next = listener.next.lock().await;
    let connected = next.connect().await;
    let stream = std::mem::replace(&mut *next, instance_of(&listener.name, false)?);
    connected.map(|()| Either::Left(stream))
}

pub async fn connect(path: &Path) -> io::Result<LocalStream> {
    let id = u128::from_str_radix(&fs::read_to_string(path)?, 16).map_err(io::Error::other)?;
    let (name, deadline) = (format!("{PREFIX}{id:032x}"), Instant::now() + BUSY_TIMEOUT);
    let is_busy = |error: &io::Error| error.raw_os_error() == Some(ERROR_PIPE_BUSY.cast_signed());
    let stream = loop {
        match ClientOptions::new().open(&name) {
            Err(error) if is_busy(&error) && Instant::now() < deadline => sleep(TRY_EVERY).await,
            opened => break opened?,
        }
    };
    match rights::is_own(stream.as_handle())? {
        true => Ok(Either::Right(stream)),
        false => Err(io::Error::new(io::ErrorKind::PermissionDenied, "another user has this pipe")),
    }
}

/// Does nothing, because a pipe is created with large buffers.
pub fn widen(_stream: &LocalStream) -> io::Result<()> {
    Ok(())
}

/// Sends nothing, because there is no [`SharedMemory`] on Windows.
pub async fn send_with_memory(
    _stream: &LocalStream,
    _bytes: &[u8],
    _memory: &SharedMemory,
) -> io::Result<usize> {
    Ok(0)
}

/// Reads nothing, because there is no [`SharedMemory`] on Windows.
pub async fn receive_with_memory(
    _stream: &LocalStream,
    _buffer: &mut [u8],
) -> io::Result<(usize, Option<File>)> {
    Ok((0, None))
}

/// Always fails, because a pipe cannot carry a handle.
pub(super) fn map_shared_file(_len: usize) -> io::Result<(File, MmapRaw)> {
    Err(io::ErrorKind::Unsupported.into())
}
