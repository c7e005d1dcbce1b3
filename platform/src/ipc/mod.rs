//! The sockets and the memory through which one user's programs talk to each other.

mod shared_memory;
#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod system;
#[cfg(unix)]
mod unix;

pub use self::shared_memory::{SharedBuffer, SharedMemory};
#[cfg(windows)]
pub use self::system::*;
#[cfg(unix)]
pub use self::unix::*;
