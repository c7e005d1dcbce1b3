//! Processes on macOS.

use std::{ffi::CStr, io};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Lets the process open as many files as it may.
pub fn prepare_process() {
    /// The hard limit reads as none, and a soft one above this may be refused.
    const OPEN_MAX: u64 = 10_240;
    let limit = getrlimit(Resource::Nofile);
    let current = limit.current.map(|now| now.max(limit.maximum.unwrap_or(OPEN_MAX).min(OPEN_MAX)));
    let _ = setrlimit(Resource::Nofile, Rlimit { current, ..limit });
}

/// Gives the process `group`, and the other groups of the user `name` if there is one.
#[allow(unsafe_code, reason = "no safe crate wraps these on macOS")]
pub fn take_groups(name: Option<&CStr>, group: u32) -> io::Result<()> {
    let outcome = match name {
        // SAFETY: the name ends in a NUL, and outlives the call.
        Some(name) => unsafe { libc::initgroups(name.as_ptr(), group.cast_signed()) },
        // SAFETY: the list is one group long, and outlives the call.
        None => unsafe { libc::setgroups(1, &raw const group) },
    };
    if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Does nothing, because this allocator gives freed memory back by itself.
pub fn release_free_memory() {}
