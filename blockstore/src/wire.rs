//! The messages of the storage protocol. Variants are only ever added at the end, and fields
//! only after a whole message, where format 1 ignores them.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use chordfs_chord::{Malformed, Message, PeerId, RingId, Service};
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
    Get { blocks: Vec<(BlockHash, bool)> },
    /// Asks for a popular block from the host's cache, which fetches it if need be.
    /// Answered by `()` and the block, if it could.
    GetCached { hash: BlockHash },
    /// Asks for a topic's records. Answered by `()` and the records.
    Records { topic: RingId },
    /// Asks which items the host has, and extends their leases. With `claim` the caller
    /// undertakes to send the others, so that nobody else does. Strangers may only ask.
    /// A [`Trailer`] may follow it. Answered by a [`Holding`] for each, whether the host
    /// is intermittent, whether it knows [`Forward`](Self::Forward), and, if no lease was offered, the
    /// [`Lease`] that is left on each.
    Offer { items: Vec<(Key, Lease)>, claim: bool },
    /// Stores the payloads, and a [`Trailer`] may follow. Members only. Answered, once they are synced, by a [`Holding`] for each.
    Put { items: Vec<(Kind, Lease)> },
    /// Members only. Answered by [`Summary`], whether the host is intermittent, and the digests of leases.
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

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub fingerprints: Vec<Fingerprint>,
    /// Changes whenever the host may have lost or dropped an item, or has room again.
    pub revision: u64,
    /// Only so that a host with a wrong clock can warn its owner.
    pub unix_seconds: u64,
    /// Format 1 does not say.
    #[serde(skip)]
    pub is_intermittent: bool,
    /// For each span, a sum over who leases which item. Format 1 gives none.
    #[serde(skip)]
    pub lease_sums: Vec<u64>,
    /// Changes only when the host may have lost an item. It is told if no span was asked for, and
    /// not by formats 1 and 2.
    #[serde(skip)]
    pub losses: Option<u64>,
}

impl Summary {
    pub fn encode(&self) -> Message {
        Message::new(&(self, self.is_intermittent, &self.lease_sums, self.losses))
    }

    pub fn decode(reply: &Message) -> Option<Self> {
        match reply.head() {
            Ok((summary, is_intermittent, lease_sums)) => {
                let losses =
                    reply.head::<(Self, bool, Vec<u64>, Option<u64>)>().ok().and_then(|all| all.3);
                Some(Self { is_intermittent, lease_sums, losses, ..summary })
            }
            Err(_) => reply.head().ok(),
        }
    }
}

/// What follows a request, where format 1 ignores it.
#[derive(Default)]
pub(crate) struct Trailer {
    /// The lengths of the items of an offer.
    pub lens: Vec<usize>,
    /// Whose the leases of an offer or a put are: one entry for each item, or one for them all.
    pub leases: Vec<Leases>,
    /// Whether there was a trailer at all. A reader of format 1 sends none. It cannot reach relayed
    /// hosts, and does not report a damaged block.
    pub is_present: bool,
}

impl Request {
    pub fn encode(&self, uses_relays: bool) -> Message {
        let is_read = matches!(self, Self::Get { .. } | Self::Records { .. });
        if is_read && uses_relays {
            Message::new(&(self, [0usize; 0].as_slice()))
        } else {
            Message::new(self)
        }
    }

    /// An offer or a put, with the `leases` of each of its items.
    pub fn with_trailer<'a>(
        &self,
        lens: &[usize],
        leases: impl Iterator<Item = &'a Leases>,
        payloads: Vec<Bytes>,
    ) -> Message {
        let mut leases: Vec<_> = leases.collect();
        if leases.windows(2).all(|pair| pair[0] == pair[1]) {
            leases.truncate(1);
        }
        Message::with_payloads(&(self, lens, leases), payloads)
    }

    pub fn decode(message: &Message) -> Result<(Self, Trailer), Malformed> {
        let is_present = true;
        if let Ok((request, lens, leases)) = message.head() {
            return Ok((request, Trailer { lens, leases, is_present }));
        }
        match message.head() {
            Ok((request, lens)) => Ok((request, Trailer { lens, leases: Vec::new(), is_present })),
            Err(_) => Ok((message.head()?, Trailer::default())),
        }
    }
}

impl Trailer {
    /// Gives each of `items` its owners' leases, in place of the one that format 1 reads.
    pub fn with_owners<T>(&self, items: Vec<(T, Lease)>) -> Result<Vec<(T, Leases)>, Malformed> {
        if self.leases.iter().any(|leases| leases.owned.len() > Leases::MAX_OWNERS) {
            return Err(Malformed);
        }
        let count = items.len();
        let with_owners = |(at, (item, lease)): (usize, (T, Lease))| match &self.leases[..] {
            [] => Ok((item, lease.into())),
            [same] => Ok((item, same.clone())),
            each if each.len() == count => Ok((item, each[at].clone())),
            _ => Err(Malformed),
        };
        items.into_iter().enumerate().map(with_owners).collect()
    }
}

/// Encodes as postcard, which cannot fail for the types of this crate.
pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).unwrap_or_default()
}
