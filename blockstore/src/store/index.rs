//! The sled database that says where each item lies and how long it is leased.
//!
//! Its keys sort in ring order: a block's hash, or a record's topic and seat. It is only
//! ever a faster way to what the segments say, and is rebuilt from them when in doubt.

use std::{collections::BTreeMap, ops::Bound};

use bytes::{Buf, BufMut};
use chordfs_chord::RingId;
use serde::{Deserialize, Serialize};

use super::segment::HEADER_LEN;
use crate::{
    StoreError,
    item::Key,
    record::RecordId,
    span::{Fingerprint, Span, prefix},
    wire::encode,
};

/// Both sort before every item.
const META_KEY: &[u8] = &[];
const NOTE_KEY: &[u8] = &[0];
/// Fingerprints are kept for this many equal parts of the ring, so that one for any span
/// costs a look at its two ends: about 60 entries each in a store of a million.
const BUCKET_BITS: u32 = 14;
/// A large index is read through on two threads.
const ENTRIES_PER_THREAD: u64 = if cfg!(test) { 100 } else { 50_000 };
const MAX_THREADS: u64 = 2;

/// Where a frame lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub segment: u32,
    pub offset: u32,
    /// Of the item's bytes, without the header.
    pub len: u32,
}

impl Place {
    pub fn frame_len(&self) -> u64 {
        u64::from(HEADER_LEN) + u64::from(self.len)
    }

    pub fn end(&self) -> u64 {
        u64::from(self.offset) + self.frame_len()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub key: Key,
    pub place: Place,
    /// On the store's own clock.
    pub expires: u32,
    /// The last round of pinning that named it, or 0.
    pub pin: u32,
}

/// What is written together with every change.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Meta {
    /// Frames before this segment and offset are in the index.
    pub checkpoint: (u32, u32),
    /// The store's clock, and the time of day when it read that.
    pub clock: (u32, u64),
    /// Pins from rounds up to this one have lapsed.
    pub lapsed_pins: u32,
    pub last_pin: u32,
    /// Of all entries, by which an index that has lost some is known.
    total: Fingerprint,
}

/// A number of items and their bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Count {
    pub items: u64,
    pub bytes: u64,
}

pub(super) struct Index {
    db: sled::Db,
    pub meta: Meta,
    buckets: Vec<Fingerprint>,
    /// The frames in use, by segment.
    pub live: BTreeMap<u32, Count>,
    pub blocks: Count,
}

/// Changes that are applied all or none. By seat: the entry before, and the one after.
#[derive(Default)]
pub(super) struct Edit(BTreeMap<Vec<u8>, (Option<Entry>, Option<Entry>)>);

impl Index {
    /// Reads `db` through. Also returns the entries whose frames `exists` denies.
    pub fn load(
        db: sled::Db,
        exists: impl Fn(Place) -> bool + Sync,
    ) -> Result<(Self, Vec<Entry>), StoreError> {
        let damaged = |what: &str| StoreError::Index(what.into());
        let meta = match db.get(META_KEY).map_err(StoreError::from_sled)? {
            Some(bytes) => {
                postcard::from_bytes(&bytes).map_err(|_| damaged("its header is garbled"))?
            }
            None => Meta::default(),
        };
        let expected = meta.total;
        let mut index = Self::uncounted(db, Meta { total: Fingerprint::default(), ..meta });
        let threads = (expected.count / ENTRIES_PER_THREAD).clamp(1, MAX_THREADS);
        let count = |nth: u64| {
            let (mut part, mut dangling, width) = (
                Self::uncounted(index.db.clone(), Meta::default()),
                Vec::new(),
                u64::MAX / threads,
            );
            let last = if nth + 1 == threads { u64::MAX } else { (nth + 1) * width - 1 };
            for entry in part.scan(Span::of_prefixes(nth * width, last), None) {
                let entry = entry?;
                part.tally(&entry, true);
                dangling.extend(Some(entry).filter(|entry| !exists(entry.place)));
            }
            Ok((part, dangling))
        };
        let parts = std::thread::scope(|scope| {
            let others: Vec<_> = (1..threads).map(|nth| scope.spawn(move || count(nth))).collect();
            let joined = others
                .into_iter()
                .map(|other| other.join().unwrap_or_else(|_| Err(damaged("it cannot be read"))));
            [count(0)].into_iter().chain(joined).collect::<Result<Vec<_>, _>>()
        })?;
        let mut dangling = Vec::new();
        for (part, found) in parts {
            index.absorb(&part);
            dangling.extend(found);
        }
        if index.meta.total == expected {
            Ok((index, dangling))
        } else {
            Err(damaged("entries are missing"))
        }
    }

    fn uncounted(db: sled::Db, meta: Meta) -> Self {
        Self {
            db,
            meta,
            buckets: vec![Fingerprint::default(); 1 << BUCKET_BITS],
            live: BTreeMap::new(),
            blocks: Count::default(),
        }
    }

    fn absorb(&mut self, part: &Self) {
        self.buckets.iter_mut().zip(&part.buckets).for_each(|(sum, more)| *sum += *more);
        self.meta.total += part.meta.total;
        part.live
            .iter()
            .for_each(|(segment, more)| self.live.entry(*segment).or_default().absorb(*more));
        self.blocks.absorb(part.blocks);
    }

    /// The entry in the seat of `key`, which for a record may be another version.
    pub fn get(&self, key: &Key) -> Result<Option<Entry>, StoreError> {
        let seat = seat(key);
        let value = self.db.get(&seat).map_err(StoreError::from_sled)?;
        value.map(|value| decode(&seat, &value)).transpose()
    }

