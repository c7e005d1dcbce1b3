//! How much of each segment the index has seen.
//!
//! The checkpoint alone would vouch for a segment that was missing or unreadable at one start.
//! Its frames would then never be read again, and compaction would delete them as waste. So each
//! start also notes what it found, and the next one scans whatever is there beyond that.

use std::{cmp::Ordering, collections::BTreeMap};

use serde::{Deserialize, Serialize};

use super::segment::HEADER_LEN;
use crate::Block;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Coverage {
    /// Segments from this number on were written since, so the checkpoint speaks for them.
    pub first_written: u32,
    /// How far each of the others was scanned. One that is not listed was not there.
    pub scanned: BTreeMap<u32, u32>,
}

impl Coverage {
    /// The offset from which segment `number`, now `len` long, may have frames that are not indexed.
    pub fn end_of(&self, number: u32, len: u32, checkpoint: (u32, u32)) -> u32 {
        match (self.scanned.get(&number), number.cmp(&checkpoint.0)) {
            (Some(end), _) if *end >= len => *end,
            // It may have been cut in the middle of a frame.
            (Some(end), _) => end.saturating_sub(HEADER_LEN + Block::MAX_LEN as u32),
            (None, _) if number < self.first_written => 0,
            (None, Ordering::Less) => u32::MAX,
            (None, Ordering::Equal) => checkpoint.1,
            (None, Ordering::Greater) => 0,
        }
    }
}
