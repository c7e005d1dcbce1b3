//! Checking what is at a destination, both before anything is fetched and before it is replaced.

use std::{
    fs::{self, Metadata},
    io,
    path::{Path, PathBuf},
};

use chordfs_platform::{
    fs::{Inode, is_immutable, is_mount_root, is_special, may_empty},
    path::is_plain_name,
    posix::{Errno, MetadataExt, user_id},
    process::is_root,
};

use super::trial::Misfit;
use crate::{Error, Printable, error::Doing};

const STICKY: u32 = 0o1000;

/// Fails if a download to `destination` is bound to fail, so that the caller need not start it.
///
/// Even with `may_replace`, a download replaces only a file, a symlink, or a folder that can be
/// removed completely. It never replaces a device or a mount point.
pub fn check_destination(destination: &Path, may_replace: bool) -> Result<(), Error> {
    // Strip any trailing slash, because it would make the lookup follow a symlink.
    let path: PathBuf = destination.components().collect();
    if path.file_name().is_some_and(|name| !is_plain_name(name.as_encoded_bytes())) {
        return Err(unfit_name(Misfit::Name)).doing("create", || destination);
    }
    let present = match path.symlink_metadata() {
        Err(error) if error.kind() == io::ErrorKind::InvalidFilename => {
            return Err(explain_own_name(error, &path)).doing("create", || destination);
        }
        found => found.ok(),
    };
    if present.is_some() && !may_replace {
        return Err(Error::Exists(destination.to_owned()));
    }
    if destination.file_name().is_none() {
        return Err(io::Error::other("it does not end in a name")).doing("create", || destination);
    }
    present
        .map_or(Ok(()), |status| check_replaceable(&path, &status))
        .doing("replace", || destination)
}

/// Replaces `error` with a clearer message if it means that the file system refuses the last
/// component of `destination`.
pub(super) fn explain_own_name(error: io::Error, destination: &Path) -> io::Error {
    let has_folder = destination.with_file_name(".").is_dir();
    let cause = Errno::from_io_error(&error).zip(destination.file_name()).filter(|_| has_folder);
    cause
        .and_then(|(cause, name)| Misfit::of(cause, name.as_encoded_bytes()))
        .map_or(error, unfit_name)
}

fn unfit_name(misfit: Misfit) -> io::Error {
    io::Error::new(
        io::ErrorKind::Unsupported,
        format!("{}; give another name with -o", misfit.why()),
    )
}

/// Fails if something other than a folder would replace a folder, because nobody intends to swap a
/// whole folder for a single file.
pub(super) fn check_kind(destination: &Path, is_folder: bool) -> Result<(), Error> {
    if !is_folder && destination.symlink_metadata().is_ok_and(|status| status.is_dir()) {
        let why = "it is a folder, and what is fetched is not";
        return Err(io::Error::new(io::ErrorKind::IsADirectory, why))
            .doing("replace", || destination);
    }
    Ok(())
}

/// Whether a file system, or a part of one, is mounted at `path`.
pub fn is_mount_point(path: &Path) -> bool {
    let device = |path: &Path| Some(Inode::at(path, &path.symlink_metadata().ok()?).ok()?.id.0);
    // If the system cannot tell, compare device numbers. That fallback misses bind mounts, and can
    // be wrong on an overlay file system.
    is_mount_root(path).unwrap_or_else(|| {
        path.symlink_metadata().is_ok_and(|status| status.is_dir())
            && device(path) != device(&path.join(".."))
    })
}

fn check_replaceable(path: &Path, status: &Metadata) -> io::Result<()> {
    let refuse = |why: &str| Err(io::Error::other(why));
    if is_special(path) {
        return refuse("it is a device, a FIFO or a socket; `chordfs cat` can write into one");
    }
    if is_mount_point(path) {
        return refuse("it is a mount point; name a path inside or beside it");
    }
    let parent = path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
    let mut unvisited = vec![(path.to_owned(), status.clone(), fs::metadata(parent)?)];
    while let Some((inner, status, parent)) = unvisited.pop() {
        if let Some(why) = why_it_stays(&inner, &status, &parent) {
            let subject =
                if inner == path { "it".into() } else { Printable::path(&inner).to_string() };
            return refuse(&format!("{subject} {why}"));
        }
        // A folder that its owner cannot list is no obstacle, because the removal first grants the
        // owner permission.
        for entry in
            status.is_dir().then(|| fs::read_dir(&inner)).into_iter().flatten().flatten().flatten()
        {
            let Ok(found) = entry.metadata() else { continue };
            let path = entry.path();
            if found.is_dir() || why_it_stays(&path, &found, &status).is_some() {
                unvisited.push((path, found, status.clone()));
            }
        }
    }
    Ok(())
}

fn why_it_stays(path: &Path, status: &Metadata, parent: &Metadata) -> Option<&'static str> {
    let is_own = |status: &Metadata| is_root() || status.uid() == user_id();
    if is_mount_point(path) {
        Some("is a mount point")
    } else if is_immutable(path) {
        Some("is immutable or append-only")
    } else if !is_own(status) && !is_own(parent) && parent.mode() & STICKY != 0 {
        Some("belongs to another user")
    } else if status.is_dir() && !is_own(status) && !may_empty(path) {
        Some("is another user's folder")
    } else {
        None
    }
}
