//! The plain folder of `mirror --to`. Each version takes the place of the last in one step, and
//! keeps its permissions and the times of what has not changed.
//!
//! The home notes which folders it made, so that it never replaces anyone else's. It also keeps a
//! snapshot of what it wrote there, by which it tells what others have added or changed.

use std::{
    fs, io,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use chordfs_blockstore::BlockHash;
use chordfs_fs_layer::{
    Error as FileError, Files, Printable, Root, SaveOptions, Snapshot, TreeNode, check_destination,
    displaced_paths, is_mount_point, prepare_replacement, remove_all, replace, set_aside,
};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::write_gate::WriteGate;
use crate::{
    Opened,
    clock::unix_time,
    error::{Error, IoContext, Result},
    home::{Home, Mirror},
    text::date,
};

/// A folder is looked through this often, and a large one for no more than one part in so many of the time.
const CHECK_EVERY: Duration = Duration::from_secs(7);
const IDLE_TO_BUSY: u32 = 200;

/// What a follower remembers of its folder between updates.
#[derive(Default)]
pub struct Folder {
    next_check: Option<Instant>,
    /// The folder's digest at the last check, if it was not as it had been written.
    drifted_to: Option<u64>,
    mends_at_once: bool,
}

/// What this home last put at one path.
#[derive(Default, Serialize, Deserialize)]
struct Ownership {
    /// The last folder and the one before it, since a crash may come before the swap.
    stamps: Vec<Stamp>,
    /// What the last one holds.
    id: Option<String>,
    /// Where the file system that it is on was mounted.
    #[serde(default)]
    drive: Option<PathBuf>,
    /// The digest of the last one's snapshot.
    #[serde(default)]
    digest: Option<u64>,
}

/// Tells a file or a folder from one that was made later under the same name.
#[derive(PartialEq, Serialize, Deserialize)]
struct Stamp {
    inode: u64,
    created: Option<SystemTime>,
}

/// What `mirror` holds of the version `root`.
pub async fn content(files: &Files, mirror: &Mirror, root: Root) -> Result<Opened, FileError> {
    Opened::top_of(files.tree(root)).await?.follow(&mirror.part).await
}

/// Checks the folder of a mirror that the user has just asked for, and takes it as it is mounted
/// now. It blocks.
pub fn accept(home: &Home, mirror: &Mirror) -> Result<()> {
    let Some(to) = &mirror.to else { return Ok(()) };
    check(home, to)?;
    home.write_json(&ownership_file(to), &Ownership { drive: drive_of(to), ..ownership(home, to)? })
}

/// Fails if `to` cannot be replaced, or holds something that this home did not put there.
fn check(home: &Home, to: &Path) -> Result<()> {
    let is_vacant =
        fs::read_dir(to).map_or(stamp(to).is_none(), |mut entries| entries.next().is_none());
    let made = ownership(home, to)?.stamps;
    if !is_vacant && !stamp(to).is_some_and(|stamp| made.contains(&stamp)) {
        let reason = "is not empty, and no mirror of this home made it".into();
        return Err(Error::Destination { path: to.into(), reason });
    }
    Ok(check_destination(to, true)?)
}

impl Folder {
    /// Has the next update look through the folder, and mend it without waiting.
    pub fn check_at_once(&mut self) {
        (self.next_check, self.mends_at_once) = (None, true);
    }

    /// Makes the folder of `mirror`, if it has one, hold `root` and nothing else.
    pub async fn update(
        &mut self,
        files: &Files,
        home: &Home,
        writes: &WriteGate,
        mirror: &Mirror,
        root: Root,
    ) -> Result<()> {
        let Some((to, aside)) = mirror.to.clone().zip(mirror.aside_folder()) else { return Ok(()) };
        let id = root.id.to_string() + &String::from_utf8_lossy(&mirror.part.join(&b'/'));
        let next = to.with_file_name(format!(".{:.16}.chordfs-next", path_hash(&to)));
        let swap = Arc::new(Swap { to, next, aside, id });
        let step = swap.clone();
        let is_current = writes.run(home, move |home| step.is_current(home)).await?;
        if is_current && !self.has_drifted(home, &swap).await? {
            return Ok(());
        }

        let Opened { tree, node } = content(files, mirror, root).await?;
        let (tree, node) = match node {
            TreeNode::File(mut file) => {
                file.is_executable |= mirror.link.is_executable;
                let (tree, folder) = tree.folder_around(file_name(mirror, root), file);
                (tree, TreeNode::Folder(folder))
            }
            node => (tree, node),
        };
        let step = swap.clone();
        let written = Arc::new(home.run(move |home| snapshot(home, &step.to, &step.to)).await?);
        let present = tree.compare(&swap.to, &node, written).await?;
        let (step, matching) = (swap.clone(), present.snapshot.clone());
        if is_current && present.changes.is_empty() {
            // Only times or permissions had changed.
            return writes.run(home, move |home| step.note_snapshot(home, &matching)).await;
        }
        writes.run(home, move |_| step.clear_the_way()).await?;
        let mut options = SaveOptions::default();
        options.predecessor = Some(present);
        tree.save(&node, &swap.next, &options).await?;
        let step = swap.clone();
        writes
            .run(home, move |_| prepare_replacement(&step.to, &step.next))
            .await
            .cannot("replace", &swap.to)?;
        let written = tree.snapshot(&swap.next, &node, matching).await?;
        writes.run(home, move |home| swap.commit(home, written)).await
    }

    /// Whether the folder is not as it was written. Someone may still be copying into it, so that
    /// counts only once two checks in a row have found the same.
    async fn has_drifted(&mut self, home: &Home, swap: &Swap) -> Result<bool> {
        let (started, to) = (Instant::now(), swap.to.clone());
        if self.next_check.is_some_and(|due| due > started) {
            return Ok(false);
        }
        let check = move |home: &Home| {
            let digest = Snapshot::digest_of(&to).cannot("read", &to)?;
            Result::<_>::Ok(Some(digest).filter(|_| {
                ownership(home, &to).is_ok_and(|ownership| ownership.digest != Some(digest))
            }))
        };
        let drifted_to = home.run(check).await?;
        let is_at_rest = std::mem::replace(&mut self.drifted_to, drifted_to) == drifted_to;
        let is_at_rest = std::mem::take(&mut self.mends_at_once) || is_at_rest;
        let must_mend = drifted_to.is_some() && is_at_rest;
        // If mending fails, the next update must fail too, and not pass for a success.
        self.next_check =
            (!must_mend).then(|| started + CHECK_EVERY.max(started.elapsed() * IDLE_TO_BUSY));
        Ok(must_mend)
    }
}

/// One version on its way into a mirror's folder. Its methods block.
struct Swap {
    to: PathBuf,
    /// Where it is saved first, beside `to`.
    next: PathBuf,
    /// Where what others have put into `to` goes.
    aside: PathBuf,
    /// The content's id, and the path of the part.
    id: String,
}

impl Swap {
    /// Whether the folder was last given this version. If not, it fails unless it may be replaced.
    fn is_current(&self, home: &Home) -> Result<bool> {
        let ownership = ownership(home, &self.to)?;
        check_is_mounted(&ownership)?;
        self.finish_last_swap(home, &ownership)?;
        if ownership.id.as_ref() != Some(&self.id)
            || ownership.stamps.last() != stamp(&self.to).as_ref()
        {
            return check(home, &self.to).map(|()| false);
        }
        // A ownership of format 1 names no drive.
        if ownership.drive.is_none()
            && let drive @ Some(_) = drive_of(&self.to)
        {
            home.write_json(&ownership_file(&self.to), &Ownership { drive, ..ownership })?;
        }
        Ok(true)
    }

    /// A kill or a failure may have left the folder that was replaced, with others' files still in it.
    fn finish_last_swap(&self, home: &Home, ownership: &Ownership) -> Result<()> {
        let [replaced, _] = &ownership.stamps[..] else { return Ok(()) };
        let is_it = |path: &PathBuf| stamp(path).as_ref() == Some(replaced);
        let Some(displaced) = displaced_paths(&self.next).into_iter().find(is_it) else {
            return Ok(());
        };
        let written = snapshot(home, &self.to, &displaced)?;
        self.salvage(&displaced, &self.to, &written)
            .and_then(|()| remove_all(&displaced))
            .cannot("set aside what was added to", &self.to)
    }

    fn clear_the_way(&self) -> Result<()> {
        match remove_all(&self.next) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                tracing::debug!(%error, "cannot remove what an earlier update left");
            }
            _ => {}
        }
        let parent = self.next.parent().unwrap_or(&self.to);
        fs::create_dir_all(parent).cannot("create", parent)
    }

    /// Claims the new folder, of which `written` is the snapshot, and puts it in the place of the old.
    fn commit(&self, home: &Home, mut written: Snapshot) -> Result<()> {
        let Self { to, next, id, .. } = self;
        let mut ownership = ownership(home, to)?;
        check_is_mounted(&ownership)?;
        check(home, to)?;
        let (before, old_file) = (snapshot(home, to, to)?, snapshot_file(to, to));
        ownership.stamps.retain(|old| Some(old) == stamp(to).as_ref());
        ownership.stamps.dedup();
        ownership.stamps.extend(stamp(next));
        home.write(&snapshot_file(to, next), &written.to_bytes())?;
        home.write_json(
            &ownership_file(to),
            &Ownership { id: Some(id.clone()), drive: drive_of(to), digest: None, ..ownership },
        )?;
        replace(to, next, |displaced, successor| self.salvage(displaced, successor, &before))
            .cannot("replace", to)?;
        if old_file != snapshot_file(to, to) {
            home.remove(&old_file)?;
        }
        // Removing the old folder has touched the files that it shared with the new one.
        written.refresh_ctimes(to).cannot("read", to)?;
        self.note_snapshot(home, &written)
    }

    fn note_snapshot(&self, home: &Home, written: &Snapshot) -> Result<()> {
        home.write(&snapshot_file(&self.to, &self.to), &written.to_bytes())?;
        let ownership = Ownership { digest: Some(written.digest()), ..ownership(home, &self.to)? };
        home.write_json(&ownership_file(&self.to), &ownership)
    }

    fn salvage(&self, displaced: &Path, successor: &Path, written: &Snapshot) -> io::Result<()> {
        // Some disks take no colon in a name.
        let wanted = self.aside.join(date(unix_time().as_secs()).replace(':', "-"));
        if let Some(folder) = set_aside(displaced, successor, written, &wanted)? {
            tracing::warn!(
                "files were added to the mirror {} or changed there; they are now in {}",
                Printable::path(&self.to),
                Printable::path(&folder)
            );
        }
        Ok(())
    }
}

