//! Content as a read-only file system, through FUSE. Linux only.
//!
//! This module uses only the crate's public API.

mod filesystem;
mod inodes;
mod window;

use std::{
    fmt, fs, io,
    path::{Path, PathBuf},
};

use chordfs_blockstore::offload;
use chordfs_fs_layer::{Entry, Printable, Target};
use fuser::{BackgroundSession, Config, MountOption, Session, SessionACL};
use tokio::sync::oneshot;

use self::{filesystem::Mounted, inodes::Inodes};
use crate::{Client, Error, Opened, Reader, Result};

/// A mounted file system. Dropping it unmounts, unless a program has a file open there.
pub struct Mount {
    dir: PathBuf,
    session: BackgroundSession,
    /// Resolves when the file system is unmounted. `None` once that has been observed.
    ended: Option<oneshot::Receiver<()>>,
    _reader: Reader,
}

/// How to mount.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct MountOptions {
    /// Lets every user of the machine read the mount, such as the user that a web server runs as.
    pub allows_others: bool,
}

impl Mount {
    /// Mounts `target` on the folder `dir`. A single file appears as a folder that holds only that
    /// file.
    ///
    /// # Errors
    /// [`Error::NoFuse`] if the machine lacks FUSE, and [`Error::Destination`] if `dir` is not a
    /// folder.
    pub async fn new(client: &Client, target: &Target, dir: &Path) -> Result<Self> {
        Self::with_options(client, target, dir, MountOptions::default()).await
    }

    /// Like [`new`](Self::new), with `options`.
    ///
    /// # Errors
    /// The same errors as `new`. For users other than root, `allows_others` needs
    /// `user_allow_other` in `/etc/fuse.conf`.
    pub async fn with_options(
        client: &Client,
        target: &Target,
        dir: &Path,
        options: MountOptions,
    ) -> Result<Self> {
        let reader = client.reader(target).await?;
        let given = dir.to_owned();
        let canonical = offload(move || check_mount_point(&given)).await?;
        let name = target.file_name().unwrap_or(b"content").to_vec();
        let opened = reader.follow_tree(target).await?;
        let (times, Opened { tree, node, .. }) = (opened.times_if_any().await, opened);
        let top = Entry { name, node };
        let (end, ended) = oneshot::channel();
        let filesystem = Mounted::new(Inodes::new(tree.with_cache(), top, times), end);
        let at = canonical.clone();
        let session =
            offload(move || Session::new(filesystem, at, &config(options))?.spawn()).await;
        let session = session.map_err(|error| {
            let source = match error.kind() {
                io::ErrorKind::NotFound => {
                    io::Error::other("`fusermount3` is missing; install the fuse3 package")
                }
                _ => error,
            };
            Error::Io { action: "mount on", path: dir.into(), source }
        })?;
        Ok(Self { dir: canonical, session, ended: Some(ended), _reader: reader })
    }

    /// Resolves when another program unmounts the file system, such as `fusermount3 -u`.
    pub async fn ended(&mut self) {
        if let Some(ended) = &mut self.ended {
            // Nothing is ever sent on this channel. The signal is that the sender is dropped.
            let _ = ended.await;
            self.ended = None;
        }
    }

    /// Unmounts the file system, even while programs have files open there.
    pub async fn unmount(self) {
        let Self { dir, session, ended, .. } = self;
        if ended.is_some() {
            offload(move || detach(&dir)).await;
            // Leak the session, because its thread would wait for the programs that still have
            // files open.
            std::mem::forget(session);
        }
    }
}

impl fmt::Debug for Mount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mount").field("dir", &self.dir).finish_non_exhaustive()
    }
}

/// Checks that `dir` can be mounted on, and returns its canonical path. Blocks on disk I/O.
fn check_mount_point(dir: &Path) -> Result<PathBuf> {
    let refuse = |reason: String| Err(Error::Destination { path: dir.into(), reason });
    if fs::read_dir(dir).is_err_and(|error| error.kind() == io::ErrorKind::NotConnected) {
        return refuse(format!(
            "is a dead mount, whose program was killed; `fusermount3 -u {}` unmounts it",
            dir.display()
        ));
    }
    if !dir.is_dir() {
        return refuse("is not a folder".into());
    }
    if !Path::new("/dev/fuse").exists() {
        return Err(Error::NoFuse(
            "mounting needs FUSE, and there is no /dev/fuse: run `modprobe fuse`, or give this container the device",
        ));
    }
    dir.canonicalize().map_err(|source| Error::Io { action: "find", path: dir.into(), source })
}

fn config(options: MountOptions) -> Config {
    let mut config = Config::default();
    config.acl = if options.allows_others { SessionACL::All } else { SessionACL::Owner };
    config.mount_options = vec![
        MountOption::RO,
        // Makes the kernel enforce each file's mode. Otherwise it treats every file as executable.
        MountOption::DefaultPermissions,
        MountOption::NoDev,
        MountOption::NoSuid,
        MountOption::FSName("chordfs".into()),
    ];
    config
}

/// Unmounts lazily, which works while the mount is in use.
fn detach(dir: &Path) {
    let unmounts: [&[&str]; 3] =
        [&["fusermount3", "-uzq"], &["fusermount", "-uzq"], &["umount", "-l"]];
    let is_done = unmounts.iter().any(|words| {
        let done = std::process::Command::new(words[0]).args(&words[1..]).arg(dir).output();
        done.is_ok_and(|done| done.status.success())
    });
    if !is_done {
        tracing::warn!("could not unmount {}; try `fusermount3 -u` on it", Printable::path(dir));
    }
}
