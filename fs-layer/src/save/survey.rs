//! Going through a download's manifests before any chunk is fetched, to see whether the disk can
//! hold it.
//!
//! The survey costs round trips, so it runs only if the answer is in doubt or the download is
//! large.

use std::{
    collections::{HashMap, HashSet},
    hash::{BuildHasher, RandomState},
    io,
    sync::Arc,
};

use caseless::Caseless;
use chordfs_blockstore::offload;
use chordfs_platform::{
    posix::{AtFlags, HOLDS_ANY_ENTRY, fstatvfs, statat},
    process::is_root,
};
use unicode_normalization::UnicodeNormalization;

use super::{
    Losses, Snapshot,
    plan::{Plan, Shape, StagedPath, Step},
    staging::Staging,
    trial::Trial,
};
use crate::{Error, Printable, Totals, Tree, TreeNode, error::Doing, long_paths};

/// For a folder of at least this many bytes, the names are checked on every file system.
const MUCH_AT_STAKE: u64 = 1 << 30;
/// File sizes are assumed to be rounded up to the file system's block size, capped at this value.
const MAX_BLOCK_LEN: u64 = 4096;
/// How many names are remembered to detect clashes. A clash between names that are further apart is
/// detected only when the second name is written.
const MAX_NAMES_REMEMBERED: usize = 1 << 18;
const MAX_SKIPPED: usize = 100_000;
const MAX_SKIPS_NAMED: usize = 20;

/// The paths, from the top of the content, that the disk cannot hold.
pub(super) type Unfit = HashSet<Vec<u8>>;

struct Survey {
    staging: Arc<Staging>,
    /// `None` if the names need not be checked.
    names: Option<Names>,
    /// `None` if the free space need not be checked.
    room: Option<Room>,
}

struct Names {
    trial: Trial,
    may_skip: bool,
    /// The names seen so far, keyed by a hash of the folder and the case-folded name.
    seen: HashMap<u64, Arc<[u8]>>,
    hasher: RandomState,
    unfit: Unfit,
}

struct Room {
    free: u64,
    block_len: u64,
    /// The total size of the download, for the error message.
    bytes: u64,
    /// The space that the download has been found to need so far, and how much of that space an
    /// earlier attempt has already written.
    needed: u64,
    present: u64,
}

impl Tree {
    /// Fails if `node` does not fit on the disk of `staging`. With `may_skip`, entries that the
    /// disk cannot hold are returned instead of causing a failure. Files in the snapshot
    /// `unchanged` need no space.
    pub(super) async fn survey(
        &self,
        node: &TreeNode,
        staging: &Arc<Staging>,
        unchanged: Option<Arc<Snapshot>>,
        may_skip: bool,
    ) -> Result<Unfit, Error> {
        let (staging, totals, is_folder) =
            (staging.clone(), node.totals(), matches!(node, TreeNode::Folder(_)));
        let mut survey = offload(move || Survey::new(staging, totals, is_folder, may_skip)).await?;
        let (mut plan, first) = Plan::new(node.clone(), unchanged, Arc::default());
        if survey.room.is_none() {
            plan.list_only_entries();
        }
        // Lost manifests are reported by the download itself.
        let (mut next, losses) = (survey.is_needed().then_some(first), Losses::default());
        while let Some(step) = next {
            survey = offload(move || survey.take_in(&step).map(|()| survey)).await?;
            next = if survey.is_needed() { plan.next_step(self, &losses).await? } else { None };
        }
        Ok(offload(move || survey.names.map(|names| names.unfit).unwrap_or_default()).await)
    }
}

impl Survey {
    fn new(
        staging: Arc<Staging>,
        totals: Totals,
        is_folder: bool,
        may_skip: bool,
    ) -> Result<Self, Error> {
        let trial = is_folder
            .then(|| Trial::new(staging.scratch()))
            .transpose()
            .doing("create", || &staging.destination)?;
        let trial =
            trial.filter(|trial| trial.is_picky || may_skip || totals.bytes >= MUCH_AT_STAKE);
        let names = trial.map(|trial| Names {
            trial,
            may_skip,
            seen: HashMap::new(),
            hasher: RandomState::new(),
            unfit: Unfit::new(),
        });
        Ok(Self { names, room: Room::if_tight(&staging, totals), staging })
    }

    fn is_needed(&self) -> bool {
        self.names.is_some() || self.room.is_some()
    }

