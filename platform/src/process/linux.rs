//! Processes on Linux.

use std::{ffi::CStr, io};

use nix::unistd::{initgroups, setgroups};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Lets the process open as many files as it may, and tunes its allocator. It must have no threads yet.
pub fn prepare_process() {
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    #[cfg(target_env = "gnu")]
    tune_glibc_malloc();
}

/// Buffers of a few MiB pass from thread to thread. With a heap for each thread, glibc keeps
/// half again as much memory, and it maps and unmaps such buffers, at a page fault for each page.
#[cfg(target_env = "gnu")]
#[allow(unsafe_code, reason = "no safe crate wraps mallopt")]
fn tune_glibc_malloc() {
    for (setting, value) in [
        (libc::M_ARENA_MAX, 1),
        (libc::M_MMAP_THRESHOLD, 8 << 20),
        (libc::M_TRIM_THRESHOLD, 32 << 20),
    ] {
        // SAFETY: it takes no pointers, and no other thread is running yet.
        unsafe { libc::mallopt(setting, value) };
    }
}

/// Gives the process `group`, and the other groups of the user `name` if there is one.
pub fn take_groups(name: Option<&CStr>, group: u32) -> io::Result<()> {
    Ok(name.map_or_else(|| setgroups(&[group.into()]), |name| initgroups(name, group.into()))?)
}

/// Gives the memory that has been freed back to the system. glibc does so by itself only for the top of the heap.
#[allow(unsafe_code, reason = "no safe crate wraps malloc_trim")]
pub fn release_free_memory() {
    // SAFETY: it takes no pointers, and locks the heap itself.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}
