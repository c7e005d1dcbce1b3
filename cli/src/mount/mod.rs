//! `mount`: content as a read-only file system, through FUSE. Linux only.

mod filesystem;
mod tree;
mod window;

use std::{fs, io, path::Path};

use anyhow::{Context, Result, bail, ensure};
use chordfs_blockstore::offload;
use chordfs_fs_layer::{Entry, Printable, Target};
use fuser::{Config, MountOption, Session};
use serde_json::json;

use self::{filesystem::Mounted, tree::Tree};
use crate::{
    interrupt::stop_signal,
    output::Output,
    resolve::{self, Resolver},
};

pub async fn run(resolver: &Resolver, target: &Target, dir: &Path, out: Output) -> Result<()> {
    if fs::read_dir(dir).is_err_and(|error| error.kind() == io::ErrorKind::NotConnected) {
        bail!(
            "{0} is a dead mount, whose program was killed; `fusermount3 -u {0}` unmounts it",
            dir.display()
        );
    }
    ensure!(dir.is_dir(), "{} is not a folder", dir.display());
    ensure!(
        Path::new("/dev/fuse").exists(),
        "mounting needs FUSE, and there is no /dev/fuse: run `modprobe fuse`, or give this container the device"
    );
    let name = resolve::file_name(target).unwrap_or(b"content").to_vec();
    let tree =
        Tree::new(resolver.files.clone(), Entry { name, node: resolver.follow(target).await? });
    let (stop, whole_path) = (stop_signal()?, dir.canonicalize()?);
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::RO,
        // Has the kernel go by each file's mode. Otherwise it takes every file for executable.
        MountOption::DefaultPermissions,
        MountOption::NoDev,
        MountOption::NoSuid,
        MountOption::FSName("chordfs".into()),
    ];
    let (ended, has_ended) = tokio::sync::oneshot::channel();
    let (filesystem, at) = (Mounted::new(tree, ended), whole_path.clone());
    let session =
        offload(move || Session::new(filesystem, at, &config)?.spawn()).await.map_err(|error| {
            match error.kind() {
                io::ErrorKind::NotFound => {
                    anyhow::anyhow!("`fusermount3` is missing; install the fuse3 package")
                }
                _ => error.into(),
            }
        });
    let session = session.with_context(|| format!("cannot mount on {}", dir.display()))?;
    let announced =
        out.result(&json!({ "path": dir.to_string_lossy() }), Printable::path(dir).to_string());
    out.hint("Mounted, read-only. Ctrl-C unmounts it.");
    tokio::select! {
        () = stop => {}
        _ = has_ended => return announced,
    }
    offload(move || detach(&whole_path)).await;
    // Its thread would wait for programs that still have files open.
    std::mem::forget(session);
    announced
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
