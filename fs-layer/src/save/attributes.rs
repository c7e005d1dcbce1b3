//! Giving saved files their published times and modes.
//!
//! The times tree is a stranger's word. It is applied only to what is really there, and never through a
//! symlink. Whatever cannot be applied is a warning, because the files themselves are whole.

use std::{
    fs,
    path::{Path, PathBuf},
};

use chordfs_blockstore::offload;
use chordfs_platform::posix::{
    AtFlags, FileType, HAS_MODES, MetadataExt, Mode, Timespec, Timestamps, chmodat, statat,
    utimensat,
};

use super::local_tree::{Found, LocalTree};
use crate::{Attributes, Error, Printable, Times, Visit, format::attributes::Noted};

const ENTRIES_AT_ONCE: usize = 1024;
/// The coarsest disks round a time by less than this many seconds.
const COARSEST_TIME: u64 = 3;
/// The owner can always read what was saved, so that it can be compared, seeded and replaced.
const OWN_FILE: u32 = 0o400;
const OWN_FOLDER: u32 = 0o500;
/// Only a folder that its owner can write to can be moved into place.
const OWN_TOP_FOLDER: u32 = 0o700;

/// Where times are applied.
pub(super) struct Site {
    pub top: PathBuf,
    /// What to call `top` in a warning.
    pub shown: PathBuf,
    /// The permission bits that the user's umask allows.
    pub allowed: u32,
    /// Whether `top` was there before, and keeps its own mode.
    pub keeps_top_mode: bool,
}

struct Setter {
    tree: LocalTree,
    site: Site,
    wrong_times: u64,
    wrong_modes: u64,
}

/// The permission bits that a new entry may have, as a folder created at `scratch` shows. Asking for the umask
/// would change it for all threads. Blocks on disk I/O.
pub(super) fn allowed_bits(scratch: &Path) -> u32 {
    let mode = fs::create_dir(scratch).and_then(|()| scratch.metadata()).map(|own| own.mode());
    mode.and_then(|mode| fs::remove_dir(scratch).map(|()| mode & 0o777)).unwrap_or(0o755)
}

pub(super) async fn apply(times: &Times, site: Site) {
    let shown = Printable::path(&site.shown).to_string();
    let setter = Setter { tree: LocalTree::new(&site.top), site, wrong_times: 0, wrong_modes: 0 };
    match setter.set_all(times).await {
        Err(error) => tracing::warn!("{shown} lacks some of its times and modes: {error}"),
        Ok(Setter { wrong_times, wrong_modes, .. }) => {
            for (count, what) in [(wrong_times, "times"), (wrong_modes, "modes")] {
                if count > 0 {
                    tracing::warn!(
                        "the disk of {shown} cannot hold {count} of the published {what}"
                    );
                }
            }
        }
    }
}

impl Setter {
    async fn set_all(mut self, times: &Times) -> Result<Self, Error> {
        let mut batch = Vec::from_iter(times.attributes.map(|own| (Vec::new(), own)));
        let is_folder = self.is_folder(Vec::new()).await;
        let mut walk = times.inside.filter(|_| is_folder).map(|top| times.tree.traverse(&top));
        while let Some(walk) = &mut walk
            && let Some(visit) = walk.next().await?
        {
            let Visit::Entry(entry) = visit else { continue };
            match Noted::of(&entry) {
                Some(Noted::Attributes(name @ [_, ..], own)) => {
                    batch.push((walk.path_of(name), own))
                }
                Some(Noted::Subfolder(name @ [_, ..], folder))
                    if self.is_folder(walk.path_of(name)).await =>
                {
                    walk.enter(name, &folder);
                }
                _ => {}
            }
            if batch.len() >= ENTRIES_AT_ONCE {
                self = self.set_batch(std::mem::take(&mut batch)).await;
            }
        }
        Ok(self.set_batch(batch).await)
    }

    async fn is_folder(&self, path: Vec<u8>) -> bool {
        let tree = self.tree.clone();
        offload(move || tree.look(&path) == Some(Found::Folder)).await
    }

    async fn set_batch(mut self, batch: Vec<(Vec<u8>, Attributes)>) -> Self {
        offload(move || {
            batch.iter().for_each(|(path, wanted)| self.set(path, *wanted));
            self
        })
        .await
    }

    fn set(&mut self, path: &[u8], wanted: Attributes) {
        let look =
            || self.tree.at(path, |near, rest| statat(near, rest, AtFlags::SYMLINK_NOFOLLOW));
        // The entry is missing if only a part was fetched.
        let Ok(status) = look() else { return };
        let own_bits = match FileType::from_raw_mode(status.st_mode) {
            _ if path.is_empty() && self.site.keeps_top_mode => None,
            FileType::RegularFile => Some(OWN_FILE),
            FileType::Directory => Some(if path.is_empty() { OWN_TOP_FOLDER } else { OWN_FOLDER }),
            _ => None,
        };
        let found = Attributes::of(&status);
        let mode = own_bits
            .filter(|_| HAS_MODES)
            .map_or(found.mode, |own| wanted.mode & self.site.allowed | own);
        if found == (Attributes { mode, ..wanted }) {
            return;
        }
        let times = Timestamps {
            // Some FUSE file systems ignore a call that leaves one of the two times out.
            last_access: Timespec {
                tv_sec: status.st_atime as _,
                tv_nsec: status.st_atime_nsec as _,
            },
            last_modification: Timespec {
                tv_sec: wanted.seconds,
                tv_nsec: wanted.nanoseconds.into(),
            },
        };
        // The results are judged by looking again, because some disks take a value and keep another.
        let _ = self
            .tree
            .at(path, |near, rest| utimensat(near, rest, &times, AtFlags::SYMLINK_NOFOLLOW));
        if mode != found.mode {
            // A folder keeps the set-group-ID bit that it has from its parent.
            let whole =
                Mode::from_raw_mode(mode as _) | (Mode::from_raw_mode(status.st_mode) & Mode::SGID);
            let is_folder = own_bits != Some(OWN_FILE);
            let whole = if is_folder { whole } else { whole - Mode::SGID };
            let _ = self.tree.at(path, |near, rest| chmodat(near, rest, whole, AtFlags::empty()));
        }
        let now = look().map_or(found, |status| Attributes::of(&status));
        self.wrong_times += u64::from(now.seconds.abs_diff(wanted.seconds) >= COARSEST_TIME);
        self.wrong_modes += u64::from(now.mode != mode);
    }
}
