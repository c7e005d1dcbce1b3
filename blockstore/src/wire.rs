//! The messages of the storage protocol, as `/chordfs/2` spells them. `compat` translates for older peers.
//!
//! Variants are only ever added at the end of an enum, and fields at the end of a message.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use chordfs_chord::{Malformed, PeerId, RingId, Service};
use serde::{Deserialize, Serialize};

use crate::{
    BlockHash, Lease,
    item::{Key, Kind},
    lease::Leases,
    release::Release,
    span::{Fingerprint, Span},
};

/// The number under which storage requests travel on a transport.
pub const SERVICE: Service = Service(1);

/// How long a host may stay silent. It covers a sync on a busy disk.
pub(crate) const CALL_TIMEOUT: Duration = Duration::from_secs(15);

/// After this long without a word, the sender who has claimed an item is taken to have failed.
pub(crate) const CLAIM_FOR: Duration = Duration::from_secs(20);

/// The most blocks in a [`Request::Verify`], which so costs a host no more than a few reads do.
pub(crate) const MAX_VERIFIED: usize = 8;

/// No list in a request is longer than a [`Batch`](crate::Batch).
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Asks for blocks, each with whether the asker knows a cache to turn to.
    /// Answered by [`Got`].
    Get {
        blocks: Vec<(BlockHash, bool)>,
        /// Whether the reader sends a [`Verify`](Self::Verify) for a block that fails its hash. If it
        /// does, the host need not hash the blocks before sending them.
        reports_damage: bool,
    },
    /// Asks for a popular block from the host's cache, which fetches it if need be.
    /// Answered by `()` and the block, if it could.
    GetCached { hash: BlockHash },
    /// Asks for a topic's records. Answered by `()` and the records.
    Records { topic: RingId },
    /// Asks which items the host has, and extends their leases. Strangers may only ask. Answered by
    /// [`Offered`].
    Offer {
        keys: Vec<Key>,
        /// The length of each item, if the caller will send what the host lacks. Otherwise empty.
        lens: Vec<usize>,
        leases: LeaseList,
        /// Whether the caller undertakes to send the items that are lacking, so that nobody else does.
        claim: bool,
    },
    /// Stores the payloads. Members only. Answered, once they are synced, by a [`Holding`] for each.
    Put { kinds: Vec<Kind>, leases: LeaseList },
    /// Members only. Answered by [`Summary`].
    Summarize { spans: Vec<Span> },
    /// "Copies may be missing; start a round of repair." Members only. Answered by `()`.
    Repair,
    /// Has the host put blocks that it holds on other holders. Members only. Answered by `()` once
    /// it has tried, which promises nothing.
    Forward(Forward),
    /// "What you sent for these blocks failed its hash." Answered by `()` once the host has checked.
    Verify { blocks: Vec<BlockHash> },
    /// Members only. Answered, for each key, by the length of its item if a lease on it has ended, or 0.
    Release(Release),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Forward {
    pub blocks: Vec<BlockHash>,
    /// For each host, the indices of its blocks.
    pub to: BTreeMap<PeerId, BTreeSet<u16>>,
    pub leases: Leases,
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

/// The answer to an offer.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Offered {
    /// One for each item of the offer.
    pub holdings: Vec<Holding>,
    /// Whether the host is often switched off. Only members are told.
    pub is_intermittent: bool,
    /// Whether the host carries out a [`Request::Forward`].
    pub can_forward: bool,
    /// How long each item is still leased. Empty if the offer extended a lease, or the host does not tell.
    pub leases_left: Vec<Lease>,
}

/// What a host holds in some spans of the ring, in a form that two holders can compare.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Summary {
    /// One for each span.
    pub fingerprints: Vec<Fingerprint>,
    /// Changes whenever the host may have lost or dropped an item, or has room again.
    pub revision: u64,
    /// Only so that a host with a wrong clock can warn its owner.
    pub unix_seconds: u64,
    /// Whether the host is often switched off.
    pub is_intermittent: bool,
    /// For each span, a sum over who leases which item. Empty if the host does not track owners.
    pub lease_sums: Vec<u64>,
    /// Changes whenever the host may have lost an item.
    pub losses: u64,
}

/// The leases of the items of one request: an entry for each item, or one entry for all of them.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LeaseList(pub Vec<Leases>);

impl LeaseList {
    pub fn new<'a>(of_items: impl Iterator<Item = &'a Leases>) -> Self {
        let mut leases: Vec<_> = of_items.collect();
        if leases.windows(2).all(|pair| pair[0] == pair[1]) {
            leases.truncate(1);
        }
        Self(leases.into_iter().cloned().collect())
    }

    /// Pairs each of `items` with its leases.
    pub fn zip<T>(self, items: Vec<T>) -> Result<Vec<(T, Leases)>, Malformed> {
        if self.0.iter().any(|leases| leases.owned.len() > Leases::MAX_OWNERS) {
            return Err(Malformed);
        }
        match &self.0[..] {
            [same] => Ok(items.into_iter().map(|item| (item, same.clone())).collect()),
            each if each.len() == items.len() => Ok(items.into_iter().zip(self.0).collect()),
            _ => Err(Malformed),
        }
    }
}
