//! What this process asks of the operating system before it starts any threads.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub fn prepare() {
    // A node holds a socket for each peer, and the usual soft limit is only 1,024.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    tune_glibc_malloc();
}

/// Buffers of a few MiB pass from thread to thread. With a heap for each thread, glibc keeps
/// half again as much memory, and it maps and unmaps such buffers, at a page fault for each page.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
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
