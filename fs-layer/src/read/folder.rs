//! Listing a published folder, and finding a path inside it.

use chordfs_blockstore::Want;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use unicode_normalization::UnicodeNormalization;

use crate::{
    Entry, Error, File, Folder, Printable, Tree, TreeNode,
    format::{
        manifest::{Bounds, Manifest, Page, decode_page},
        tree_node::{Part, PartKind, Ref},
    },
};

/// The most symlinks that are followed in one path. Linux has the same limit.
const MAX_SYMLINKS: usize = 40;
/// The most path components that symlinks may add to one path, because each component can cost a
/// fetch.
const MAX_ADDED_NAMES: usize = 4096;
/// The most pages that are read to find another spelling of one name.
const MAX_PAGES_SEARCHED: usize = 32;

/// The result of following a path.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Reached {
    /// The node at the end of the path. It is never a symlink.
    pub node: TreeNode,
    /// The path to the node, with all symlinks resolved.
    pub path: Vec<Vec<u8>>,
    /// The pages that were read on the way.
    pub(crate) pages: Vec<Ref>,
}

impl Tree {
    /// The entries of `folder`, in byte order of their names.
    pub fn entries(
        &self,
        folder: &Folder,
    ) -> impl Stream<Item = Result<Entry, Error>> + Send + use<> {
        let pages = stream::try_unfold(
            (self.clone(), vec![(*folder, Bounds::default())]),
            |(tree, mut unread)| async move {
                while let Some((run, bounds)) = unread.pop() {
                    match tree.page(&run, &bounds).await? {
                        Page::Entries(entries) => {
                            return Ok(Some((stream::iter(entries).map(Ok), (tree, unread))));
                        }
                        Page::Runs(runs) => unread.extend(bounds.divide(runs).into_iter().rev()),
                    }
                }
                Ok::<_, Error>(None)
            },
        );
        pages.try_flatten()
    }

    /// Makes up a folder that holds only `file`, under `name`, and returns it with a handle that
    /// can read it. The folder exists only in memory, not in the ring.
    #[doc(hidden)]
    pub fn folder_around(&self, name: Vec<u8>, file: File) -> (Self, Folder) {
        let node = TreeNode::File(file);
        let totals = node.totals();
        let (block, page) =
            Manifest::Page(Page::Entries(vec![Entry { name, node }])).into_block(None);
        (self.with_made_up([block]), Folder { totals, height: 0, page })
    }

    /// Returns the entry called `name` in `folder`. If there is none, returns the entry whose name
    /// differs only in how its accents are encoded, provided that there is exactly one. Only the
    /// pages that lead to the name are fetched.
    pub async fn child(&self, folder: &Folder, name: &[u8]) -> Result<Option<TreeNode>, Error> {
        Ok(self.find_child(folder, name, &mut Vec::new()).await?.map(|entry| entry.node))
    }

    /// Fetches the small file `name` of `folder` into the [cache](Self::with_cache), together with
    /// about `bytes` of the small files that follow it. Does nothing if that file is already
    /// cached. Returns whether it fetched anything.
    pub async fn prefetch_beside(
        &self,
        folder: &Folder,
        name: &[u8],
        bytes: usize,
    ) -> Result<bool, Error> {
        let Some(cache) = &self.cache else { return Ok(false) };
        let mut entries = self.page_with(folder, name, &mut Vec::new()).await?;
        let Some(at) = entries.iter().position(|entry| entry.name == name) else {
            return Ok(false);
        };
        entries.rotate_left(at);
        let lacking = |entry: &Entry| match &entry.node {
            TreeNode::File(File { content: Part { kind: PartKind::Chunk(chunk), .. }, .. }) => {
                Some(chunk.want()).filter(|want| cache.get(want).is_none())
            }
            _ => None,
        };
        if lacking(&entries[0]).is_none() {
            return Ok(false);
        }
        let mut taken = 0;
        let has_room = |want: &Want| {
            taken += want.max_len;
            taken - want.max_len < bytes
        };
        let wants: Vec<_> = entries.iter().filter_map(lacking).take_while(has_room).collect();
        self.blocks_to_keep(&wants).await.map(|_| true)
    }

    async fn find_child(
        &self,
        folder: &Folder,
        name: &[u8],
        pages: &mut Vec<Ref>,
    ) -> Result<Option<Entry>, Error> {
        let entries = self.page_with(folder, name, pages).await?;
        match (entries.into_iter().find(|entry| entry.name == name), str::from_utf8(name)) {
            (None, Ok(name)) if !name.is_ascii() => self.find_equivalent(folder, name, pages).await,
            (found, _) => Ok(found),
        }
    }

