//! The plain folder of `mirror --to`. Each version takes the place of the last in one step, and
//! keeps its permissions and the times of what has not changed.
//!
//! The home notes which folders it made, so that it never replaces anyone else's.

use std::{
    ffi::OsStr,
    fs,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, Result, ensure};
use chordfs_blockstore::{BlockHash, offload};
use chordfs_fs_layer::{
    Error as FileError, Files, Node, Root, SaveOptions, check_destination, is_mount_point, replace,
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
    /// Where the file system that it is on was mounted.
    #[serde(default)]
    drive: Option<PathBuf>,
}

/// Writing now would fill the disk beneath the drive's mount point.
#[derive(Debug, thiserror::Error)]
#[error(
    "its folder is paused, because the drive at {} is not mounted; if that is for good, run `chordfs mirror` with --to again",
    .0.display()
)]
pub struct Unmounted(PathBuf);

/// Tells a file or a folder from one that was made later under the same name.
#[derive(PartialEq, Serialize, Deserialize)]
struct Stamp {
    inode: u64,
    created: Option<SystemTime>,
}

/// What `mirror` holds of the version `root`.
pub async fn content(files: &Files, mirror: &Mirror, root: Root) -> Result<Node, FileError> {
    Ok(files.follow(files.open(root).await?, &mirror.part).await?.node)
}

/// Checks the folder of a mirror that the user has just asked for, and takes it as it is mounted now.
pub fn accept(home: &Home, mirror: &Mirror) -> Result<()> {
    let Some(to) = &mirror.to else { return Ok(()) };
    check(home, to)?;
    home.write_json(&claim_file(to), &Claim { drive: drive_of(to), ..claim(home, to)? })
}

/// Fails if `to` cannot be replaced, or holds something that this home did not put there.
fn check(home: &Home, to: &Path) -> Result<()> {
    let is_vacant =
        fs::read_dir(to).map_or(stamp(to).is_none(), |mut entries| entries.next().is_none());
    let made = claim(home, to)?.stamps;
    ensure!(
        is_vacant || stamp(to).is_some_and(|stamp| made.contains(&stamp)),
        "{} is not empty, and no mirror of this home made it",
        to.display()
    );
    Ok(check_destination(to, true)?)
}

/// Makes the folder of `mirror`, if it has one, hold `root`.
pub async fn update(files: &Files, home: &Home, mirror: &Mirror, root: Root) -> Result<()> {
    let Some(to) = &mirror.to else { return Ok(()) };
    let mut claim = claim(home, to)?;
    check_is_mounted(&claim)?;
    let id = Some(root.id.to_string() + &String::from_utf8_lossy(&mirror.part.join(&b'/')));
    if claim.id == id && claim.stamps.last() == stamp(to).as_ref() {
        // A claim of format 1 names no drive.
        if claim.drive.is_none()
            && let drive @ Some(_) = drive_of(to)
        {
            home.write_json(&claim_file(to), &Claim { drive, ..claim })?;
        }
        return Ok(());
    }
    check(home, to)?;
    let next = to.with_file_name(format!(".{:.16}.chordfs-next", path_hash(to)));
    let (mut node, stale) = (content(files, mirror, root).await?, next.clone());
    offload(move || drop(fs::remove_dir_all(stale))).await;
    let destination = match &mut node {
        Node::File(file) => {
            file.is_executable |= mirror.link.is_executable;
            file_inside(&next, mirror, root)
        }
        _ => next.clone(),
    };
    let parent = destination.parent().unwrap_or(to);
    fs::create_dir_all(parent).with_context(|| format!("cannot create {}", parent.display()))?;
    files.save(&node, &destination, &SaveOptions::default()).await?;
    // In place, so that a mirror which has been stopped swaps nothing afterwards.
    tokio::task::block_in_place(|| {
        check_is_mounted(&claim)?;
        check(home, to)?;
        claim.stamps.retain(|old| Some(old) == stamp(to).as_ref());
        claim.stamps.extend(stamp(&next));
        home.write_json(&claim_file(to), &Claim { id, drive: drive_of(to), ..claim })?;
        replace(to, &next).with_context(|| format!("cannot replace {}", to.display()))
    })
}

fn check_is_mounted(claim: &Claim) -> Result<(), Unmounted> {
    let missing = claim.drive.as_ref().filter(|drive| !is_mount_point(drive));
    missing.map_or(Ok(()), |drive| Err(Unmounted(drive.clone())))
}

/// `None` for the root file system, which is always there.
fn drive_of(path: &Path) -> Option<PathBuf> {
    let nearest = path.ancestors().find_map(|folder| folder.canonicalize().ok())?;
    nearest
        .ancestors()
        .find(|folder| folder.parent().is_some() && is_mount_point(folder))
        .map(Into::into)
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
