//! Turning an error into an exit code.

use std::io;

use chordfs::{Error, ErrorKind, files};

/// The code that scripts depend on. It comes from the library's error, if that is the cause.
pub fn exit_code(error: anyhow::Error) -> i32 {
    let cause = error.downcast::<Error>();
    let cause = cause.or_else(|other| other.downcast::<files::Error>().map(Error::from));
    let cause = cause.or_else(|other| other.downcast::<files::ParseError>().map(Error::from));
    cause.map_or(ErrorKind::Failed, |cause| cause.kind()) as i32
}

/// An error in the arguments that clap cannot see.
pub fn usage(problem: impl Into<String>) -> anyhow::Error {
    Error::InvalidArgument(problem.into()).into()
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
