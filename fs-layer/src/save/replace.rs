//! Replacing what is at a destination with a finished download. All functions here do blocking I/O.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use chordfs_platform::{
    fs::{rename, set_mode, sync_file, sync_tree},
    posix::{CWD, Errno, MetadataExt, RenameFlags, renameat_with},
};

use super::inherit::{Inheritance, inherit};
use crate::error::BestEffort;

/// Gives `new` the owners and permissions of what is at `old`, and syncs it to disk. Both must be
/// on one file system, and `old` must have passed [`check_destination`](crate::check_destination).
pub fn prepare_replacement(old: &Path, new: &Path, inheritance: Inheritance) -> io::Result<()> {
    // A single file is also synced directly, because FUSE forwards only `fsync`, not a sync of the whole file system.
    if new.symlink_metadata()?.is_file() {
        sync_file(new)?;
    }
    inherit(old, new, inheritance)?;
    // The old content must not be removed before its replacement is on disk.
    sync_tree(new)
}

/// Moves `new`, which has been [prepared](prepare_replacement), to `old`, and removes what was
/// there. The swap is atomic if the file system supports that.
///
/// Before the removal, `salvage` is called with the paths of the displaced content and of its
/// successor. If `salvage` fails, nothing is removed.
pub fn replace(
    old: &Path,
    new: &Path,
    salvage: impl FnOnce(&Path, &Path) -> io::Result<()>,
) -> io::Result<()> {
    // A folder can be moved to another parent only if its owner has write permission on it.
    let [old_mode, new_mode] = [old, new].map(make_writable);
    let restore = |path, mode: Option<u32>| mode.map_or(Ok(()), |mode| set_mode(path, mode));
    match swap(old, new) {
        Ok(displaced) => {
            restore(old, new_mode)?;
            let Some(displaced) = displaced else { return Ok(()) };
            salvage(&displaced, old)?;
            remove_all(&displaced).or_log("remove what was replaced");
            Ok(())
        }
        // A folder in the lower layer of an overlay file system cannot be renamed at all, so remove
        // it in place.
        Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
            salvage(old, new).and_then(|()| remove_all(old)).and_then(|()| rename(new, old))?;
            restore(old, new_mode)
        }
        Err(error) => restore(old, old_mode).and(Err(error)),
    }
}

/// The paths at which a [`replace`] with `new` may have left the displaced content if its process
/// was killed.
pub fn displaced_paths(new: &Path) -> [PathBuf; 2] {
    [new.to_owned(), new.with_extension("replaced")]
}

/// Moves `new` to `old`. Returns the path to which the previous content of `old` was moved, if
/// there was any.
fn swap(old: &Path, new: &Path) -> io::Result<Option<PathBuf>> {
    let [exchanged, aside] = displaced_paths(new);
    match renameat_with(CWD, new, CWD, old, RenameFlags::EXCHANGE) {
        Err(Errno::NOENT) => rename(new, old).map(|()| None),
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP | Errno::XDEV) => {
            // A run that was killed may have left something at this path.
            remove_all(&aside).or_log("remove an earlier swap");
            rename(old, &aside)?;
            rename(new, old).inspect_err(|_| rename(&aside, old).or_log("put the old one back"))?;
            Ok(Some(aside))
        }
        outcome => Ok(outcome.map(|()| Some(exchanged))?),
    }
}

/// Gives the owner full access to the folder at `path`. Returns the previous mode if it had to be
/// changed.
fn make_writable(path: &Path) -> Option<u32> {
    let status = path.symlink_metadata().ok().filter(|status| status.is_dir())?;
    let mode = Some(status.mode() & 0o7777).filter(|mode| mode & 0o700 != 0o700)?;
    set_mode(path, mode | 0o700).ok().map(|()| mode)
}

/// Removes whatever is at `path`, read-only folders too.
pub fn remove_all(path: &Path) -> io::Result<()> {
    if !path.symlink_metadata()?.is_dir() {
        return fs::remove_file(path);
    }
    fs::remove_dir_all(path).or_else(|_| {
        let mut folders = vec![path.to_owned()];
        while let Some(folder) = folders.pop() {
            make_writable(&folder);
            let entries = fs::read_dir(folder).into_iter().flatten().flatten();
            let inner = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
            folders.extend(inner.map(|entry| entry.path()));
        }
        fs::remove_dir_all(path)
    })
}
