//! The messages that readers send to trackers and to each other.
//!
//! Variants are only ever added at the end of an enum, and fields at the end of a message.

use std::{net::SocketAddr, time::Duration};

use chordfs_chord::PeerId;
use serde::{Deserialize, Serialize};

use crate::BlockHash;

/// The longest that a request for news, or a request to a tracker, is held back while there is
/// nothing to tell.
pub(super) const HOLD_FOR: Duration = Duration::from_secs(10);
/// The longest that a request for blocks waits for its turn on a reader's uplink.
pub(super) const TURN_WITHIN: Duration = Duration::from_millis(600);
/// The most blocks that one reader offers. It bounds the memory of the reader and of its neighbours.
pub const MAX_SHARED_BLOCKS: usize = 1 << 17;
/// The most tags in each list of one [`News`].
pub(super) const MAX_TAGS: usize = 2048;
/// The most readers that one answer of a tracker introduces.
pub(super) const MAX_INTRODUCTIONS: usize = 8;
/// The most readers that an announcement names as known.
pub(super) const MAX_KNOWN: usize = 128;
/// The most private addresses of one reader.
pub(super) const MAX_LAN_ADDRS: usize = 4;

/// The start of a block's hash or of a peer's key. Two blocks with one tag cost a reader a retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct Tag(pub [u8; 4]);

impl Tag {
    pub fn of(hash: BlockHash) -> Self {
        Self(std::array::from_fn(|at| hash.as_bytes()[at]))
    }

    pub fn of_peer(peer: PeerId) -> Self {
        Self(std::array::from_fn(|at| peer.public_key()[at]))
    }
}

/// A request to a tracker, which is a host that holds the root.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct TrackerRequest {
    pub root: BlockHash,
    /// Random. It tells the tracker that a watch and a later announcement are by the same reader.
    pub download: u64,
    pub kind: Tracking,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Tracking {
    /// Waits for another reader of the root, and gives no address out. Answered by whether there is
    /// one.
    Watch,
    /// Lets the tracker give the caller's address to other readers, and waits until there are
    /// readers to meet. Answered by a list of [`Introduction`]s.
    Announce(Announcement),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Announcement {
    /// Where the reader listens on its own network.
    pub lan: Vec<SocketAddr>,
    /// How many more readers it wants to meet.
    pub wanted: u8,
    /// The readers that it has met, or has failed to meet.
    pub known: Vec<Tag>,
}

/// Another reader, who is told of the receiver at the same moment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Introduction {
    pub peer: PeerId,
    /// Empty if only the other reader can dial.
    pub addrs: Vec<SocketAddr>,
}

/// A request from one reader to another.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct PeerRequest {
    pub root: BlockHash,
    pub kind: Asking,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Asking {
    /// Waits until the reader's lists are longer than the cursor says. Answered by [`News`].
    News(Cursor),
    /// Asks for blocks. Answered by [`Served`].
    Get(Vec<BlockHash>),
    /// Says that the blocks of a ticket have arrived, which frees their place on the sender's uplink.
    /// Answered by `()`.
    Received { ticket: u64 },
}

/// How much of a reader's two lists the caller has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Cursor {
    pub had: usize,
    pub claimed: usize,
}

/// The next part of a reader's two lists, which only ever grow.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct News {
    /// The blocks that it can serve.
    pub had: Vec<Tag>,
    /// The blocks that it has asked the hosts for.
    pub claimed: Vec<Tag>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Served {
    /// The uplink has no room now.
    Busy,
    /// The payloads are those of the blocks that the reader has.
    Sent { ticket: u64 },
}
