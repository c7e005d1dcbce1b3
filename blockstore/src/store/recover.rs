//! Opening a store, also after a crash or damage: loading the index, and catching it up with the
//! segments.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
};

use super::{
    clock::Clock,
    coverage::Coverage,
    disk::{Disk, SegmentFile},
    entry::{Entry, Location, db_key},
    expiries::Void,
    index::{Edit, Index},
    log::{Log, Written},
    segment::{self, PREAMBLE_LEN, Scanner},
    write::merged,
};
use crate::{Lease, StoreError, error::is_exhaustion, lease::Leases};

/// How many frames are indexed in one go.
const REPLAY_BATCH: usize = 4096;

/// How many segment numbers are skipped after the index is rebuilt. Without its index, a store
/// cannot tell whether its last segments are temporarily missing. Leaving their numbers unused lets
/// it recognize them as old segments if they reappear.
const NUMBERS_SKIPPED: u32 = 1000;

pub(super) struct Recovered {
    pub index: Index,
    pub log: Log,
    pub clock: Clock,
    /// The time of day when the store last ran, or 0 if that is not known.
    pub last_ran: u64,
    /// Whether the store may have lost items: it is new, its index was rebuilt, or segments are
    /// missing or cut short.
    pub may_have_lost: bool,
}

/// Loads the index and catches it up with the segments. A saved summary is trusted only if
/// `is_start` is set; see [`Index::load`].
pub(super) fn recover(disk: &dyn Disk, is_start: bool) -> Result<Recovered, StoreError> {
    let lens: BTreeMap<u32, u64> = disk.segments()?.into_iter().collect();
    match lens.keys().next_back().map(|last| disk.open_segment(*last)) {
        Some(Ok(file)) => segment::check_version(&*file)?,
        // At a start, a segment that cannot be opened probably means that none can, so fail. A
        // store that is already running must not fail because of one segment.
        Some(Err(error)) if is_start => return Err(error.into()),
        _ => {}
    }
    // Release the ballast, because sled writes while it opens, and that must work on a full disk
    // too.
    disk.try_set_ballast(false);
    let attempt = || {
        let (index, dangling) = match unless_panicking(|| load(disk, &lens, is_start)) {
            Err(error @ (StoreError::Index(_) | StoreError::Io(_))) if !error.is_exhaustion() => {
                tracing::warn!(%error, "rebuilding the index from the segments");
                disk.discard_index()?;
                unless_panicking(|| load(disk, &lens, false))?
            }
            loaded => loaded?,
        };
        // The index has opened without crashing. An interruption after this point only leaves the
        // checkpoint out of date, which is safe.
        disk.vouch_for_index();
        unless_panicking(|| catch_up(disk, index, &dangling, lens.clone()))
    };
    let recovered = match attempt() {
        // The index was loaded without a full scan, and its damage only showed while catching up.
        Err(error @ StoreError::Index(_)) => {
            tracing::warn!(%error, "rebuilding the index from the segments");
            disk.discard_index().map_err(StoreError::from).and_then(|()| attempt())
        }
        other => other,
    };
    disk.vouch_for_index();
    disk.try_set_ballast(true);
    recovered
}

/// Turns a panic in `work` into an index error, because sled panics on some kinds of damage.
fn unless_panicking<T>(work: impl FnOnce() -> Result<T, StoreError>) -> Result<T, StoreError> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(StoreError::Index("it cannot be read".into())))
}

fn load(
    disk: &dyn Disk,
    lens: &BTreeMap<u32, u64>,
    may_trust: bool,
) -> Result<(Index, Vec<Entry>), StoreError> {
    Index::load(disk.open_index().map_err(StoreError::from_sled)?, lens, may_trust)
}

