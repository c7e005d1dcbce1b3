//! Processes on macOS.

use std::{ffi::CStr, io};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Raises the limit on open files as far as the system allows.
pub fn prepare_process() {
    /// macOS reports the hard limit as unlimited, but may refuse a soft limit above this value.
    const OPEN_MAX: u64 = 10_240;
    let limit = getrlimit(Resource::Nofile);
    let current = limit.current.map(|now| now.max(limit.maximum.unwrap_or(OPEN_MAX).min(OPEN_MAX)));
    let _ = setrlimit(Resource::Nofile, Rlimit { current, ..limit });
}

/// Sets the supplementary groups of the process to `group`, plus the groups of the user `name` if a
/// name is given.
#[allow(unsafe_code, reason = "no safe crate wraps these on macOS")]
pub(super) fn take_groups(name: Option<&CStr>, group: u32) -> io::Result<()> {
    let outcome = match name {
        // SAFETY: the name ends in a NUL, and outlives the call.
        Some(name) => unsafe { libc::initgroups(name.as_ptr(), group.cast_signed()) },
        // SAFETY: the list is one group long, and outlives the call.
        None => unsafe { libc::setgroups(1, &raw const group) },
    };
    if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Does nothing, because the macOS allocator gives freed memory back by itself.
pub fn release_free_memory() {}

/// The program that opens a URL in the user's browser.
pub(super) const URL_OPENER: &str = "open";
