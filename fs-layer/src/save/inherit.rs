//! Copying metadata from replaced files to the download that replaces them: owners, permissions,
//! access control lists, and the timestamps of unchanged files. All functions here do blocking I/O.

use std::{
    fs::{self, File, Metadata},
    io,
    path::{Path, PathBuf},
};

use chordfs_platform::{
    fs::{Inode, copy_rights, set_owner},
    path::Resolve,
    posix::{AtFlags, CWD, MetadataExt, Timespec, Timestamps, utimensat},
};

use super::local_tree::have_same_bytes;
use crate::{Times, error::BestEffort};

const SET_GROUP: u32 = 0o2000;
const GROUP_BITS: u32 = 0o2070;

/// What a download takes over from the files that it replaces.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Inheritance {
    /// Owners, permissions, and the times of what has not changed.
    Everything,
    /// Owners, and the permissions of the top. The download has published times and modes.
    Owners,
}

impl Inheritance {
    /// What a download with these published `times` takes over.
    pub fn beside(times: Option<&Times>) -> Self {
        if times.is_some() { Self::Owners } else { Self::Everything }
    }
}

enum Step {
    Enter {
        inner: PathBuf,
        group: Option<u32>,
    },
    /// Sets a folder's metadata after that of its contents, because the folder's permissions may
    /// forbid access to the contents.
    Finish(PathBuf, Metadata),
}

/// Gives each entry of the tree at `new` the owner and permissions of the same path in the tree at
/// `old`.
pub(super) fn inherit(old: &Path, new: &Path, inheritance: Inheritance) -> io::Result<()> {
    let takes_all = inheritance == Inheritance::Everything;
    let at =
        |top: &Path, inner: &Path| top.components().chain(inner.components()).collect::<PathBuf>();
    let mut steps = vec![Step::Enter { inner: PathBuf::new(), group: None }];
    while let Some(step) = steps.pop() {
        let (inner, group) = match step {
            Step::Enter { inner, group } => (inner, group),
            Step::Finish(inner, before) => {
                let (old, new) = (at(old, &inner), at(new, &inner));
                if takes_all && names_in(&old).is_some_and(|names| Some(names) == names_in(&new)) {
                    copy_times(&before, &new);
                }
                let mode = match takes_all || inner.as_os_str().is_empty() {
                    true => before.mode(),
                    false => new.symlink_metadata()?.mode() | before.mode() & SET_GROUP,
                };
                protect(&old, &before, &new, mode & 0o7777)?;
                continue;
            }
        };
        let (old, new) = (at(old, &inner), at(new, &inner));
        let now = match new.symlink_metadata() {
            // The path is too long for the system. The permissions of the folders above still
            // protect the entry.
            Err(error) if error.kind() == io::ErrorKind::InvalidFilename => continue,
            now => now?,
        };
        let is_top = inner.as_os_str().is_empty();
        // If the destination itself is a symlink, inherit from its target, because the symlink
        // stood for that file.
        let before =
            if is_top && !now.is_symlink() { old.metadata() } else { old.symlink_metadata() };
        let old = if is_top && !now.is_symlink() { old.resolved().unwrap_or(old) } else { old };
        match before.ok() {
            Some(before) if before.is_dir() && now.is_dir() => {
                let group = (before.mode() & SET_GROUP != 0).then(|| before.gid());
                steps.push(Step::Finish(inner.clone(), before));
                enter(&new, &inner, group, &mut steps)?;
            }
            // The new file is a hard link to the old file, so it already has the same metadata.
            Some(before)
                if Inode::at(&old, &before)
                    .is_ok_and(|old| Inode::at(&new, &now).is_ok_and(|new| old.id == new.id)) => {}
            Some(before) if before.is_file() && now.is_file() => {
                if takes_all && before.len() == now.len() && is_same(&old, &new).unwrap_or(false) {
                    copy_times(&before, &new);
                }
                let mode = if takes_all || is_top {
                    file_mode(&before, &now, is_top)
                } else {
                    now.mode() & 0o777
                };
                protect(&old, &before, &new, mode)?;
            }
            Some(before) if before.is_symlink() && now.is_symlink() => {
                if takes_all && fs::read_link(&old).ok() == fs::read_link(&new).ok() {
                    copy_times(&before, &new);
                }
                set_owner(&new, Some(before.uid()), Some(before.gid()))
                    .or_log("keep the owner of a symlink");
            }
            // A file replaces a folder or the reverse. If the group or others had no access before,
            // they get none afterwards.
            Some(before) if !before.is_symlink() && !now.is_symlink() => {
                let shut_out =
                    [0o070, 0o007].into_iter().filter(|class| before.mode() & class == 0);
                set_mode(&new, now.mode() & 0o7777 & !shut_out.sum::<u32>())?;
            }
            // The parent folder is set-group-ID, so give the entry the group that it would have got
            // if it had been created there.
            _ if group.is_some() => {
                let has_group = set_owner(&new, None, group).is_ok();
                if has_group && now.is_dir() {
                    set_mode(&new, now.mode() & 0o7777 | SET_GROUP)?;
                    enter(&new, &inner, group, &mut steps)?;
                }
            }
            _ => {}
        }
    }
    Ok(())
}

