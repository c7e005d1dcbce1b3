//! The sled database that says where each item lies and how long it is leased.
//!
//! Its keys sort in ring order: a key is a block's hash, or a record's topic and slot id. The index
//! only speeds up access to the segments, and is rebuilt from them whenever it may be damaged.

mod side_values;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    ops::{Bound, RangeBounds},
};

use chordfs_chord::encode;
use serde::{Deserialize, Serialize};

use super::{
    entry::{Entry, damaged, db_key, decode, encode_entry},
    held::{Changes, Held},
    index_cache::{Bucket, IndexCache},
    index_summary::{BUCKETS, IndexSummary, bucket, bucket_span},
    journal::Journal,
};
use crate::{
    StoreError,
    item::Key,
    span::{Digest, Fingerprint, Span},
};

/// The key of [`Meta`]. It sorts before the key of every item.
const META_KEY: &[u8] = &[];
/// The summary has a sled tree of its own, so that sled does not rewrite it whenever a neighbouring
/// key changes.
const SUMMARY_TREE: &str = "tally";
/// An index with fewer entries than this is scanned in full when it is loaded, and saves no
/// summary.
const MANY_ENTRIES: u64 = if cfg!(test) { 1000 } else { 50_000 };

/// An index with fewer entries has mostly empty buckets, which are not worth caching.
const FEW_ENTRIES: u64 = if cfg!(test) { 16 } else { 4096 };
/// sled copies a page for each write, and frees no copy until the batch ends. That takes about 6 KiB
/// for each entry.
const MAX_BATCH: usize = if cfg!(test) { 8 } else { 512 };
const WRITES_PER_COLLECTION: usize = 16;
const ENTRIES_MISSING: &str = "entries are missing";

/// The metadata that is written together with every change to the index.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Meta {
    /// Frames before this segment and offset are in the index.
    pub checkpoint: (u32, u32),
    /// A reading of the store's clock, and the time of day at which it was taken.
    pub clock: (u32, u64),
    /// Pins from rounds up to this one have lapsed.
    pub lapsed_pins: u32,
    pub last_pin: u32,
    /// The fingerprint of all entries. It is used to detect that the index has lost some.
    total: Fingerprint,
    /// The checksum of the leases of all entries. It is encoded after the other fields, and is
    /// `None` in an index that release 0.1 wrote.
    #[serde(skip)]
    lease_total: Option<u64>,
}

pub(super) struct Index {
    db: sled::Db,
    cache: IndexCache,
    held: Held,
    pub journal: Journal,
    pub meta: Meta,
    pub summary: IndexSummary,
    /// Whether the summary was loaded from disk rather than computed, in which case the entries
    /// have yet to be [audited](Self::audit).
    pub is_taken_on_trust: bool,
    /// The state of the store for which the saved summary is valid.
    saved_at: Option<Stamp>,
}

type Entries<'a> = Box<dyn Iterator<Item = Result<Entry, StoreError>> + 'a>;

/// The checkpoint, the totals and the segments' lengths. A saved summary is valid as long as these
/// stay the same.
type Stamp = ((u32, u32), Fingerprint, BTreeMap<u32, u64>, Option<u64>);

/// Changes that are applied atomically. Maps each database key to its entry before and after the
/// change.
#[derive(Default)]
pub(super) struct Edit(BTreeMap<Vec<u8>, (Option<Entry>, Option<Entry>)>);

