//! The home folder: keys, settings, known peers, the store, and what is kept alive.

mod kept;
mod keys;
mod owner;
mod peers;
mod settings;

use std::{
    ffi::OsString,
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use chordfs_blockstore::{Store, StoreError, offload};
use serde::{Serialize, de::DeserializeOwned};
use tempfile::NamedTempFile;
use tokio::time::{Instant, sleep};

pub use self::{
    kept::{Held, Mirror, Publication},
    keys::DEFAULT_CHARTER,
    peers::Peers,
    settings::{Area, Settings},
};
use crate::interrupt::OnInterrupt;

const VERSION: u32 = 1;
/// How long another command is given to finish with the store.
const STORE_PATIENCE: Duration = Duration::from_secs(10);

/// A home, which need not exist until something is written to it. Cheap to clone.
#[derive(Clone)]
pub struct Home {
    path: PathBuf,
}

impl Home {
    /// The home at `path`, or else the user's own.
    pub fn open(path: Option<OsString>) -> Result<Self> {
        let usual = || Some(directories::BaseDirs::new()?.data_dir().join("chordfs"));
        let path = path.filter(|path| !path.is_empty()).map(PathBuf::from).or_else(usual);
        let path = path.context("this user has no home folder; name one with --home")?;
        let home = Self { path: std::path::absolute(path)? };
        if home.read_json::<u32>("version")?.is_some_and(|version| version > VERSION) {
            bail!("{} was written by a newer chordfs; upgrade to use it", home.path.display());
        }
        Ok(home)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether `whole_path` is one of the home's own files or folders. A user may keep others there.
    pub fn owns(&self, whole_path: &Path) -> bool {
        const OWN: [&str; 14] = [
            "version",
            "config.toml",
            "peers.json",
            "node.key",
            "publisher.key",
            "ring.key",
            "node.lock",
            "node.sock",
            "blocks.sock",
            "store",
            "publications",
            "mirrors",
            "folders",
            "seen",
        ];
        self.path
            .canonicalize()
            .is_ok_and(|home| OWN.iter().any(|name| whole_path.starts_with(home.join(name))))
    }

    pub fn has_store(&self) -> bool {
        self.path.join("store").exists()
    }

    pub async fn open_store(&self, quota: u64) -> Result<Store> {
        self.check_is_own()?;
        self.create()?;
        let (path, started) = (self.path.join("store"), Instant::now());
        let home = self.clone();
        let _excuse = OnInterrupt::new(move || home.excuse_opening_store());
        loop {
            let folder = path.clone();
            match offload(move || Store::open(&folder, quota)).await {
                Err(StoreError::InUse) if started.elapsed() < STORE_PATIENCE => {
                    sleep(Duration::from_millis(20)).await;
                }
                Err(StoreError::InUse) => bail!(
                    "another chordfs command is using {}; with `chordfs node` running, several can at once",
                    path.display()
                ),
                opened => return opened.with_context(|| format!("cannot open {}", path.display())),
            }
        }
    }

    /// For a process that is told to stop while it may be opening the store.
    pub fn excuse_opening_store(&self) {
        Store::excuse_unfinished_opening(&self.path.join("store"));
    }

    /// Held by a node, and by whatever must not happen beside one. The kernel lets go of
    /// it when the process dies.
    pub fn lock(&self) -> Result<File> {
        self.create()?;
        let path = self.path.join("node.lock");
        let file = File::options().create(true).append(true).open(&path);
        let file = file.with_context(|| format!("cannot create {}", path.display()))?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("a node is already running on the home {}", self.path.display())
            }
            locked => {
                locked.with_context(|| format!("cannot lock {}", path.display())).map(|()| file)
            }
        }
    }

    /// The contents of the file `name`, if there is one.
    pub fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let path = self.path.join(name);
        match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some).with_context(|| format!("cannot read {}", path.display())),
        }
    }

    /// Replaces the file `name` in one step, with one that only its owner can read.
    pub fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.create()?;
        self.install(name, bytes, true)
    }

    pub fn read_json<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let parsed = self.read(name)?.map(|bytes| serde_json::from_slice(&bytes)).transpose();
        parsed.with_context(|| format!("{} is damaged", self.path.join(name).display()))
    }

    pub fn write_json(&self, name: &str, value: &impl Serialize) -> Result<()> {
        self.write(name, (serde_json::to_string_pretty(value)? + "\n").as_bytes())
    }

    fn remove(&self, name: &str) -> Result<()> {
        let path = self.path.join(name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.with_context(|| format!("cannot remove {}", path.display())),
        }
    }

    fn create(&self) -> Result<()> {
        if self.path.join("version").exists() {
            return Ok(());
        }
        self.install("version", format!("{VERSION}\n").as_bytes(), false)
    }

    /// Without `may_replace`, a file that is there already wins.
    fn install(&self, name: &str, bytes: &[u8], may_replace: bool) -> Result<()> {
        let path = self.path.join(name);
        let install = || {
            let folder = path.parent().unwrap_or(&self.path);
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            let mut file = NamedTempFile::new_in(folder)?;
            self.hand_to_owner(file.path())?;
            if folder != self.path {
                self.hand_to_owner(folder)?;
            }
            file.as_file_mut().write_all(bytes)?;
            file.as_file().sync_data()?;
            match if may_replace { file.persist(&path) } else { file.persist_noclobber(&path) } {
                Err(failed) if failed.error.kind() != io::ErrorKind::AlreadyExists => {
                    Err(failed.error)
                }
                _ => File::open(folder)?.sync_all(),
            }
        };
        install().with_context(|| format!("cannot write {}", path.display()))
    }
}
