//! Reading the home's small files, and replacing them atomically.

use std::{
    fs,
    io::{self, Write},
    time::{Duration, SystemTime},
};

use chordfs_platform::{
    fs::{
        LockedFolder, create_private_folders, lock_folder, persist, private_temp_file, sync_folder,
    },
    posix::Errno,
};
use serde::{Serialize, de::DeserializeOwned};

use super::{Home, VERSION};
use crate::{
    error::{Error, IoContext, Result, reason},
    text::report,
};

const LEFTOVER_AGE: Duration = Duration::from_secs(600);
/// The timestamp resolution of the coarsest file systems.
const COARSEST_TIME: Duration = Duration::from_secs(2);

pub(crate) type ListsStamp = [Option<SystemTime>; 4];

/// What to do if the file is there already.
#[derive(Clone, Copy)]
pub(super) enum IfExists {
    Replace,
    Keep,
}

impl Home {
    /// The contents of the file `name`, if there is one.
    pub(crate) fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let path = self.path.join(name);
        match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some).cannot("read", &path),
        }
    }

    /// Atomically replaces the file `name`. Only its owner can read the new file.
    pub(crate) fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.create()?;
        self.install(name, bytes, IfExists::Replace)
    }

    pub(crate) fn read_json<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let parsed = self.read(name)?.map(|bytes| serde_json::from_slice(&bytes)).transpose();
        parsed.map_err(|source| Error::DamagedFile { path: self.path.join(name), source })
    }

    pub(crate) fn write_json(&self, name: &str, value: &impl Serialize) -> Result<()> {
        let text = serde_json::to_string_pretty(value).cannot("write", &self.path.join(name))?;
        self.write(name, (text + "\n").as_bytes())
    }

    /// Parses each JSON file in `folder`, in order of name. A file that cannot be used yields an
    /// error in its place.
    pub(crate) fn read_all<T: DeserializeOwned>(&self, folder: &str) -> Result<Vec<Result<T>>> {
        let path = self.path.join(folder);
        let entries = match fs::read_dir(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.cannot("read", &path)?,
        };
        let names = entries.flatten().flat_map(|entry| entry.file_name().into_string());
        let mut names: Vec<_> = names.filter(|name| name.ends_with(".json")).collect();
        names.sort();
        let read = |name| self.read_json(&format!("{folder}/{name}")).transpose();
        Ok(names.into_iter().filter_map(read).collect())
    }

    /// Like [`read_all`](Self::read_all), but a damaged file is skipped with a warning, so that it
    /// does not keep the other publications or mirrors from being renewed.
    pub(super) fn read_sound<T: DeserializeOwned>(&self, folder: &str) -> Result<Vec<T>> {
        self.read_all(folder).map(sound)
    }

    /// The modification times of the folders that hold the home's lists, which change whenever a
    /// publication or a mirror does. `None` just after a change, because on a file system with
    /// coarse timestamps a second change might leave the times as they are.
    pub(crate) fn lists_stamp(&self) -> Option<ListsStamp> {
        let stamp = ["catalogue", "publications", "mirrors", "watches"].map(|folder| {
            fs::metadata(self.path.join(folder)).and_then(|status| status.modified()).ok()
        });
        let is_recent = |time: &SystemTime| time.elapsed().is_ok_and(|age| age < COARSEST_TIME);
        (!stamp.iter().flatten().any(is_recent)).then_some(stamp)
    }

    /// Takes the lock that keeps other processes out of a concurrent read-modify-write of a file.
    /// The lock is on the home folder, because an edit replaces the file itself. If the file system
    /// does not support locks, the caller proceeds without the lock.
    pub(super) fn lock_for_editing(&self) -> Result<LockedFolder> {
        self.create()?;
        lock_folder(&self.path).cannot("open", &self.path)
    }

    pub(crate) fn remove(&self, name: &str) -> Result<()> {
        let path = self.path.join(name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.cannot("remove", &path),
        }
    }

    /// Makes the removals in `folder` last.
    pub(super) fn sync_folder(&self, folder: &str) -> Result<()> {
        let path = self.path.join(folder);
        sync_folder(&path).cannot("write", &path)
    }

    /// Removes the temporary files that killed processes left behind. Only old files are removed,
    /// because a live process finishes with its temporary file within moments.
    pub(crate) fn remove_leftovers(&self) {
        let folders = ["", "publications", "mirrors", "folders", "seen", "watches", "urls", "jobs"]
            .map(|name| self.path.join(name));
        for entry in folders.iter().flat_map(fs::read_dir).flatten().flatten() {
            let name = entry.file_name();
            let is_temporary = name.len() == 10 && name.as_encoded_bytes().starts_with(b".tmp");
            let age =
                entry.metadata().ok().and_then(|status| status.modified().ok()?.elapsed().ok());
            if is_temporary
                && age > Some(LEFTOVER_AGE)
                && let Err(error) = fs::remove_file(entry.path())
            {
                tracing::debug!(%error, "cannot remove a temporary file");
            }
        }
    }

    /// Creates the home, if it does not exist yet.
    pub(super) fn create(&self) -> Result<()> {
        if self.path.join("version").exists() {
            return Ok(());
        }
        self.install("version", format!("{VERSION}\n").as_bytes(), IfExists::Keep)
    }

    /// Marks the home so that earlier releases refuse to open it. Release 0.1 cannot read leases
    /// that have owners, so it would treat their blocks as expired. It would also let expelled
    /// members back in. Release 0.2 knows no catalogue, so it would renew nothing.
    pub(crate) fn raise_version(&self) -> Result<()> {
        if self.read_json::<u32>("version")? >= Some(VERSION) {
            return Ok(());
        }
        self.install("version", format!("{VERSION}\n").as_bytes(), IfExists::Replace)
    }

    /// Writes and syncs a temporary file, and renames it to `name`.
    pub(super) fn install(&self, name: &str, bytes: &[u8], if_exists: IfExists) -> Result<()> {
        let path = self.path.join(name);
        let install = || {
            let folder = path.parent().unwrap_or(&self.path);
            create_private_folders(folder)?;
            let mut file = private_temp_file(folder)?;
            self.hand_to_owner(file.path())?;
            if folder != self.path {
                self.hand_to_owner(folder)?;
            }
            file.as_file_mut().write_all(bytes)?;
            file.as_file().sync_data()?;
            match persist(file, &path, matches!(if_exists, IfExists::Replace)) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                    Err(blaming_the_disk(error))
                }
                _ => sync_folder(folder),
            }
        };
        install().cannot("write", &path)
    }
}

/// Logs a warning for each file that could not be used, and returns the contents of the other
/// files.
fn sound<T>(files: Vec<Result<T>>) -> Vec<T> {
    let or_warn =
        |read: Result<T>| read.inspect_err(|error| tracing::warn!("{}", report(error))).ok();
    files.into_iter().filter_map(or_warn).collect()
}

/// Adds an explanation to the errors with which Windows file systems refuse a hard link or a
/// socket.
pub(super) fn blaming_the_disk(error: io::Error) -> io::Error {
    match Errno::from_io_error(&error) {
        Some(Errno::PERM | Errno::NOSYS | Errno::NOTSUP) => {
            io::Error::new(error.kind(), format!("{error}. {}", reason::UNFIT_HOME_DISK))
        }
        _ => error,
    }
}
