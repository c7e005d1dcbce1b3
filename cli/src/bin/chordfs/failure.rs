//! Turning an error into an exit code.

use std::io;

use chordfs::{Error, ErrorKind, files};

/// The exit code for `error`. Scripts depend on these codes. A library error gets the code of its
/// kind, and any other error gets the code of `ErrorKind::Failed`.
pub fn exit_code(error: anyhow::Error) -> i32 {
    let cause = error.downcast::<Error>();
    let cause = cause.or_else(|other| other.downcast::<files::Error>().map(Error::from));
    let cause = cause.or_else(|other| other.downcast::<files::ParseError>().map(Error::from));
    cause.map_or(ErrorKind::Failed, |cause| cause.kind()) as i32
}

/// A usage error, for a mistake in the arguments that clap cannot detect.
pub fn usage(problem: impl Into<String>) -> anyhow::Error {
    Error::InvalidArgument(problem.into()).into()
}

/// The reader of stdout closed the pipe early, as in `chordfs cat … | head`.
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
