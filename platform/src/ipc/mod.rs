//! The sockets and the memory through which programs on one machine talk to each other.

mod shared_memory;
#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
mod system;

pub use self::{
    shared_memory::{SharedBuffer, SharedMemory},
    system::*,
};
