//! Telling a publisher why there are too few copies, and what to do about it.

use chordfs_blockstore::{Error as StorageError, Host, Obstacles};
use chordfs_fs_layer::Error as FileError;

use crate::{failure::Exit, output::Output};

const MAX_NAMED: usize = 8;

/// Adds the hosts that are to blame and the remedy, if `error` is a refusal for lack of room.
pub fn explain(error: anyhow::Error, obstacles: &Obstacles) -> anyhow::Error {
    let remedy = match error.downcast_ref() {
        Some(FileError::Storage(StorageError::NoRoom { copies: 0, .. })) => {
            "Add a host, or raise a --quota; even --min-copies 1 needs room on one".into()
        }
        Some(FileError::Storage(StorageError::NoRoom { copies, .. })) => format!(
            "Add a host, raise a --quota, or publish with --min-copies {copies} and let repair add the rest"
        ),
        Some(FileError::Storage(StorageError::TooFewHosts { .. })) => {
            "Wait for more hosts, or lower --min-copies".into()
        }
        Some(FileError::Storage(StorageError::Shadowed)) => {
            "Upgrade those hosts or give them room, and publish again".into()
        }
        _ => return error,
    };
    let causes = causes(obstacles).map(|causes| format!(" ({causes})")).unwrap_or_default();
    Exit::Refused.because(format!("{error}{causes}. {remedy}"))
}

/// For a publish that has succeeded with fewer than the `wanted` copies.
pub fn warn(out: Output, wanted: u8, obstacles: &Obstacles) {
    match causes(obstacles) {
        Some(causes) => tracing::warn!(
            "some blocks have fewer than {wanted} copies ({causes}); repair adds the rest when it can"
        ),
        None => out.hint(format!(
            "The ring has too few live hosts for the {wanted} copies it wants. The rest are made when more join."
        )),
    }
}

fn causes(obstacles: &Obstacles) -> Option<String> {
    let full = named(obstacles.full_hosts()).map(|hosts| format!("full: {hosts}"));
    let failing =
        named(obstacles.failing_hosts()).map(|hosts| format!("failed to answer: {hosts}"));
    full.into_iter().chain(failing).reduce(|full, failing| format!("{full}; {failing}"))
}

fn named<'a>(hosts: impl Iterator<Item = &'a Host>) -> Option<String> {
    let name = |host: &Host| match host.addrs().first() {
        Some(addr) => format!("{} at {addr}", host.id()),
        None => host.id().to_string(),
    };
    let mut names: Vec<_> = hosts.map(name).collect();
    if names.len() > MAX_NAMED {
        let more = names.split_off(MAX_NAMED).len();
        names.push(format!("and {more} more"));
    }
    (!names.is_empty()).then(|| names.join(", "))
}
