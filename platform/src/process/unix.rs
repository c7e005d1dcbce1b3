//! Processes on Linux and macOS alike.

use std::{
    ffi::CString,
    future::poll_fn,
    io,
    os::{fd::AsFd, unix::process::CommandExt},
    process::{Child, Command},
    task::Poll,
};

use nix::unistd::{User, setgid, setuid};
use rustix::process::{Pid, Resource, Signal, getrlimit, kill_process_group};
use tokio::signal::unix::{SignalKind, signal};

use super::system::{URL_OPENER, take_groups};

/// Returns `wanted`, capped at an eighth of the process's limit on open files. A component that
/// stays within this share cannot starve the rest of the program of file descriptors.
pub fn share_of_descriptors(wanted: usize) -> usize {
    let share =
        getrlimit(Resource::Nofile).current.and_then(|limit| usize::try_from(limit / 8).ok());
    share.map_or(wanted, |share| share.max(1).min(wanted))
}

/// Runs `main` on a stack of at least 8 MiB, which the first thread has on Unix.
pub fn on_large_stack<T: Send>(main: impl FnOnce() -> T + Send) -> io::Result<T> {
    Ok(main())
}

/// Always false, because a program that is started with a click gets no terminal of its own on Unix.
pub fn has_own_console() -> bool {
    false
}

/// Checks that the writes to stdout succeeded. A network file system may report a failed write only
/// when the file is closed. Closing a duplicate descriptor reveals the error while the process can
/// still set its exit code.
pub fn confirm_stdout() -> io::Result<()> {
    Ok(crate::posix::close(io::stdout().as_fd().try_clone_to_owned()?)?)
}

/// Whether this process acts as root.
pub fn is_root() -> bool {
    crate::posix::user_id() == 0
}

/// The login name of `user`.
pub fn name_of_user(user: u32) -> Option<String> {
    Some(User::from_uid(user.into()).ok()??.name)
}

/// Permanently switches this process, which is root, to `user` and that user's groups.
pub fn become_user(user: u32, group: u32) -> io::Result<()> {
    let name = name_of_user(user).and_then(|name| CString::new(name).ok());
    take_groups(name.as_deref(), group)?;
    Ok(setgid(group.into()).and_then(|()| setuid(user.into()))?)
}

/// A request to end the process.
#[derive(Clone, Copy, Debug)]
pub struct StopSignal(SignalKind);

impl StopSignal {
    /// Resolves on SIGINT, SIGTERM or SIGHUP. After this call, those signals do not kill the process.
    pub fn next() -> io::Result<impl Future<Output = Self>> {
        let mut listeners = Vec::new();
        for kind in [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()] {
            // Do not listen for SIGHUP if it is ignored, as it is under `nohup`.
            if kind != SignalKind::hangup() || !is_ignored(kind) {
                listeners.push((kind, signal(kind)?));
            }
        }
        Ok(poll_fn(move |cx| {
            let mut arrived = listeners
                .iter_mut()
                .filter_map(|(kind, listener)| listener.poll_recv(cx).is_ready().then_some(*kind));
            arrived.next().map_or(Poll::Pending, |kind| Poll::Ready(Self(kind)))
        }))
    }

    /// Whether this process was started to survive a Ctrl-C, as a shell starts its background jobs.
    pub fn is_interrupt_ignored() -> bool {
        is_ignored(SignalKind::interrupt())
    }

    /// Dies of the signal instead of exiting, because a shell breaks out of a loop only if the command was killed.
    pub fn obey(self) {
        let _ = signal_hook::low_level::emulate_default_handler(self.0.as_raw_value());
    }
}

#[allow(unsafe_code, reason = "no safe crate only reads a signal's action")]
fn is_ignored(signal: SignalKind) -> bool {
    let mut action = std::mem::MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: with no new action the call changes nothing, and all zeros are a valid `sigaction`.
    unsafe {
        libc::sigaction(signal.as_raw_value(), std::ptr::null(), action.as_mut_ptr()) == 0
            && action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}

/// Starts `command` so that it outlives this process, its terminal and a Ctrl-C.
#[allow(unsafe_code, reason = "the standard library has no stable way to start a session")]
pub fn spawn_detached(command: &mut Command) -> io::Result<Child> {
    // SAFETY: `setsid` is one system call, which neither allocates nor takes a lock.
    unsafe { command.pre_exec(|| Ok(rustix::process::setsid().map(drop)?)) }.spawn()
}

/// A command that runs `script` in the system's shell, and that [`kill_with_children`] can end.
pub fn shell(script: &str) -> io::Result<Command> {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", script]).process_group(0);
    Ok(command)
}

/// Ends the [`shell`] with this process id, and all that it has started.
pub fn kill_with_children(id: u32) -> io::Result<()> {
    Ok(Pid::from_raw(id.cast_signed())
        .map_or(Ok(()), |group| kill_process_group(group, Signal::KILL))?)
}

/// A command that opens the URL in its next argument, with `browser` or else with the user's usual one. The browser
/// survives a Ctrl-C that is meant for this process.
pub fn url_opener(browser: Option<&std::path::Path>) -> Command {
    let mut command = Command::new(browser.unwrap_or(URL_OPENER.as_ref()));
    command.process_group(0);
    command
}
