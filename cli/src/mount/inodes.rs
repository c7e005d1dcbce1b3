//! The inodes of a mount. An inode is kept for long only while the kernel holds a reference to it.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
};

use chordfs_fs_layer::{Attributes, Entry, Error, Times, Tree, TreeNode};
use futures::{StreamExt, stream, stream::BoxStream};
use parking_lot::Mutex;

pub const ROOT: u64 = 1;
/// Recently listed entries are cached, so that `ls -l` need not fetch a page of the folder for each
/// entry. The cache has two generations, each of up to this many entries.
const RECENT_ENTRIES: usize = 1 << 15;
/// Prefetching starts with `FIRST_PREFETCH` bytes when a second file is read in a folder, and
/// doubles with each prefetch up to `MAX_PREFETCH`.
const FIRST_PREFETCH: usize = 512 << 10;
const MAX_PREFETCH: usize = 4 << 20;

pub struct Inodes {
    pub tree: Tree,
    top: Entry,
    /// The times of the root folder.
    times: Option<Times>,
    hasher: RandomState,
    held: Mutex<HashMap<u64, Held>>,
    recent: Mutex<[HashMap<u64, TreeNode>; 2]>,
    /// The folder whose files were read last, and how many bytes to prefetch there next.
    streak: Mutex<(u64, usize)>,
}

struct Held {
    node: TreeNode,
    times: Option<Times>,
    parent: u64,
    name: Box<[u8]>,
    lookups: u64,
}

impl Inodes {
    /// If `top` is not a folder, the root of the mount is a folder with `top` as its only entry.
    pub fn new(tree: Tree, top: Entry, times: Option<Times>) -> Self {
        let is_folder = matches!(top.node, TreeNode::Folder(_));
        Self {
            times: times.map(|times| if is_folder { times } else { times.around(&top.name) }),
            tree,
            top,
            hasher: RandomState::new(),
            held: Mutex::default(),
            recent: Mutex::default(),
            streak: Mutex::default(),
        }
    }

    /// The node of `inode`. `None` for the root, and for an inode that was never looked up.
    pub fn node(&self, inode: u64) -> Option<TreeNode> {
        Some(self.held.lock().get(&inode)?.node.clone())
    }

    /// The published time and mode of `inode`.
    pub fn attributes(&self, inode: u64) -> Option<Attributes> {
        self.times(inode)?.attributes
    }

    fn times(&self, inode: u64) -> Option<Times> {
        if inode == ROOT { self.times.clone() } else { self.held.lock().get(&inode)?.times.clone() }
    }

    pub fn parent(&self, inode: u64) -> u64 {
        self.held.lock().get(&inode).map_or(ROOT, |held| held.parent)
    }

    /// The inode number of `name` in `parent`. It is a hash, so that it stays the same for the life
    /// of the mount without a table that only grows.
    fn inode(&self, parent: u64, name: &[u8]) -> u64 {
        self.hasher.hash_one((parent, name)).max(ROOT + 1)
    }

    fn folder(&self, inode: u64) -> Option<TreeNode> {
        if inode == ROOT { Some(self.top.node.clone()) } else { self.node(inode) }
    }

    pub fn entries(&self, inode: u64) -> BoxStream<'static, Result<Entry, Error>> {
        match self.folder(inode) {
            Some(TreeNode::Folder(folder)) => self.tree.entries(&folder).boxed(),
            _ => stream::iter((inode == ROOT).then(|| Ok(self.top.clone()))).boxed(),
        }
    }

    /// Caches an entry that is being listed, and returns its inode.
    pub fn note(&self, parent: u64, entry: &Entry) -> u64 {
        let (inode, mut recent) = (self.inode(parent, &entry.name), self.recent.lock());
        if recent[0].len() >= RECENT_ENTRIES {
            recent.swap(0, 1);
            recent[0].clear();
        }
        recent[0].insert(inode, entry.node.clone());
        inode
    }

    /// Finds `name` in `parent`, and keeps its inode until the kernel forgets it.
    pub async fn look_up(
        &self,
        parent: u64,
        name: &[u8],
    ) -> Result<Option<(u64, TreeNode)>, Error> {
        let inode = self.inode(parent, name);
        let listed = self.recent.lock().iter().find_map(|recent| recent.get(&inode).cloned());
        let found = match (listed, self.folder(parent)) {
            (Some(node), _) => Some(node),
            (None, Some(TreeNode::Folder(folder))) => self.tree.child(&folder, name).await?,
            (None, top) => top.filter(|_| parent == ROOT && name == self.top.name),
        };
        let Some(node) = found else { return Ok(None) };
        // A file can be read without its times.
        let times = async { self.times(parent)?.child(name).await.ok() }.await;
        self.held
            .lock()
            .entry(inode)
            .or_insert(Held { node: node.clone(), times, parent, name: name.into(), lookups: 0 })
            .lookups += 1;
        Ok(Some((inode, node)))
    }

    /// Prefetches the files that follow `inode` in its folder. Call this before reading the file. A
    /// program that reads two files of a folder is likely to read the other files too, and each
    /// would otherwise cost a round trip.
    pub async fn prefetch(&self, inode: u64) {
        let Some((parent, name)) =
            self.held.lock().get(&inode).map(|held| (held.parent, held.name.clone()))
        else {
            return;
        };
        let (last_parent, bytes) = *self.streak.lock();
        let next = match self.folder(parent) {
            Some(TreeNode::Folder(folder)) if parent == last_parent => {
                match self.tree.prefetch_beside(&folder, &name, bytes).await {
                    Ok(true) => (bytes * 2).min(MAX_PREFETCH),
                    Ok(false) => bytes,
                    // The failure may concern only a neighbouring file. If the requested file is
                    // affected too, its own read reports the error.
                    Err(error) => {
                        tracing::debug!(%error, "cannot prefetch");
                        1
                    }
                }
            }
            _ => FIRST_PREFETCH,
        };
        *self.streak.lock() = (parent, next);
    }

    pub fn forget(&self, inode: u64, lookups: u64) {
        let mut all = self.held.lock();
        if let Some(held) = all.get_mut(&inode) {
            held.lookups = held.lookups.saturating_sub(lookups);
            if held.lookups == 0 {
                all.remove(&inode);
            }
        }
    }
}
