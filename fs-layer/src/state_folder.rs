//! A folder of small files that several processes of one home read and replace.
//!
//! Each file is replaced atomically, under a lock on the folder. Every method does blocking I/O.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use chordfs_blockstore::word;
use chordfs_platform::{
    fs::{create_private_folders, open, private_options, rename, set_owner_of, sync_folder},
    posix::MetadataExt,
    process::is_root,
};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Error,
    error::{BestEffort, Doing},
};

/// The temporary file that is written and then renamed into place. Every write uses this one name,
/// so killed processes leave at most one stray file.
const NEXT: &str = "next";

#[derive(Debug)]
pub(crate) struct StateFolder {
    path: PathBuf,
    /// The kind of [`word`] that its files hold.
    word_kind: &'static str,
}

impl StateFolder {
    /// The folder is created when it is first locked.
    pub fn new(path: PathBuf, word_kind: &'static str) -> Self {
        Self { path, word_kind }
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path.join(name)
    }

    /// The files whose names end in `extension`, in order.
    pub fn files(&self, extension: &str) -> Result<Vec<PathBuf>, Error> {
        let entries = match fs::read_dir(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.and_then(Iterator::collect::<io::Result<Vec<_>>>),
        };
        let mut paths: Vec<_> =
            entries.doing("read", || &self.path)?.iter().map(fs::DirEntry::path).collect();
        paths.retain(|path| path.extension().is_some_and(|own| own == extension));
        paths.sort();
        Ok(paths)
    }

    /// Reads and decodes the file at `path`. Returns `None` if the file is missing or damaged.
    pub fn read<T: DeserializeOwned>(&self, path: &Path) -> Result<Option<T>, Error> {
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            bytes => bytes.doing("read", || path)?,
        };
        match word::decode(self.word_kind, &String::from_utf8_lossy(&bytes)) {
            Err(word::WordError::Newer(_)) => Err(Error::Newer),
            decoded => Ok(decoded.inspect_err(|_| tracing::debug!(?path, "cannot decode")).ok()),
        }
    }

    /// Replaces the file at `path`. The caller holds the [lock](Self::lock).
    pub fn write(&self, path: &Path, value: &impl Serialize) -> Result<(), Error> {
        let write = || {
            let mut file = self.create_next()?;
            file.write_all((word::encode(self.word_kind, value) + "\n").as_bytes())?;
            self.install(&file, path)
        };
        write().doing("write", || path)
    }

    /// Removes the file at `path`, if there is one.
    pub fn remove(&self, path: &Path) -> Result<(), Error> {
        match fs::remove_file(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.doing("remove", || path),
        }
    }

    /// Opens the temporary file, which [`install`](Self::install) then renames.
    pub fn create_next(&self) -> io::Result<File> {
        self.open(private_options().write(true).truncate(true), NEXT)
    }

    pub fn install(&self, next: &File, path: &Path) -> io::Result<()> {
        next.sync_data()?;
        rename(&self.join(NEXT), path)?;
        sync_folder(&self.path)
    }

    /// Keeps other writers out until the returned file is closed.
    pub fn lock(&self) -> Result<File, Error> {
        let lock = || {
            create_private_folders(&self.path)?;
            self.hand_to_owner(&open(&self.path)?);
            // Some network disks lock only files that are open for writing.
            let file = self.open(private_options().read(true).append(true), "lock")?;
            file.lock().map(|()| file)
        };
        lock().doing("lock", || &self.path)
    }

    fn open(&self, options: &mut fs::OpenOptions, name: &str) -> io::Result<File> {
        options.create(true).open(self.join(name)).inspect(|file| self.hand_to_owner(file))
    }

    /// When running as root, gives `file` to the owner of the folder above this one, so that this
    /// user can still use the folder.
    fn hand_to_owner(&self, file: &File) {
        let above = self.path.parent().and_then(|above| fs::metadata(above).ok());
        if let Some(above) = above.filter(|above| above.uid() != 0 && is_root()) {
            set_owner_of(file, above.uid(), above.gid()).or_log("give a file to its owner");
        }
    }
}
