//! Grouping the writes of a download into jobs, so that a chunk which repeats is fetched once.

use std::{collections::BTreeMap, sync::Arc};

use chordfs_blockstore::{Batch, BlockHash};
use tokio::sync::SetOnce;

use super::plan::{StagedPath, Write};

/// Between this many and twice as many of the latest chunks are remembered.
const REMEMBERED: usize = 100_000;

/// Signals that a job's chunks have been written.
pub(super) type Written = Arc<SetOnce<()>>;

pub(super) enum Job {
    /// One batch of chunks that have not occurred earlier in the download.
    New(Vec<Write>, Written),
    /// Repeated chunks, which can be copied locally once the listed earlier jobs have been written.
    Repeats(Vec<Write>, Vec<Written>),
}

#[derive(Default)]
pub(super) struct Jobs {
    /// Not hash maps, which need three times their memory while they grow.
    seen: [BTreeMap<u64, First>; 2],
}

/// The first occurrence of a chunk in the download.
struct First {
    place: StagedPath,
    offset: u64,
    written: Written,
}

impl Jobs {
    pub fn of(&mut self, writes: Vec<Write>) -> Vec<Job> {
        let mut jobs = Vec::new();
        let (mut batch, mut written) = (Batch::default(), Written::default());
        let (mut repeats, mut awaited) = (Vec::new(), Vec::<Written>::new());
        for mut write in writes {
            let key = write.piece.chunk.map(|chunk| short(chunk.hash));
            if let Some(first) =
                key.and_then(|key| self.seen.iter().find_map(|seen| seen.get(&key)))
            {
                write.repeats = Some(Box::new((first.place.clone(), first.offset)));
                repeats.push(write);
                if awaited.last().is_none_or(|last| !Arc::ptr_eq(last, &first.written)) {
                    awaited.push(first.written.clone());
                }
                continue;
            }
            if let Some(key) = key {
                let first = First {
                    place: write.place.clone(),
                    offset: write.piece.offset,
                    written: written.clone(),
                };
                self.remember(key, first);
            }
            let size = write.piece.size as usize;
            if let Some(full) = batch.push(write, size) {
                jobs.push(Job::New(full, std::mem::take(&mut written)));
            }
        }
        jobs.extend(batch.take().map(|last| Job::New(last, written)));
        jobs.extend((!repeats.is_empty()).then_some(Job::Repeats(repeats, awaited)));
        jobs
    }

    fn remember(&mut self, key: u64, first: First) {
        if self.seen[0].len() >= REMEMBERED {
            self.seen.swap(0, 1);
            self.seen[0].clear();
        }
        self.seen[0].insert(key, first);
    }
}

/// A prefix of `hash`, for use as a map key. Collisions are harmless, because a chunk's bytes are
/// verified when they are read.
pub(super) fn short(hash: BlockHash) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))
}
