//! Why a ring operation failed.

use crate::{CallError, Rejection};

/// Why a join, a lookup or a walk of the ring failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No host that could serve the request answered.
    #[error("no member of the ring could be reached: {0}")]
    Unreachable(String),
    /// The ring is private, or it is a different ring from the one that this end was invited to.
    #[error("the ring refused: this is not one of its members")]
    NotMember,
    /// This host reaches the ring, but the ring cannot reach it.
    #[error("the ring's members cannot dial this host")]
    Undialable,
}

impl From<CallError> for Error {
    fn from(error: CallError) -> Self {
        match error {
            CallError::Rejected(Rejection::NotMember) => Self::NotMember,
            other => Self::Unreachable(other.to_string()),
        }
    }
}
