//! Running the shell commands that a user has given the node.

use std::{ffi::OsString, io, process::Stdio, time::Duration};

use chordfs_platform::process::{kill_with_children, shell};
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
    let mut child = Command::from(shell(command)?)
        .envs(facts)
        .env("CHORDFS_HOME", home.path())
        .env_remove(TOKEN_VARIABLE)
        .stdin(Stdio::null())
        // The command's output goes to stderr, because the node's stdout is reserved for the node's
        // own result.
        .stdout(io::stderr())
        .kill_on_drop(true)
        .spawn()?;
    let Ok(status) = timeout(limit, child.wait()).await else {
        child.id().map_or(Ok(()), kill_with_children)?;
        return Err(io::Error::other(format!(
            "it was still running after {}, and was ended",
            roughly(limit)
        )));
    };
    let status = status?;
    if status.success() { Ok(()) } else { Err(io::Error::other(status.to_string())) }
}
