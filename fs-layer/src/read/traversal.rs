//! Going through the entries of a published folder and of its subfolders, depth first.

use std::vec;

use chordfs_blockstore::Want;

use crate::{
    Entry, Error, Folder, Tree, TreeNode,
    format::{
        manifest::{Bounds, Page},
        tree_node::Ref,
    },
    long_paths::{self, MAX_PATH_LEN},
};

/// The first pages of a folder's subfolders are fetched together, up to this many bytes, so that they do not
/// cost a round trip each.
const PREFETCH_BYTES: usize = 1 << 20;
/// The most bytes of pages that are open at once. Only a crafted tree has more.
pub(super) const MAX_OPEN_BYTES: usize = 64 << 20;
pub(super) const TOO_DEEP: Error = Error::Malformed("it is nested too deeply");

/// A walk through a folder in order of name. It goes into a subfolder only when told to.
#[derive(Debug)]
pub struct Traversal {
    tree: Tree,
    levels: Vec<Level>,
    path: Vec<u8>,
    may_enter: bool,
    /// The pages that the last step has read.
    pub(super) pages_read: Vec<Ref>,
}

#[derive(Debug)]
struct Level {
    unread: Vec<(Folder, Bounds)>,
    entries: vec::IntoIter<Entry>,
    /// The length of the path of the folder above.
    parent_len: usize,
    /// The bytes of the pages that are open above this level.
    bytes_above: usize,
    bytes: usize,
}

/// One step of a [`Traversal`].
#[derive(Debug)]
pub enum Visit {
    /// The next entry of the folder that was entered last.
    Entry(Entry),
    /// The end of a subfolder that was [entered](Traversal::enter).
    Leave,
}

impl Tree {
    /// Starts a walk through `folder`.
    pub fn traverse(&self, folder: &Folder) -> Traversal {
        let tree = if self.cache.is_some() { self.clone() } else { self.with_cache() };
        let mut walk = Traversal {
            tree,
            levels: Vec::new(),
            path: Vec::new(),
            may_enter: true,
            pages_read: Vec::new(),
        };
        walk.enter(b"", folder);
        walk
    }
}

impl Traversal {
    /// Says that no subfolder will be entered, so that none is fetched ahead.
    pub fn enters_nothing(&mut self) {
        self.may_enter = false;
    }

    /// The path from the top of `name`, an entry of the folder that is being read.
    pub fn path_of(&self, name: &[u8]) -> Vec<u8> {
        long_paths::join(&self.path, name)
    }

    /// Makes the next steps go through `folder`, the entry `name` that was just visited.
    pub fn enter(&mut self, name: &[u8], folder: &Folder) {
        self.levels.push(Level {
            unread: vec![(*folder, Bounds::default())],
            entries: vec::IntoIter::default(),
            parent_len: self.path.len(),
            bytes_above: self.levels.last().map_or(0, |above| above.bytes_above + above.bytes),
            bytes: 0,
        });
        self.path = self.path_of(name);
    }

    /// The next step, or `None` at the end of the top folder.
    pub async fn next(&mut self) -> Result<Option<Visit>, Error> {
        self.pages_read.clear();
        while let Some(level) = self.levels.last_mut() {
            if let Some(entry) = level.entries.next() {
                return Ok(Some(Visit::Entry(entry)));
            }
            let Some((run, bounds)) = level.unread.pop() else {
                self.path.truncate(level.parent_len);
                self.levels.pop();
                return Ok((!self.levels.is_empty()).then_some(Visit::Leave));
            };
            if self.path.len() > MAX_PATH_LEN || level.bytes_above > MAX_OPEN_BYTES {
                return Err(TOO_DEEP);
            }
            self.pages_read.push(run.page);
            // One page of each height is open at a time.
            level.bytes = level.bytes.max(run.page.len as usize * (usize::from(run.height) + 1));
            match self.tree.page(&run, &bounds).await? {
                Page::Runs(runs) => {
                    self.tree.prefetch(runs.iter().map(|(_, run)| run.page.want()).collect()).await;
                    level.unread.extend(bounds.divide(runs).into_iter().rev());
                }
                Page::Entries(entries) => {
                    if self.may_enter {
                        self.tree.prefetch(entries.iter().filter_map(first_page).collect()).await;
                    }
                    level.entries = entries.into_iter();
                }
            }
        }
        Ok(None)
    }
}

impl Tree {
    async fn prefetch(&self, mut wants: Vec<Want>) {
        let mut bytes = 0;
        wants.retain(|want| {
            bytes += want.max_len;
            bytes <= PREFETCH_BYTES
        });
        // A page that is needed is asked for again, and its failure is reported then.
        drop(self.blocks_to_keep(&wants).await);
    }
}

fn first_page(entry: &Entry) -> Option<Want> {
    if let TreeNode::Folder(folder) = &entry.node { Some(folder.page.want()) } else { None }
}
