//! Files and disks.
//!
//! Syncing an open file is not here, because the standard library's `sync_data` and `sync_all` already
//! use `F_FULLFSYNC` on macOS, where a plain `fsync` does not reach the disk.

mod direct;
#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod system;
#[cfg(unix)]
mod unix;

use std::{io, path::Path, time::SystemTime};

#[cfg(unix)]
pub use self::unix::*;
pub use self::{direct::DirectBuffer, system::*};

/// The facts about a file that the standard library gives only on Unix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inode {
    /// The device and the inode's number, which tell the file from all others on this machine.
    pub id: (u64, u64),
    /// How many names the file has.
    pub links: u64,
    /// The ctime, in seconds and nanoseconds.
    pub changed: (i64, i64),
    /// When the file was created. `None` on Windows, where a file that is renamed takes over this time from the file that
    /// has just left that name.
    pub born: Option<SystemTime>,
}

/// The id of what `path` leads to.
pub fn id_at(path: &Path) -> Option<(u64, u64)> {
    Some(Inode::at(path, &path.metadata().ok()?).ok()?.id)
}

/// The bytes that this user may still write to the disk of `folder`.
pub fn free_bytes(folder: &Path) -> io::Result<u64> {
    let disk = crate::posix::statvfs(folder)?;
    Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
}
