//! Network sockets, interfaces and routes.

#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod system;
#[cfg(unix)]
mod unix;

pub use self::system::*;
#[cfg(unix)]
pub use self::unix::*;

/// Why an address of this machine should not be given out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressState {
    /// The address still works, but is about to be withdrawn.
    Deprecated,
    /// The address has not passed duplicate address detection. Another machine may have it too, so
    /// it receives no traffic.
    Unconfirmed,
}
