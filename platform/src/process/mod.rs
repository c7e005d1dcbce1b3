//! This process: its limits, its memory, its groups and its signals.

#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
mod system;

pub use self::system::*;

/// Returns `wanted`, capped at an eighth of the process's limit on open files. A component that
/// stays within this share cannot starve the rest of the program of file descriptors.
pub fn share_of_descriptors(wanted: usize) -> usize {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    limit
        .and_then(|limit| usize::try_from(limit / 8).ok())
        .map_or(wanted, |share| share.max(1).min(wanted))
}

/// Whether this process was started with `signal` ignored, as `nohup` and a shell's `&` do.
#[allow(unsafe_code, reason = "no safe crate only reads a signal's action")]
pub fn is_signal_ignored(signal: i32) -> bool {
    let mut action = std::mem::MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: with no new action the call changes nothing, and all zeros are a valid `sigaction`.
    unsafe {
        libc::sigaction(signal, std::ptr::null(), action.as_mut_ptr()) == 0
            && action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}
