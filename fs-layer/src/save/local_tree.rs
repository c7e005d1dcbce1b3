//! Inspecting a local file or folder without following symlinks. All functions here do blocking
//! I/O.

use std::{
    fs,
    io::{self, Read},
    path::Path,
    sync::Arc,
};

use chordfs_platform::posix::{
    self, AsFd, AtFlags, BorrowedFd, CWD, Errno, FileType, Mode, OFlags, openat, readlinkat, statat,
};

use crate::long_paths;

const PIECE_LEN: u64 = 256 << 10;

/// A local tree, identified by the path of its top. Its methods take paths relative to the top, and
/// the empty path means the top itself.
#[derive(Clone, Debug)]
pub(super) struct LocalTree(Arc<[u8]>);

/// What is at one path.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Found {
    Folder,
    File(FileStatus),
    Symlink(Vec<u8>),
    /// A FIFO, a socket, a device, or a folder that cannot be listed.
    Opaque,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct FileStatus {
    pub size: u64,
    /// `mtime` and `ctime` are in nanoseconds and may wrap, so they are only good for detecting a
    /// change.
    pub mtime: u64,
    pub ctime: u64,
    pub is_executable: bool,
    /// The device and the inode.
    pub id: (u64, u64),
}

impl LocalTree {
    pub fn new(top: &Path) -> Self {
        Self(posix::anchored(top).into())
    }

    /// Calls `act` with an open folder and a short path relative to it, which together lead to
    /// `path`.
    pub fn at<T>(
        &self,
        path: &[u8],
        act: impl FnOnce(BorrowedFd<'_>, &[u8]) -> posix::Result<T>,
    ) -> posix::Result<T> {
        match path {
            [] => act(CWD, &self.0),
            path => long_paths::at(CWD, &long_paths::join(&self.0, path), act),
        }
    }

    /// Returns what is at `path`, or `None` if nothing is there.
    pub fn look(&self, path: &[u8]) -> Option<Found> {
        self.at(path, look).ok()
    }

    /// What is in `folder`, in byte order of the names.
    pub fn list(&self, folder: &[u8]) -> io::Result<Vec<(Vec<u8>, Found)>> {
        let folder = self.open(folder, OFlags::DIRECTORY)?;
        let names = long_paths::list(folder.as_fd())?.into_iter();
        let found = names.filter_map(|(name, _)| match look(folder.as_fd(), &name) {
            Err(Errno::NOENT) => None,
            found => Some((name, found.unwrap_or(Found::Opaque))),
        });
        Ok(found.collect())
    }

    /// Opens `path` for reading, without blocking if it is a FIFO.
    pub fn open(&self, path: &[u8], flags: OFlags) -> io::Result<fs::File> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        Ok(self.at(path, |near, rest| openat(near, rest, flags, Mode::empty()))?.into())
    }

    /// Calls `visit` for `start` and each entry beneath it. The third argument says whether the
    /// entry is a folder that is not empty. The walk enters such a folder only if `visit` returns
    /// true.
    pub fn walk(
        &self,
        start: &[u8],
        mut visit: impl FnMut(&[u8], &Found, bool) -> io::Result<bool>,
    ) -> io::Result<()> {
        let mut unvisited = Vec::from_iter(self.look(start).map(|found| (start.to_vec(), found)));
        while let Some((path, mut found)) = unvisited.pop() {
            let mut inside = Vec::new();
            if found == Found::Folder {
                match self.list(&path) {
                    Ok(entries) => inside = entries,
                    Err(_) => found = Found::Opaque,
                }
            }
            if visit(&path, &found, !inside.is_empty())? {
                let placed = |(name, found): (Vec<u8>, _)| (long_paths::join(&path, &name), found);
                unvisited.extend(inside.into_iter().rev().map(placed));
            }
        }
        Ok(())
    }

    /// Whether `other` has the same thing at `path` as this tree, whose entry there is `found`.
    /// Files are compared by content. The entries inside a folder are not compared.
    pub fn is_repeated_in(&self, other: &Self, path: &[u8], found: &Found) -> bool {
        match (found, other.look(path)) {
            (Found::File(own), Some(Found::File(theirs))) => {
                let open = |tree: &Self| tree.open(path, OFlags::empty());
                let is_same = || have_same_bytes([open(self)?, open(other)?]);
                own.id == theirs.id || (own.size == theirs.size && is_same().unwrap_or(false))
            }
            (Found::Opaque, _) => false,
            (found, theirs) => Some(found) == theirs.as_ref(),
        }
    }
}

#[allow(
    clippy::unnecessary_cast,
    reason = "the types of these fields differ from system to system"
)]
fn look(folder: BorrowedFd<'_>, name: &[u8]) -> posix::Result<Found> {
    let status = statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?;
    let nanoseconds = |whole: u64, part: u64| whole.wrapping_mul(1_000_000_000).wrapping_add(part);
    Ok(match FileType::from_raw_mode(status.st_mode) {
        FileType::Directory => Found::Folder,
        FileType::Symlink => Found::Symlink(readlinkat(folder, name, Vec::new())?.into_bytes()),
        FileType::RegularFile => Found::File(FileStatus {
            size: status.st_size as u64,
            mtime: nanoseconds(status.st_mtime as u64, status.st_mtime_nsec as u64),
            ctime: nanoseconds(status.st_ctime as u64, status.st_ctime_nsec as u64),
            is_executable: status.st_mode & 0o100 != 0,
            id: (status.st_dev as u64, status.st_ino as u64),
        }),
        _ => Found::Opaque,
    })
}

pub(super) fn have_same_bytes(mut files: [fs::File; 2]) -> io::Result<bool> {
    let mut pieces = [Vec::new(), Vec::new()];
    loop {
        for (file, piece) in files.iter_mut().zip(&mut pieces) {
            piece.clear();
            file.take(PIECE_LEN).read_to_end(piece)?;
        }
        if pieces[0] != pieces[1] || pieces[0].is_empty() {
            return Ok(pieces[0] == pieces[1]);
        }
    }
}
