//! Turning an error into a message and an exit code.

use std::io;

use chordfs_blockstore::{Error as StorageError, StoreError};
use chordfs_chord::Error as RingError;
use chordfs_fs_layer::{Error as FileError, ParseError, Printable};
use serde::{Deserialize, Serialize};

/// The exit codes that scripts depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    Failed = 1,
    Usage = 2,
    NotFound = 3,
    Unreachable = 4,
    Refused = 5,
}

/// An error whose exit code is settled. It can cross the control socket.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub exit: Exit,
    message: String,
}

impl Exit {
    /// An error that ends the command with this code.
    pub fn because(self, message: impl Into<String>) -> anyhow::Error {
        Failure { exit: self, message: message.into() }.into()
    }

    pub fn of(error: &anyhow::Error) -> Self {
        let of_cause = |cause: &(dyn std::error::Error + 'static)| {
            (cause.downcast_ref().map(|failure: &Failure| failure.exit))
                .or_else(|| cause.downcast_ref().map(Self::of_files))
                .or_else(|| cause.downcast_ref().map(Self::of_storage))
                .or_else(|| cause.downcast_ref().map(Self::of_ring))
                .or_else(|| cause.is::<ParseError>().then_some(Self::Usage))
        };
        error.chain().find_map(of_cause).unwrap_or(Self::Failed)
    }

    fn of_files(error: &FileError) -> Self {
        match error {
            FileError::Storage(error) => Self::of_storage(error),
            FileError::NotFound(_) => Self::NotFound,
            FileError::Outlasted => Self::Refused,
            _ => Self::Failed,
        }
    }

    fn of_storage(error: &StorageError) -> Self {
        match error {
            StorageError::Ring(error) => Self::of_ring(error),
            StorageError::NoRoom { .. }
            | StorageError::TooFewHosts { .. }
            | StorageError::Shadowed
            | StorageError::LastCopy(_)
            | StorageError::Store(StoreError::Full) => Self::Refused,
            _ => Self::Failed,
        }
    }

    fn of_ring(error: &RingError) -> Self {
        match error {
            RingError::NotMember => Self::Refused,
            _ => Self::Unreachable,
        }
    }
}

impl Failure {
    /// `error` with its causes on one line, safe to print whatever a user or a peer put in it.
    pub fn of(error: &anyhow::Error) -> Self {
        let message = Printable(format!("{error:#}").as_bytes()).to_string();
        Self { exit: Exit::of(error), message }
    }
}

/// Stdout's reader has seen enough, as in `chordfs cat … | head`.
#[derive(Debug, thiserror::Error)]
#[error("the output was closed")]
struct ClosedPipe;

pub fn of_stdout(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => ClosedPipe.into(),
        _ => anyhow::Error::new(error).context("cannot write to stdout"),
    }
}

pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.is::<ClosedPipe>()
}
