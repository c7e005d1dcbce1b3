//! Why an operation on files failed.

use std::{
    io,
    path::{Path, PathBuf},
};

use chordfs_blockstore::BlockHash;

use crate::Printable;

/// Why publishing or fetching failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The ring could not be reached, refused, or has no room.
    #[error(transparent)]
    Storage(chordfs_blockstore::Error),
    /// The ring answered, but does not have what was asked for.
    #[error("the ring has no {0}")]
    NotFound(String),
    /// The content exists, but part of it is on no live host.
    #[error("part of the content is lost or its hosts are away: no host has block {0}")]
    Incomplete(BlockHash),
    /// What was published breaks the rules of the format.
    #[error("the content is malformed: {0}")]
    Malformed(&'static str),
    /// The content was published by a later release, in a format that this release cannot read.
    #[error("this was published by a newer chordfs; upgrade to read it")]
    Newer,
    /// The content is encrypted, and the key is missing or wrong.
    #[error("this is encrypted, and only its link holds the key")]
    Encrypted,
    /// The content is of the wrong kind for the operation, such as a folder where a file is needed.
    #[error("this is {found}, not {wanted}")]
    WrongKind {
        /// The kind that was found.
        found: &'static str,
        /// The kind that the operation needs.
        wanted: &'static str,
    },
    /// A local file or folder could not be used.
    #[error("cannot {action} {}", Printable::path(.path))]
    Io {
        /// The operation that failed.
        action: &'static str,
        /// The path on which the operation failed.
        path: PathBuf,
        /// The cause.
        source: io::Error,
    },
    /// Something already exists at the destination.
    #[error("{} exists already", Printable::path(.0))]
    Exists(PathBuf),
    /// A file was written to while it was being published.
    #[error("{} changed while it was being read; publish it again when it is at rest", Printable::path(.0))]
    Changed(PathBuf),
    /// A file kept growing while it was being published.
    #[error("{} changed while it was being read, and keeps growing", Printable::path(.0))]
    Growing(PathBuf),
    /// A folder that the caller named, or a mounted drive, was removed or emptied while it was
    /// being published.
    #[error("{} was removed or emptied while it was being read", Printable::path(.0))]
    Removed(PathBuf),
    /// The destination's file system cannot tell two names apart.
    #[error("{} clashes with another name in its folder: this disk ignores case or accents", Printable::path(.0))]
    Clash(PathBuf),
    /// Hosts lost or dropped the start of an upload before its end had arrived.
    #[error(
        "the upload outlasted its lease or its hosts, and part of it is gone; try again, with more room if they are full"
    )]
    Outlasted,
    /// The content needs more parity stripes than a parity index can list.
    #[error(
        "this is too large for parity, which covers about 800 GiB or 30 million files; publish it in parts"
    )]
    TooLargeForParity,
    /// Leases cannot be released yet, because the ledger cannot tell which blocks this content
    /// needs.
    #[error(
        "no lease is ended while part of {0} cannot be found, since it may need the same blocks; \
         wait for its hosts, or stop keeping it"
    )]
    Unlisted(BlockHash),
    /// Leases cannot be released yet, because some entries of the catalogue cannot be found.
    #[error(
        "no lease is ended while part of the publisher's catalogue cannot be found, since it may \
         list content that needs the same blocks; wait for the absent hosts"
    )]
    IncompleteCatalogue,
    /// Patterns were applied to a folder of over 100 million entries, or choose over 400,000 entries one by one.
    #[error(
        "this folder is too large for those patterns; choose whole folders, or give a path inside it"
    )]
    Unchoosable,
    /// Other publishes took every version number that was tried, or a topic is full.
    #[error("the ring would not take {0}")]
    Contested(&'static str),
}

impl From<chordfs_blockstore::Error> for Error {
    fn from(error: chordfs_blockstore::Error) -> Self {
        match error {
            chordfs_blockstore::Error::Missing(hash) => Self::Incomplete(hash),
            chordfs_blockstore::Error::Oversized(_) => {
                Self::Malformed("a block is larger than its manifest says")
            }
            other => Self::Storage(other),
        }
    }
}

/// Adds context to an I/O error: the action that failed, and its path.
pub(crate) trait Doing<T> {
    fn doing<P: AsRef<Path>>(
        self,
        action: &'static str,
        path: impl FnOnce() -> P,
    ) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> Doing<T> for Result<T, E> {
    fn doing<P: AsRef<Path>>(
        self,
        action: &'static str,
        path: impl FnOnce() -> P,
    ) -> Result<T, Error> {
        self.map_err(|error| Error::Io {
            action,
            path: path().as_ref().to_owned(),
            source: error.into(),
        })
    }
}

/// For steps that the result does not depend on, such as cleaning up.
pub(crate) trait BestEffort {
    /// Logs a failure to do `action` at debug level, and otherwise ignores it.
    fn or_log(self, action: &str);
}

impl<T, E: std::fmt::Display> BestEffort for Result<T, E> {
    fn or_log(self, action: &str) {
        if let Err(error) = self {
            // The error is quoted and escaped, because it may contain an arbitrary file name.
            tracing::debug!(error = ?error.to_string(), "could not {action}");
        }
    }
}
