//! Buckets of the index, packed in memory, so that reads need not go to sled.
//!
//! sled's own cache takes several times as much memory per entry. It also evicts the least recently
//! used page, so a scan of an index that is slightly too large for it gets no hits at all. This
//! cache keeps whichever buckets were read first, so a larger index still gets hits for the share
//! of it that fits.

use std::sync::{
    OnceLock,
    atomic::{AtomicUsize, Ordering},
};

use super::index_summary::BUCKETS;

/// The size limit of the cache, which is enough for about 300,000 entries.
const MAX_BYTES: usize = if cfg!(test) { 64 << 10 } else { 32 << 20 };
/// A bucket is searched linearly, so a bucket with more entries than this is not cached.
const MAX_BUCKET_ENTRIES: u64 = 512;
const MAX_BUCKET_BYTES: usize = 128 << 10;
const HEADER_LEN: usize = 3;

#[derive(Default)]
pub(super) struct IndexCache {
    buckets: OnceLock<Box<[OnceLock<Bucket>]>>,
    bytes: AtomicUsize,
}

/// Packed entries, sorted by key. Each is the key's length (u8), the value's length (u16), the key
/// and the value.
#[derive(Default)]
pub(super) struct Bucket(Vec<u8>);

impl IndexCache {
    /// Returns the bucket with index `at`, whose number of entries is `entries`. If the bucket is
    /// not cached and there is room, `read` is called to load it.
    pub fn bucket<E>(
        &self,
        at: usize,
        entries: u64,
        read: impl FnOnce() -> Result<Bucket, E>,
    ) -> Result<Option<&Bucket>, E> {
        let slot =
            &self.buckets.get_or_init(|| (0..BUCKETS).map(|_| OnceLock::new()).collect())[at];
        // Leave a margin, so that a bucket that was evicted because it grew is not loaded again at
        // once.
        let has_room = self.bytes.load(Ordering::Relaxed) < MAX_BYTES - MAX_BYTES / 16;
        if slot.get().is_none() && has_room && entries <= MAX_BUCKET_ENTRIES {
            let mut bucket = read()?;
            bucket.0.shrink_to_fit();
            slot.get_or_init(|| {
                self.bytes.fetch_add(bucket.0.len(), Ordering::Relaxed);
                bucket
            });
        }
        Ok(slot.get())
    }

    /// Mirrors a write to sled in the cache. A `value` of `None` means that the key was removed.
    pub fn update(&mut self, at: usize, key: &[u8], value: Option<&[u8]>) {
        let Some(slot) = self.buckets.get_mut().map(|all| &mut all[at]) else { return };
        let Some(mut bucket) = slot.take() else { return };
        let bytes = self.bytes.get_mut();
        *bytes -= bucket.0.len();
        bucket.set(key, value);
        if *bytes + bucket.0.len() <= MAX_BYTES && bucket.0.len() <= MAX_BUCKET_BYTES {
            *bytes += bucket.0.len();
            *slot = bucket.into();
        }
    }
}

impl Bucket {
    pub fn pairs(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (&[key_len, high, low], body) = rest.split_first_chunk::<HEADER_LEN>()?;
            let (key, body) = body.split_at_checked(key_len.into())?;
            let value;
            (value, rest) = body.split_at_checked(u16::from_be_bytes([high, low]).into())?;
            Some((key, value))
        })
    }

    /// Adds a pair that sorts after all the others. `None` if it is too long to be an entry.
    pub fn push(&mut self, key: &[u8], value: &[u8]) -> Option<()> {
        let (key_len, value_len) =
            (u8::try_from(key.len()).ok()?, u16::try_from(value.len()).ok()?);
        [&[key_len][..], &value_len.to_be_bytes(), key, value]
            .into_iter()
            .for_each(|part| self.0.extend_from_slice(part));
        Some(())
    }

    fn set(&mut self, key: &[u8], value: Option<&[u8]>) {
        let len = |(key, value): (&[u8], &[u8])| HEADER_LEN + key.len() + value.len();
        let start: usize = self.pairs().take_while(|(other, _)| *other < key).map(len).sum();
        let old_len = self.pairs().find(|(other, _)| *other == key).map_or(0, len);
        let mut new = Self::default();
        value.and_then(|value| new.push(key, value));
        self.0.reserve_exact(new.0.len().saturating_sub(old_len));
        self.0.splice(start..start + old_len, new.0);
    }
}
