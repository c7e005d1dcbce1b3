//! Expanding a tree, a step at a time, into the entries to create and the chunks to write.

use std::sync::Arc;

use chordfs_blockstore::{Block, Want};

use super::{Losses, Snapshot, staging::CONTENT, survey::Unfit};
use crate::{
    Error, File, Folder, Tree, TreeNode,
    format::{
        manifest::{Bounds, Page, decode_index, decode_page},
        tree_node::{Part, Ref},
    },
    long_paths::{self, MAX_PATH_LEN},
    read::file::{Piece, laid_out},
};

/// Manifests are fetched this many at a time, so that a tree of small folders does not
/// cost a round trip each.
const MANIFESTS_PER_STEP: usize = 512;
const BYTES_PER_STEP: usize = 256 << 10;
/// The soft limit on waiting manifests. A step opens only as many bytes of manifests as keeps the
/// queue within about this length, but always at least one manifest.
const CROWDED: usize = 1 << 16;
/// The fewest bytes that a manifest needs to refer to another manifest.
const MIN_EDGE_LEN: usize = 32;
/// The hard limit on waiting manifests. Only a tree that was crafted to exhaust memory reaches it.
const MAX_WAITING: usize = 1 << 18;

/// A path inside the staging folder. The entries of one folder share the allocation of `folder`.
#[derive(Clone)]
pub(super) struct StagedPath {
    pub folder: Arc<[u8]>,
    pub name: Arc<[u8]>,
}

/// What must exist before chunks are written.
pub(super) enum Shape {
    Folder,
    Symlink(Vec<u8>),
    /// A file that the tree being replaced already has at the same path.
    Unchanged(File),
    /// A sparse file of this size, with no data written yet.
    File {
        size: u64,
        is_executable: bool,
    },
}

pub(super) struct Write {
    pub place: StagedPath,
    pub piece: Piece,
    /// `Some` for a file of one chunk, which this write also creates. The value says whether the
    /// file is executable.
    pub whole_file: Option<bool>,
    /// The file and offset at which the same chunk occurs earlier in this download, if it does.
    pub repeats: Option<Box<(StagedPath, u64)>>,
}

#[derive(Default)]
pub(super) struct Step {
    pub shapes: Vec<(StagedPath, Shape)>,
    pub writes: Vec<Write>,
}

enum Unopened {
    Page(Folder, Bounds),
    Index(u64, Part, Ref),
}

pub(super) struct Plan {
    /// A stack of the manifests that have yet to be opened. The last element is opened next.
    waiting: Vec<(StagedPath, Unopened)>,
    /// A snapshot of the files that are unchanged and so need not be written.
    unchanged: Option<Arc<Snapshot>>,
    skipped: Arc<Unfit>,
    opens_files: bool,
}

impl StagedPath {
    pub fn path(&self) -> Vec<u8> {
        long_paths::join(&self.folder, &self.name)
    }

    /// The path from the top of the content.
    pub fn path_inside(&self) -> Vec<u8> {
        self.path().get(CONTENT.len() + 1..).unwrap_or_default().into()
    }
}

impl Unopened {
    fn want(&self) -> Want {
        match self {
            Self::Page(folder, _) => folder.page.want(),
            Self::Index(_, _, index) => index.want(),
        }
    }
}

impl Plan {
    /// The plan for `node`, and its first step.
    pub fn new(
        node: TreeNode,
        unchanged: Option<Arc<Snapshot>>,
        skipped: Arc<Unfit>,
    ) -> (Self, Step) {
        let (mut plan, mut step) =
            (Self { waiting: Vec::new(), unchanged, skipped, opens_files: true }, Step::default());
        plan.add(
            StagedPath { folder: Arc::default(), name: CONTENT.as_bytes().into() },
            node,
            &mut step,
        );
        (plan, step)
    }

    /// Makes the plan omit the chunks of large files, so that their index manifests need not be
    /// fetched.
    pub fn list_only_entries(&mut self) {
        self.opens_files = false;
    }

