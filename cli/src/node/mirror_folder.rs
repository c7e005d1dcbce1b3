//! The plain folder of `mirror --to`. Each version takes the place of the last in one step, and
//! keeps its permissions and the times of what has not changed.
//!
//! The home notes which folders it made, so that it never replaces anyone else's.

use std::{
    ffi::OsStr,
    fs, io,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
    time::SystemTime,
};

use chordfs_blockstore::BlockHash;
use chordfs_fs_layer::{
    Error as FileError, Files, Node, Root, SaveOptions, check_destination, is_mount_point, replace,
};
use serde::{Deserialize, Serialize};

use super::write_gate::WriteGate;
use crate::{
    error::{Error, IoContext, Result},
    home::{Home, Mirror},
};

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

/// Checks the folder of a mirror that the user has just asked for, and takes it as it is mounted
/// now. It blocks.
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
    if !is_vacant && !stamp(to).is_some_and(|stamp| made.contains(&stamp)) {
        let reason = "is not empty, and no mirror of this home made it".into();
        return Err(Error::Destination { path: to.into(), reason });
    }
    Ok(check_destination(to, true)?)
}

/// Makes the folder of `mirror`, if it has one, hold `root`.
pub async fn update(
    files: &Files,
    home: &Home,
    writes: &WriteGate,
    mirror: &Mirror,
    root: Root,
) -> Result<()> {
    let Some(to) = mirror.to.clone() else { return Ok(()) };
    let id = root.id.to_string() + &String::from_utf8_lossy(&mirror.part.join(&b'/'));
    let next = to.with_file_name(format!(".{:.16}.chordfs-next", path_hash(&to)));
    let swap = Swap { to, next, id };

    let current = swap.clone();
    if writes.run(home, move |home| current.is_done(home)).await? {
        return Ok(());
    }
    let mut node = content(files, mirror, root).await?;
    let destination = match &mut node {
        Node::File(file) => {
            file.is_executable |= mirror.link.is_executable;
            file_inside(&swap.next, mirror, root)
        }
        _ => swap.next.clone(),
    };
    let parent = destination.parent().unwrap_or(&swap.to).to_owned();
    let stale = swap.next.clone();
    let prepare = move |_: &Home| {
        match fs::remove_dir_all(&stale) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                tracing::debug!(%error, "cannot remove what an earlier update left");
            }
            _ => {}
        }
        fs::create_dir_all(&parent).cannot("create", &parent)
    };
    writes.run(home, prepare).await?;
    files.save(&node, &destination, &SaveOptions::default()).await?;
    writes.run(home, move |home| swap.commit(home)).await
}

/// One version on its way into a mirror's folder. Its methods block.
#[derive(Clone)]
struct Swap {
    to: PathBuf,
    /// Where it is saved first, beside `to`.
    next: PathBuf,
    /// The content's id, and the path of the part.
    id: String,
}

impl Swap {
    /// Whether the folder holds this version already. If not, it fails unless it may be replaced.
    fn is_done(&self, home: &Home) -> Result<bool> {
        let claim = claim(home, &self.to)?;
        check_is_mounted(&claim)?;
        if claim.id.as_ref() != Some(&self.id) || claim.stamps.last() != stamp(&self.to).as_ref() {
            return check(home, &self.to).map(|()| false);
        }
        // A claim of format 1 names no drive.
        if claim.drive.is_none()
            && let drive @ Some(_) = drive_of(&self.to)
        {
            home.write_json(&claim_file(&self.to), &Claim { drive, ..claim })?;
        }
        Ok(true)
    }

    /// Claims the new folder, and puts it in the place of the old.
    fn commit(self, home: &Home) -> Result<()> {
        let Self { to, next, id } = self;
        let mut claim = claim(home, &to)?;
        check_is_mounted(&claim)?;
        check(home, &to)?;
        claim.stamps.retain(|old| Some(old) == stamp(&to).as_ref());
        claim.stamps.extend(stamp(&next));
        home.write_json(&claim_file(&to), &Claim { id: Some(id), drive: drive_of(&to), ..claim })?;
        replace(&to, &next).cannot("replace", &to)
    }
}

/// Writing to a drive that is not mounted would fill the disk beneath its mount point.
fn check_is_mounted(claim: &Claim) -> Result<()> {
    let missing = claim.drive.as_ref().filter(|drive| !is_mount_point(drive));
    missing.map_or(Ok(()), |drive| Err(Error::DriveUnmounted(drive.clone())))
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
