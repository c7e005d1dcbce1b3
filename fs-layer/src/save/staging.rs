//! The staging folder: a hidden folder beside the destination, in which a download is assembled
//! before it is renamed to its final name. An interrupted download is found there and resumed.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use chordfs_blockstore::BlockHash;
use chordfs_platform::{
    fs::{LockedFolder, may_be_in_use, rename},
    path::os_str,
    posix::{
        AsFd, BorrowedFd, CWD, Errno, MetadataExt, Mode, RenameFlags, StatVfs, fstatvfs, mkdirat,
        renameat_with, user_id,
    },
};

use super::{
    Changes, Inheritance, check_destination,
    destination::{check_kind, explain_own_name},
    replace::{prepare_replacement, remove_all, replace},
    salvage::list_losses,
};
use crate::{
    Error, Totals,
    error::{BestEffort, Doing},
    long_paths,
};

/// What the download is called inside the staging folder.
pub(super) const CONTENT: &str = "content";
/// The name, inside the staging folder, of an unfinished download of another version. It is kept so
/// that its chunks can be reused.
pub(super) const EARLIER: &str = "earlier";
const SUFFIX: &str = ".chordfs-partial";
const CONTENT_TAG_LEN: usize = 16;
/// The most bytes of the destination's name that go into the staging folder's name, which leaves
/// room for the rest of that name.
const MAX_NAME_PART: usize = 100;
/// The limit on entries for a file system that reports no meaningful inode count.
const MAX_ENTRIES: u64 = 1 << 32;

pub(super) struct Staging {
    path: PathBuf,
    pub destination: PathBuf,
    /// The open staging folder. It stays locked until this value is dropped.
    folder: LockedFolder,
    pub is_resumed: bool,
    pub has_earlier: bool,
}

impl Staging {
    pub fn open(destination: &Path, content: BlockHash, totals: Totals) -> Result<Self, Error> {
        // Strip any trailing slash, because it would make a rename follow a symlink.
        let destination: PathBuf = destination.components().collect();
        let prefix = prefix_for(destination.file_name().unwrap_or_default().as_encoded_bytes());
        let name = [&prefix, format!("{content:.CONTENT_TAG_LEN$}{SUFFIX}").as_bytes()].concat();
        let path = destination.with_file_name(os_str(&name));
        let open = || {
            let is_resumed = match mkdirat(CWD, &path, Mode::RWXU).map_err(io::Error::from) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => true,
                created => created
                    .map(|()| false)
                    .map_err(|error| explain_own_name(error, &destination))?,
            };
            if is_resumed && path.symlink_metadata()?.uid() != owner_of_new_files(&path)? {
                return Err(io::Error::other("another user's download of it is in the way"));
            }
            Ok((lock(&path)?, is_resumed))
        };
        let (folder, is_resumed) = open().doing("create", || &destination)?;
        let mut staging = Self { path, destination, folder, is_resumed, has_earlier: false };
        if fstatvfs(staging.folder()).is_ok_and(|disk| totals.entries > most_entries(&disk)) {
            staging.discard();
            let why = format!("it holds {} entries, more than this disk can", totals.entries);
            return Err(io::Error::new(io::ErrorKind::StorageFull, why))
                .doing("create", || &staging.destination);
        }
        staging.take_over_earlier();
        Ok(staging)
    }

    pub fn folder(&self) -> BorrowedFd<'_> {
        self.folder.as_fd()
    }

    pub fn content(&self) -> PathBuf {
        self.path.join(CONTENT)
    }

    /// A path at which a temporary folder may be created.
    pub fn scratch(&self) -> PathBuf {
        self.path.join("scratch")
    }

    /// Removes the unfinished download of another version, to free its disk space.
    pub fn discard_earlier(&self) {
        remove_all(&self.path.join(EARLIER)).or_log("remove an earlier download");
    }

    /// Returns the path to show in messages for `path`, which starts with [`CONTENT`].
    pub fn shown(&self, path: &[u8]) -> PathBuf {
        long_paths::shown(&self.destination, path.get(CONTENT.len() + 1..).unwrap_or_default())
    }

    /// Gives the download its final name, and records in `changes` the local files that this
    /// removes or overwrites.
    pub fn commit(
        &self,
        may_replace: bool,
        inheritance: Inheritance,
        changes: &Changes,
    ) -> Result<(), Error> {
        let (content, whole, destination) =
            (&self.content(), &self.path.join("whole"), &self.destination);
        // Check again, because another program may have changed the destination during the
        // download.
        check_destination(destination, may_replace)?;
        check_kind(destination, content.symlink_metadata().is_ok_and(|status| status.is_dir()))?;
        let placed = if may_replace && destination.symlink_metadata().is_ok() {
            // Rename the download first, because its path holds the old content after the swap, and
            // a later run must never resume from that.
            remove_all(whole).or_log("remove an earlier swap");
            rename(content, whole)
                .and_then(|()| prepare_replacement(destination, whole, inheritance))
                .and_then(|()| {
                    replace(destination, whole, |old, new| list_losses(old, new, changes))
                })
        } else {
            match renameat_with(self.folder(), CONTENT, CWD, destination, RenameFlags::NOREPLACE) {
                Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => rename(content, destination),
                renamed => renamed.map_err(io::Error::from),
            }
        };
        match placed {
            Ok(()) => self.discard(),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                return Err(Error::Exists(destination.clone()));
            }
            // Nothing has been swapped, so the download can be resumed.
            Err(error)
                if may_be_in_use(&error)
                    && (content.exists() || rename(whole, content).is_ok()) =>
            {
                let why = format!(
                    "{error}. If another program has a file of it open, close that and fetch again; the download is kept"
                );
                return Err(io::Error::new(error.kind(), why)).doing("replace", || destination);
            }
            Err(error) => {
                // If the old content could not be moved back, the staging folder holds its only
                // copy and must be kept.
                if destination.symlink_metadata().is_ok() {
                    self.discard();
                }
                return Err(error).doing("create", || destination);
            }
        }
        Ok(())
    }

    pub fn discard(&self) {
        // Rename the content first, so that a later run never resumes from a half-removed download
        // if this process is killed.
        fs::rename(self.content(), self.path.join("discarded")).or_log("set a download aside");
        remove_all(&self.path).or_log("remove a download");
    }

    /// Finds this user's unfinished downloads of other content to the same destination, which
    /// remain when a name gets a new version, for example. The newest one is moved into this
    /// staging folder so that its chunks can be reused, and is removed along with it. The others
    /// are removed at once.
    fn take_over_earlier(&mut self) {
        let owner = self.folder.metadata().map(|own| own.uid()).ok();
        let mut others = staging_folders(&self.destination);
        others.retain(|(status, path)| {
            Some(status.uid()) == owner && path.file_name() != self.path.file_name()
        });
        others.sort_by_key(|(status, _)| std::cmp::Reverse(status.modified().ok()));
        let earlier = self.path.join(EARLIER);
        for (_, other) in others {
            if let Ok(_held) = lock(&other) {
                let outcome = if earlier.exists() {
                    remove_all(&other)
                } else {
                    fs::rename(&other, &earlier)
                };
                outcome.or_log("take over an earlier download");
            }
        }
        self.has_earlier = earlier.exists();
    }
}

