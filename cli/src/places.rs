//! Telling whether two paths lead to the same place.

use std::path::Path;

use chordfs_platform::fs::Inode;

/// Whether `inner` is `outer` or lies beneath it. Neither may pass through a symlink. Spelling does not decide, because a
/// disk may ignore case, and a folder may be mounted twice.
pub fn is_within(inner: &Path, outer: &Path) -> bool {
    inner.ancestors().any(|above| is_same(above, outer))
}

/// Whether both paths name one entry. A final symlink is not followed.
pub fn is_same(one: &Path, other: &Path) -> bool {
    // Some network disks give every file the number 0.
    let id = |path: &Path| {
        Some(Inode::at(path, &path.symlink_metadata().ok()?).ok()?.id).filter(|id| id.1 != 0)
    };
    one == other || id(one).is_some_and(|own| Some(own) == id(other))
}
