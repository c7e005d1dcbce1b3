//! Compaction, which reclaims the space of dropped items.
//!
//! A segment is emptied from its end: a few frames are copied to the end of the log, synced and
//! indexed, and then the segment is truncated. This needs free space for only those few frames,
//! which releasing the ballast provides. Reads continue throughout.

use std::collections::BTreeMap;

use super::{Store, entry::Entry, log::Appending, segment::PREAMBLE_LEN};
use crate::{Block, Item, StoreError, span::Span};

/// A segment is compacted once more than `1 / WASTE_PARTS` of it is waste.
pub(super) const WASTE_PARTS: u64 = 32;
/// Bounds the entries that are gathered for one pass over the index.
const MAX_GATHERED: u64 = 200_000;
const PAGE: usize = 4096;
/// The most bytes that are moved between two syncs. Steps are smaller if space is short.
const MAX_STEP_BYTES: u64 = 8 << 20;

impl Store {
    /// Compacts every segment that is worth it.
    pub(crate) fn compact(&self) -> Result<(), StoreError> {
        let _alone = self.0.compacting.lock();
        let mut wasteful = self.wasteful_segments()?.into_iter().peekable();
        if wasteful.peek().is_none() {
            return Ok(());
        }
        self.0.disk.try_set_ballast(false);
        let mut outcome = Ok(());
        while outcome.is_ok() && wasteful.peek().is_some() {
            let mut gathered = 0;
            let next = || {
                wasteful
                    .next_if(|_| gathered < MAX_GATHERED)
                    .inspect(|(_, items)| gathered += items)
            };
            outcome = self.empty(std::iter::from_fn(next).map(|(number, _)| number).collect());
        }
        self.0.disk.try_set_ballast(true);
        outcome
    }

    /// The number and item count of each segment that is worth compacting, with the fewest live
    /// bytes first. On return, none of these segments is open for appending or has frames that wait
    /// to be indexed.
    fn wasteful_segments(&self) -> Result<Vec<(u32, u64)>, StoreError> {
        let mut wasteful = Vec::new();
        let mut log = self.0.log.lock();
        for (&number, len) in &log.lens {
            let live = self.index()?.summary.live.get(&number).copied().unwrap_or_default();
            let waste = len.saturating_sub(live.bytes + u64::from(PREAMBLE_LEN));
            if waste > len / WASTE_PARTS && !log.unscanned.contains(&number) {
                wasteful.push((live.bytes, number, live.items));
            }
        }
        if wasteful.iter().any(|(_, number, _)| log.is_last(*number)) {
            log.close_segment();
        }
        let unsynced = log.unsynced();
        drop(log);
        self.commit(&unsynced)?;
        wasteful.sort();
        Ok(wasteful.into_iter().map(|(_, number, items)| (number, items)).collect())
    }

    fn empty(&self, segments: Vec<u32>) -> Result<(), StoreError> {
        let mut held: BTreeMap<_, _> =
            segments.iter().map(|number| (*number, Vec::new())).collect();
        let mut after = None;
        while let page @ [.., last] = &self.entries(Span::ALL, after, PAGE)?[..] {
            after = Some(last.key);
            for entry in page {
                held.entry(entry.location.segment)
                    .and_modify(|entries| entries.push(entry.clone()));
            }
        }
        for number in segments {
            let mut entries = held.remove(&number).unwrap_or_default();
            entries.sort_by_key(|entry| entry.location);
            if self.move_out(number, entries)? {
                self.retire(number)?;
            }
        }
        Ok(())
    }

    /// Moves `entries` out of segment `number`, last first, and returns whether all were moved. An
    /// unreadable entry stops the move, so it and the entries before it stay where they are.
    fn move_out(&self, number: u32, mut entries: Vec<Entry>) -> Result<bool, StoreError> {
        while let Some(end) = entries.last().map(|last| last.location.end()) {
            let Some(items) = self.read_last(&mut entries)? else { return Ok(false) };
            self.reader(number)?.truncate(end)?;
            self.0.log.lock().lens.insert(number, end);
            self.append_moved(&items)?;
        }
        Ok(true)
    }

    /// Takes the last few of `entries`, and reads their items. `None` if the disk failed.
    fn read_last(
        &self,
        entries: &mut Vec<Entry>,
    ) -> Result<Option<Vec<(Item, Entry)>>, StoreError> {
        let room = self.room(&self.0.log.lock()).bytes();
        let (mut room, mut items) = (room.clamp(Block::MAX_LEN as u64, MAX_STEP_BYTES), Vec::new());
        while let Some(entry) =
            entries.pop_if(|entry| items.is_empty() || entry.location.frame_len() <= room)
        {
            room = room.saturating_sub(entry.location.frame_len());
            match self.read_frame(&entry) {
                Ok(Some(item)) => items.push((item, entry)),
                Ok(None) => self.strike(&entry)?,
                Err(error) if crate::error::is_exhaustion(&error) => return Err(error.into()),
                Err(error) => {
                    self.set_aside(&entry, &error);
                    return Ok(None);
                }
            }
        }
        Ok(Some(items))
    }

    fn append_moved(&self, items: &[(Item, Entry)]) -> Result<(), StoreError> {
        let moving = items.iter().rev().map(|(item, entry)| Appending {
            item,
            leases: self.listed(entry).leases,
            moved_from: Some(entry.location),
        });
        let moving: Vec<_> = moving.collect();
        let is_safe = self.append(&mut self.0.log.lock(), &moving)?;
        self.commit(&is_safe)
    }

    fn retire(&self, number: u32) -> Result<(), StoreError> {
        let mut log = self.0.log.lock();
        if log.is_last(number) {
            // Start a new segment first, so that the highest number stays on disk. Otherwise an
            // index that lost its latest changes might reuse that number.
            self.append(&mut log, &[])?;
        }
        self.0.disk.remove_segment(number)?;
        log.lens.remove(&number);
        self.0.readers.lock().remove(&number);
        Ok(())
    }
}
