//! Finding chunks of a download in files that are on this machine already.
//!
//! Chunk boundaries depend on the content, so chunking a local file in the same way finds its
//! chunks even if they have moved. The boundaries of encrypted content also depend on the
//! publisher's secret. In that case, the offsets of the chunks come from the manifests of the
//! version that the local file is known to hold.

use std::{
    collections::HashMap,
    fs, io,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use chordfs_blockstore::{BlockHash, offload};
use chordfs_platform::posix::{AsFd, AtFlags, CWD, FileType, Mode, OFlags, openat, statat};

use super::{
    Losses,
    jobs::short,
    plan::{Plan, Write},
    writer::{open_beneath, read_chunk},
};
use crate::{
    Error, Tree, TreeNode,
    error::{BestEffort, Doing},
    format::chunker::Chunker,
    long_paths,
};

/// These two limits bound the memory of the chunk index. A chunk that is not in the index is found
/// only if it has the same path and offset as in the download.
const MAX_CHUNKS: usize = 450_000;
const MAX_PATH_BYTES: usize = 16 << 20;
/// The scan of a destination that is being replaced reads at most this many times the size of the
/// download, plus about one step.
const REPLACED_FACTOR: u64 = 16;
/// A scan runs in steps of this many bytes, and can be cancelled between steps.
const STEP_BYTES: u64 = 64 << 20;
/// The number of bytes that opening a file is charged as within a step.
const OPENING_BYTES: u64 = 4 << 10;

/// A file or a folder that may have some of the same content. Whatever is taken from it is
/// verified.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Reuse {
    /// The local path of the file or folder.
    pub path: PathBuf,
    /// The published version that was saved at `path` earlier. It helps only with encrypted
    /// content.
    pub version: Option<TreeNode>,
}

impl From<PathBuf> for Reuse {
    fn from(path: PathBuf) -> Self {
        Self { path, version: None }
    }
}

#[derive(Default)]
pub(super) struct LocalChunks {
    tops: Vec<fs::File>,
    /// Each file is an index into `tops`, and a path relative to that top.
    files: Vec<(usize, Box<[u8]>)>,
    path_bytes: usize,
    /// Maps the short hash of a chunk to an index into `files`, and an offset in that file.
    chunks: HashMap<u64, (u32, u64)>,
    /// Whether every chunk that the tops have is in `chunks`.
    is_complete: bool,
}

/// The state of a scan through the last element of `tops`.
struct Scan {
    unread: Vec<(Vec<u8>, FileType)>,
    current: Option<(Vec<u8>, Chunker<fs::File>, u64)>,
}

impl LocalChunks {
    /// Looks through `sources` for the chunks of `node`, which is to be saved at `destination`.
    pub async fn find(
        tree: &Tree,
        sources: &[Reuse],
        node: &TreeNode,
        destination: &Path,
    ) -> Result<Self, Error> {
        let mut found = Self { is_complete: !node.is_encrypted(), ..Self::default() };
        for Reuse { path, version } in sources {
            let (is_replaced, given) = (path == destination, path.clone());
            let (top, kind) = match offload(move || open_top(&given)).await.doing("reuse", || path)
            {
                Err(error) if is_replaced => {
                    tracing::debug!(?error, "nothing is taken from what is replaced");
                    continue;
                }
                opened => opened?,
            };
            found.tops.push(top);
            if !node.is_encrypted() {
                let most = node.totals().bytes.saturating_mul(REPLACED_FACTOR);
                found = found.scan(kind, if is_replaced { most } else { u64::MAX }).await;
            } else if let Some(version) = version {
                found.list(tree, version).await.or_log("read the version that is here");
            }
        }
        Ok(found)
    }

    pub fn is_empty(&self) -> bool {
        self.tops.is_empty()
    }

    /// Reads and verifies a local copy of the chunk that `write` needs. This does blocking I/O.
    pub fn read(&self, write: &Write) -> Option<Bytes> {
        let read = |top: usize, path: &[u8], offset| {
            read_chunk(&self.open(top, path).ok()?, offset, &write.piece)
        };
        let listed = self.chunks.get(&short(write.piece.chunk?.hash)).and_then(|(file, offset)| {
            let (top, path) = &self.files[*file as usize];
            read(*top, path, *offset)
        });
        if listed.is_some() || self.is_complete {
            return listed;
        }
        (0..self.tops.len())
            .find_map(|top| read(top, &write.place.path_inside(), write.piece.offset))
    }

