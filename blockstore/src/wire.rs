//! The messages of the storage protocol. Variants are only ever added at the end.

use std::time::Duration;

use chordfs_chord::{RingId, Service};
use serde::{Deserialize, Serialize};

use crate::{
    BlockHash, Lease,
    item::{Key, Kind},
    span::{Fingerprint, Span},
};

/// The number under which storage requests travel on a transport.
pub const SERVICE: Service = Service(1);

/// How long a host may stay silent. It covers a sync on a busy disk.
pub(crate) const PATIENCE: Duration = Duration::from_secs(15);

/// No list in a request is longer than a [`Batch`](crate::Batch).
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Asks for blocks, each with whether the asker knows a cache to turn to.
    /// Answered by [`Got`].
    Get { blocks: Vec<(BlockHash, bool)> },
    /// Asks for a popular block from the host's cache, which fetches it if need be.
    /// Answered by `()` and the block, if it could.
    GetCached { hash: BlockHash },
    /// Asks for a topic's records. Answered by `()` and the records.
    Records { topic: RingId },
    /// Asks which items the host has, and extends their leases. With `claim` the caller
    /// undertakes to send the others, so that nobody else does. Strangers may only ask.
    /// Answered by a [`Holding`] for each.
    Offer { items: Vec<(Key, Lease)>, claim: bool },
    /// Stores the payloads. Members only. Answered, once they are synced, by a [`Holding`] for each.
    Put { items: Vec<(Kind, Lease)> },
    /// Members only. Answered by [`Summary`].
    Summarize { spans: Vec<Span> },
    /// "I have lost data; compare with me soon." Members only. Answered by `()`.
    Mend,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Got {
    pub answers: Vec<Answer>,
    /// The ring's k, which a stranger has no other way to know.
    pub replicas: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Answer {
    /// It is the next payload.
    Sent,
    Absent,
    /// The reply was full. Ask again.
    Later,
    /// Many are asking for it. Use the cache.
    Popular,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Holding {
    /// It is on disk, or a later version of the record is.
    Has,
    Lacks,
    /// Another host has undertaken to send it.
    Coming,
    /// The host has no room for it, or is leaving.
    Full,
    /// The record's topic has all the records it may have.
    Crowded,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub fingerprints: Vec<Fingerprint>,
    /// Changes whenever the host may have lost or dropped an item.
    pub epoch: u64,
    /// Only so that a host with a wrong clock can warn its owner.
    pub unix_seconds: u64,
}

/// Encodes as postcard, which cannot fail for the types of this crate.
pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).unwrap_or_default()
}
