//! Opening a store after anything: loading the index, and catching it up with the segments.

use std::{
    collections::BTreeMap,
    panic::{AssertUnwindSafe, catch_unwind},
};

use super::{
    clock::Clock,
    disk::Disk,
    index::{Edit, Entry, Index, Place},
    log::{Log, Written},
    segment::{self, PREAMBLE_LEN, Scanner},
    write::merged,
};
use crate::{Lease, StoreError};

/// How many frames are indexed in one go.
const REPLAY_BATCH: usize = 4096;

pub(super) struct Recovered {
    pub index: Index,
    pub log: Log,
    pub clock: Clock,
    /// Whether it may hold less than it did: it is new, was rebuilt, or has lost segments.
    pub may_have_lost: bool,
}

/// See [`Index::load`] for `may_trust`.
pub(super) fn recover(disk: &dyn Disk, may_trust: bool) -> Result<Recovered, StoreError> {
    let lens: BTreeMap<u32, u64> = disk.segments()?.into_iter().collect();
    if let Some(last) = lens.keys().next_back() {
        segment::check_version(&*disk.open_segment(*last)?)?;
    }
    // sled writes as it opens, which must work on a full disk too.
    let _ = disk.set_ballast(false);
    let attempt = || {
        let recovered = catch_unwind(AssertUnwindSafe(|| catch_up(disk, lens.clone(), may_trust)));
        recovered.unwrap_or_else(|_| Err(StoreError::Index("it cannot be read".into())))
    };
    let recovered = match attempt() {
        Err(error @ (StoreError::Index(_) | StoreError::Io(_))) => {
            tracing::warn!(%error, "rebuilding the index from the segments");
            attempt()
        }
        other => other,
    };
    disk.vouch_for_index();
    let _ = disk.set_ballast(true);
    recovered
}

fn catch_up(
    disk: &dyn Disk,
    mut lens: BTreeMap<u32, u64>,
    may_trust: bool,
) -> Result<Recovered, StoreError> {
    let db = disk.open_index().map_err(StoreError::from_sled)?;
    let (mut index, dangling) = Index::load(db, &lens, may_trust)?;
    // From here on an interruption only leaves the checkpoint behind, which is safe.
    disk.vouch_for_index();
    let clock = Clock::resume(index.meta.clock, disk.wall_clock());
    let checkpoint = index.meta.checkpoint;
    let is_rebuilt = checkpoint == (0, 0);

    let mut open = None;
    for (&number, len) in lens.range_mut(checkpoint.0..) {
        let file = disk.open_segment(number)?;
        segment::check_version(&*file)?;
        let from = if number == checkpoint.0 { checkpoint.1 } else { 0 };
        let scanner = Scanner::new(&*file, from, u32::try_from(*len).unwrap_or(u32::MAX >> 1));
        let mut frames = scanner.map(|frame| Written {
            key: frame.item.key(),
            place: Place {
                segment: number,
                offset: frame.offset,
                len: frame.item.bytes().len() as u32,
            },
            // Renewals are only in the index, so without it the safe guess is a long lease.
            lease: if is_rebuilt { frame.lease.max(Lease::YEAR) } else { frame.lease },
            moved_from: None,
        });
        let mut end = u64::from(from.max(PREAMBLE_LEN));
        if *len > end {
            // A killed process leaves frames that only the page cache holds.
            file.sync()?;
        }
        while let batch @ [.., last] = &frames.by_ref().take(REPLAY_BATCH).collect::<Vec<_>>()[..] {
            end = last.place.end();
            replay(&mut index, batch, clock.now())?;
        }
        // Frames go only after a sound one, and never where the index thinks that others are.
        open = (end == *len).then_some(file);
    }

    let mut edit = Edit::default();
    for Entry { key, place, .. } in &dangling {
        index.plan(&mut edit, key, |entry| entry.filter(|entry| entry.place != *place))?;
    }
    let may_have_lost = is_rebuilt || !edit.is_empty();
    let last = lens
        .last_key_value()
        .map(|(number, len)| (*number, u32::try_from(*len).unwrap_or(u32::MAX)));
    index.meta.checkpoint = checkpoint.max(last.unwrap_or_default());
    index.meta.clock = (clock.now(), disk.wall_clock());
    index.apply(edit)?;
    let log = Log::new(lens, index.meta.checkpoint.0, open);
    Ok(Recovered { index, log, clock, may_have_lost })
}

fn replay(index: &mut Index, frames: &[Written], now: u32) -> Result<(), StoreError> {
    let mut edit = Edit::default();
    for frame in frames {
        index.plan(&mut edit, &frame.key, |entry| merged(entry, frame, now))?;
    }
    index.apply(edit)
}
