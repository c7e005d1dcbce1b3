//! The POSIX calls that work relative to an open folder, with the signatures of `rustix`. Windows gets an imitation.
//!
//! A path in bytes has `/` between its names. On Windows each name is checked, so that none can reach outside its folder,
//! and nothing is created under a name that is not [plain](crate::path::is_plain_name).

#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(windows, path = "windows/mod.rs")]
mod system;

pub use self::system::*;

/// Whether files have permission bits. Without them, every file has the mode 644 and every folder 755.
pub const HAS_MODES: bool = cfg!(unix);
/// Whether the system's usual disks can hold any published name, and symlinks.
pub const HOLDS_ANY_ENTRY: bool = cfg!(unix);
