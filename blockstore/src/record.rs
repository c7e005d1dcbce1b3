//! Signed records: the one thing in the ring that can change.

use bytes::Bytes;
use chordfs_chord::{Identity, PeerId, RingId, encode};
use serde::{Deserialize, Serialize};

const SIGNATURE_LEN: usize = 64;
/// Domain separation: keeps a record's signature from being valid for any other kind of message.
const SIGNING_PREFIX: &[u8] = b"chordfs record v1\0";

/// The key under which a group of records is stored in the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topic {
    key: [u8; 32],
    owner: Option<PeerId>,
}

impl Topic {
    /// The most records under one topic. A full topic refuses new records instead of evicting
    /// others.
    pub const MAX_RECORDS: usize = 1000;

    /// A topic that any member may write to.
    pub fn shared(key: [u8; 32]) -> Self {
        Self { key, owner: None }
    }

    /// A topic that only `owner` may write to, so that nobody else can fill it.
    pub fn owned(owner: PeerId, key: [u8; 32]) -> Self {
        Self { key, owner: Some(owner) }
    }

    /// The only peer that may write to the topic, or `None` if the topic is shared.
    pub fn owner(&self) -> Option<PeerId> {
        self.owner
    }

    pub(crate) fn position(&self) -> RingId {
        digest("chordfs topic v1", &encode(self)).into()
    }
}

/// A value that its author has signed. Within a topic, each author has one record per slot. The
/// version with the highest sequence number wins, and the highest hash of the value breaks a tie.
/// Every host therefore keeps the same version, in whatever order the versions arrive.
///
/// A `Record` cannot be constructed with a wrong signature.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    body: Body,
    /// The body, then the signature.
    encoded: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Body {
    topic: Topic,
    author: PeerId,
    slot: [u8; 32],
    sequence: u64,
    value: Bytes,
}

/// Names one version of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct RecordId {
    pub topic: RingId,
    /// A hash of the author and the slot.
    pub slot_id: [u8; 16],
    /// The sequence number in the high 64 bits, and a hash of the value in the low 64 bits.
    pub version: u128,
}

impl Record {
    /// The most bytes in a value. Hosts refuse a record with more.
    pub const MAX_VALUE_LEN: usize = 2048;

    /// Signs `value`.
    pub fn new(
        author: &Identity,
        topic: Topic,
        slot: [u8; 32],
        sequence: u64,
        value: Bytes,
    ) -> Self {
        let body = Body { topic, author: author.peer_id(), slot, sequence, value };
        let mut encoded = encode(&body);
        encoded.extend(author.sign(&[SIGNING_PREFIX, &encoded].concat()));
        Self { body, encoded: encoded.into() }
    }

    /// Decodes the output of [`as_bytes`](Self::as_bytes). Returns `None` if the record is
    /// malformed, too large or forged, or if its topic is owned by someone other than its author.
    pub fn from_bytes(encoded: Bytes) -> Option<Self> {
        let (signed, signature) = encoded.split_last_chunk::<SIGNATURE_LEN>()?;
        let (body, rest) = postcard::take_from_bytes::<Body>(signed).ok()?;
        let is_sound = rest.is_empty()
            && body.value.len() <= Self::MAX_VALUE_LEN
            && body.topic.owner.is_none_or(|owner| owner == body.author)
            && body.author.has_signed(&[SIGNING_PREFIX, signed].concat(), signature);
        // Copy the bytes, so that the record does not keep the whole message that carried it in
        // memory.
        is_sound.then(|| Self { body, encoded: Bytes::copy_from_slice(&encoded) })
    }

    /// The record with its signature.
    pub fn as_bytes(&self) -> &Bytes {
        &self.encoded
    }

    /// The topic under which the record is stored.
    pub fn topic(&self) -> Topic {
        self.body.topic
    }

    /// Who signed it.
    pub fn author(&self) -> PeerId {
        self.body.author
    }

    /// Its sequence number.
    pub fn sequence(&self) -> u64 {
        self.body.sequence
    }

    /// The signed value.
    pub fn value(&self) -> &Bytes {
        &self.body.value
    }

    /// Whether hosts keep this record rather than `other`, given that both are for one slot.
    pub fn supersedes(&self, other: &Self) -> bool {
        self.id().version > other.id().version
    }

    pub(crate) fn id(&self) -> RecordId {
        let Body { topic, author, slot, sequence, value } = &self.body;
        let tie_break = u64::from_be_bytes(digest("chordfs record value v1", value));
        RecordId {
            topic: topic.position(),
            slot_id: digest("chordfs record seat v1", &[*author.public_key(), *slot].concat()),
            version: u128::from(*sequence) << 64 | u128::from(tie_break),
        }
    }
}

fn digest<const LEN: usize>(context: &str, bytes: &[u8]) -> [u8; LEN] {
    let hash = blake3::derive_key(context, bytes);
    std::array::from_fn(|at| hash[at])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_change_to_a_record_is_refused() {
        let author = Identity::from_secret([1; 32]);
        let record = Record::new(&author, Topic::shared([2; 32]), [3; 32], 4, "value".into());
        assert_eq!(Record::from_bytes(record.as_bytes().clone()).as_ref(), Some(&record));
        for at in 0..record.as_bytes().len() {
            let mut forged = record.as_bytes().to_vec();
            forged[at] ^= 1;
            assert_eq!(Record::from_bytes(forged.into()), None, "byte {at}");
            assert_eq!(Record::from_bytes(record.as_bytes().slice(..at)), None, "cut at {at}");
        }
    }

    #[test]
    fn only_its_owner_writes_to_an_owned_topic() {
        let [owner, other] = [1, 2].map(|n| Identity::from_secret([n; 32]));
        let topic = Topic::owned(owner.peer_id(), [0; 32]);
        let is_taken = |author| {
            let record = Record::new(author, topic, [0; 32], 1, Bytes::new());
            Record::from_bytes(record.as_bytes().clone()).is_some()
        };
        assert!(is_taken(&owner) && !is_taken(&other));
    }
}
