//! Having the system start a program whenever the user logs in.

#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod system;

use std::{
    io,
    path::PathBuf,
    process::{Command, Stdio},
};

/// A program for the user's service manager. It must take the verbs `run`, to work in the foreground, and `start`, to
/// call [`start`](Self::start). The verb follows the `arguments`.
#[derive(Clone, Debug)]
pub struct Service {
    /// The name under which the system lists it: ASCII letters, digits, `-` and `_`.
    pub name: String,
    /// The absolute path of the program.
    pub program: PathBuf,
    /// The arguments before the verb.
    pub arguments: Vec<String>,
}

impl Service {
    /// Runs the program in the background: under the service manager if it is installed there, and else by itself.
    pub fn start(&self) -> io::Result<()> {
        if self.is_installed() && self.start_managed().is_ok() {
            return Ok(());
        }
        let mut command = Command::new(&self.program);
        command.args(&self.arguments).arg("run");
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        // It must not keep the caller's folder, which may be on a removable drive, in use.
        command.current_dir(self.program.parent().unwrap_or(&self.program));
        let mut child = crate::process::spawn_detached(&mut command)?;
        std::thread::spawn(move || child.wait());
        Ok(())
    }

    /// The program, its arguments and `verb`, as text that fits on one line.
    fn words<'a>(&'a self, verb: &'a str) -> io::Result<Vec<&'a str>> {
        let arguments = self.arguments.iter().map(|argument| Some(argument.as_str()));
        let words = [self.program.to_str()].into_iter().chain(arguments).chain([Some(verb)]);
        let words = words.map(|word| word.filter(|word| !word.contains(char::is_control)));
        words.collect::<Option<_>>().ok_or_else(|| {
            io::Error::other("a service's paths must be Unicode text without control characters")
        })
    }
}

/// Runs a tool of the service manager, and turns its complaint into the error.
#[cfg(unix)]
fn manage(tool: &str, arguments: &[&str]) -> io::Result<()> {
    let ran = Command::new(tool).args(arguments).stdin(Stdio::null()).output();
    let output =
        ran.map_err(|error| io::Error::new(error.kind(), format!("cannot run {tool}: {error}")))?;
    if output.status.success() {
        return Ok(());
    }
    let complaint = String::from_utf8_lossy(&output.stderr);
    Err(io::Error::other(format!("{tool} says: {}", complaint.trim().replace('\n', " "))))
}

/// Writes the file that describes a service, and creates its folder.
#[cfg(unix)]
fn write_description(path: &std::path::Path, text: &str) -> io::Result<()> {
    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    std::fs::write(path, text)
}
