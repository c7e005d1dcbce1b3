//! The segments as one log: appending to its end, and group commit, by which the frames of all
//! waiting writers share one sync.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::{Arc, OnceLock},
};

use super::{
    disk::{Disk, SegmentFile},
    entry::Location,
    segment::{self, HEADER_LEN, PREAMBLE_LEN},
};
use crate::{Item, Lease, item::Key, lease::Leases};

/// A segment is closed once it is this long.
const SEGMENT_LEN: u64 = 128 << 20;
/// See [`Appending::frame_lease`].
pub(super) const MAX_OWNED_FRAME_LEASE: Lease = Lease(3600);

#[derive(Default)]
pub(super) struct Log {
    /// The length of every segment.
    pub lens: BTreeMap<u32, u64>,
    /// The segments that could not be scanned completely. They may hold live frames that the index
    /// does not know of, so they must not be compacted.
    pub unscanned: BTreeSet<u32>,
    /// The highest segment number ever used. Numbers are never used twice.
    last_number: u32,
    /// The segment `last_number`, as long as more frames may be appended to it.
    open: Option<Arc<dyn SegmentFile>>,
    unsynced: Group,
}

/// The frames that one sync makes durable.
#[derive(Default)]
pub(super) struct Group {
    pub files: Vec<Arc<dyn SegmentFile>>,
    pub frames: Vec<Written>,
    /// Whether the sync succeeded. The writer that performs the sync sets this.
    pub is_safe: Arc<OnceLock<bool>>,
}

pub(super) struct Written {
    pub key: Key,
    pub location: Location,
    pub leases: Leases,
    /// Where the frame lay before, if compaction is moving it.
    pub moved_from: Option<Location>,
}

/// An item to append.
pub(super) struct Appending<'a> {
    pub item: &'a Item,
    pub leases: Leases,
    pub moved_from: Option<Location>,
}

impl Appending<'_> {
    /// The lease to write in the frame's header. A frame names no owners, so a lease that is
    /// recovered from it cannot be released. Owned leases are therefore cut to an hour. The
    /// exception is a lease of over a year, which is written in full because a rebuilt index would
    /// otherwise guess only a year.
    pub fn frame_lease(&self) -> Lease {
        match self.leases.longest() {
            longest if longest > Lease::YEAR => longest,
            longest => longest.min(MAX_OWNED_FRAME_LEASE).max(self.leases.unowned),
        }
    }
}

impl Log {
    /// `open` is the last of the segments in `lens`, if it may be appended to.
    pub fn new(
        lens: BTreeMap<u32, u64>,
        unscanned: BTreeSet<u32>,
        last_number: u32,
        open: Option<Arc<dyn SegmentFile>>,
    ) -> Self {
        Self { lens, unscanned, last_number, open, unsynced: Group::default() }
    }

    /// Writes frames without syncing them. The returned cell is set once they have been synced, and
    /// says whether the sync succeeded.
    pub fn append(
        &mut self,
        disk: &dyn Disk,
        items: &[Appending<'_>],
    ) -> io::Result<Arc<OnceLock<bool>>> {
        let (file, start) = self.end(disk)?;
        let (segment, mut offset) = (self.last_number, start as u32);
        let (mut headers, mut frames) = (Vec::new(), Vec::new());
        for next @ Appending { item, leases, moved_from } in items {
            let location = Location { segment, offset, len: item.bytes().len() as u32 };
            headers.push(segment::header(item, next.frame_lease(), offset));
            frames.push(Written {
                key: item.key(),
                location,
                leases: leases.clone(),
                moved_from: *moved_from,
            });
            offset += HEADER_LEN + location.len;
        }
        let parts =
            headers.iter().zip(items).flat_map(|(header, next)| [&header[..], next.item.bytes()]);
        if let Err(error) = file.write_at(start, &parts.collect::<Vec<_>>()) {
            if let Err(error) = file.truncate(start) {
                tracing::debug!(%error, "a torn frame stays until it is written over");
            }
            return Err(error);
        }
        self.lens.insert(segment, offset.into());
        if !self.unsynced.files.iter().any(|dirty| Arc::ptr_eq(dirty, &file)) {
            self.unsynced.files.push(file);
        }
        self.unsynced.frames.extend(frames);
        Ok(self.unsynced())
    }

    /// The cell that is set once everything appended so far has been synced.
    pub fn unsynced(&self) -> Arc<OnceLock<bool>> {
        self.unsynced.is_safe.clone()
    }

    /// How many frames are waiting for the next sync, and so have no index entry yet.
    pub fn unindexed(&self) -> u64 {
        self.unsynced.frames.len() as u64
    }

    pub fn take_unsynced(&mut self) -> Group {
        std::mem::take(&mut self.unsynced)
    }

    /// Makes the next frame start a new segment.
    pub fn close_segment(&mut self) {
        self.open = None;
    }

    pub fn is_last(&self, number: u32) -> bool {
        number == self.last_number
    }

    /// The file to append to, and its length.
    fn end(&mut self, disk: &dyn Disk) -> io::Result<(Arc<dyn SegmentFile>, u64)> {
        let len = self.lens.get(&self.last_number).copied().filter(|len| *len < SEGMENT_LEN);
        if let Some(end) = self.open.clone().zip(len) {
            return Ok(end);
        }
        let number = self.last_number.checked_add(1).ok_or(io::ErrorKind::StorageFull)?;
        let file = disk.create_segment(number)?;
        file.write_at(0, &[&segment::preamble()])?;
        (self.last_number, self.open) = (number, Some(file.clone()));
        self.lens.insert(number, PREAMBLE_LEN.into());
        Ok((file, PREAMBLE_LEN.into()))
    }
}
