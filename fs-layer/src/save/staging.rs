//! The hidden folder beside a destination in which a download grows, and its last step:
//! taking the final name. A download that was interrupted is found there and resumed.

use std::{
    ffi::OsStr,
    fs::{self, DirBuilder, TryLockError},
    io,
    os::{
        fd::{AsFd, BorrowedFd},
        unix::{
            ffi::OsStrExt,
            fs::{DirBuilderExt, MetadataExt},
        },
    },
    path::{Path, PathBuf},
};

use chordfs_blockstore::BlockHash;
use rustix::{
    fs::{CWD, RenameFlags, renameat_with},
    io::Errno,
};

use crate::{Error, Totals, deep, error::Doing};

/// What the download is called inside the staging folder.
pub(super) const CONTENT: &str = "content";
/// Leaves room for the rest of the staging folder's name.
const MAX_NAME_PART: usize = 100;

pub(super) struct Staging {
    path: PathBuf,
    pub destination: PathBuf,
    /// Locked for as long as this lives.
    folder: fs::File,
    pub is_resumed: bool,
}

/// Fails if a download to `destination` could not end well, so that it need not start.
pub fn check_destination(destination: &Path, may_replace: bool) -> Result<(), Error> {
    if destination.symlink_metadata().is_ok() && !may_replace {
        return Err(Error::Exists(destination.to_owned()));
    }
    let has_name = destination.file_name().is_some();
    has_name
        .then_some(())
        .ok_or(io::Error::other("it does not end in a name"))
        .doing("create", || destination)
}

impl Staging {
    pub fn open(destination: &Path, content: BlockHash, totals: Totals) -> Result<Self, Error> {
        // Without a slash at its end, which would make a rename follow a symlink.
        let destination: PathBuf = destination.components().collect();
        let name = destination.file_name().unwrap_or_default().as_bytes();
        let name = [
            b".",
            &name[..name.len().min(MAX_NAME_PART)],
            format!(".{content:.16}.chordfs-partial").as_bytes(),
        ]
        .concat();
        let path = destination.with_file_name(OsStr::from_bytes(&name));
        let open = || {
            let is_resumed = match DirBuilder::new().mode(0o700).create(&path) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => true,
                created => created.map(|()| false)?,
            };
            let folder = fs::File::from(deep::open_folder(CWD, path.as_os_str().as_bytes())?);
            if is_resumed && folder.metadata()?.uid() != rustix::process::geteuid().as_raw() {
                return Err(io::Error::other("another user's download of it is in the way"));
            }
            match folder.try_lock() {
                Err(TryLockError::WouldBlock) => {
                    Err(io::Error::other("another chordfs is fetching it"))
                }
                // Some network file systems have no locks.
                _ => Ok((folder, is_resumed)),
            }
        };
        let (folder, is_resumed) = open().doing("create", || &destination)?;
        let staging = Self { path, destination, folder, is_resumed };
        let space = rustix::fs::fstatvfs(&staging.folder);
        if space.is_ok_and(|space| space.f_files > 0 && totals.entries > space.f_files) {
            staging.discard();
            let why = format!("it holds {} entries, more than this disk can", totals.entries);
            return Err(io::Error::new(io::ErrorKind::StorageFull, why))
                .doing("create", || &staging.destination);
        }
        Ok(staging)
    }

    pub fn folder(&self) -> BorrowedFd<'_> {
        self.folder.as_fd()
    }

    pub fn content(&self) -> PathBuf {
        self.path.join(CONTENT)
    }

    /// What to call `path`, which starts with [`CONTENT`], in a message.
    pub fn shown(&self, path: &[u8]) -> PathBuf {
        deep::shown(&self.destination, path.get(CONTENT.len() + 1..).unwrap_or_default())
    }

    /// Gives the download its final name.
    pub fn commit(&self, may_replace: bool) -> Result<(), Error> {
        let rename = |flags| renameat_with(&self.folder, CONTENT, CWD, &self.destination, flags);
        let renamed = match (self.destination.symlink_metadata().is_ok(), may_replace) {
            (true, false) => Err(Errno::EXIST.into()),
            (false, _) => match rename(RenameFlags::NOREPLACE) {
                Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {
                    fs::rename(self.content(), &self.destination)
                }
                renamed => renamed.map_err(io::Error::from),
            },
            // What is replaced must not go before its replacement is on disk.
            (true, true) => rustix::fs::syncfs(&self.folder).map_err(io::Error::from).and_then(
                |()| match rename(RenameFlags::EXCHANGE) {
                    Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => self.replace_in_two_steps(),
                    renamed => Ok(renamed?),
                },
            ),
        };
        match renamed {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                Err(Error::Exists(self.destination.clone()))
            }
            renamed => renamed.doing("create", || &self.destination).map(|()| self.discard()),
        }
    }

    pub fn discard(&self) {
        // Renamed first, so that remains which are left by a kill are never resumed from.
        let _ = fs::rename(self.content(), self.path.join("discarded"));
        let _ = fs::remove_dir_all(&self.path);
    }

    fn replace_in_two_steps(&self) -> io::Result<()> {
        let aside = self.path.join("replaced");
        fs::rename(&self.destination, &aside)?;
        fs::rename(self.content(), &self.destination)
            .inspect_err(|_| drop(fs::rename(&aside, &self.destination)))
    }
}
