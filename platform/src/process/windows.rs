//! Processes on Windows. `unix.rs` says what each function is for.

#![allow(missing_docs, reason = "each item means what its namesake on Unix does")]

use std::{
    env, io,
    os::windows::{io::AsRawHandle, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
};

use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close, ctrl_logoff, ctrl_shutdown};
use windows_sys::Win32::{
    Foundation::{HANDLE_FLAG_INHERIT, STATUS_CONTROL_C_EXIT, SetHandleInformation},
    System::{
        Console::GetConsoleProcessList,
        Threading::{CREATE_NEW_PROCESS_GROUP, CREATE_NO_WINDOW},
    },
};

/// Keeps children from inheriting this process's streams unless they are given them. A script that reads this process's
/// output would otherwise wait until a child in the background has ended.
#[allow(unsafe_code, reason = "the standard library lacks this call")]
pub fn prepare_process() {
    for stream in
        [io::stdin().as_raw_handle(), io::stdout().as_raw_handle(), io::stderr().as_raw_handle()]
    {
        // SAFETY: the call takes no pointer, and fails for a handle that is not open.
        unsafe { SetHandleInformation(stream, HANDLE_FLAG_INHERIT, 0) };
    }
}

/// Does nothing, because the heap of Windows gives freed memory back by itself.
pub fn release_free_memory() {}

/// Returns `wanted`, because a process may have millions of handles.
pub fn share_of_descriptors(wanted: usize) -> usize {
    wanted
}

/// The first thread has only 1 or 2 MiB.
pub fn on_large_stack<T: Send>(main: impl FnOnce() -> T + Send) -> io::Result<T> {
    thread::scope(|scope| {
        let thread = thread::Builder::new().stack_size(8 << 20).spawn_scoped(scope, main)?;
        Ok(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

/// Whether no other process shares this one's console, as after a double click.
#[allow(unsafe_code, reason = "the standard library lacks this call")]
pub fn has_own_console() -> bool {
    let mut ids = [0; 2];
    // SAFETY: the call writes no more than the stated number of ids.
    unsafe { GetConsoleProcessList(ids.as_mut_ptr(), ids.len() as u32) == 1 }
}

/// Closing reports nothing on Windows.
pub fn confirm_stdout() -> io::Result<()> {
    Ok(())
}

/// Always false, because what an administrator writes in a user's folder stays usable by that user.
pub fn is_root() -> bool {
    false
}

pub fn name_of_user(_user: u32) -> Option<String> {
    None
}

pub fn become_user(_user: u32, _group: u32) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

#[derive(Clone, Copy, Debug)]
pub struct StopSignal;

impl StopSignal {
    /// Resolves on Ctrl-C or Ctrl-Break, or when the console closes or the user logs out.
    pub fn next() -> io::Result<impl Future<Output = Self>> {
        let (mut interrupt, mut pause, mut close) = (ctrl_c()?, ctrl_break()?, ctrl_close()?);
        let (mut logoff, mut shutdown) = (ctrl_logoff()?, ctrl_shutdown()?);
        Ok(async move {
            tokio::select! {
                _ = interrupt.recv() => Self,
                _ = pause.recv() => Self,
                _ = close.recv() => Self,
                _ = logoff.recv() => Self,
                _ = shutdown.recv() => Self,
            }
        })
    }

    /// Always false, because listening does not undo that on Windows.
    pub fn is_interrupt_ignored() -> bool {
        false
    }

    /// Exits with the code by which a shell knows that Ctrl-C has ended a command.
    pub fn obey(self) {
        std::process::exit(STATUS_CONTROL_C_EXIT);
    }
}

pub fn spawn_detached(command: &mut Command) -> io::Result<Child> {
    command.creation_flags(CREATE_NO_WINDOW | CREATE_NEW_PROCESS_GROUP).spawn()
}

/// `cmd` replaces `%NAME%` before it parses a line, so a stranger's label in such a variable could become a command.
/// It replaces `!NAME!` afterwards.
pub fn shell(script: &str) -> io::Result<Command> {
    if script.to_ascii_uppercase().contains("%CHORDFS_") {
        return Err(io::Error::other(
            "write a variable as !CHORDFS_…!, because cmd would run the text of %CHORDFS_…%",
        ));
    }
    let mut command = Command::new(system_tool("cmd.exe"));
    command
        .raw_arg(format!(r#"/D /V:ON /S /C "{script}""#))
        .creation_flags(CREATE_NEW_PROCESS_GROUP);
    Ok(command)
}

pub fn kill_with_children(id: u32) -> io::Result<()> {
    let mut command = Command::new(system_tool("taskkill.exe"));
    command.args(["/F", "/T", "/PID", &id.to_string()]);
    command.stdout(Stdio::null()).stderr(Stdio::null()).status().map(drop)
}

pub fn url_opener(browser: Option<&Path>) -> Command {
    let mut command = Command::new(browser.map_or_else(|| system_tool("rundll32.exe"), Into::into));
    command.args(browser.is_none().then_some("url.dll,FileProtocolHandler"));
    command.creation_flags(CREATE_NEW_PROCESS_GROUP);
    command
}

/// A bare name would first be looked for beside this program, which may lie among the user's downloads.
fn system_tool(name: &str) -> PathBuf {
    Path::new(&env::var_os("SystemRoot").unwrap_or(r"C:\Windows".into()))
        .join("System32")
        .join(name)
}
