//! The real calls.

pub use std::os::{
    fd::{AsFd, BorrowedFd, OwnedFd},
    unix::fs::{FileExt, MetadataExt},
};
use std::path::{Path, PathBuf};

pub use rustix::{
    fs::{
        AtFlags, CWD, FileType, Gid, Mode, OFlags, RenameFlags, Stat, StatVfs, Timespec,
        Timestamps, chmodat, chownat, fstat, fstatvfs, linkat, mkdirat, openat, readlinkat,
        renameat, renameat_with, statat, statvfs, symlinkat, unlinkat, utimensat,
    },
    io::{Errno, Result},
};

/// The longest path that every Unix takes in one call.
pub const MAX_PATH_AT_ONCE: usize = 1000;

/// `top` as a path from [`CWD`], to which `/` and further names can be added. It has no final slash, because that would
/// make a lookup follow a symlink.
pub fn anchored(top: &Path) -> Vec<u8> {
    top.components().collect::<PathBuf>().into_os_string().into_encoded_bytes()
}

/// The names in `folder`, with their types if the file system reports them.
pub fn names_in(folder: BorrowedFd<'_>) -> Result<Vec<(Vec<u8>, FileType)>> {
    let mut names = Vec::new();
    for entry in rustix::fs::Dir::read_from(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_bytes();
        if !matches!(name, b"." | b"..") {
            names.push((name.to_vec(), entry.file_type()));
        }
    }
    Ok(names)
}

/// Closes `file` and checks the result, because a network file system may report a failed write only then.
pub fn close(file: impl Into<OwnedFd>) -> Result<()> {
    nix::unistd::close(file.into()).map_err(|error| Errno::from_raw_os_error(error as i32))
}

/// The user as whom this process acts.
pub fn user_id() -> u32 {
    rustix::process::geteuid().as_raw()
}
