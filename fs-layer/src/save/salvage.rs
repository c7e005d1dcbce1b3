//! Inspecting the content that a download has displaced, before that content is removed. All
//! functions here do blocking I/O.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use chordfs_platform::posix::{
    AtFlags, Errno, Gid, Mode, chmodat, chownat, mkdirat, renameat, statat,
};

use super::{
    Changes, Snapshot,
    local_tree::{Found, LocalTree},
};
use crate::{Change, error::BestEffort};

/// Notes in `changes` whatever `displaced` holds and `successor` does not.
pub(super) fn list_losses(displaced: &Path, successor: &Path, changes: &Changes) -> io::Result<()> {
    let (old, new) = (LocalTree::new(displaced), LocalTree::new(successor));
    old.walk(b"", |path, found, holds_more| {
        if !holds_more && !old.is_repeated_in(&new, path, found) {
            let is_overwritten = *found != Found::Folder && new.look(path).is_some();
            changes.note(path, if is_overwritten { Change::Changed } else { Change::Removed });
        }
        Ok(true)
    })
}

/// Rescues local changes: moves out of the folder `displaced` every entry that matches neither the
/// snapshot `written` nor the same path in `successor`.
///
/// The entries keep their paths inside a new folder at `aside`, or at a numbered variant of that
/// name if it is taken. Returns that folder if anything was moved. Each folder in it gets the group
/// and permissions of the original folder, so that private files stay private.
pub fn set_aside(
    displaced: &Path,
    successor: &Path,
    written: &Snapshot,
    aside: &Path,
) -> io::Result<Option<PathBuf>> {
    let (old, new, mut made) = (LocalTree::new(displaced), LocalTree::new(successor), None);
    old.walk(b"", |path, found, _| {
        if path.is_empty()
            || written.is_intact(path, found)
            || old.is_repeated_in(&new, path, found)
        {
            return Ok(true);
        }
        let folder = match &made {
            Some(folder) => folder,
            None => made.insert(make_aside(&old, aside)?),
        };
        move_over(&old, &LocalTree::new(folder), path).map(|()| false)
    })?;
    Ok(made)
}

/// Creates a folder under an unused name, so that nothing which was set aside earlier is
/// overwritten.
fn make_aside(old: &LocalTree, wanted: &Path) -> io::Result<PathBuf> {
    if let Some(parent) = wanted.parent() {
        make_like(old, &LocalTree::new(parent), b"")?;
    }
    let mut path = wanted.to_owned();
    for number in 2.. {
        if fs::symlink_metadata(&path).is_err() {
            break;
        }
        path = wanted.with_extension(number.to_string());
    }
    make_like(old, &LocalTree::new(&path), b"").map(|()| path)
}

fn move_over(old: &LocalTree, aside: &LocalTree, path: &[u8]) -> io::Result<()> {
    let mut parent = &path[..0];
    for (at, _) in path.iter().enumerate().filter(|(_, byte)| **byte == b'/') {
        parent = &path[..at];
        make_like(old, aside, parent)?;
    }
    let rename =
        || old.at(path, |from, name| aside.at(path, |to, new| renameat(from, name, to, new)));
    if rename() == Err(Errno::ACCESS) {
        // A move needs write permission on the parent, and on the entry itself if it is a folder.
        for folder in
            [parent, path].into_iter().filter(|path| old.look(path) == Some(Found::Folder))
        {
            old.at(folder, |near, rest| chmodat(near, rest, Mode::RWXU, AtFlags::empty()))
                .or_log("open a folder up");
        }
    }
    match old.look(path) {
        Some(_) => Ok(rename()?),
        None => Ok(()),
    }
}

/// Makes the folder `path` in `aside`, with the group and the permissions that it has in `old`.
fn make_like(old: &LocalTree, aside: &LocalTree, path: &[u8]) -> io::Result<()> {
    let status = old.at(path, |near, rest| statat(near, rest, AtFlags::empty()))?;
    let made = aside.at(path, |near, rest| {
        mkdirat(near, rest, Mode::RWXU)?;
        let (group, mode) = (Gid::from_raw(status.st_gid), Mode::from_raw_mode(status.st_mode));
        chownat(near, rest, None, Some(group), AtFlags::SYMLINK_NOFOLLOW)
            .and_then(|()| chmodat(near, rest, mode | Mode::RWXU, AtFlags::empty()))
            .or_log("give a folder its permissions");
        Ok(())
    });
    match made {
        Err(Errno::EXIST) if aside.look(path) == Some(Found::Folder) => Ok(()),
        made => Ok(made?),
    }
}
