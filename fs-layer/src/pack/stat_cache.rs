//! Remembering the result of packing each file, so that an unchanged file need not be read again.
//!
//! A file counts as unchanged as long as its device, inode, size, mtime and ctime are unchanged.
//! The ctime matters because no program can set it back. The cache is a file of records that each
//! carry a checksum, so damage loses only the affected records.

use std::{
    fs,
    io::{self, BufReader, BufWriter, Read, Write},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use chordfs_blockstore::encode;
use chordfs_platform::{
    fs::{Inode, has_true_ctimes, private_options, rename},
    posix::{FileExt, MetadataExt},
};
use serde::{Deserialize, Serialize};

use crate::{Checksum, Secret, error::BestEffort, format::tree_node::Part};

/// Smaller files are not cached, because reading them costs about as much as looking them up.
const MIN_FILE_LEN: u64 = 16 << 10;
const MAX_RECORDS: usize = 1 << 20;
/// Two writes within one tick may leave the same ctime. The fine tick applies to file systems with
/// sub-second timestamps, and the coarse tick to those with whole seconds.
const FINE_TICK: Duration = Duration::from_millis(50);
const COARSE_TICK: Duration = Duration::from_secs(2);
const CHECK_LEN: usize = 8;

/// A hash of a file's status, and of the secret that it is encrypted with.
pub(super) type Stamp = [u8; 16];

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Known {
    pub content: Part,
    /// SHA-256 and BLAKE3.
    pub sums: Option<[[u8; 32]; 2]>,
}

pub(super) struct StatCache {
    is_written: bool,
    path: PathBuf,
    hasher: blake3::Hasher,
    /// The previous cache file, and the offset of each stamp's record in it, sorted by stamp.
    old: Option<(fs::File, Vec<(Stamp, u32)>)>,
    /// The new cache file, which is created when the first record is inserted.
    new: Option<io::Result<BufWriter<fs::File>>>,
}

impl Known {
    pub fn new(content: Part, checksums: Option<[Checksum; 2]>) -> Self {
        let bytes = |(Checksum::Sha256(sum) | Checksum::Blake3(sum))| sum;
        Self { content, sums: checksums.map(|both| both.map(bytes)) }
    }

    pub fn checksums(&self) -> Option<[Checksum; 2]> {
        self.sums.map(|[sha256, blake3]| [Checksum::Sha256(sha256), Checksum::Blake3(blake3)])
    }
}

impl StatCache {
    /// Opens the cache at `path`. If `trusts_old` is false, the existing cache is ignored and only
    /// a new one is written.
    pub fn open(path: &Path, secret: Option<&Secret>, trusts_old: bool) -> Self {
        let mut hasher = blake3::Hasher::new_derive_key("chordfs stat cache v1");
        hasher.update(&encode(&secret.map(|secret| secret.derive("chordfs stat cache v1", &[]))));
        let old = fs::File::open(path).ok().filter(|_| trusts_old).map(|file| {
            let index = index_of(&file);
            (file, index)
        });
        Self { path: path.to_owned(), hasher, old, new: None, is_written: true }
    }

    pub fn with_writes(self, is_written: bool) -> Self {
        Self { is_written, ..self }
    }

    /// Returns the cache key of `file`. Returns `None` if the file must be read every time, or if
    /// it changed so recently that another write might leave the same ctime.
    pub fn stamp(&self, file: &fs::File, status: &fs::Metadata) -> Option<Stamp> {
        if status.len() < MIN_FILE_LEN || !has_true_ctimes(file) {
            return None;
        }
        let Inode { id: (device, inode), changed: (seconds, nanoseconds), .. } =
            Inode::of(file, status).ok()?;
        let changed = Duration::new(seconds.try_into().ok()?, nanoseconds as u32);
        let tick = if nanoseconds == 0 { COARSE_TICK } else { FINE_TICK };
        if SystemTime::UNIX_EPOCH.elapsed().ok()? < changed + tick {
            return None;
        }
        let fields = (device, inode, status.len(), status.mtime(), status.mtime_nsec(), changed);
        let hash = self.hasher.clone().update(&encode(&fields)).finalize();
        hash.as_bytes().first_chunk().copied()
    }

    pub fn get(&self, stamp: &Stamp) -> Option<Known> {
        let (file, index) = self.old.as_ref()?;
        let (_, offset) = index[index.binary_search_by_key(stamp, |(stamp, _)| *stamp).ok()?];
        let mut buffer = [0; 256];
        let got = file.read_at(&mut buffer, offset.into()).ok()?;
        let (len, rest) = buffer[..got].split_first()?;
        let (body, check) = rest.get(..usize::from(*len))?.split_last_chunk::<CHECK_LEN>()?;
        (*check == check_of(stamp, body)).then(|| postcard::from_bytes(body).ok())?
    }

    pub fn insert(&mut self, stamp: &Stamp, known: &Known) {
        if !self.is_written {
            return;
        }
        let body = encode(known);
        let record =
            [stamp, &[(body.len() + CHECK_LEN) as u8][..], &body, &check_of(stamp, &body)].concat();
        let new = self.new.get_or_insert_with(|| create(&self.path.with_extension("new")));
        if let Ok(file) = new
            && let Err(error) = file.write_all(&record)
        {
            *new = Err(error);
        }
    }

    /// Replaces the old cache file with the new one.
    pub fn finish(self) {
        let Some(new) = self.new else { return };
        // Windows may refuse to replace a file that is open.
        drop(self.old);
        let flushed = new.and_then(|mut file| file.flush());
        flushed
            .and_then(|()| rename(&self.path.with_extension("new"), &self.path))
            .or_log("save the stat cache");
    }
}

/// Builds a sorted index of the records in `file`. A record consists of a stamp, a length byte, and
/// that many bytes of body and checksum.
fn index_of(file: &fs::File) -> Vec<(Stamp, u32)> {
    let mut reader = BufReader::new(file);
    let (mut index, mut offset) = (Vec::new(), 0);
    let mut head = [0; size_of::<Stamp>() + 1];
    while index.len() < MAX_RECORDS && reader.read_exact(&mut head).is_ok() {
        let [stamp @ .., len] = head;
        index.push((stamp, offset + size_of::<Stamp>() as u32));
        offset += head.len() as u32 + u32::from(len);
        if reader.seek_relative(len.into()).is_err() {
            break;
        }
    }
    index.sort_unstable();
    index
}

fn check_of(stamp: &Stamp, body: &[u8]) -> [u8; CHECK_LEN] {
    let hash = blake3::Hasher::new().update(stamp).update(body).finalize();
    std::array::from_fn(|at| hash.as_bytes()[at])
}

/// Creates a new file at `path`. An existing file is removed instead of reused, because another
/// publish of the same paths may still be writing to it.
fn create(path: &Path) -> io::Result<BufWriter<fs::File>> {
    if path.exists() {
        fs::remove_file(path)?;
    }
    private_options().write(true).create_new(true).open(path).map(BufWriter::new)
}
