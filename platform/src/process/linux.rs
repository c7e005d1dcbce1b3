//! Processes on Linux.

use std::{ffi::CStr, io};

use nix::unistd::{initgroups, setgroups};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Raises the limit on open files to the hard limit, and tunes the allocator. Call it before the
/// process starts any thread.
pub fn prepare_process() {
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    #[cfg(target_env = "gnu")]
    tune_glibc_malloc();
}

/// Makes glibc use a single heap and keep large buffers in it, because buffers of a few MiB pass
/// from thread to thread. With a heap for each thread, glibc keeps 50% more memory. By default it
/// also maps and unmaps such buffers, which costs a page fault for each page.
#[cfg(target_env = "gnu")]
#[allow(unsafe_code, reason = "no safe crate wraps mallopt")]
fn tune_glibc_malloc() {
    for (setting, value) in [
        (libc::M_ARENA_MAX, 1),
        (libc::M_MMAP_THRESHOLD, 8 << 20),
        (libc::M_TRIM_THRESHOLD, 32 << 20),
    ] {
        // SAFETY: `mallopt` takes no pointers, and no other thread is running yet.
        unsafe { libc::mallopt(setting, value) };
    }
}

/// Sets the supplementary groups of the process to `group`, plus the groups of the user `name` if a
/// name is given.
pub(super) fn take_groups(name: Option<&CStr>, group: u32) -> io::Result<()> {
    Ok(name.map_or_else(|| setgroups(&[group.into()]), |name| initgroups(name, group.into()))?)
}

/// Returns freed memory to the system. By itself, glibc does so only for the top of the heap.
#[allow(unsafe_code, reason = "no safe crate wraps malloc_trim")]
pub fn release_free_memory() {
    // SAFETY: `malloc_trim` takes no pointers, and locks the heap itself.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}

/// The program that opens a URL in the user's browser.
pub(super) const URL_OPENER: &str = "xdg-open";
