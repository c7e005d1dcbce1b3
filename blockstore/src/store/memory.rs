//! A disk in memory that can lose power, for tests and simulations.

use std::{collections::BTreeMap, fmt, io, sync::Arc};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use super::disk::{Disk, SegmentFile};

/// The unit in which unsynced writes are kept or lost.
const SECTOR: usize = 512;

/// A simulated disk. Clones are the same disk.
#[derive(Clone, Default)]
pub struct MemoryDisk(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    segments: BTreeMap<u32, Segment>,
    index: Option<sled::Db>,
    /// What the index held when it was last written out.
    settled_index: IndexContents,
    /// The instant from which the disk's simulated time of day counts.
    born: Option<Instant>,
    /// How many more reads fail.
    failing_reads: usize,
    /// How many more writes and syncs succeed.
    fuse: Option<usize>,
    bytes_read: u64,
}

#[derive(Default)]
struct Segment {
    bytes: Vec<u8>,
    synced: usize,
}

struct Handle(MemoryDisk, u32);

impl fmt::Debug for MemoryDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryDisk").finish_non_exhaustive()
    }
}

impl MemoryDisk {
    /// Makes every write and sync fail after this many more, as if the power had gone.
    pub fn fail_after(&self, operations: usize) {
        self.0.lock().fuse = Some(operations);
    }

    /// Makes the next `reads` of its segments fail, as a loose cable would.
    pub fn fail_reads(&self, reads: usize) {
        self.0.lock().failing_reads = reads;
    }

    /// Returns the disk as it would be found after a power cut. Any sector that was not synced may
    /// be lost or garbled. The index may be up to date, rolled back to its last sync, or gone.
    #[must_use]
    pub fn after_power_cut(&self, seed: u64) -> Self {
        let (state, mut rng) = (self.0.lock(), fastrand::Rng::with_seed(seed));
        let mut found = State { born: state.born, ..State::default() };
        for (number, segment) in &state.segments {
            let mut bytes =
                segment.bytes[..rng.usize(segment.synced..=segment.bytes.len())].to_vec();
            for sector in bytes[segment.synced..].chunks_mut(SECTOR) {
                match rng.u8(..16) {
                    0 => sector.fill(0),
                    1 => rng.fill(sector),
                    _ => {}
                }
            }
            found.segments.insert(*number, Segment { synced: bytes.len(), bytes });
        }
        found.settled_index = match rng.u8(..4) {
            0 => Vec::new(),
            1 => state.settled_index.clone(),
            _ => state.index_contents(),
        };
        Self(Arc::new(Mutex::new(found)))
    }

    /// Simulates bit rot: finds `data` in the segments and inverts its first byte. Returns whether
    /// `data` was found.
    pub fn rot(&self, data: &[u8]) -> bool {
        self.0.lock().segments.values_mut().any(|segment| {
            let at = segment.bytes.windows(data.len()).position(|window| window == data);
            at.map(|at| segment.bytes[at] ^= 0xff).is_some()
        })
    }

    /// How much has been read from its segments.
    pub fn bytes_read(&self) -> u64 {
        self.0.lock().bytes_read
    }

    fn powered(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock();
        if let Some(fuse) = &mut state.fuse {
            *fuse = fuse.checked_sub(1).ok_or_else(|| io::Error::other("the power is off"))?;
        }
        Ok(state)
    }
}

/// The name of each sled tree, with its keys and values.
type IndexContents = Vec<(sled::IVec, Vec<(sled::IVec, sled::IVec)>)>;

/// Opening the default tree by its name would give it a second handle, with a root of its own.
fn tree_of(index: &sled::Db, name: &[u8]) -> sled::Result<sled::Tree> {
    if index.name() == name { Ok(sled::Tree::clone(index)) } else { index.open_tree(name) }
}

impl State {
    fn index_contents(&self) -> IndexContents {
        let Some(index) = &self.index else { return self.settled_index.clone() };
        let trees = index.tree_names().into_iter().flat_map(|name| tree_of(index, &name));
        trees.map(|tree| (tree.name(), tree.iter().flatten().collect())).collect()
    }

    fn segment(&mut self, number: u32) -> io::Result<&mut Segment> {
        self.segments.get_mut(&number).ok_or(io::ErrorKind::NotFound.into())
    }
}

impl Disk for MemoryDisk {
    fn segments(&self) -> io::Result<Vec<(u32, u64)>> {
        Ok(self
            .0
            .lock()
            .segments
            .iter()
            .map(|(n, segment)| (*n, segment.bytes.len() as u64))
            .collect())
    }

    fn open_segment(&self, number: u32) -> io::Result<Arc<dyn SegmentFile>> {
        self.0.lock().segment(number)?;
        Ok(Arc::new(Handle(self.clone(), number)))
    }

    fn create_segment(&self, number: u32) -> io::Result<Arc<dyn SegmentFile>> {
        self.powered()?.segments.entry(number).or_default();
        self.open_segment(number)
    }

    fn remove_segment(&self, number: u32) -> io::Result<()> {
        self.powered()?.segments.remove(&number);
        Ok(())
    }

    fn free_bytes(&self) -> u64 {
        u64::MAX
    }

    fn set_ballast(&self, _: bool) -> io::Result<()> {
        Ok(())
    }

    fn open_index(&self) -> sled::Result<sled::Db> {
        let mut state = self.0.lock();
        if let Some(index) = &state.index {
            return Ok(index.clone());
        }
        let index = sled::Config::new().temporary(true).flush_every_ms(None).open()?;
        for (name, pairs) in &state.settled_index {
            let tree = tree_of(&index, name)?;
            pairs.iter().try_for_each(|(key, value)| tree.insert(key, value).map(drop))?;
        }
        Ok(state.index.insert(index).clone())
    }

    fn vouch_for_index(&self) {}

    fn discard_index(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        (state.index, state.settled_index) = (None, Vec::new());
        Ok(())
    }

    fn sync_index(&self) -> io::Result<()> {
        let mut state = self.powered()?;
        state.settled_index = state.index_contents();
        Ok(())
    }

    fn index_bytes(&self) -> u64 {
        0
    }

    fn index_bytes_per_entry(&self) -> u64 {
        0
    }

    fn wall_clock(&self) -> u64 {
        1 + self.0.lock().born.get_or_insert_with(Instant::now).elapsed().as_secs()
    }
}

impl SegmentFile for Handle {
    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let mut state = self.0.0.lock();
        if let Some(left) = state.failing_reads.checked_sub(1) {
            state.failing_reads = left;
            return Err(io::Error::other("the disk does not answer"));
        }
        state.bytes_read += len as u64;
        let bytes = state.segment(self.1)?.bytes.get(offset as usize..offset as usize + len);
        bytes.map(Bytes::copy_from_slice).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn write_at(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.truncate(offset)?;
        self.0.powered()?.segment(self.1)?.bytes.extend(parts.concat());
        Ok(())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let mut state = self.0.powered()?;
        let segment = state.segment(self.1)?;
        segment.bytes.resize(len as usize, 0);
        segment.synced = segment.synced.min(len as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.powered()?;
        let segment = state.segment(self.1)?;
        segment.synced = segment.bytes.len();
        Ok(())
    }
}
