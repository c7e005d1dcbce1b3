//! What the index knows of one item, and how that is written in the database.

use bytes::{Buf, BufMut};

use super::{expiries::Expiries, segment::HEADER_LEN};
use crate::{StoreError, item::Key, record::RecordId, span::Digest};

/// Where a frame lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Location {
    pub segment: u32,
    pub offset: u32,
    /// The length of the item's bytes, without the header.
    pub len: u32,
}

impl Location {
    pub fn frame_len(&self) -> u64 {
        u64::from(HEADER_LEN) + u64::from(self.len)
    }

    pub fn end(&self) -> u64 {
        u64::from(self.offset) + self.frame_len()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub key: Key,
    pub location: Location,
    pub expiries: Expiries,
    /// The last round of pinning that pinned the item, or 0 if none did.
    pub pin: u32,
}

impl Entry {
    pub fn digest(&self) -> Digest {
        Digest { items: (&self.key).into(), leases: self.expiries.digest(&self.key) }
    }
}

pub(super) fn damaged(how: &str) -> StoreError {
    StoreError::Index(how.into())
}

/// The sled key. The versions of a record share one.
pub(super) fn db_key(key: &Key) -> Vec<u8> {
    match key {
        Key::Block(hash) => hash.as_bytes().to_vec(),
        Key::Record(id) => [&id.topic.to_bytes()[..], &id.slot_id].concat(),
    }
}

pub(super) fn encode_entry(entry: &Entry) -> Vec<u8> {
    let mut value = Vec::with_capacity(76);
    for field in [
        entry.location.segment,
        entry.location.offset,
        entry.location.len,
        entry.expiries.unowned,
        entry.pin,
    ] {
        value.put_u32(field);
    }
    if let Key::Record(id) = entry.key {
        value.put_u128(id.version);
    }
    entry.expiries.put_owned(&mut value);
    value
}

pub(super) fn decode(db_key: &[u8], mut value: &[u8]) -> Result<Entry, StoreError> {
    let garbled = || damaged("an entry is garbled");
    let (key, owned) = match (db_key.len(), value.len()) {
        (32, 20..) => (Key::Block(std::array::from_fn(|at| db_key[at]).into()), &value[20..]),
        (36, 36..) => {
            let id = RecordId {
                topic: std::array::from_fn(|at| db_key[at]).into(),
                slot_id: std::array::from_fn(|at| db_key[20 + at]),
                version: (&value[20..]).get_u128(),
            };
            (Key::Record(id), &value[36..])
        }
        _ => return Err(garbled()),
    };
    let location =
        Location { segment: value.get_u32(), offset: value.get_u32(), len: value.get_u32() };
    let expiries = Expiries::decode(value.get_u32(), owned).ok_or_else(garbled)?;
    Ok(Entry { key, location, expiries, pin: value.get_u32() })
}