/// Whether some process is still writing a download to `destination`. Blocks on disk I/O.
pub fn is_being_saved(destination: &Path) -> bool {
    staging_folders(destination).iter().any(|(_, path)| lock(path).is_err())
}

/// Removes the unfinished downloads to `destination` that no process is writing. Blocks on disk I/O.
pub fn discard_unfinished(destination: &Path) {
    for (_, path) in staging_folders(destination) {
        if let Ok(_held) = lock(&path) {
            remove_all(&path).or_log("remove a download");
        }
    }
}

/// The staging folders of all downloads to `destination`.
fn staging_folders(destination: &Path) -> Vec<(fs::Metadata, PathBuf)> {
    let prefix = prefix_for(destination.file_name().unwrap_or_default().as_encoded_bytes());
    let is_partial = |name: &[u8]| {
        let tag =
            name.strip_prefix(&prefix[..]).and_then(|rest| rest.strip_suffix(SUFFIX.as_bytes()));
        tag.is_some_and(|tag| tag.len() == CONTENT_TAG_LEN && tag.iter().all(u8::is_ascii_hexdigit))
    };
    let beside = fs::read_dir(destination.with_file_name(".")).into_iter().flatten().flatten();
    beside
        .filter(|entry| is_partial(entry.file_name().as_encoded_bytes()))
        .filter_map(|entry| {
            Some((entry.metadata().ok()?, destination.with_file_name(entry.file_name())))
        })
        .collect()
}

/// The start of the names of the staging folders for a destination called `name`.
fn prefix_for(name: &[u8]) -> Vec<u8> {
    if name.len() <= MAX_NAME_PART {
        return [b".", name, b"."].concat();
    }
    // Truncate at a character boundary, because some file systems accept only valid UTF-8. The hash
    // distinguishes long names that share a prefix.
    let is_char_start = |at: &usize| name[*at] & 0xc0 != 0x80;
    let end = (0..=MAX_NAME_PART).rev().find(is_char_start).unwrap_or(0);
    [b".", &name[..end], format!("~{:.8}.", BlockHash::of(name)).as_bytes()].concat()
}

fn lock(path: &Path) -> io::Result<LockedFolder> {
    let folder = long_paths::open_folder(CWD, path.as_os_str().as_encoded_bytes())?;
    LockedFolder::try_new(folder.into())
        .ok_or_else(|| io::Error::other("another chordfs is fetching it"))
}

/// Returns the owner that the file system reports for files which this user creates beside `path`.
/// That may not be the user, because some file systems report one owner for everything, and some
/// map root to nobody.
fn owner_of_new_files(path: &Path) -> io::Result<u32> {
    let user = user_id();
    if path.symlink_metadata()?.uid() == user {
        return Ok(user);
    }
    let probe = path.with_file_name(format!(".chordfs-probe-{}", std::process::id()));
    let owner = fs::File::create_new(&probe)?.metadata()?.uid();
    fs::remove_file(probe).map(|()| owner)
}

/// The most entries that the file system can hold. Some inode counts are meaningless: shared
/// folders of virtual machines report fewer inodes in total than are free, and some file systems
/// report none.
fn most_entries(disk: &StatVfs) -> u64 {
    if disk.f_files == 0 || disk.f_ffree > disk.f_files { MAX_ENTRIES } else { disk.f_files }
}
