//! Putting a whole download in the place of what is there. Everything here blocks.

use std::{
    fs::{self, File, Permissions},
    io,
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::Path,
};

use rustix::{
    fs::{CWD, RenameFlags, renameat_with},
    io::Errno,
};

use super::inherit::inherit;
use crate::error::BestEffort;

/// Moves `new` to `old`, with the protection of what was there, and removes that. Where the file
/// system allows, readers see one or the other throughout. Both must be on one file system, and
/// `old` must have passed [`check_destination`](crate::check_destination).
pub fn replace(old: &Path, new: &Path) -> io::Result<()> {
    // What is replaced must not go before its replacement is on disk. FUSE passes on only `fsync`.
    if new.symlink_metadata()?.is_file() {
        File::open(new)?.sync_data()?;
    }
    inherit(old, new)?;
    chordfs_platform::sync_file_system(&File::open(new.parent().unwrap_or(new))?)?;

    // A folder can move to another only while its owner may write to it.
    let modes = [old, new].map(make_writable);
    let swapped = swap(old, new);
    if let Some(mode) = modes[usize::from(swapped.is_ok())] {
        fs::set_permissions(old, Permissions::from_mode(mode))?;
    }
    swapped.map(|()| drop(remove_all(new)))
}

/// Afterwards `new` is what was at `old`, or nothing.
fn swap(old: &Path, new: &Path) -> io::Result<()> {
    let aside = &new.with_extension("replaced");
    let moved_aside = match renameat_with(CWD, new, CWD, old, RenameFlags::EXCHANGE) {
        Err(Errno::NOENT) => return fs::rename(new, old),
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP | Errno::XDEV) => {
            // A kill may have left one.
            remove_all(aside).or_log("remove an earlier swap");
            fs::rename(old, aside)
        }
        exchanged => return Ok(exchanged?),
    };
    match moved_aside {
        Ok(()) => {
            fs::rename(new, old)
                .inspect_err(|_| fs::rename(aside, old).or_log("put the old one back"))?;
            remove_all(aside).or_log("remove what was replaced");
            Ok(())
        }
        // A folder in an overlay's lower layer cannot be moved at all.
        Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
            remove_all(old).and_then(|()| fs::rename(new, old))
        }
        Err(error) => Err(error),
    }
}

/// Returns the mode that the folder at `path` had, if it had to be changed.
fn make_writable(path: &Path) -> Option<u32> {
    let status = path.symlink_metadata().ok().filter(|status| status.is_dir())?;
    let mode = Some(status.mode() & 0o7777).filter(|mode| mode & 0o700 != 0o700)?;
    fs::set_permissions(path, Permissions::from_mode(mode | 0o700)).ok().map(|()| mode)
}

/// Removes whatever is at `path`, read-only folders too.
pub(super) fn remove_all(path: &Path) -> io::Result<()> {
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
