//! The blocks of files that stay where they are: their manifests, and where each chunk lies.

use std::{
    collections::HashMap,
    fmt, fs,
    path::{Path, PathBuf},
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering},
    },
};

use bytes::Bytes;
use chordfs_blockstore::{BlockHash, Changed, Origin};
use chordfs_platform::posix::{CWD, FileExt, Mode, OFlags, openat};

use super::{Extras, Input, Output, PackOptions, Packed, Sink, pack, packer::stamp};
use crate::{Error, Progress, long_paths};

/// Content whose chunks are read from its own files whenever they are asked for.
#[derive(Default)]
pub struct InPlace {
    manifests: HashMap<BlockHash, Bytes>,
    chunks: HashMap<BlockHash, Chunk>,
    /// Each file, with its length and modification time when it was read.
    files: Vec<(PathBuf, (u64, i64, i64))>,
    /// Where the next chunk of the last file begins.
    offset: u64,
    reading: Progress,
    /// Counts the bytes of the distinct chunks that have been asked for.
    pub sent: Progress,
    changed: OnceLock<PathBuf>,
}

struct Chunk {
    file: usize,
    offset: u64,
    len: usize,
    was_sent: AtomicBool,
}

impl fmt::Debug for InPlace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InPlace").field("files", &self.files.len()).finish_non_exhaustive()
    }
}

impl InPlace {
    /// Reads `input` once, which must consist of files and folders, to work out its blocks. They are not
    /// encrypted, whatever the `options` say.
    pub fn of(input: Input, mut options: PackOptions) -> Result<(Self, Packed), Error> {
        (options.secret, options.is_live) = (None, false);
        let mut own = Self { reading: options.progress.clone(), ..Self::default() };
        let (root, packed) = pack(input, &options, &Extras::ONLY_BLOCKS, &mut own)?;
        own.manifests.insert(root.hash(), root.data().clone());
        own.sent.set_total(own.chunks.values().map(|chunk| chunk.len as u64).sum());
        Ok((own, packed))
    }

    /// The first file that was found to have changed or gone.
    pub fn changed(&self) -> Option<&Path> {
        self.changed.get().map(PathBuf::as_path)
    }

    fn read_chunk(&self, chunk: &Chunk) -> Option<Vec<u8>> {
        let (path, before) = &self.files[chunk.file];
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let open = long_paths::at(CWD, path.as_os_str().as_encoded_bytes(), |near, rest| {
            openat(near, rest, flags, Mode::empty())
        });
        let (file, mut bytes) = (fs::File::from(open.ok()?), vec![0; chunk.len]);
        file.read_exact_at(&mut bytes, chunk.offset).ok()?;
        (stamp(&file.metadata().ok()?) == *before).then_some(bytes)
    }
}

impl Sink for InPlace {
    fn begin_file(&mut self, path: &dyn Fn() -> PathBuf, status: &fs::Metadata) {
        self.files.push((path(), stamp(status)));
        self.offset = 0;
    }

    fn accept(&mut self, output: Output) -> Result<(), Error> {
        let size = match output {
            Output::Block(block, 0) => {
                self.manifests.insert(block.hash(), block.data().clone());
                0
            }
            Output::Block(block, size) => {
                let file =
                    self.files.len().checked_sub(1).ok_or(Error::Malformed("it is a stream"))?;
                let (offset, len, was_sent) = (self.offset, block.data().len(), false.into());
                self.chunks.insert(block.hash(), Chunk { file, offset, len, was_sent });
                size
            }
            Output::Zeros(size) => size,
            Output::Unchanged(_) | Output::Checksums(..) => 0,
        };
        self.offset += size;
        self.reading.advance(size);
        Ok(())
    }
}

impl Origin for InPlace {
    fn read(&self, hash: BlockHash, verifies: bool) -> Result<Option<Bytes>, Changed> {
        let Some(chunk) = self.chunks.get(&hash) else {
            return Ok(self.manifests.get(&hash).cloned());
        };
        let bytes =
            self.read_chunk(chunk).filter(|bytes| !verifies || BlockHash::of(bytes) == hash);
        let Some(bytes) = bytes else {
            self.changed.get_or_init(|| self.files[chunk.file].0.clone());
            return Err(Changed);
        };
        if !chunk.was_sent.swap(true, Ordering::Relaxed) {
            self.sent.advance(bytes.len() as u64);
        }
        Ok(Some(bytes.into()))
    }
}