    /// The entry whose name is canonically equivalent to `name`, unless there are several. A
    /// keyboard types `é` as one character, and a Mac's disk may have stored it as two.
    async fn find_equivalent(
        &self,
        folder: &Folder,
        name: &str,
        pages: &mut Vec<Ref>,
    ) -> Result<Option<Entry>, Error> {
        // All equivalent spellings share a prefix: the leading ASCII characters except the last,
        // which an accent may combine with.
        let start =
            &name.as_bytes()[..name.bytes().take_while(u8::is_ascii).count().saturating_sub(1)];
        let is_equivalent =
            |entry: &Entry| str::from_utf8(&entry.name).is_ok_and(|own| own.nfd().eq(name.nfd()));
        let (mut unread, mut found) = (vec![(*folder, Bounds::default())], Vec::new());
        for _ in 0..MAX_PAGES_SEARCHED {
            let Some((run, bounds)) = unread.pop() else {
                return Ok(found.pop().filter(|_| found.is_empty()));
            };
            pages.push(run.page);
            match self.page(&run, &bounds).await? {
                Page::Entries(entries) => {
                    found.extend(entries.into_iter().filter(is_equivalent).take(2))
                }
                Page::Runs(runs) => {
                    let mut runs = bounds.divide(runs);
                    runs.drain(
                        ..runs.iter().rposition(|(_, within)| *within.first <= *start).unwrap_or(0),
                    );
                    unread.extend(runs.into_iter().filter(|(_, within)| {
                        *within.first <= *start || within.first.starts_with(start)
                    }));
                }
            }
        }
        // Too many names share the prefix to search them all, so look up only the two usual
        // spellings, NFC and NFD.
        for form in [name.nfc().collect::<String>(), name.nfd().collect()] {
            let entries = self.page_with(folder, form.as_bytes(), pages).await?;
            found.extend(entries.into_iter().filter(|entry| entry.name == form.as_bytes()));
        }
        found.sort_by(|a, b| a.name.cmp(&b.name));
        found.dedup_by(|a, b| a.name == b.name);
        Ok(found.pop().filter(|_| found.is_empty()))
    }

    /// Returns the entries of the page that would hold `name`. Adds every page that it reads to
    /// `pages`.
    pub(super) async fn page_with(
        &self,
        folder: &Folder,
        name: &[u8],
        pages: &mut Vec<Ref>,
    ) -> Result<Vec<Entry>, Error> {
        let mut next = Some((*folder, Bounds::default()));
        while let Some((run, bounds)) = next {
            pages.push(run.page);
            next = match self.page(&run, &bounds).await? {
                Page::Entries(entries) => return Ok(entries),
                Page::Runs(runs) => {
                    bounds.divide(runs).into_iter().rfind(|(_, within)| *within.first <= *name)
                }
            };
        }
        Ok(Vec::new())
    }

    /// Returns the node at `path` inside `node`. A symlink at the end of the path is returned as it
    /// is. Earlier symlinks are followed as long as they stay inside `node`.
    pub async fn descend(&self, node: TreeNode, path: &[Vec<u8>]) -> Result<TreeNode, Error> {
        let Some((last, way)) = path.split_last() else { return Ok(node) };
        let child = match self.follow(node, way).await?.node {
            TreeNode::Folder(folder) => self.child(&folder, last).await?,
            _ => None,
        };
        child.ok_or_else(|| no_path(path))
    }

    /// Returns the file or folder at `path` inside `top`. Every symlink is followed as long as it
    /// stays inside `top`.
    pub async fn follow(&self, top: TreeNode, path: &[Vec<u8>]) -> Result<Reached, Error> {
        let mut reached = Reached { node: top, path: Vec::new(), pages: Vec::new() };
        let (mut above, mut unwalked) = (Vec::new(), Vec::from_iter(path.iter().rev().cloned()));
        let (mut symlinks, mut added_names) = (0, 0);
        let stuck =
            |why| Error::NotFound(format!("such path: /{} {why}", Printable(&path.join(&b'/'))));
        let leads_out = || stuck("has a symlink that leads out of the content");
        while let Some(name) = unwalked.pop() {
            let TreeNode::Folder(folder) = reached.node else { return Err(no_path(path)) };
            if name == b".." {
                reached.node = above.pop().ok_or_else(leads_out)?;
                reached.path.pop();
                continue;
            }
            let found = self.find_child(&folder, &name, &mut reached.pages).await?;
            let Entry { name, node } = found.ok_or_else(|| no_path(path))?;
            match node {
                TreeNode::Symlink(target) if target.starts_with(b"/") => return Err(leads_out()),
                TreeNode::Symlink(target) => {
                    let names = target
                        .rsplit(|byte| *byte == b'/')
                        .filter(|name| !matches!(*name, b"" | b"."));
                    (symlinks, added_names) = (symlinks + 1, added_names + names.clone().count());
                    if symlinks > MAX_SYMLINKS || added_names > MAX_ADDED_NAMES {
                        return Err(stuck("has symlinks that lead in a circle, or too far"));
                    }
                    unwalked.extend(names.map(<[u8]>::to_vec));
                }
                child => {
                    above.push(std::mem::replace(&mut reached.node, child));
                    reached.path.push(name);
                }
            }
        }
        if let TreeNode::Symlink(_) = reached.node { Err(leads_out()) } else { Ok(reached) }
    }

    pub(super) async fn page(&self, run: &Folder, bounds: &Bounds) -> Result<Page, Error> {
        decode_page(&self.block(&run.page).await?, run, bounds)
    }
}

fn no_path(path: &[Vec<u8>]) -> Error {
    Error::NotFound(format!("path /{} in that content", Printable(&path.join(&b'/'))))
}
