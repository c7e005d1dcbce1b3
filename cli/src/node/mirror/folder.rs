//! The plain folder of `mirror --to`. Each new version replaces the previous folder in one step,
//! keeping its permissions and the timestamps of the files that have not changed.
//!
//! The home records which folders it created, so that it never replaces anyone else's folder. It
//! also keeps a snapshot of what it wrote there, so that it can detect the files that someone else
//! has added or changed.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use chordfs_blockstore::{BlockHash, encode};
use chordfs_fs_layer::{
    Error as FileError, Files, Inheritance, Printable, Root, SaveOptions, Snapshot, Tree, TreeNode,
    check_destination, displaced_paths, is_mount_point, prepare_replacement, remove_all, replace,
    set_aside,
};
use chordfs_platform::path::Resolve;
use chordfs_platform::{fs::Inode, path::plain_name, posix::HOLDS_ANY_ENTRY};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::write_gate::WriteGate;
use crate::{
    Opened,
    clock::unix_time,
    error::{Error, IoContext, Result},
    home::{Home, Mirror},
    session::resolve::Roots,
    text::date,
};

/// A folder is scanned for changes every `CHECK_EVERY`. A large folder is scanned less often, so
/// that scanning takes at most one part in `IDLE_TO_BUSY` of the time.
const CHECK_EVERY: Duration = Duration::from_secs(7);
const IDLE_TO_BUSY: u32 = 200;

/// What a mirror's follower task remembers about its folder between updates.
#[derive(Default)]
pub struct Folder {
    next_check: Option<Instant>,
    /// The folder's digest at the last check, if the folder then differed from what the mirror
    /// wrote.
    drifted_to: Option<u64>,
    mends_at_once: bool,
}

/// The home's record of the folder that it last put at one path.
#[derive(Default, Serialize, Deserialize)]
struct Ownership {
    /// The stamps of the previous folder and of the newest folder. Both are kept because this
    /// record is written before the swap, and a crash may come in between.
    stamps: Vec<Stamp>,
    /// The id of the content that the newest folder holds.
    id: Option<String>,
    /// The mount point of the file system that the folder was written to.
    #[serde(default)]
    drive: Option<PathBuf>,
    /// The digest of the newest folder's snapshot.
    #[serde(default)]
    digest: Option<u64>,
}

/// Distinguishes a file or a folder from another that is created later under the same name.
#[derive(PartialEq, Serialize, Deserialize)]
struct Stamp {
    inode: u64,
    created: Option<SystemTime>,
}

/// Opens what `mirror` covers in the version `roots`: the whole content, or the mirrored part.
pub async fn content(files: &Files, mirror: &Mirror, roots: Roots) -> Result<Opened, FileError> {
    Opened::top_of(files, roots).await?.follow(&mirror.part).await
}

/// What the patterns of `mirror` choose of its `content`.
pub async fn chosen(content: Opened, mirror: &Mirror) -> Result<(Tree, TreeNode), FileError> {
    match content.node {
        TreeNode::Folder(folder) if !mirror.subset.is_everything() => {
            let chosen = content.tree.choose(&folder, &mirror.subset).await?;
            Ok((chosen.tree, TreeNode::Folder(chosen.folder)))
        }
        node => Ok((content.tree, node)),
    }
}

/// Checks the folder of a mirror that the user has just asked for, and records the drive that the
/// folder is currently on. Blocks on disk I/O.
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
    /// Makes the next update scan the folder, and restore it without waiting for a second scan.
    pub fn check_at_once(&mut self) {
        (self.next_check, self.mends_at_once) = (None, true);
    }

    /// Makes the folder of `mirror`, if it has one, hold the version `roots` and nothing else.
    pub async fn update(
        &mut self,
        files: &Files,
        home: &Home,
        writes: &WriteGate,
        mirror: &Mirror,
        roots: Roots,
    ) -> Result<()> {
        let Some((to, aside)) = mirror.to.clone().zip(mirror.aside_folder()) else { return Ok(()) };
        let (root, times) = (roots.content, roots.times.map(|times| times.id));
        let mut id = root.id.to_string() + &String::from_utf8_lossy(&mirror.part.join(&b'/'));
        if times.is_some() || !mirror.subset.is_everything() {
            id += &format!(" {:.16}", BlockHash::of(&encode(&(times, &mirror.subset))));
        }
        let next = to.with_file_name(format!(".{:.16}.chordfs-next", path_hash(&to)));
        let swap = Arc::new(Swap { to, next, aside, id });
        let step = swap.clone();
        let is_current = writes.run(home, move |home| step.is_current(home)).await?;
        if is_current && !self.has_drifted(home, &swap).await? {
            return Ok(());
        }

        let content = content(files, mirror, roots).await?;
        let mut times = content.times_if_any().await;
        let (tree, node) = chosen(content, mirror).await?;
        let (tree, node) = match node {
            TreeNode::File(mut file) => {
                file.is_executable |= mirror.link.is_executable;
                times = times.map(|times| times.around(&file_name(mirror, root)));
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
        // Where no disk could hold such a name, it must not keep all other files from the folder.
        options.skips_unfit = !HOLDS_ANY_ENTRY;
        let inheritance = Inheritance::beside(times.as_ref());
        (options.predecessor, options.times) = (Some(present), times);
        tree.save(&node, &swap.next, &options).await?;
        let step = swap.clone();
        writes
            .run(home, move |_| prepare_replacement(&step.to, &step.next, inheritance))
            .await
            .cannot("replace", &swap.to)?;
        let written = tree.snapshot(&swap.next, &node, matching).await?;
        writes.run(home, move |home| swap.commit(home, written)).await
    }

    /// Whether the folder differs from what the mirror wrote. Someone may still be copying files
    /// into it, so a difference counts only once two checks in a row have found the same digest.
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
        // Leave `next_check` unset if the folder must be restored. If restoring fails, the next
        // update then checks again, instead of skipping the check and reporting success.
        self.next_check =
            (!must_mend).then(|| started + CHECK_EVERY.max(started.elapsed() * IDLE_TO_BUSY));
        Ok(must_mend)
    }
}

