//! The plain folder of `mirror --to`. Each version takes the place of the last in one step.
//!
//! The home notes which folders it made, so that it never replaces anyone else's.

use std::{
    ffi::OsStr,
    fs, io,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, Result, ensure};
use chordfs_blockstore::{BlockHash, offload};
use chordfs_fs_layer::{Files, Node, Root, SaveOptions};
use rustix::{
    fs::{CWD, RenameFlags, renameat_with},
    io::Errno,
};
use serde::{Deserialize, Serialize};

use crate::home::{Home, Mirror};

/// What this home last put at one path.
#[derive(Default, Serialize, Deserialize)]
struct Claim {
    /// The last folder and the one before it, since a crash may come before the swap.
    stamps: Vec<Stamp>,
    /// What the last one holds.
    id: Option<String>,
}

/// Tells a file or a folder from one that was made later under the same name.
#[derive(PartialEq, Serialize, Deserialize)]
struct Stamp {
    inode: u64,
    created: Option<SystemTime>,
}

/// Fails if the folder of `mirror` holds something that this home did not put there.
pub fn check(home: &Home, mirror: &Mirror) -> Result<()> {
    let Some(to) = &mirror.to else { return Ok(()) };
    let is_vacant =
        fs::read_dir(to).map_or(stamp(to).is_none(), |mut entries| entries.next().is_none());
    let made = claim(home, to)?.stamps;
    ensure!(
        is_vacant || stamp(to).is_some_and(|stamp| made.contains(&stamp)),
        "{} is not empty, and no mirror of this home made it",
        to.display()
    );
    Ok(())
}

/// Makes the folder of `mirror`, if it has one, hold `root`.
pub async fn update(files: &Files, home: &Home, mirror: &Mirror, root: Root) -> Result<()> {
    let Some(to) = &mirror.to else { return Ok(()) };
    let (claim, id) = (claim(home, to)?, Some(root.id.to_string()));
    if claim.id == id && claim.stamps.last() == stamp(to).as_ref() {
        return Ok(());
    }
    check(home, mirror)?;
    let next = to.with_file_name(format!(".{:.16}.chordfs-next", path_hash(to)));
    let (mut node, stale) = (files.open(root).await?, next.clone());
    offload(move || drop(fs::remove_dir_all(stale))).await;
    let destination = match &mut node {
        Node::File(file) => {
            file.is_executable = mirror.link.is_executable;
            file_inside(&next, mirror, root)
        }
        _ => next.clone(),
    };
    let parent = destination.parent().unwrap_or(to);
    fs::create_dir_all(parent).with_context(|| format!("cannot create {}", parent.display()))?;
    files.save(&node, &destination, &SaveOptions::default()).await?;
    // In place, so that a mirror which has been stopped swaps nothing afterwards.
    tokio::task::block_in_place(|| {
        rustix::fs::syncfs(fs::File::open(&next)?)?;
        check(home, mirror)?;
        let stamps =
            stamp(to).into_iter().filter(|old| claim.stamps.contains(old)).chain(stamp(&next));
        home.write_json(&claim_file(to), &Claim { stamps: stamps.collect(), id })?;
        swap(&next, to).with_context(|| format!("cannot replace {}", to.display()))
    })
}

fn swap(next: &Path, to: &Path) -> io::Result<()> {
    match renameat_with(CWD, next, CWD, to, RenameFlags::EXCHANGE) {
        Ok(()) => fs::remove_dir_all(next),
        Err(Errno::NOENT) => fs::rename(next, to),
        // This file system cannot do it in one step.
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {
            fs::remove_dir_all(to).and_then(|()| fs::rename(next, to))
        }
        Err(error) => Err(error.into()),
    }
}

fn file_inside(to: &Path, mirror: &Mirror, root: Root) -> PathBuf {
    match mirror.link.safe_file_name() {
        Some(name) => to.join(OsStr::from_bytes(name)),
        None => to.join(root.id.to_string()),
    }
}

fn claim(home: &Home, path: &Path) -> Result<Claim> {
    Ok(home.read_json(&claim_file(path))?.unwrap_or_default())
}

fn claim_file(path: &Path) -> String {
    format!("folders/{:.32}.json", path_hash(path))
}

fn path_hash(path: &Path) -> BlockHash {
    BlockHash::of(path.as_os_str().as_bytes())
}

fn stamp(path: &Path) -> Option<Stamp> {
    let status = path.symlink_metadata().ok()?;
    Some(Stamp { inode: status.ino(), created: status.created().ok() })
}
