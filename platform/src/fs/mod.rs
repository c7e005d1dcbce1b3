//! Files and disks.
//!
//! Syncing one file is not here, because the standard library's `sync_data` and `sync_all` already
//! use `F_FULLFSYNC` on macOS, where a plain `fsync` does not reach the disk.

mod direct;
#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
mod system;

pub use self::{direct::DirectBuffer, system::*};
