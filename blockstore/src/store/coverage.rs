//! How much of each segment the index has seen.
//!
//! The checkpoint says that all frames before it are indexed, which is wrong for a segment that was
//! missing or unreadable at some start. That segment's frames would never be read again, and
//! compaction would delete them as waste. Each start therefore also records how far it scanned each
//! segment, and the next start scans whatever lies beyond that.

use std::{cmp::Ordering, collections::BTreeMap};

use serde::{Deserialize, Serialize};

use super::segment::HEADER_LEN;
use crate::Block;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Coverage {
    /// Segments from this number on were written after the coverage was recorded, so the checkpoint
    /// alone says how much of them is indexed.
    pub first_written: u32,
    /// How far each of the other segments was scanned. A segment that is not listed was missing.
    pub scanned: BTreeMap<u32, u32>,
}

impl Coverage {
    /// The offset from which segment `number`, now `len` long, may have frames that are not
    /// indexed.
    pub fn end_of(&self, number: u32, len: u32, checkpoint: (u32, u32)) -> u32 {
        match (self.scanned.get(&number), number.cmp(&checkpoint.0)) {
            (Some(end), _) if *end >= len => *end,
            // The segment has grown since the scan, and may have been cut in the middle of a frame
            // at that time. Go back by the length of the largest frame.
            (Some(end), _) => end.saturating_sub(HEADER_LEN + Block::MAX_LEN as u32),
            (None, _) if number < self.first_written => 0,
            (None, Ordering::Less) => u32::MAX,
            (None, Ordering::Equal) => checkpoint.1,
            (None, Ordering::Greater) => 0,
        }
    }
}
