//! This process and its children: limits, memory, users and signals.

#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod system;
#[cfg(unix)]
mod unix;

pub use self::system::*;
#[cfg(unix)]
pub use self::unix::*;
