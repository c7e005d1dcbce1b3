//! The messages of the storage protocol, in the form that `/chordfs/2` uses. The `compat` module
//! translates them for older peers.
//!
//! Variants are only ever added at the end of an enum, and fields at the end of a message.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use chordfs_chord::{Malformed, PeerId, RingId, Service};
use serde::{Deserialize, Serialize};

use crate::{
    Batch, BlockHash, Lease,
    item::{Key, Kind},
    lease::Leases,
    release::Release,
    span::{Fingerprint, Span},
};

/// The service number that identifies storage requests on a transport.
pub const SERVICE: Service = Service(1);

/// How long a call waits for a silent host. It is long enough for a sync on a busy disk.
pub(crate) const CALL_TIMEOUT: Duration = Duration::from_secs(15);

/// How long a claim on an item lasts. A sender that has neither sent the item nor renewed its claim
/// by then is assumed to have failed.
pub(crate) const CLAIM_FOR: Duration = Duration::from_secs(20);

/// The most blocks in a [`Request::Verify`]. The limit keeps such a request from costing a host
/// more than a few ordinary reads.
pub(crate) const MAX_VERIFIED: usize = 8;

/// A storage request. No list in a request is longer than a [`Batch`].
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Asks for blocks. The flag beside each hash says whether the reader knows a cache from which
    /// it could get that block instead. Answered by [`Got`].
    Get {
        blocks: Vec<(BlockHash, bool)>,
        /// Whether the reader sends a [`Verify`](Self::Verify) for a block that fails its hash. If
        /// it does, the host need not hash the blocks before sending them.
        reports_damage: bool,
    },
    /// Asks for a popular block from the host's cache. On a miss the host fetches the block first.
    /// Answered by `()`, with the block as the payload if the host could get it.
    GetCached { hash: BlockHash },
    /// Asks for a topic's records. Answered by `()` and the records.
    Records { topic: RingId },
    /// Asks which items the host has, and extends their leases. Strangers may ask, but may not
    /// extend leases or claim items. Answered by [`Offered`].
    Offer {
        keys: Vec<Key>,
        /// The length of each item, if the caller will send what the host lacks. Otherwise empty.
        lens: Vec<usize>,
        leases: LeaseList,
        /// Whether the caller promises to send the items that the host lacks. The host then tells
        /// other holders not to send them.
        claim: bool,
    },
    /// Stores the payloads. Members only. Answered, once they are synced, by a [`Holding`] for
    /// each.
    Put { kinds: Vec<Kind>, leases: LeaseList },
    /// Asks what the host holds in each span, for repair. Members only. Answered by [`Summary`].
    Summarize { spans: Vec<Span> },
    /// Asks the host to start a round of repair, because copies may be missing. Members only.
    /// Answered by `()`.
    Repair,
    /// Asks the host to send blocks that it holds to other holders. Members only. Answered by `()`
    /// once the host has tried, whether or not it succeeded.
    Forward(Forward),
    /// Reports that the bytes which the host sent for these blocks did not match their hashes.
    /// Answered by `()` once the host has checked its copies.
    Verify { blocks: Vec<BlockHash> },
    /// Ends leases. Members only. The answer has one number for each key: the length of the item if
    /// a lease on it was ended, and otherwise 0.
    Release(Release),
    /// Asks the host to prove that it has blocks. Members only. The answer has a proof for each block that it has.
    Prove { blocks: Vec<BlockHash>, challenge: [u8; 32] },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Forward {
    pub blocks: Vec<BlockHash>,
    /// For each receiving host, the indices into `blocks` of the blocks to send to it.
    pub to: BTreeMap<PeerId, BTreeSet<u16>>,
    pub leases: Leases,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Got {
    pub answers: Vec<Answer>,
    /// The number of copies that the ring keeps (k). A stranger has no other way to learn it.
    pub replicas: u8,
}

/// What a caller on the host's own machine may add behind a [`Request::Put`]: the key of each item, so that
/// the host need not hash the blocks again. A host ignores it from anyone else.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Vouched(pub Vec<Key>);

/// What a reader may add behind a [`Request::Get`] of one block.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Wish {
    /// The block is a root. The host may send the block beneath it too, as a second payload.
    Beneath,
}

/// What a host may add behind a [`Got`].
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Hint {
    /// Others are reading the one block that was asked for. If it is a root, the reader will find a swarm.
    Crowded,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Answer {
    /// The block is the next payload of the reply.
    Sent,
    Absent,
    /// The reply had no room for the block. The reader should ask again.
    Later,
    /// Many readers are asking for the block. The reader should get it from a cache.
    Popular,
}

impl Answer {
    /// The answers and the payloads of one reply. `read` gives a block's bytes, or the answer in their
    /// place. It is not called once the reply is full.
    pub fn fill_reply<T, E>(
        blocks: Vec<T>,
        mut read: impl FnMut(T) -> Result<Result<Bytes, Self>, E>,
    ) -> Result<(Vec<Self>, Vec<Bytes>), E> {
        let (mut answers, mut payloads, mut bytes) = (Vec::new(), Vec::new(), 0);
        for block in blocks {
            let found = if bytes < Batch::<()>::BYTES { read(block)? } else { Err(Self::Later) };
            answers.push(found.as_ref().err().copied().unwrap_or(Self::Sent));
            bytes += found.as_ref().map_or(0, Bytes::len);
            payloads.extend(found);
        }
        Ok((answers, payloads))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Holding {
    /// The host has the item on disk, or a later version of it if it is a record.
    Has,
    Lacks,
    /// Another host has claimed the item, and so has promised to send it.
    Coming,
    /// The host has no room for it, or is leaving.
    Full,
    /// The record's topic already has the maximum number of records.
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
    /// The time left on each item's lease. A host sends this only in answer to an offer that asks
    /// for no lease, as a check does. Hosts of releases 0.1 and 0.2 may leave it empty.
    pub leases_left: Vec<Lease>,
}

/// What a host holds in some spans of the ring, in a form that two holders can compare.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Summary {
    /// One for each span.
    pub fingerprints: Vec<Fingerprint>,
    /// Changes whenever the host may have lost or dropped an item, or has room again.
    pub revision: u64,
    /// The host's time of day. It is used only to warn the user of a wrong clock.
    pub unix_seconds: u64,
    /// Whether the host is often switched off.
    pub is_intermittent: bool,
    /// For each span, a checksum of which owners lease which items. Empty if the host does not
    /// track owners.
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
