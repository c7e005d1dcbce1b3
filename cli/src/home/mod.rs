//! The home folder: keys, settings, known peers, the store, publications and mirrors.
//!
//! Methods that are not `async` touch the disk and block. Async code calls them through
//! [`Home::run`].

mod cache;
mod earlier;
pub(crate) mod entry_points;
mod files;
mod forgotten;
mod hours;
mod identity;
mod keys;
pub(crate) mod labels;
mod ledger;
mod log;
mod mirrors;
mod owner;
mod peers;
mod profiles;
mod publications;
mod roster;
pub(crate) mod secret_words;
mod settings;
pub(crate) mod sockets;
mod store;
pub(crate) mod urls;
mod values;
mod versions;
mod watches;

use std::{
    fs::{File, TryLockError},
    path::{Path, PathBuf},
    sync::{Arc, atomic::AtomicUsize},
};

use chordfs_blockstore::offload;
use chordfs_platform::path::Resolve;

pub(crate) use self::{
    files::ListsStamp,
    identity::HomeKeys,
    mirrors::{Held, Mirror, MirrorAll},
    peers::Peers,
    roster::Pass,
    watches::{Scanned, Watch},
};
pub use self::{
    log::Log,
    settings::{Area, Settings},
};
use crate::{
    error::{Error, IoContext, Result},
    places::is_within,
};

const VERSION: u32 = 3;
pub(crate) const NODE_LOCK: &str = "node.lock";
/// The files and folders that make the home one member of one ring. The membership is first, so that a home that
/// was cut off while starting over has none.
const OF_THE_MEMBER: &[&str] = &[
    "ring.key",
    "member.key",
    "publisher.key",
    "node.key",
    "peers.json",
    "roster",
    "absent.json",
    "forgotten.json",
    "health.json",
    "health-told.json",
    "store",
    "cache",
    "publications",
    "leases",
    "catalogue",
    "from-token",
    "mirrors",
    "folders",
    "seen",
    "watches",
    "urls",
];
const OF_THE_MACHINE: &[&str] = &[
    "version",
    "config.toml",
    "node.lock",
    "node.sock",
    "blocks.sock",
    "jobs",
    "uploads",
    "app.lock",
    "app.sock",
    "earlier",
    "logs",
    "port",
];

/// The folder with one member's keys, settings and blocks. Cheap to clone.
///
/// The folder need not exist until something is written to it.
#[derive(Clone, Debug)]
pub struct Home {
    path: PathBuf,
    /// How many tasks of this process are opening the store right now.
    store_openings: Arc<AtomicUsize>,
}

impl Home {
    /// Opens the home at `path`. This reads one small file, and creates nothing.
    ///
    /// # Errors
    /// [`Error::NewerHome`] if a later release has written there.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = std::path::absolute(&path).cannot("find", path.as_ref())?;
        let home = Self { path, store_openings: Arc::default() };
        if home.read_json::<u32>("version")?.is_some_and(|version| version > VERSION) {
            return Err(Error::NewerHome(home.path));
        }
        Ok(home)
    }

    /// The absolute path of the home folder.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Runs `work` on a thread where it may block.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let home = self.clone();
        offload(move || work(&home)).await
    }

    /// Whether `canonical` is one of the files or folders that chordfs keeps in the home. A user
    /// may keep unrelated files in the home folder too.
    pub(crate) fn owns(&self, canonical: &Path) -> bool {
        self.path.resolved().is_ok_and(|home| {
            OF_THE_MEMBER
                .iter()
                .chain(OF_THE_MACHINE)
                .any(|name| is_within(canonical, &home.join(name)))
        })
    }

    /// Takes the lock that a running node holds. The kernel releases it when the process dies.
    pub(crate) fn lock(&self) -> Result<File> {
        self.lock_file(NODE_LOCK)
    }

    /// Whether a process holds the lock `name`.
    #[cfg(feature = "http")]
    pub(crate) fn is_locked(&self, name: &str) -> bool {
        File::open(self.path.join(name))
            .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    pub(crate) fn lock_file(&self, name: &str) -> Result<File> {
        self.create()?;
        let path = self.path.join(name);
        let file = File::options().read(true).append(true).create(true).open(&path);
        let file = file.cannot("create", &path)?;
        match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::WouldBlock) => Err(Error::AlreadyRunning(self.path.clone())),
            Err(TryLockError::Error(error)) => Err(error).cannot("lock", &path),
        }
    }
}
