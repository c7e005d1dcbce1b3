//! The operating system's word that something in a folder has changed.
//!
//! Events only tell when to look. A network disk sends none, and the system's watches can run out, so the folder is
//! also scanned now and then.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Instant,
};

use chordfs_platform::path::Resolve;
use notify::{Config, Event, EventKind, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::pace::Pace;

/// The changes that have been reported.
pub struct Changes {
    pub pace: Mutex<Pace>,
    pub has_grown: Notify,
}

/// A subscription to the events of one folder.
#[derive(Default)]
pub struct Events {
    /// The device and the inode of the folder. Another folder at the same path needs a new subscription.
    folder: Option<(u64, u64)>,
    _watcher: Option<RecommendedWatcher>,
}

impl Events {
    /// Subscribes to the folder that is at `path` now, if it is not the one from before. Events under `ignored` are
    /// dropped. Blocks on disk I/O.
    pub fn renew(self, path: &Path, ignored: &Path, changes: &Arc<Changes>) -> Self {
        let folder = chordfs_platform::fs::id_at(path);
        if folder == self.folder {
            return self;
        }
        drop(self);
        let ignored = ignored.resolved().unwrap_or_else(|_| ignored.into());
        let subscribed = folder.map(|_| subscribe(path, ignored, changes.clone())).transpose();
        let warn = |error: &notify::Error| {
            tracing::warn!(
                "changes in {path:?} are found only by scanning it now and then: {:?}",
                error.kind
            );
        };
        Self { folder, _watcher: subscribed.inspect_err(warn).ok().flatten() }
    }
}

fn subscribe(
    path: &Path,
    ignored: PathBuf,
    changes: Arc<Changes>,
) -> notify::Result<RecommendedWatcher> {
    let top = path.to_owned();
    let note = move |event: notify::Result<Event>| {
        let paths = match event {
            // Reading a file or a folder is reported too, which publishing and scanning do.
            Ok(Event { kind: EventKind::Access(_), .. }) => return,
            Ok(event) if !event.need_rescan() => event.paths,
            _ => vec![top.clone()],
        };
        for path in paths.iter().filter(|path| !path.starts_with(&ignored)) {
            changes.pace.lock().note_change(path, Instant::now());
            changes.has_grown.notify_one();
        }
    };
    let mut watcher = RecommendedWatcher::new(note, Config::default().with_follow_symlinks(false))?;
    watcher.watch(path, RecursiveMode::Recursive).map(|()| watcher)
}