fn enter(folder: &Path, inner: &Path, group: Option<u32>, steps: &mut Vec<Step>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        steps.push(Step::Enter { inner: inner.join(entry?.file_name()), group });
    }
    Ok(())
}

/// Returns the old permissions, with the execute bits set as the published content says. An id
/// alone does not record whether a single file is executable, so such a file stays executable if it
/// was. The set-user-ID and set-group-ID bits never pass to new content.
fn file_mode(before: &Metadata, now: &Metadata, is_top: bool) -> u32 {
    let mode = before.mode() & 0o777;
    match (mode & 0o100 != 0, now.mode() & 0o100 != 0) {
        (false, true) => mode | (mode & 0o444) >> 2,
        (true, false) if !is_top => mode & !0o111,
        _ => mode,
    }
}

fn protect(old: &Path, before: &Metadata, new: &Path, mut mode: u32) -> io::Result<()> {
    // Only root can change a file's owner. Other users can only change its group, to a group that
    // they belong to.
    set_owner(new, Some(before.uid()), Some(before.gid()))
        .or_else(|_| set_owner(new, None, Some(before.gid())))
        .or_log("keep an owner");
    if new.symlink_metadata()?.gid() != before.gid() {
        // The old group could not be kept. Its rights must not pass to a different group, so limit
        // the group's rights to those of others.
        mode = mode & !GROUP_BITS | (mode & (mode << 3) & 0o070);
    }
    copy_rights(old, new).or_log("keep an access list or an extended attribute");
    set_mode(new, mode)
}

fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    match chordfs_platform::fs::set_mode(path, mode) {
        // This file system has one fixed mode for all files.
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::PermissionDenied | io::ErrorKind::Unsupported
            ) =>
        {
            Ok(())
        }
        set => set,
    }
}

/// A failure is only logged, because a lost timestamp merely makes other tools examine the file
/// again.
fn copy_times(before: &Metadata, new: &Path) {
    let last_access = Timespec { tv_sec: before.atime(), tv_nsec: before.atime_nsec() };
    let last_modification = Timespec { tv_sec: before.mtime(), tv_nsec: before.mtime_nsec() };
    utimensat(CWD, new, &Timestamps { last_access, last_modification }, AtFlags::SYMLINK_NOFOLLOW)
        .or_log("keep the times");
}

fn names_in(folder: &Path) -> Option<Vec<std::ffi::OsString>> {
    let mut names: Vec<_> =
        fs::read_dir(folder).ok()?.flatten().map(|entry| entry.file_name()).collect();
    names.sort();
    Some(names)
}

fn is_same(one: &Path, other: &Path) -> io::Result<bool> {
    have_same_bytes([File::open(one)?, File::open(other)?])
}