    fn take_in(&mut self, step: &Step) -> Result<(), Error> {
        let shapes =
            step.shapes.iter().map(|(place, shape)| (place, matches!(shape, Shape::Symlink(_))));
        let small_files = step
            .writes
            .iter()
            .filter(|write| write.whole_file.is_some())
            .map(|write| (&write.place, false));
        for (place, is_symlink) in shapes.chain(small_files) {
            if let Some(names) = &mut self.names {
                names.add(place, is_symlink, &self.staging)?;
            }
            if let Some(room) = self.room.as_mut().filter(|_| self.staging.is_resumed) {
                room.note_present(place, &self.staging);
            }
        }
        if let Some(room) = self.room.take_if(|room| !room.add(step)) {
            let (size, free) = (size(room.bytes.max(room.needed)), size(room.free));
            let why = match room.present {
                0 => format!("it takes up to {size}, and the disk has only {free} free"),
                _ => format!(
                    "it takes up to {size}, and the disk has only {free} free beside what is fetched already"
                ),
            };
            if !chordfs_platform::fs::may_compress(self.staging.folder()) {
                return Err(io::Error::new(io::ErrorKind::StorageFull, why))
                    .doing("create", || &self.staging.destination);
            }
            tracing::warn!("{why}; going on, since this disk may compress it");
        }
        Ok(())
    }
}

impl Names {
    fn add(
        &mut self,
        place: &StagedPath,
        is_symlink: bool,
        staging: &Staging,
    ) -> Result<(), Error> {
        if self.seen.len() >= MAX_NAMES_REMEMBERED {
            self.seen.clear();
        }
        let key = self.trial.is_picky.then(|| {
            // FAT drops the dots at the end of a name.
            let name = String::from_utf8_lossy(&place.name);
            let folded: String =
                name.trim_end_matches(['.', ' ']).nfd().default_case_fold().nfd().collect();
            self.hasher.hash_one((&place.folder, folded))
        });
        let alike = key.and_then(|key| self.seen.get(&key)).map(|name| &name[..]);
        let Some(misfit) = self.trial.judge(&place.name, is_symlink, alike) else {
            self.seen.extend(key.map(|key| (key, place.name.clone())));
            return Ok(());
        };
        let shown = staging.shown(&place.path());
        // On a system without symlinks, no other disk would do better.
        let may_skip = self.may_skip || (is_symlink && !HOLDS_ANY_ENTRY);
        if !may_skip || self.unfit.len() >= MAX_SKIPPED {
            return Err(misfit.at(shown));
        }
        if self.unfit.len() < MAX_SKIPS_NAMED {
            tracing::warn!("skipped {}: {}", Printable::path(&shown), misfit.why());
        }
        self.unfit.insert(place.path_inside());
        Ok(())
    }
}

impl Room {
    /// Returns `None` if the file system does not report its size, or if the download fits even
    /// when it has no holes and none of it is present yet.
    fn if_tight(staging: &Staging, totals: Totals) -> Option<Self> {
        let disk = fstatvfs(staging.folder()).ok().filter(|disk| disk.f_blocks > 0)?;
        let blocks = if is_root() { disk.f_bfree } else { disk.f_bavail };
        let (free, block_len) =
            (blocks.saturating_mul(disk.f_frsize), disk.f_frsize.clamp(1, MAX_BLOCK_LEN));
        let most = totals.bytes.saturating_add(totals.files.saturating_mul(block_len));
        (most > free).then_some(Self {
            free,
            block_len,
            bytes: totals.bytes,
            needed: 0,
            present: 0,
        })
    }

    /// Adds the space that `step` needs, and returns whether the download still fits.
    fn add(&mut self, step: &Step) -> bool {
        for write in step.writes.iter().filter(|write| write.piece.chunk.is_some()) {
            let rounding = if write.whole_file.is_some() { self.block_len } else { 1 };
            self.needed = self.needed.saturating_add(write.piece.size.next_multiple_of(rounding));
        }
        self.needed.saturating_sub(self.present) <= self.free
    }

    fn note_present(&mut self, place: &StagedPath, staging: &Staging) {
        let status = long_paths::at(staging.folder(), &place.path(), |near, rest| {
            statat(near, rest, AtFlags::SYMLINK_NOFOLLOW)
        });
        // Do not count a file with a second hard link, because it belongs to the tree that is being
        // replaced.
        let blocks =
            status.ok().filter(|status| status.st_nlink == 1).map_or(0, |status| status.st_blocks);
        self.present += u64::try_from(blocks).unwrap_or(0) * 512;
    }
}

fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}
