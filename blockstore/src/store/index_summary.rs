//! Running totals over the index's entries. They are kept in memory, so that questions about the
//! whole store need no scan of the index.

use std::collections::BTreeMap;

use chordfs_chord::RingId;
use serde::{Deserialize, Serialize};

use super::entry::Entry;
use crate::{
    item::Key,
    span::{Digest, Fingerprint, Span, prefix},
};

/// The ring is divided into `2^BUCKET_BITS` equal buckets, each with its own fingerprint. The
/// fingerprint of a span then needs a scan of only the two buckets at its ends, which have about 60
/// entries each in a store of a million items.
const BUCKET_BITS: u32 = 14;
pub(crate) const BUCKETS: usize = 1 << BUCKET_BITS;

#[derive(Serialize, Deserialize)]
pub(super) struct IndexSummary {
    pub total: Fingerprint,
    /// The fingerprint of each of the [`BUCKETS`] buckets.
    pub buckets: Vec<Fingerprint>,
    /// The frames in use, by segment.
    pub live: BTreeMap<u32, Count>,
    pub blocks: Count,
    /// The checksums of which owners lease which items, for the whole store and for each bucket.
    pub lease_total: u64,
    pub lease_buckets: Vec<u64>,
}

/// A number of items and their bytes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Count {
    pub items: u64,
    pub bytes: u64,
}

impl Default for IndexSummary {
    fn default() -> Self {
        Self {
            total: Fingerprint::default(),
            buckets: vec![Fingerprint::default(); BUCKETS],
            live: BTreeMap::new(),
            blocks: Count::default(),
            lease_total: 0,
            lease_buckets: vec![0; BUCKETS],
        }
    }
}

impl IndexSummary {
    pub fn count(&mut self, entry: &Entry, is_added: bool) {
        let (Digest { items, leases }, at) = (entry.digest(), bucket(entry.key.position()));
        for sum in [&mut self.buckets[at], &mut self.total] {
            if is_added { *sum += items } else { *sum -= items }
        }
        for sum in [&mut self.lease_buckets[at], &mut self.lease_total] {
            *sum = if is_added { sum.wrapping_add(leases) } else { sum.wrapping_sub(leases) };
        }
        self.live
            .entry(entry.location.segment)
            .or_default()
            .count(entry.location.frame_len(), is_added);
        if let Key::Block(_) = entry.key {
            self.blocks.count(entry.location.len.into(), is_added);
        }
    }
}

impl Count {
    fn count(&mut self, bytes: u64, is_added: bool) {
        let step = if is_added { u64::saturating_add } else { u64::saturating_sub };
        *self = Self { items: step(self.items, 1), bytes: step(self.bytes, bytes) };
    }
}

pub(super) fn bucket(position: RingId) -> usize {
    (prefix(position) >> (64 - BUCKET_BITS)) as usize
}

pub(super) fn bucket_span(bucket: usize) -> Span {
    let start = (bucket as u64) << (64 - BUCKET_BITS);
    Span::of_prefixes(start, start | (u64::MAX >> BUCKET_BITS))
}
