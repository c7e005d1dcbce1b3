//! Why storing or fetching failed.

use std::io;

use chordfs_platform::posix::Errno;

use crate::BlockHash;

/// Why an operation on the ring's storage failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The ring could not be reached, or it refused.
    #[error(transparent)]
    Ring(#[from] chordfs_chord::Error),
    /// The hosts where the block belongs answered, and none had a sound copy.
    #[error("no host has block {0}")]
    Missing(BlockHash),
    /// The block is longer than the `max_len` with which it was requested.
    #[error("block {0} is larger than it should be")]
    Oversized(BlockHash),
    /// Hosts are at their quotas, or their disks are full.
    #[error("the ring has room for only {copies} of the {wanted} copies wanted")]
    NoRoom {
        /// How many hosts stored the item.
        copies: u8,
        /// How many hosts should have stored it.
        wanted: u8,
    },
    /// Fewer hosts stored the item than
    /// [`BlockClient::with_min_copies`](crate::BlockClient::with_min_copies) demands.
    #[error("the ring has live hosts for only {copies} of the {wanted} copies wanted")]
    TooFewHosts {
        /// How many hosts stored the item.
        copies: u8,
        /// How many hosts should have stored it.
        wanted: u8,
    },
    /// The record is stored, but readers would not find it, because they first reach hosts that
    /// have an earlier version and stop there.
    #[error("readers would still get the old version, from hosts that cannot take the new one")]
    Shadowed,
    /// Hosts answered, but none of them could write the item.
    #[error("no host could store the data; their logs say why")]
    NotStored,
    /// Leaving would lose data.
    #[error(
        "this host holds the last copy of {0} blocks or records, and no other host can take them"
    )]
    LastCopy(u64),
    /// This host's own store failed.
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Why a host's own store failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// The quota is reached or the disk is full.
    #[error("the store is full")]
    Full,
    /// Another process has the store open.
    #[error("the store is in use by another process")]
    InUse,
    /// A later release wrote the store. The store has been left unchanged.
    #[error("the store was written by a newer chordfs; upgrade to use it")]
    Newer,
    /// The disk failed.
    #[error("the store's disk failed")]
    Io(#[source] io::Error),
    /// The index is damaged. It is rebuilt from the segments.
    #[error("the store's index is damaged: {0}")]
    Index(String),
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Io(error),
        }
    }
}

/// Whether the process or the machine has run out of file descriptors or memory. Such an error is
/// temporary, and does not mean that the disk is faulty.
pub(crate) fn is_exhaustion(error: &io::Error) -> bool {
    // Match on the message, because sled can lose the error code when it copies an I/O error.
    let text = error.to_string();
    [Errno::MFILE, Errno::NFILE, Errno::NOMEM]
        .into_iter()
        .any(|cause| text.contains(&io::Error::from(cause).to_string()))
}

impl StoreError {
    pub(crate) fn is_exhaustion(&self) -> bool {
        matches!(self, Self::Io(error) if is_exhaustion(error))
    }
    pub(crate) fn from_sled(error: sled::Error) -> Self {
        match error {
            // Match on the message, because sled can lose the error code when it copies an I/O
            // error.
            sled::Error::Io(error) if error.to_string().contains("No space left") => Self::Full,
            sled::Error::Io(error) => error.into(),
            other => Self::Index(other.to_string()),
        }
    }
}