    /// The entries in `span`, in order, from the one after `after` if that is given.
    pub fn scan(
        &self,
        span: Span,
        after: Option<Key>,
    ) -> impl Iterator<Item = Result<Entry, StoreError>> + use<> {
        let start = after.map_or(Bound::Included(span.first.to_bytes().to_vec()), |key| {
            Bound::Excluded(seat(&key))
        });
        let pairs = self.db.range((start, Bound::Unbounded));
        pairs
            .map(|pair| {
                pair.map_err(StoreError::from_sled).and_then(|(seat, value)| decode(&seat, &value))
            })
            .take_while(move |entry| {
                !entry.as_ref().is_ok_and(|entry| entry.key.position() > span.last)
            })
    }

    pub fn fingerprint(&self, span: Span) -> Result<Fingerprint, StoreError> {
        let mut sum = Fingerprint::default();
        let (first, last) = (bucket(span.first), bucket(span.last));
        for at in first..=last {
            if at != first && at != last {
                sum += self.buckets[at];
            } else if self.buckets[at].count > 0 {
                let start = (at as u64) << (64 - BUCKET_BITS);
                let whole = Span::of_prefixes(start, start | (u64::MAX >> BUCKET_BITS));
                for entry in self.scan(whole.within(span), None) {
                    sum += (&entry?.key).into();
                }
            }
        }
        Ok(sum)
    }

    /// Adds to `edit` whatever `change` makes of the entry in the seat of `key`.
    pub fn plan(
        &self,
        edit: &mut Edit,
        key: &Key,
        change: impl FnOnce(Option<Entry>) -> Option<Entry>,
    ) -> Result<(), StoreError> {
        let seat = seat(key);
        let (before, now) = match edit.0.get(&seat) {
            Some(planned) => *planned,
            None => self.get(key).map(|entry| (entry, entry))?,
        };
        let after = change(now);
        if after != now {
            edit.0.insert(seat, (before, after));
        }
        Ok(())
    }

    /// Writes `edit` and the meta. After an error the index must be loaded again.
    pub fn apply(&mut self, edit: Edit) -> Result<(), StoreError> {
        let mut batch = sled::Batch::default();
        for (seat, (before, after)) in edit.0 {
            before.iter().for_each(|entry| self.tally(entry, false));
            after.iter().for_each(|entry| self.tally(entry, true));
            match after {
                Some(entry) => batch.insert(seat, encode_entry(&entry)),
                None => batch.remove(seat),
            }
        }
        batch.insert(META_KEY, encode(&self.meta));
        self.db.apply_batch(batch).map_err(StoreError::from_sled)
    }

    /// Hands what has been applied to the operating system.
    pub fn flush(&self) -> Result<(), StoreError> {
        self.db.flush().map(drop).map_err(StoreError::from_sled)
    }

    pub fn note(&self) -> Option<Vec<u8>> {
        Some(self.db.get(NOTE_KEY).ok()??.to_vec())
    }

    pub fn set_note(&self, note: Vec<u8>) -> Result<(), StoreError> {
        self.db.insert(NOTE_KEY, note).map(drop).map_err(StoreError::from_sled)
    }

    fn tally(&mut self, entry: &Entry, is_added: bool) {
        let fingerprint = Fingerprint::from(&entry.key);
        for sum in [&mut self.buckets[bucket(entry.key.position())], &mut self.meta.total] {
            if is_added { *sum += fingerprint } else { *sum -= fingerprint }
        }
        self.live.entry(entry.place.segment).or_default().tally(entry.place.frame_len(), is_added);
        if let Key::Block(_) = entry.key {
            self.blocks.tally(entry.place.len.into(), is_added);
        }
    }
}

impl Count {
    fn absorb(&mut self, more: Self) {
        *self = Self { items: self.items + more.items, bytes: self.bytes + more.bytes };
    }

    fn tally(&mut self, bytes: u64, is_added: bool) {
        let step = if is_added { u64::saturating_add } else { u64::saturating_sub };
        *self = Self { items: step(self.items, 1), bytes: step(self.bytes, bytes) };
    }
}

impl Edit {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

fn bucket(position: RingId) -> usize {
    (prefix(position) >> (64 - BUCKET_BITS)) as usize
}

/// The sled key. The versions of a record share one.
fn seat(key: &Key) -> Vec<u8> {
    match key {
        Key::Block(hash) => hash.as_bytes().to_vec(),
        Key::Record(id) => [&id.topic.to_bytes()[..], &id.seat].concat(),
    }
}

fn encode_entry(entry: &Entry) -> Vec<u8> {
    let mut value = Vec::with_capacity(36);
    for field in
        [entry.place.segment, entry.place.offset, entry.place.len, entry.expires, entry.pin]
    {
        value.put_u32(field);
    }
    if let Key::Record(id) = entry.key {
        value.put_u128(id.version);
    }
    value
}

fn decode(seat: &[u8], mut value: &[u8]) -> Result<Entry, StoreError> {
    let key = match (seat.len(), value.len()) {
        (32, 20) => Key::Block(std::array::from_fn(|at| seat[at]).into()),
        (36, 36) => Key::Record(RecordId {
            topic: std::array::from_fn(|at| seat[at]).into(),
            seat: std::array::from_fn(|at| seat[20 + at]),
            version: (&value[20..]).get_u128(),
        }),
        _ => return Err(StoreError::Index("an entry is garbled".into())),
    };
    let place = Place { segment: value.get_u32(), offset: value.get_u32(), len: value.get_u32() };
    Ok(Entry { key, place, expires: value.get_u32(), pin: value.get_u32() })
}