/// The replacement of a mirror's folder by one version. Its methods block on disk I/O.
struct Swap {
    to: PathBuf,
    /// The temporary folder next to `to` in which the version is saved first.
    next: PathBuf,
    /// The folder that receives the files that someone else added to `to` or changed there.
    aside: PathBuf,
    /// The content's id, the path of the part, and a hash of the times and the patterns.
    id: String,
}

impl Swap {
    /// Whether this version is the last that was written to the folder. If it is not, this fails
    /// unless the folder may be replaced.
    fn is_current(&self, home: &Home) -> Result<bool> {
        let ownership = ownership(home, &self.to)?;
        check_is_mounted(&ownership)?;
        self.finish_last_swap(home, &ownership)?;
        if ownership.id.as_ref() != Some(&self.id)
            || ownership.stamps.last() != stamp(&self.to).as_ref()
        {
            return check(home, &self.to).map(|()| false);
        }
        // An `Ownership` that release 0.1 wrote names no drive, so add the drive.
        if ownership.drive.is_none()
            && let drive @ Some(_) = drive_of(&self.to)
        {
            home.write_json(&ownership_file(&self.to), &Ownership { drive, ..ownership })?;
        }
        Ok(true)
    }

    /// Completes a swap that was killed or that failed. The replaced folder may still exist and
    /// hold someone else's files, so set those files aside and then remove the folder.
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

    /// Records the new folder as this home's, and swaps it in for the old folder. `written` is the
    /// snapshot of the new folder.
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
        // Removing the old folder has changed the ctime of the files that it shared with the new
        // folder.
        written.refresh_ctimes(to).cannot("read", to)?;
        self.note_snapshot(home, &written)
    }

    fn note_snapshot(&self, home: &Home, written: &Snapshot) -> Result<()> {
        home.write(&snapshot_file(&self.to, &self.to), &written.to_bytes())?;
        let ownership = Ownership { digest: Some(written.digest()), ..ownership(home, &self.to)? };
        home.write_json(&ownership_file(&self.to), &ownership)
    }

    fn salvage(&self, displaced: &Path, successor: &Path, written: &Snapshot) -> io::Result<()> {
        // Some file systems do not allow a colon in a name.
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

/// Fails if the folder's drive is not mounted, because writing would then fill the disk that holds
/// the mount point.
fn check_is_mounted(ownership: &Ownership) -> Result<()> {
    let missing = ownership.drive.as_ref().filter(|drive| !is_mount_point(drive));
    missing.map_or(Ok(()), |drive| Err(Error::DriveUnmounted(drive.clone())))
}

/// The mount point of the file system that holds `path`. `None` for the root file system, which is
/// always mounted.
fn drive_of(path: &Path) -> Option<PathBuf> {
    let nearest = path.ancestors().find_map(|folder| folder.resolved().ok())?;
    nearest
        .ancestors()
        .find(|folder| folder.parent().is_some() && is_mount_point(folder))
        .map(Into::into)
}

/// The name that a mirror of a single file gives to that file in its folder.
fn file_name(mirror: &Mirror, root: Root) -> Vec<u8> {
    mirror
        .link
        .safe_file_name()
        .map_or_else(|| root.id.to_string().into(), |name| plain_name(name).into())
}

/// The snapshot of what the mirror of `to` wrote into the folder that is currently at `folder`. If
/// none is saved, as after an upgrade, the result is empty, so no file counts as the mirror's own
/// until its contents have been compared.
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
    BlockHash::of(path.as_os_str().as_encoded_bytes())
}

fn stamp(path: &Path) -> Option<Stamp> {
    let Inode { id: (_, inode), born, .. } =
        Inode::at(path, &path.symlink_metadata().ok()?).ok()?;
    Some(Stamp { inode, created: born })
}