/// Indexes the frames that `index` has not seen, and removes its `dangling` entries.
fn catch_up(
    disk: &dyn Disk,
    mut index: Index,
    dangling: &[Entry],
    lens: BTreeMap<u32, u64>,
) -> Result<Recovered, StoreError> {
    let (checkpoint, last_ran) = (index.meta.checkpoint, index.meta.clock.1);
    let clock = Clock::resume(index.meta.clock, disk.wall_clock());
    let is_rebuilt = checkpoint == (0, 0);
    let last = lens.last_key_value().map(|(number, len)| (*number, offset(*len)));
    let new_checkpoint = match last {
        Some((number, _)) if is_rebuilt => (number.saturating_add(NUMBERS_SKIPPED), 0),
        _ => checkpoint.max(last.unwrap_or_default()),
    };

    let (before, mut coverage) = (index.coverage(&lens)?, Coverage::default());
    let (mut open, mut unscanned) = (None, BTreeSet::new());
    let journaled = index.journal.read()?;
    for (&number, &len) in &lens {
        let len = offset(len);
        let from = before.end_of(number, len, checkpoint);
        coverage.scanned.insert(number, len);
        if from >= len && number != new_checkpoint.0 {
            continue;
        }
        let file = disk.open_segment(number).and_then(|file| {
            // Sync before indexing, because a killed process can leave frames that are only in the
            // page cache.
            if len > from.max(PREAMBLE_LEN) { file.sync().map(|()| file) } else { Ok(file) }
        });
        let mut keep_unscanned = |from| {
            tracing::warn!(segment = number, "a segment cannot be read through; it is kept");
            coverage.scanned.insert(number, from);
            unscanned.insert(number);
        };
        let file = match file {
            Ok(file) => file,
            Err(error) if is_exhaustion(&error) => return Err(error.into()),
            Err(_) => {
                keep_unscanned(from.min(len));
                continue;
            }
        };
        segment::check_version(&*file)?;
        // Renewals are recorded only in the index. Where the index has lost track of frames, the
        // safe guess is therefore a long lease.
        let has_lost_track = is_rebuilt || (number, from) < checkpoint;
        let leases: fn(Lease) -> Leases = if has_lost_track {
            |lease| Leases::guessed(lease.max(Lease::YEAR))
        } else {
            Leases::from
        };
        let replay = Replay { journaled: &journaled, leases, now: clock.now() };
        let scan = scan(&mut index, &*file, number, from..len, &replay)?;
        if let Some(failed_at) = scan.failed_at {
            keep_unscanned(failed_at);
        } else if (number, scan.end) == new_checkpoint && scan.end == len {
            // Append to this segment only if it ends with an intact frame, exactly at the
            // checkpoint. New frames must never go where the index expects other frames.
            open = Some(file);
            coverage.scanned.remove(&number);
        }
    }
    coverage.first_written = new_checkpoint.0.saturating_add(open.is_none().into());
    // Save the coverage before removing the dangling entries. Otherwise a crash in between could
    // leave a segment that has no entries but counts as scanned.
    index.set_coverage(&coverage)?;

    let mut edit = Edit::default();
    for Entry { key, location, .. } in dangling {
        index.plan(&mut edit, key, |entry| entry.filter(|entry| entry.location != *location))?;
    }
    let has_lost_frames = !edit.is_empty();
    if has_lost_frames {
        tracing::warn!("segments are missing or cut short; they are read again if they return");
    }
    index.meta.checkpoint = new_checkpoint;
    index.meta.clock = (clock.now(), disk.wall_clock());
    index.apply(edit)?;
    index.write_held()?;
    index.journal.clear()?;
    let log = Log::new(lens, unscanned, new_checkpoint.0, open);
    Ok(Recovered { index, log, clock, last_ran, may_have_lost: is_rebuilt || has_lost_frames })
}

fn offset(len: u64) -> u32 {
    u32::try_from(len).unwrap_or(u32::MAX).min(u32::MAX >> 1)
}

struct Scan {
    /// The offset at which the last intact frame ends.
    end: u32,
    failed_at: Option<u32>,
}

/// Indexes the frames in `range` of one segment.
fn scan(
    index: &mut Index,
    file: &dyn SegmentFile,
    segment: u32,
    range: Range<u32>,
    replay: &Replay<'_>,
) -> Result<Scan, StoreError> {
    let mut end = range.start.max(PREAMBLE_LEN);
    let mut scanner = Scanner::new(file, range.start, range.end);
    let mut frames = scanner.by_ref().map(|frame| Written {
        key: frame.item.key(),
        location: Location { segment, offset: frame.offset, len: frame.item.bytes().len() as u32 },
        leases: (replay.leases)(frame.lease),
        moved_from: None,
    });
    while let batch @ [.., last] = &frames.by_ref().take(REPLAY_BATCH).collect::<Vec<_>>()[..] {
        end = offset(last.location.end());
        replay.run(index, batch)?;
    }
    Ok(Scan { end, failed_at: scanner.failed_at() })
}

/// What the entries of the frames that are found again are made from.
struct Replay<'a> {
    journaled: &'a BTreeMap<Vec<u8>, Entry>,
    leases: fn(Lease) -> Leases,
    now: u32,
}

impl Replay<'_> {
    fn run(&self, index: &mut Index, frames: &[Written]) -> Result<(), StoreError> {
        let mut edit = Edit::default();
        for frame in frames {
            let is_of_frame = |entry: &Entry| entry.location == frame.location;
            let journaled = self.journaled.get(&db_key(&frame.key)).filter(|one| is_of_frame(one));
            index.plan(&mut edit, &frame.key, |entry| {
                match entry.or_else(|| journaled.cloned()) {
                    Some(known) if is_of_frame(&known) => Some(known),
                    entry => merged(entry, frame, self.now, &Void::default()),
                }
            })?;
        }
        index.apply(edit)
    }
}