/// Writing to a drive that is not mounted would fill the disk beneath its mount point.
fn check_is_mounted(ownership: &Ownership) -> Result<()> {
    let missing = ownership.drive.as_ref().filter(|drive| !is_mount_point(drive));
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

/// What a mirror of a single file calls that file in its folder.
fn file_name(mirror: &Mirror, root: Root) -> Vec<u8> {
    mirror.link.safe_file_name().map_or_else(|| root.id.to_string().into(), Vec::from)
}

/// What the mirror of `to` wrote into the folder that is now at `folder`. With no snapshot, as after
/// an upgrade, nothing is taken for the mirror's own without a comparison.
fn snapshot(home: &Home, to: &Path, folder: &Path) -> Result<Snapshot> {
    Ok(Snapshot::from_bytes(&home.read(&snapshot_file(to, folder))?.unwrap_or_default()))
}

fn snapshot_file(to: &Path, folder: &Path) -> String {
    format!(
        "folders/{:.32}.{}.snapshot",
        path_hash(to),
        stamp(folder).map_or(0, |stamp| stamp.inode)
    )
}

fn ownership(home: &Home, path: &Path) -> Result<Ownership> {
    Ok(home.read_json(&ownership_file(path))?.unwrap_or_default())
}

fn ownership_file(path: &Path) -> String {
    format!("folders/{:.32}.json", path_hash(path))
}

fn path_hash(path: &Path) -> BlockHash {
    BlockHash::of(path.as_os_str().as_bytes())
}

fn stamp(path: &Path) -> Option<Stamp> {
    let status = path.symlink_metadata().ok()?;
    Some(Stamp { inode: status.ino(), created: status.created().ok() })
}