    pub async fn next_step(&mut self, tree: &Tree, losses: &Losses) -> Result<Option<Step>, Error> {
        let mut room =
            (CROWDED.saturating_sub(self.waiting.len()) * MIN_EDGE_LEN).min(BYTES_PER_STEP);
        let mut wants = Vec::new();
        for (_, next) in self.waiting.iter().rev().take(MANIFESTS_PER_STEP) {
            wants.push(next.want());
            room = room.saturating_sub(next.want().max_len);
            if room == 0 {
                break;
            }
        }
        if wants.is_empty() {
            return Ok(None);
        }
        let blocks = tree.blocks_to_keep(&wants).await?;
        let (opening, mut step) =
            (self.waiting.split_off(self.waiting.len() - wants.len()), Step::default());
        let later = std::mem::take(&mut self.waiting);
        for ((place, unopened), block) in opening.into_iter().rev().zip(blocks) {
            match block {
                Some(block) => self.open(place, unopened, &block, &mut step)?,
                None => losses.note(&place, unopened.want().hash),
            }
        }
        let found = std::mem::replace(&mut self.waiting, later);
        self.waiting.extend(found.into_iter().rev());
        if self.waiting.len() > MAX_WAITING { Err(TOO_DEEP) } else { Ok(Some(step)) }
    }

    fn open(
        &mut self,
        place: StagedPath,
        unopened: Unopened,
        block: &Block,
        step: &mut Step,
    ) -> Result<(), Error> {
        match unopened {
            Unopened::Page(folder, bounds) => match decode_page(block, &folder, &bounds)? {
                Page::Runs(runs) => {
                    self.waiting.extend(
                        bounds
                            .divide(runs)
                            .into_iter()
                            .map(|(run, within)| (place.clone(), Unopened::Page(run, within))),
                    );
                }
                Page::Entries(entries) => {
                    let folder: Arc<[u8]> = place.path().into();
                    if folder.len() > MAX_PATH_LEN + CONTENT.len() {
                        return Err(TOO_DEEP);
                    }
                    for entry in entries {
                        self.add(
                            StagedPath { folder: folder.clone(), name: entry.name.into() },
                            entry.node,
                            step,
                        );
                    }
                }
            },
            Unopened::Index(offset, whole, index) => {
                for (offset, part) in laid_out(offset, decode_index(block, &whole, index.key)?) {
                    match Piece::of(offset, &part) {
                        Ok(piece) => step.writes.push(Write {
                            place: place.clone(),
                            piece,
                            whole_file: None,
                            repeats: None,
                        }),
                        Err(index) => {
                            self.waiting.push((place.clone(), Unopened::Index(offset, part, index)))
                        }
                    }
                }
            }
        }
        Ok(())
    }

    fn add(&mut self, place: StagedPath, node: TreeNode, step: &mut Step) {
        if !self.skipped.is_empty() && self.skipped.contains(&place.path_inside()) {
            return;
        }
        let shape = match node {
            TreeNode::Symlink(target) => Shape::Symlink(target),
            TreeNode::Folder(folder) => {
                self.waiting.push((place.clone(), Unopened::Page(folder, Bounds::default())));
                Shape::Folder
            }
            TreeNode::File(file)
                if self
                    .unchanged
                    .as_ref()
                    .is_some_and(|seen| seen.saw(&place.path_inside(), &file)) =>
            {
                Shape::Unchanged(file)
            }
            TreeNode::File(file) => match Piece::of(0, &file.content) {
                Ok(piece) => {
                    return step.writes.push(Write {
                        place,
                        piece,
                        whole_file: Some(file.is_executable),
                        repeats: None,
                    });
                }
                Err(index) => {
                    self.waiting.extend(
                        self.opens_files
                            .then(|| (place.clone(), Unopened::Index(0, file.content, index))),
                    );
                    Shape::File { size: file.size(), is_executable: file.is_executable }
                }
            },
        };
        step.shapes.push((place, shape));
    }
}

const TOO_DEEP: Error = Error::Malformed("it is nested too deeply");
