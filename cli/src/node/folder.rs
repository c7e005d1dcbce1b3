//! The plain folder of `mirror --to`. Each version takes the place of the last in one step.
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
use chordfs_blockstore::BlockHash;
use chordfs_fs_layer::{Files, Node, Root, SaveOptions};
use serde::{Deserialize, Serialize};

use crate::home::{Home, Mirror};

/// What this home last put at one path.
#[derive(Default, Serialize, Deserialize)]
struct Claim {
    stamp: Option<Stamp>,
    id: Option<String>,
    /// Set while a version is being put in place, which changes the stamp.
    is_replacing: bool,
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
    let claim = claim(home, to)?;
    let is_vacant =
        fs::read_dir(to).map_or(stamp(to).is_none(), |mut entries| entries.next().is_none());
    ensure!(
        is_vacant || claim.is_replacing || claim.stamp == stamp(to),
        "{} is not empty, and no mirror of this home made it",
        to.display()
    );

    Ok(())
}

/// Makes the folder of `mirror`, if it has one, hold `root`.
pub async fn update(files: &Files, home: &Home, mirror: &Mirror, root: Root) -> Result<()> {
    let Some(to) = &mirror.to else { return Ok(()) };
    let (mut claim, id) = (claim(home, to)?, Some(root.id.to_string()));
    if claim.id == id && claim.stamp == stamp(to) && !claim.is_replacing {
        return Ok(());
    }
    let mut node = files.open(root).await?;
    check(home, mirror)?;
    let destination = match &mut node {
        Node::File(file) => {
            file.is_executable = mirror.link.is_executable;
            file_inside(to, mirror, root)
        }
        _ => to.clone(),
    };
    let parent = destination.parent().unwrap_or(to);
    fs::create_dir_all(parent).with_context(|| format!("cannot create {}", parent.display()))?;
    claim.is_replacing = true;
    home.write_json(&claim_file(to), &claim)?;
    let mut options = SaveOptions::default();
    options.may_replace = true;
    let saved = files.save(&node, &destination, &options).await;
    let id = id.filter(|_| saved.is_ok());
    let stamp = if saved.is_ok() || destination != *to { stamp(to) } else { claim.stamp };
    home.write_json(&claim_file(to), &Claim { stamp, id, is_replacing: false })?;
    Ok(saved.map(drop)?)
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
    format!("folders/{:.32}.json", BlockHash::of(path.as_os_str().as_bytes()))
}

fn stamp(path: &Path) -> Option<Stamp> {
    let status = path.symlink_metadata().ok()?;
    Some(Stamp { inode: status.ino(), created: status.created().ok() })
}