impl Index {
    /// Loads `db`. Also returns the dangling entries, whose frames lie outside the segment lengths
    /// in `lens`. The whole database is scanned, unless `may_trust` is set and the saved summary is
    /// still valid.
    pub fn load(
        db: sled::Db,
        lens: &BTreeMap<u32, u64>,
        may_trust: bool,
    ) -> Result<(Self, Vec<Entry>), StoreError> {
        let meta = match db.get(META_KEY).map_err(StoreError::from_sled)? {
            Some(bytes) => {
                let read = postcard::take_from_bytes(&bytes);
                let (meta, rest) = read.map_err(|_| damaged("its header is garbled"))?;
                Meta { lease_total: postcard::from_bytes(rest).ok(), ..meta }
            }
            None => Meta::default(),
        };
        let index = Self {
            journal: Journal::open(&db)?,
            db,
            held: Held::after(meta.checkpoint),
            meta,
            summary: IndexSummary::default(),
            cache: IndexCache::default(),
            is_taken_on_trust: false,
            saved_at: None,
        };
        let stamp = index.stamp(lens);
        if let Some(summary) = may_trust.then(|| index.saved_summary(&stamp)).flatten() {
            return Ok((
                Self { summary, is_taken_on_trust: true, saved_at: Some(stamp), ..index },
                Vec::new(),
            ));
        }
        let (mut summary, mut dangling) = (IndexSummary::default(), Vec::new());
        for entry in index.scan_db(Span::ALL, None) {
            let entry = entry?;
            summary.count(&entry, true);
            if lens.get(&entry.location.segment).is_none_or(|len| entry.location.end() > *len) {
                dangling.push(entry);
            }
        }
        if summary.total == index.meta.total {
            Ok((Self { summary, ..index }, dangling))
        } else {
            Err(damaged(ENTRIES_MISSING))
        }
    }

    /// Saves the summary of a large index, so that the next start need not scan the index if
    /// nothing changes until then.
    pub fn save_tally(&mut self, lens: &BTreeMap<u32, u64>) -> Result<(), StoreError> {
        self.write_held()?;
        let stamp = self.stamp(lens);
        if self.meta.total.count >= MANY_ENTRIES && self.saved_at.as_ref() != Some(&stamp) {
            let saved = encode(&(&stamp, &self.summary));
            self.db
                .open_tree(SUMMARY_TREE)
                .and_then(|tree| tree.insert([], saved))
                .map_err(StoreError::from_sled)?;
            self.saved_at = Some(stamp);
        }
        Ok(())
    }

    /// Fails unless the entries in `bucket` are those that the summary counts.
    pub fn audit(&self, bucket: usize) -> Result<(), StoreError> {
        let is_right =
            sum(self.scan_db(bucket_span(bucket), None))?.items == self.summary.buckets[bucket];
        if is_right { Ok(()) } else { Err(damaged(ENTRIES_MISSING)) }
    }

    fn saved_summary(&self, stamp: &Stamp) -> Option<IndexSummary> {
        (self.meta.total.count >= MANY_ENTRIES).then_some(())?;
        let saved = self.db.open_tree(SUMMARY_TREE).ok()?.get([]).ok()??;
        let (saved_at, summary): (Stamp, IndexSummary) = postcard::from_bytes(&saved).ok()?;
        (saved_at == *stamp && [summary.buckets.len(), summary.lease_buckets.len()] == [BUCKETS; 2])
            .then_some(summary)
    }

    fn stamp(&self, lens: &BTreeMap<u32, u64>) -> Stamp {
        (self.meta.checkpoint, self.meta.total, lens.clone(), self.meta.lease_total)
    }

    /// The entry in the slot of `key`, which for a record may be another version.
    pub fn get(&self, key: &Key) -> Result<Option<Entry>, StoreError> {
        let db_key = db_key(key);
        let at = bucket(key.position());
        if let Some(bucket) = self.cached(at)? {
            return bucket
                .pairs()
                .find(|(other, _)| *other == db_key)
                .map(|(_, value)| decode(&db_key, value))
                .transpose();
        }
        if self.is_known_empty(at) {
            return Ok(None);
        }
        if let Some(value) = self.held.get(&db_key) {
            return decode(&db_key, value).map(Some);
        }
        let value = self.db.get(&db_key).map_err(StoreError::from_sled)?;
        value.map(|value| decode(&db_key, &value)).transpose()
    }

