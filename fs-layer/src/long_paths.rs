//! Accessing files whose paths are longer than the operating system's limit.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use chordfs_platform::posix::{self, AsFd, BorrowedFd, FileType, Mode, OFlags, OwnedFd, openat};
use parking_lot::Mutex;

/// The longest path inside a tree.
pub(crate) const MAX_PATH_LEN: usize = 32 << 10;
/// A long path is opened in pieces of at most this length.
const PIECE_LEN: usize = posix::MAX_PATH_AT_ONCE;

const FOLDER: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC).union(OFlags::NOFOLLOW);

/// Returns the path of `name` inside `folder`. An empty `folder` means the top of the tree.
pub(crate) fn join(folder: &[u8], name: &[u8]) -> Vec<u8> {
    if folder.is_empty() { name.to_vec() } else { [folder, b"/", name].concat() }
}

/// Returns the path to show in messages for `inside`, which is relative to `top`.
pub(crate) fn shown(top: &Path, inside: &[u8]) -> PathBuf {
    chordfs_platform::path::beneath(top, inside)
}

/// A cache of the open folders along the last long path that was followed from one top folder, each
/// with the piece of the path that leads to it. The next path usually has the same prefix, and then
/// costs no more to follow than a short path.
#[derive(Default)]
pub(crate) struct Trail(Mutex<Vec<(Vec<u8>, Arc<OwnedFd>)>>);

impl Trail {
    /// Like [`at`]. `top` must be the same at every call.
    pub fn at<T>(
        &self,
        top: BorrowedFd<'_>,
        mut path: &[u8],
        act: impl FnOnce(BorrowedFd<'_>, &[u8]) -> posix::Result<T>,
    ) -> posix::Result<T> {
        let (mut nearer, mut depth) = (None::<Arc<OwnedFd>>, 0);
        let mut trail = path.get(..PIECE_LEN).map(|_| self.0.lock());
        while let Some(trail) = &mut trail
            && let Some(cut) =
                path.get(..PIECE_LEN).and_then(|piece| piece.iter().rposition(|byte| *byte == b'/'))
        {
            if trail.get(depth).is_none_or(|(piece, _)| *piece != path[..cut]) {
                let folder = openat(
                    nearer.as_ref().map_or(top, AsFd::as_fd),
                    &path[..cut],
                    FOLDER,
                    Mode::empty(),
                )?;
                trail.truncate(depth);
                trail.push((path[..cut].into(), folder.into()));
            }
            (nearer, depth, path) = (Some(trail[depth].1.clone()), depth + 1, &path[cut + 1..]);
        }
        drop(trail);
        act(nearer.as_ref().map_or(top, AsFd::as_fd), if path.is_empty() { b"." } else { path })
    }
}

/// Calls `act` with an open folder and a short path relative to it, which together lead to `path`.
pub(crate) fn at<T>(
    top: BorrowedFd<'_>,
    path: &[u8],
    act: impl FnOnce(BorrowedFd<'_>, &[u8]) -> posix::Result<T>,
) -> posix::Result<T> {
    Trail::default().at(top, path, act)
}

pub(crate) fn open_folder(top: BorrowedFd<'_>, path: &[u8]) -> io::Result<OwnedFd> {
    Ok(at(top, path, |near, rest| openat(near, rest, FOLDER, Mode::empty()))?)
}

/// The names in `folder`, in byte order, with their file types if the file system reports them.
pub(crate) fn list(folder: BorrowedFd<'_>) -> io::Result<Vec<(Vec<u8>, FileType)>> {
    let mut names = posix::names_in(folder)?;
    names.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(names)
}
