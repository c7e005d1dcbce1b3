//! Creating and filling the files of a download. All functions here do blocking I/O.
//!
//! The writer writes only beneath folders that it has created or checked itself, and follows no
//! symlink.

use std::{
    fs, io,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use chordfs_blockstore::Block;
use chordfs_platform::{
    fs::Inode,
    posix::{
        self, AsFd, AtFlags, BorrowedFd, Errno, FileExt, FileType, HAS_MODES, Mode, OFlags, linkat,
        mkdirat, openat, readlinkat, statat, symlinkat, unlinkat,
    },
};
use hashlink::LruCache;
use parking_lot::Mutex;

use super::{
    Comparison,
    direct::{self, LargeWrites},
    local_tree::Found,
    plan::{Shape, StagedPath, Write},
    reuse::LocalChunks,
    staging::{EARLIER, Staging},
    trial::Misfit,
};
use crate::{
    Error, File,
    error::{BestEffort, Doing},
    long_paths::{self, Trail},
    read::file::Piece,
};

const EXISTING: OFlags = OFlags::RDWR.union(OFlags::CLOEXEC).union(OFlags::NOFOLLOW);

/// How many folder listings are cached. This exceeds the number of concurrent jobs, and each job
/// visits its folders in order, so it needs one listing at a time.
const FOLDERS_REMEMBERED: usize = 64;

pub(super) struct Writer {
    pub staging: Arc<Staging>,
    /// Caches open folders, so that a deep path need not be followed from the top each time.
    trail: Trail,
    /// The listings of the most recently used folders. Only a resumed download needs them.
    listed: Mutex<LruCache<Arc<[u8]>, Listing>>,
    large_writes: LargeWrites,
    local: LocalChunks,
    /// The folder that is being replaced, whose unchanged files are taken over as they are.
    pub replaced: Option<Comparison>,
    /// The first error from closing a file. Such a file is removed, so other writes that fail to
    /// open it report this error as the cause.
    close_error: OnceLock<Errno>,
}

/// What came of [`Writer::write_local`].
#[derive(Default)]
pub(super) struct LocalWrites {
    pub done: Vec<Write>,
    /// The writes whose chunks must be fetched.
    pub left: Vec<Write>,
    /// The bytes that came from the sources given for reuse.
    pub reused_bytes: u64,
}

type Listing = Vec<(Vec<u8>, FileType)>;

impl Writer {
    pub fn new(staging: Arc<Staging>, local: LocalChunks, replaced: Option<Comparison>) -> Self {
        Self {
            replaced,
            staging,
            trail: Trail::default(),
            listed: Mutex::new(LruCache::new(FOLDERS_REMEMBERED)),
            large_writes: LargeWrites::default(),
            local,
            close_error: OnceLock::new(),
        }
    }

    pub fn create(&self, place: &StagedPath, shape: &Shape) -> Result<(), Error> {
        let (top, path) = (self.staging.folder(), place.path());
        let created = match shape {
            Shape::File { size, is_executable } => {
                let file = self.create_file(place, *is_executable)?;
                let sized = file.set_len(*size).and_then(|()| self.close(file, place));
                return sized.doing("write", || self.staging.shown(&path));
            }
            Shape::Unchanged(file) => return self.take_over(place, file),
            Shape::Folder => {
                self.trail.at(top, &path, |near, rest| mkdirat(near, rest, Mode::from(0o777)))
            }
            Shape::Symlink(target) => {
                self.trail.at(top, &path, |near, rest| symlinkat(&target[..], near, rest))
            }
        };
        if created != Err(Errno::EXIST) {
            return created.map_err(|error| match (error, shape) {
                (Errno::PERM | Errno::NOSYS | Errno::NOTSUP, Shape::Symlink(_)) => {
                    Misfit::Symlink.at(self.staging.shown(&path))
                }
                _ => self.cannot_create(place, error),
            });
        }
        self.check_left_by_earlier_run(place)?;
        let is_same = self.trail.at(top, &path, |near, rest| match shape {
            Shape::Symlink(target) => Ok(readlinkat(near, rest, Vec::new())?.as_bytes() == target),
            _ => {
                Ok(FileType::from_raw_mode(statat(near, rest, AtFlags::SYMLINK_NOFOLLOW)?.st_mode)
                    == FileType::Directory)
            }
        });
        if is_same == Ok(true) { Ok(()) } else { Err(Error::Clash(self.staging.shown(&path))) }
    }

    /// Makes `place` a hard link to the same path in the folder that is being replaced. If a link
    /// is not possible, the file is copied.
    fn take_over(&self, place: &StagedPath, file: &File) -> Result<(), Error> {
        let (top, path, inside) = (self.staging.folder(), place.path(), place.path_inside());
        let shown = || self.staging.shown(&path);
        let Some(Comparison { tree, snapshot, .. }) = &self.replaced else {
            return Err(Error::Changed(shown()));
        };
        let status = match tree.look(&inside) {
            Some(found @ Found::File(status)) if !snapshot.is_rewritten(&inside, &found) => status,
            _ => return Err(Error::Changed(shown())),
        };
        let link = || {
            tree.at(&inside, |from, old| {
                self.trail.at(top, &path, |to, new| linkat(from, old, to, new, AtFlags::empty()))
            })
        };
        if status.is_executable == file.is_executable || !HAS_MODES {
            match link() {
                Ok(()) => return Ok(()),
                Err(Errno::EXIST) => {
                    self.check_left_by_earlier_run(place)?;
                    if self.remove(place).and_then(|()| link()).is_ok() {
                        return Ok(());
                    }
                }
                Err(_) => {}
            }
        }
        let mut copy = self.create_file(place, file.is_executable)?;
        let copied = copy
            .set_len(0)
            .and_then(|()| io::copy(&mut tree.open(&inside, OFlags::empty())?, &mut copy));
        copied.and_then(|_| self.close(copy, place)).doing("write", shown)
    }

    fn remove(&self, place: &StagedPath) -> posix::Result<()> {
        self.trail.at(self.staging.folder(), &place.path(), |near, rest| {
            unlinkat(near, rest, AtFlags::empty())
        })
    }

    /// Whether `write` can be skipped because the file already has the right bytes.
    fn is_done(&self, write: &Write) -> bool {
        if !self.staging.is_resumed {
            return write.piece.chunk.is_none() && write.whole_file.is_none();
        }
        let read = || {
            let (file, mut bytes) = (self.open(&write.place)?, vec![0; write.piece.size as usize]);
            file.read_exact_at(&mut bytes, write.piece.offset)?;
            let has_tail = write.whole_file.is_some() && file.metadata()?.len() != write.piece.size;
            io::Result::Ok(Some(bytes).filter(|_| !has_tail))
        };
        let Ok(Some(bytes)) = read() else { return false };
        write.piece.is(&bytes)
            && (write.whole_file.is_none() || self.check_left_by_earlier_run(&write.place).is_ok())
    }

    /// Keeps what is written from now on in the page cache, because it will be read back.
    pub fn expect_reads(&self) {
        self.large_writes.use_cache();
    }

    /// Whether any of `writes` could be done without fetching.
    pub fn may_have(&self, writes: &[Write]) -> bool {
        self.staging.is_resumed
            || self.staging.has_earlier
            || !self.local.is_empty()
            || writes.iter().any(|write| write.repeats.is_some())
    }

    /// Performs the `writes` whose chunks are available on this machine.
    pub fn write_local(&self, writes: Vec<Write>) -> Result<LocalWrites, Error> {
        let (mut local, mut found, mut pieces) = (LocalWrites::default(), Vec::new(), Vec::new());
        for write in writes {
            if self.is_done(&write) {
                local.done.push(write);
                continue;
            }
            let reused = || {
                self.local.read(&write).inspect(|bytes| local.reused_bytes += bytes.len() as u64)
            };
            match self.read_staged(&write).or_else(reused) {
                Some(bytes) => {
                    found.push(write);
                    pieces.push(bytes);
                }
                None => local.left.push(write),
            }
        }
        self.write_runs(&found, &pieces)?;
        local.done.append(&mut found);
        Ok(local)
    }

    /// Reads the chunk of `write` from an earlier occurrence in this download, or from the same
    /// path and offset in an unfinished download of another version.
    fn read_staged(&self, write: &Write) -> Option<Bytes> {
        let read = |path: &[u8], offset| {
            read_chunk(&open_beneath(self.staging.folder(), path).ok()?, offset, &write.piece)
        };
        let repeated = write.repeats.as_ref().and_then(|first| read(&first.0.path(), first.1));
        if repeated.is_some() || !self.staging.has_earlier {
            return repeated;
        }
        // Look two levels deep, because the earlier download may itself contain an earlier
        // download.
        (1..=2).find_map(|depth| {
            let path =
                [format!("{EARLIER}/").repeat(depth).as_bytes(), &write.place.path()].concat();
            read(&path, write.piece.offset)
        })
    }

    pub fn write_all(&self, writes: &[Write], blocks: Vec<Option<Block>>) -> Result<(), Error> {
        let pieces = writes.iter().zip(blocks).map(|(write, block)| write.piece.open(block));
        self.write_runs(writes, &pieces.collect::<Result<Vec<_>, _>>()?)
    }

    /// `pieces` holds the bytes for each of `writes`, in the same order.
    fn write_runs(&self, writes: &[Write], mut pieces: &[Bytes]) -> Result<(), Error> {
        let follows = |a: &Write, b: &Write| {
            Arc::ptr_eq(&a.place.name, &b.place.name)
                && a.piece.offset + a.piece.size == b.piece.offset
        };
        for run in writes.chunk_by(follows) {
            let (own, rest) = pieces.split_at(run.len());
            self.write_pieces(&run[0], own)?;
            pieces = rest;
        }
        Ok(())
    }

    /// Writes `pieces` one after another, starting at the file and offset of `first`.
    fn write_pieces(&self, first: &Write, pieces: &[Bytes]) -> Result<(), Error> {
        let Write { place, piece, whole_file, .. } = first;
        let written = match whole_file {
            Some(is_executable) => {
                let file = self.create_file(place, *is_executable)?;
                self.write_whole(&file, piece, &pieces[0]).map(|()| file)
            }
            None => self
                .open(place)
                .and_then(|file| self.write_run(&file, piece.offset, pieces).map(|()| file)),
        };
        written
            .and_then(|file| self.close(file, place))
            .doing("write", || self.staging.shown(&place.path()))
    }

    /// Closes `file` and checks the result, because a network file system may report a failed write
    /// only on close. The file is then removed, because a later run could otherwise read data from
    /// the cache that never reached the disk.
    fn close(&self, file: fs::File, place: &StagedPath) -> io::Result<()> {
        let closed = posix::close(file).map_err(|error| *self.close_error.get_or_init(|| error));
        closed.map_err(io::Error::from).inspect_err(|_| {
            self.remove(place).or_log("remove a file that failed to close");
        })
    }

    fn write_whole(&self, file: &fs::File, piece: &Piece, bytes: &[u8]) -> io::Result<()> {
        if piece.chunk.is_none() || self.staging.is_resumed {
            file.set_len(0).and_then(|()| file.set_len(piece.size))?;
        }
        if piece.chunk.is_some() { file.write_all_at(bytes, 0) } else { Ok(()) }
    }

    fn write_run(&self, file: &fs::File, mut offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        if file.metadata()?.len() >= direct::MIN_FILE_LEN {
            return self.large_writes.write(file, offset, pieces);
        }
        for piece in pieces {
            file.write_all_at(piece, offset)?;
            offset += piece.len() as u64;
        }
        Ok(())
    }

    fn create_file(&self, place: &StagedPath, is_executable: bool) -> Result<fs::File, Error> {
        let (path, mode) = (place.path(), Mode::from(if is_executable { 0o777 } else { 0o666 }));
        let flags = EXISTING | OFlags::CREATE | OFlags::EXCL;
        let create = || {
            let created = self
                .trail
                .at(self.staging.folder(), &path, |near, rest| openat(near, rest, flags, mode));
            created.map(fs::File::from)
        };
        let file = match create() {
            Err(Errno::EXIST) => {
                self.check_left_by_earlier_run(place)?;
                match self.open(place) {
                    Ok(file) if has_one_name(&file) => Ok(file),
                    // An earlier run made this a hard link to a file in the tree that is being
                    // replaced. That file must not be modified, so create a new one.
                    _ => self.remove(place).and_then(|()| create()),
                }
            }
            created => created,
        };
        file.map_err(|error| self.cannot_create(place, error))
    }

    fn cannot_create(&self, place: &StagedPath, error: Errno) -> Error {
        let path = self.staging.shown(&place.path());
        match Misfit::of(error, &place.name) {
            Some(misfit) => misfit.at(path),
            None => Error::Io { action: "create", path, source: error.into() },
        }
    }

    fn open(&self, place: &StagedPath) -> io::Result<fs::File> {
        let opened = self.trail.at(self.staging.folder(), &place.path(), |near, rest| {
            openat(near, rest, EXISTING, Mode::empty())
        });
        let cause = |error: Errno| {
            self.close_error.get().map_or(error.into(), |first| io::Error::from(*first))
        };
        opened.map(fs::File::from).map_err(cause)
    }

    /// Call this when the name of `place` already exists. Names in a manifest are distinct, so
    /// either an earlier run created exactly that name, which is fine, or the file system treats a
    /// different name as equal, which fails as a clash.
    fn check_left_by_earlier_run(&self, place: &StagedPath) -> Result<(), Error> {
        let shown = || self.staging.shown(&place.path());
        let mut listed = self.listed.lock();
        let has_it =
            |names: &Listing| names.binary_search_by(|(name, _)| name[..].cmp(&place.name)).is_ok();
        let mut is_listed = listed.get(&place.folder).is_some_and(has_it);
        if self.staging.is_resumed && !is_listed {
            let open = |near: BorrowedFd<'_>, rest: &[u8]| Ok(long_paths::open_folder(near, rest));
            let folder =
                self.trail.at(self.staging.folder(), &place.folder, open).doing("read", shown)?;
            let names =
                folder.and_then(|folder| long_paths::list(folder.as_fd())).doing("read", shown)?;
            is_listed = has_it(&names);
            listed.insert(place.folder.clone(), names);
        }
        if is_listed { Ok(()) } else { Err(Error::Clash(shown())) }
    }
}

fn has_one_name(file: &fs::File) -> bool {
    file.metadata().and_then(|status| Inode::of(file, &status)).is_ok_and(|inode| inode.links <= 1)
}

/// Opens `path` for reading, without blocking if it is a FIFO. Follows no symlink, because one
/// version may have a symlink where another has a file.
pub(super) fn open_beneath(folder: BorrowedFd<'_>, path: &[u8]) -> io::Result<fs::File> {
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    chordfs_platform::fs::open_without_symlinks(folder, path, flags)
}

/// The bytes at `offset` in `file`, if they are the chunk of `piece`.
pub(super) fn read_chunk(file: &fs::File, offset: u64, piece: &Piece) -> Option<Bytes> {
    let (chunk, bytes) = (piece.chunk?, read_piece(file, offset, piece.size)?);
    chunk.is_chunk(&bytes).then(|| bytes.into())
}

/// As many bytes from `offset` in `file` as `piece` has, without any check.
pub(super) fn read_piece(file: &fs::File, offset: u64, size: u64) -> Option<Vec<u8>> {
    let mut bytes = vec![0; size as usize];
    file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
}