    async fn scan(mut self, kind: FileType, most_bytes: u64) -> Self {
        let mut scan = Scan { unread: vec![(Vec::new(), kind)], current: None };
        for _ in 0..=most_bytes / STEP_BYTES {
            (self, scan) = offload(move || {
                scan.step(&mut self);
                (self, scan)
            })
            .await;
            if scan.is_done() || self.is_full() {
                break;
            }
        }
        self.is_complete &= scan.is_done() && !self.is_full();
        self
    }

    async fn list(&mut self, tree: &Tree, version: &TreeNode) -> Result<(), Error> {
        let (mut plan, first) = Plan::new(version.clone(), None, Default::default());
        let mut next = Some(first);
        while let Some(step) = next.filter(|_| !self.is_full()) {
            for Write { place, piece, .. } in step.writes {
                piece
                    .chunk
                    .inspect(|chunk| self.add(&place.path_inside(), piece.offset, chunk.hash));
            }
            next = plan.next_step(tree, &Losses::default()).await?;
        }
        Ok(())
    }

    /// Adds a chunk to the index. `path` is relative to the last element of `tops`.
    fn add(&mut self, path: &[u8], offset: u64, hash: BlockHash) {
        if self.is_full() || self.chunks.contains_key(&short(hash)) {
            return;
        }
        let top = self.tops.len() - 1;
        if self.files.last().is_none_or(|last| (last.0, &*last.1) != (top, path)) {
            self.files.push((top, path.into()));
            self.path_bytes += path.len() + size_of::<(usize, Box<[u8]>)>();
        }
        self.chunks.insert(short(hash), (self.files.len() as u32 - 1, offset));
    }

    fn is_full(&self) -> bool {
        self.chunks.len() >= MAX_CHUNKS || self.path_bytes >= MAX_PATH_BYTES
    }

    fn open(&self, top: usize, path: &[u8]) -> io::Result<fs::File> {
        let top = &self.tops[top];
        if path.is_empty() { top.try_clone() } else { open_beneath(top.as_fd(), path) }
    }
}

impl Scan {
    fn is_done(&self) -> bool {
        self.unread.is_empty() && self.current.is_none()
    }

    fn step(&mut self, found: &mut LocalChunks) {
        let mut bytes = 0;
        while bytes < STEP_BYTES && !self.is_done() {
            let advanced = self.advance(found);
            bytes += advanced.as_ref().map_or(OPENING_BYTES, |bytes| *bytes);
            advanced.or_log("read something to reuse");
        }
    }

    /// Reads one chunk, or opens one file or folder. Returns the bytes to charge to the current
    /// step.
    fn advance(&mut self, found: &mut LocalChunks) -> io::Result<u64> {
        if let Some((path, mut chunker, offset)) = self.current.take() {
            let Some(chunk) = chunker.next_chunk()? else { return Ok(0) };
            found.add(&path, offset, BlockHash::of(&chunk));
            self.current = Some((path, chunker, offset + chunk.len() as u64));
            return Ok(chunk.len() as u64);
        }
        let Some((path, kind)) = self.unread.pop() else { return Ok(0) };
        let file = found.open(found.tops.len() - 1, &path)?;
        let status = file.metadata()?;
        if kind == FileType::Directory {
            let entries = long_paths::list(file.as_fd())?.into_iter().rev();
            let wanted = entries
                .filter(|(_, kind)| matches!(kind, FileType::Directory | FileType::RegularFile));
            self.unread.extend(wanted.map(|(name, kind)| (long_paths::join(&path, &name), kind)));
        } else if status.is_file() && status.len() > 0 {
            self.current = Some((path, Chunker::new(file, 0, Some(status.len())), 0));
        }
        Ok(OPENING_BYTES)
    }
}

fn open_top(path: &Path) -> io::Result<(fs::File, FileType)> {
    // Check the type before opening, because opening a device can have side effects.
    let kind = FileType::from_raw_mode(statat(CWD, path, AtFlags::empty())?.st_mode);
    if !matches!(kind, FileType::RegularFile | FileType::Directory) {
        return Err(io::Error::other("it is neither a file nor a folder"));
    }
    let top = openat(CWD, path, OFlags::CLOEXEC | OFlags::NONBLOCK, Mode::empty())?;
    Ok((top.into(), kind))
}