    /// The entries in `span`, in order, from the one after `after` if that is given.
    pub fn scan(&self, span: Span, after: Option<Key>) -> Entries<'_> {
        if self.summary.total.count < FEW_ENTRIES {
            return Box::new(self.scan_db(span, after));
        }
        let first = bucket(after.map_or(span.first, |key| key.position()));
        let of_bucket = move |at| -> Entries<'_> {
            let (span, after) = (bucket_span(at).within(span), after.filter(|_| at == first));
            match self.cached(at) {
                Ok(Some(bucket)) => {
                    let rest = (start_of(span, after), Bound::Unbounded);
                    let pairs =
                        bucket.pairs().skip_while(move |(key, _)| !rest.contains(&key.to_vec()));
                    Box::new(
                        pairs
                            .map(|(key, value)| decode(key, value))
                            .take_while(move |entry| !is_past(entry, span)),
                    )
                }
                Ok(None) => Box::new(self.scan_db(span, after)),
                Err(error) => Box::new([Err(error)].into_iter()),
            }
        };
        Box::new((first..=bucket(span.last)).flat_map(of_bucket))
    }

    /// Like [`scan`](Self::scan), but reads from sled and bypasses the cache.
    fn scan_db(
        &self,
        span: Span,
        after: Option<Key>,
    ) -> impl Iterator<Item = Result<Entry, StoreError>> {
        let start = start_of(span, after);
        let written = self.db.range((start.clone(), Bound::Unbounded));
        self.held.merged_with(written, start).take_while(move |entry| !is_past(entry, span))
    }

    /// Whether the summary shows that sled need not be asked about the bucket `at`.
    fn is_known_empty(&self, at: usize) -> bool {
        self.summary.buckets[at].count == 0 && !self.is_taken_on_trust
    }

    fn cached(&self, at: usize) -> Result<Option<&Bucket>, StoreError> {
        if self.summary.total.count < FEW_ENTRIES {
            return Ok(None);
        }
        self.cache.bucket(at, self.summary.buckets[at].count, || {
            let mut bucket = Bucket::default();
            if self.is_known_empty(at) {
                return Ok(bucket);
            }
            for entry in self.scan_db(bucket_span(at), None) {
                let entry = entry?;
                bucket
                    .push(&db_key(&entry.key), &encode_entry(&entry))
                    .ok_or_else(|| damaged("an entry is garbled"))?;
            }
            Ok(bucket)
        })
    }

    pub fn digest(&self, span: Span) -> Result<Digest, StoreError> {
        let mut sum = Digest::default();
        let (first, last) = (bucket(span.first), bucket(span.last));
        for at in first..=last {
            if at != first && at != last {
                sum += Digest {
                    items: self.summary.buckets[at],
                    leases: self.summary.lease_buckets[at],
                };
            } else if self.summary.buckets[at].count > 0 {
                sum += self::sum(self.scan(bucket_span(at).within(span), None))?;
            }
        }
        Ok(sum)
    }

    /// Passes the entry in the slot of `key` to `change`, and records the result in `edit`. `None`
    /// stands for no entry.
    pub fn plan(
        &self,
        edit: &mut Edit,
        key: &Key,
        change: impl FnOnce(Option<Entry>) -> Option<Entry>,
    ) -> Result<(), StoreError> {
        let db_key = db_key(key);
        let (before, now) = match edit.0.get(&db_key) {
            Some(planned) => planned.clone(),
            None => self.get(key).map(|entry| (entry.clone(), entry))?,
        };
        let after = change(now.clone());
        if after != now {
            edit.0.insert(db_key, (before, after));
        }
        Ok(())
    }

    /// Writes `edit` and the meta, except for the entries that are [`Held`] back. After an error the
    /// index must be loaded again.
    pub fn apply(&mut self, edit: Edit) -> Result<(), StoreError> {
        // A restart replays every frame since the first held one, and would undo a drop or a move.
        let may_hold = self.held.has_room(edit.0.len(), self.meta.checkpoint)
            && self.journal.has_room(edit.0.len())
            && !edit.0.values().any(|(before, after)| frees_frame(before.as_ref(), after.as_ref()));
        let mut changes = if may_hold { Changes::new() } else { self.write_most_held()? };
        let mut journaled = Vec::new();
        for (db_key, (before, after)) in edit.0 {
            before.iter().for_each(|entry| self.summary.count(entry, false));
            after.iter().for_each(|entry| self.summary.count(entry, true));
            let value = after.as_ref().map(encode_entry);
            if let Some(entry) = after.as_ref().or(before.as_ref()) {
                self.cache.update(bucket(entry.key.position()), &db_key, value.as_deref());
            }
            match (before, after.zip(value)) {
                (None, Some((entry, value)))
                    if may_hold && Held::suits(&entry, self.meta.clock.0) =>
                {
                    self.held.insert(&entry.key, db_key, value);
                }
                (Some(before), Some((entry, value)))
                    if before.key == entry.key && self.held.get(&db_key).is_some() =>
                {
                    journaled.push((db_key.clone(), value.clone()));
                    self.held.insert(&entry.key, db_key, value);
                }
                (before, after) => {
                    before.iter().for_each(|entry| self.held.remove(&entry.key, &db_key));
                    changes.insert(db_key, after.map(|(_, value)| value));
                }
            }
        }
        self.journal.append(&journaled)?;
        self.write(changes)
    }

    /// Makes sure that a start after a crash knows the owner of every lease, which no frame records.
    pub fn save_owners(&mut self) -> Result<(), StoreError> {
        let now = self.meta.clock.0;
        let is_unowned = self.held.entries().flatten().any(|entry| Held::suits(&entry, now));
        if is_unowned { self.write_held() } else { Ok(()) }
    }

    /// Writes the entries that are held back.
    pub fn write_held(&mut self) -> Result<(), StoreError> {
        let changes = self.write_most_held()?;
        if changes.is_empty() { Ok(()) } else { self.write(changes) }
    }

    /// Writes the held entries a batch at a time, and returns the last batch unwritten. Until the
    /// caller writes that one, the saved checkpoint stays where it is.
    fn write_most_held(&mut self) -> Result<Changes, StoreError> {
        loop {
            let is_last = self.held.len() <= MAX_BATCH;
            let changes = self.held.take(MAX_BATCH)?;
            if is_last {
                return Ok(changes);
            }
            self.write(changes)?;
        }
    }

    fn write(&mut self, changes: Changes) -> Result<(), StoreError> {
        let (mut batch, count) = (sled::Batch::default(), changes.len());
        for (db_key, value) in changes {
            match value {
                Some(value) => batch.insert(db_key, value),
                None => batch.remove(db_key),
            }
        }
        self.meta.total = self.summary.total;
        self.meta.lease_total = Some(self.summary.lease_total);
        let mut saved = self.meta.clone();
        saved.checkpoint = self.held.checkpoint(self.meta.checkpoint);
        saved.total -= self.held.total();
        batch.insert(META_KEY, encode(&(saved, self.summary.lease_total)));
        self.db.apply_batch(batch).map_err(StoreError::from_sled)?;
        // sled frees replaced pages only a few at a time, whenever it is called. Reads go to our
        // cache and do not call sled, so without these flushes its garbage would grow to hundreds
        // of MiB.
        (0..count.div_ceil(WRITES_PER_COLLECTION)).for_each(|_| sled::crossbeam_pin().flush());
        if self.held.is_empty() && self.journal.has_grown() { self.journal.clear() } else { Ok(()) }
    }

    /// Returns a function that flushes all applied changes to the operating system. The function
    /// can be called without holding the lock on the index.
    pub fn flusher(&self) -> impl FnOnce() -> Result<(), StoreError> + use<> {
        let db = self.db.clone();
        move || db.flush().map(drop).map_err(StoreError::from_sled)
    }
}

impl Edit {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// Whether a change leaves a frame behind that no later frame supersedes.
fn frees_frame(before: Option<&Entry>, after: Option<&Entry>) -> bool {
    before.is_some_and(|before| {
        after.is_none_or(|after| after.key == before.key && after.location != before.location)
    })
}

fn sum(mut entries: impl Iterator<Item = Result<Entry, StoreError>>) -> Result<Digest, StoreError> {
    entries.try_fold(Digest::default(), |mut sum, entry| {
        sum += entry?.digest();
        Ok(sum)
    })
}

fn start_of(span: Span, after: Option<Key>) -> Bound<Vec<u8>> {
    after.map_or(Bound::Included(span.first.to_bytes().to_vec()), |key| {
        Bound::Excluded(db_key(&key))
    })
}

fn is_past(entry: &Result<Entry, StoreError>, span: Span) -> bool {
    entry.as_ref().is_ok_and(|entry| entry.key.position() > span.last)
}
