//! Running the shell commands that a user has given the node.

use std::{ffi::OsString, io, process::Stdio, time::Duration};

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::{process::Command, time::timeout};

use crate::{client::TOKEN_VARIABLE, home::Home, text::roughly};

/// Runs `command`, and ends it and its children after `limit`. The `facts` reach it only as environment
/// variables, so that a label or a name can never become part of the command's text.
pub async fn run(
    command: &str,
    home: &Home,
    facts: Vec<(&str, OsString)>,
    limit: Duration,
) -> io::Result<()> {
    let mut child = Command::new("/bin/sh")
        .args(["-c", command])
        .envs(facts)
        .env("CHORDFS_HOME", home.path())
        .env_remove(TOKEN_VARIABLE)
        .stdin(Stdio::null())
        // The command's output goes to stderr, because the node's stdout is reserved for the node's
        // own result.
        .stdout(io::stderr())
        .process_group(0)
        .kill_on_drop(true)
        .spawn()?;
    let Ok(status) = timeout(limit, child.wait()).await else {
        if let Some(group) = child.id().and_then(|id| Pid::from_raw(id.cast_signed())) {
            kill_process_group(group, Signal::KILL)?;
        }
        return Err(io::Error::other(format!(
            "it was still running after {}, and was ended",
            roughly(limit)
        )));
    };
    let status = status?;
    if status.success() { Ok(()) } else { Err(io::Error::other(status.to_string())) }
}
