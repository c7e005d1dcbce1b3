//! The messages of the ring protocol. Variants are only ever added at the end.

use serde::{Deserialize, Serialize};

use super::{directory::Card, successors::Successors};
use crate::{Host, Message, PeerId, Position, PositionIndex, RingId, compat};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// One step of a lookup, leaving out hosts that the asker found dead. Answered by [`Step`].
    FindSuccessor { key: RingId, avoid: Vec<PeerId> },
    /// A position's predecessor and list, unless they are still at version `known`.
    /// Answered by [`Report`].
    Neighbours { of: PositionIndex, known: Option<u32> },
    /// Whether the host holds this position. Answered by a `bool`.
    Ping { position: PositionIndex },
    /// "I might be your predecessor." Members only. Answered by [`Rectified`].
    Notify { to: PositionIndex, from: Position },
    /// "Your successor has news; stabilize now." Members only. Answered by `()`.
    Nudge { position: PositionIndex },
    /// "I am leaving the ring." Members only. Answered by `()`.
    Leaving,
    /// Checks that the host accepts the caller as a member. Members only. Answered by `()`.
    AmIMember,
    /// The view of any one position, if the host has one. Answered by [`Neighbours`].
    Greet,
    /// Members only. Answered by [`About`](crate::About).
    About,
    /// Gives the caller's card, and the digest of its directory. Members only. Answered by [`Introduction`].
    Introduce { card: Card, digest: u64 },
    /// What follows `key` by the host's directory. Answered by an optional [`Listing`](super::lookup::Listing).
    Recall { key: RingId },
    /// Has the host make a whole lookup. Members only. Answered like `Recall`.
    Locate { key: RingId },
}

impl Request {
    pub fn encode(&self) -> Message {
        Message::new(self).with_translation(&compat::RING_REQUESTS)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Introduction {
    pub card: Card,
    /// A few hosts that the caller may not know.
    pub others: Vec<Host>,
}

/// What a host knows about a key.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Step {
    /// The key belongs to this host. Holds the view of the owning position.
    Owner(Neighbours),
    /// Where to ask next.
    Closer(Leads),
}

/// The positions around a key that one host knows of.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Leads {
    /// The positions that precede the key most closely.
    pub before: Vec<Position>,
    /// The positions that follow the key most closely.
    pub after: Vec<Position>,
    /// Whether `after` comes from a successor list, so that it starts at the key's owner.
    pub listed: bool,
}

/// One position's view of the ring.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Neighbours {
    pub position: Position,
    pub predecessor: Option<Position>,
    pub successors: Successors,
    /// Changes whenever another field changes.
    pub version: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Report {
    Current(Neighbours),
    Unchanged,
    /// The host does not hold that position.
    Vacant,
}

/// The answer to a notify.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Rectified {
    Adopted,
    /// The present predecessor, which has this id, is alive and keeps its place, normally because
    /// it is closer.
    Kept(RingId),
    /// The notifier could not be dialled back.
    Undialable,
    Vacant,
}
