//! Comparing a local file or folder with published content. It fetches manifests, and no chunks.

use std::{iter::Peekable, path::Path, sync::Arc, vec};

use chordfs_blockstore::offload;
use chordfs_platform::posix::{FileExt, HAS_MODES, OFlags};
use futures::{StreamExt, TryStreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;

use super::{
    Changes, Snapshot,
    local_tree::{Found, LocalTree},
};
use crate::{
    Change, Entry, Error, File, Folder, Tree, TreeNode, error::BestEffort, long_paths,
    read::file::Piece,
};

/// Tasks run concurrently, so that a tree of small folders does not wait one round trip for each
/// folder.
const TASKS_AT_ONCE: usize = 16;
const ENTRIES_AT_ONCE: usize = 256;

/// How a local tree differs from published content.
#[derive(Clone, Debug)]
pub struct Comparison {
    pub(super) tree: LocalTree,
    /// What saving the content there would do.
    pub changes: Changes,
    /// The entries that match.
    pub snapshot: Arc<Snapshot>,
    /// Whether some file has the right bytes but a different executable bit.
    pub(super) has_other_modes: bool,
}

/// How the comparison decides whether a local file has the right bytes.
#[derive(Clone)]
enum Evidence {
    /// Trust this snapshot for the files that have not been touched since it was taken, and read
    /// the other files.
    Earlier(Arc<Snapshot>),
    /// The tree has just been saved, so its files are trusted. Only files that are hard links into
    /// the tree of this snapshot can have been modified.
    JustSaved(Arc<Snapshot>),
}

/// Something that needs more manifests before it can be compared.
enum Task {
    Folder(Vec<u8>, Folder),
    LargeFile(Vec<u8>, Found, File),
}

/// The local entries of one folder that have not been compared yet, in order of name.
type Unmet = Peekable<vec::IntoIter<(Vec<u8>, Found)>>;

/// The state of one comparison. Its methods block.
struct Comparer {
    tree: LocalTree,
    evidence: Evidence,
    changes: Changes,
    matching: Mutex<(Snapshot, bool)>,
}

impl Tree {
    /// Compares what is at `path` with `node`. Files that are unchanged since the snapshot
    /// `earlier` are not read.
    #[doc(hidden)]
    pub async fn compare(
        &self,
        path: &Path,
        node: &TreeNode,
        earlier: Arc<Snapshot>,
    ) -> Result<Comparison, Error> {
        self.compare_by(path, node, Evidence::Earlier(earlier), Changes::default()).await
    }

    /// What saving `node` would change at `path`, with up to `most` changes of each kind listed.
    #[doc(hidden)]
    pub async fn changes_at(
        &self,
        path: &Path,
        node: &TreeNode,
        most: u64,
    ) -> Result<Changes, Error> {
        let evidence = Evidence::Earlier(Arc::default());
        Ok(self.compare_by(path, node, evidence, Changes::listing(most)).await?.changes)
    }

    /// Takes a snapshot of `path`, where `node` has just been saved, and reads no file. `shared` is
    /// the snapshot of the tree that the save has taken unchanged files from.
    #[doc(hidden)]
    pub async fn snapshot(
        &self,
        path: &Path,
        node: &TreeNode,
        shared: Arc<Snapshot>,
    ) -> Result<Snapshot, Error> {
        let compared =
            self.compare_by(path, node, Evidence::JustSaved(shared), Changes::default()).await?;
        Ok(Arc::unwrap_or_clone(compared.snapshot))
    }

    async fn compare_by(
        &self,
        path: &Path,
        node: &TreeNode,
        evidence: Evidence,
        changes: Changes,
    ) -> Result<Comparison, Error> {
        let tree = LocalTree::new(path);
        let comparer = Arc::new(Comparer { tree, evidence, changes, matching: Mutex::default() });
        let (top, node) = (comparer.clone(), node.clone());
        let first = offload(move || top.compare(Vec::new(), top.tree.look(b""), node)).await;
        let (mut waiting, mut running) = (Vec::from_iter(first), FuturesUnordered::new());
        loop {
            while running.len() < TASKS_AT_ONCE
                && let Some(task) = waiting.pop()
            {
                running.push(self.run_task(&comparer, task));
            }
            let Some(more) = running.try_next().await? else { break };
            waiting.extend(more);
        }
        let (snapshot, has_other_modes) = std::mem::take(&mut *comparer.matching.lock());
        let (tree, changes) = (comparer.tree.clone(), comparer.changes.clone());
        Ok(Comparison { tree, changes, snapshot: snapshot.into(), has_other_modes })
    }

    async fn run_task(&self, comparer: &Arc<Comparer>, task: Task) -> Result<Vec<Task>, Error> {
        match task {
            Task::Folder(path, folder) => self.compare_folder(comparer, path.into(), &folder).await,
            Task::LargeFile(path, found, file) => {
                let (mut unread, mut is_same) = (vec![(0, file.content)], true);
                while is_same
                    && let Some(pieces) = self.next_pieces(&mut unread, &(0..u64::MAX)).await?
                {
                    let (comparer, path) = (comparer.clone(), path.clone());
                    is_same = offload(move || comparer.has_pieces(&path, &pieces)).await;
                }
                comparer.conclude(&path, &found, &file, is_same);
                Ok(Vec::new())
            }
        }
    }

    async fn compare_folder(
        &self,
        comparer: &Arc<Comparer>,
        path: Arc<[u8]>,
        folder: &Folder,
    ) -> Result<Vec<Task>, Error> {
        let (lister, listed) = (comparer.clone(), path.clone());
        let Ok(local) = offload(move || lister.tree.list(&listed)).await else {
            comparer.changes.note(&path, Change::Changed);
            return Ok(Vec::new());
        };
        let (mut unmet, mut tasks) = (local.into_iter().peekable(), Vec::new());
        let mut runs = self.entries(folder).chunks(ENTRIES_AT_ONCE).boxed();
        loop {
            let entries = runs.next().await.map(Result::<Vec<_>, _>::from_iter).transpose()?;
            let (comparer, path, is_last) = (comparer.clone(), path.clone(), entries.is_none());
            (unmet, tasks) = offload(move || {
                comparer.merge(&path, entries, &mut unmet, &mut tasks);
                (unmet, tasks)
            })
            .await;
            if is_last {
                return Ok(tasks);
            }
        }
    }
}

impl Comparer {
    /// Compares the next `entries` of `folder` with the local entries. `None` marks the end of the
    /// folder.
    fn merge(
        &self,
        folder: &[u8],
        entries: Option<Vec<Entry>>,
        unmet: &mut Unmet,
        tasks: &mut Vec<Task>,
    ) {
        let remove = |(name, _): (Vec<u8>, _)| self.note_surplus(&long_paths::join(folder, &name));
        let Some(entries) = entries else { return unmet.for_each(remove) };
        for Entry { name, node } in entries {
            std::iter::from_fn(|| unmet.next_if(|(local, _)| *local < name)).for_each(remove);
            let found = unmet.next_if(|(local, _)| *local == name).map(|(_, found)| found);
            tasks.extend(self.compare(long_paths::join(folder, &name), found, node));
        }
    }

    fn compare(&self, path: Vec<u8>, found: Option<Found>, node: TreeNode) -> Option<Task> {
        match (found, node) {
            (None, _) => self.changes.note(&path, Change::Added),
            (Some(Found::Folder), TreeNode::Folder(folder)) => {
                self.matching.lock().0.add(&path, &Found::Folder, None);
                return Some(Task::Folder(path, folder));
            }
            (Some(Found::Folder), _) => {
                self.note_surplus(&path);
                self.changes.note(&path, Change::Added);
            }
            (Some(Found::Symlink(own)), TreeNode::Symlink(target)) if own == target => {
                self.matching.lock().0.add(&path, &Found::Symlink(own), None);
            }
            (Some(found @ Found::File(status)), TreeNode::File(file))
                if status.size == file.size() =>
            {
                let is_same = match (&self.evidence, Piece::of(0, &file.content)) {
                    (Evidence::JustSaved(shared), _) => !shared.is_rewritten(&path, &found),
                    (Evidence::Earlier(seen), _) if seen.is_intact(&path, &found) => {
                        seen.saw(&path, &file)
                    }
                    (_, Ok(piece)) => self.has_pieces(&path, &[piece]),
                    (_, Err(_)) => return Some(Task::LargeFile(path, found, file)),
                };
                self.conclude(&path, &found, &file, is_same);
            }
            _ => self.changes.note(&path, Change::Changed),
        }
        None
    }

    fn conclude(&self, path: &[u8], found: &Found, file: &File, is_same: bool) {
        if !is_same {
            return self.changes.note(path, Change::Changed);
        }
        let (snapshot, has_other_modes) = &mut *self.matching.lock();
        snapshot.add(path, found, Some(file));
        *has_other_modes |= HAS_MODES
            && !matches!(found, Found::File(own) if own.is_executable == file.is_executable);
    }

    /// Records everything at and beneath `start`, a local path that the published content does not
    /// have.
    fn note_surplus(&self, start: &[u8]) {
        let mut written = Snapshot::default();
        let note = |path: &[u8], found: &Found, holds_more: bool| {
            match self.evidence {
                // Just after a save, this entry is part of the content, because some file systems
                // store a name in a different spelling than they were given.
                Evidence::JustSaved(_) => written.add(path, found, None),
                Evidence::Earlier(_) if holds_more => {}
                Evidence::Earlier(_) => self.changes.note(path, Change::Removed),
            }
            Ok(true)
        };
        self.tree.walk(start, note).or_log("look through a folder");
        self.matching.lock().0.extend(written);
    }

    fn has_pieces(&self, path: &[u8], pieces: &[Piece]) -> bool {
        let Ok(file) = self.tree.open(path, OFlags::empty()) else { return false };
        let mut bytes = Vec::new();
        pieces.iter().all(|piece| {
            bytes.resize(piece.size as usize, 0);
            file.read_exact_at(&mut bytes, piece.offset).is_ok() && piece.is(&bytes)
        })
    }
}
