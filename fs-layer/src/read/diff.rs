//! The differences between two published trees. A manifest that both have is not read.

use std::cmp::Ordering;

use bytes::Bytes;
use futures::TryStreamExt;
use serde::Serialize;

use super::traversal::{MAX_OPEN_BYTES, TOO_DEEP};
use crate::{
    Entry, Error, File, Folder, Tree, TreeNode,
    format::manifest::{Bounds, Page},
    long_paths::{self, MAX_PATH_LEN},
};

/// What happens at one path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Change {
    /// An entry is added. Among the [changes of a download](crate::Changes), a new folder counts as one
    /// change, whatever it holds.
    Added,
    /// A file, a symlink or an empty folder is removed.
    Removed,
    /// A file or a symlink is overwritten with something else.
    Changed,
}

/// What has become of each file, symlink and empty folder between an older tree and a newer one.
#[derive(Debug)]
pub struct Diff {
    trees: [Tree; 2],
    levels: Vec<Level>,
    path: Vec<u8>,
    compares_bytes: bool,
}

/// One folder, as far as it has yet to be compared.
#[derive(Debug, Default)]
struct Level {
    /// The older side and the newer side. The last item of each comes next.
    sides: [Vec<Item>; 2],
    parent_len: usize,
    bytes_above: usize,
    bytes: usize,
}

#[derive(Debug)]
enum Item {
    Entry(Entry),
    /// A page that has not been read.
    Run(Folder, Bounds),
}

impl Item {
    fn first_name(&self) -> &[u8] {
        match self {
            Self::Entry(entry) => &entry.name,
            Self::Run(_, bounds) => &bounds.first,
        }
    }

    /// The order in which items are taken up. A page comes before an entry that it may hold too, and a higher
    /// page before a lower one that it may list.
    fn order(&self) -> (&[u8], i16) {
        (
            self.first_name(),
            if let Self::Run(run, _) = self { -1 - i16::from(run.height) } else { 0 },
        )
    }
}

impl Diff {
    /// Compares two nodes, each with the tree that it is read through. A missing node has nothing.
    pub fn new(older: (&Tree, Option<TreeNode>), newer: (&Tree, Option<TreeNode>)) -> Self {
        let top = |node: Option<TreeNode>| {
            Vec::from_iter(node.map(|node| Item::Entry(Entry { name: Vec::new(), node })))
        };
        Self {
            trees: [older.0.clone(), newer.0.clone()],
            levels: vec![Level { sides: [top(older.1), top(newer.1)], ..Level::default() }],
            path: Vec::new(),
            compares_bytes: false,
        }
    }

    /// Reads files of equal size to compare them. Trees that were not encrypted with the same secret need
    /// that, because the same bytes then lie in different blocks.
    #[must_use]
    pub fn comparing_bytes(self, compares_bytes: bool) -> Self {
        Self { compares_bytes, ..self }
    }

    /// The next path that differs. An empty path is the top itself.
    pub async fn next(&mut self) -> Result<Option<(Vec<u8>, Change)>, Error> {
        while let Some(level) = self.levels.last_mut() {
            let [older, newer] = &mut level.sides;
            let order = match (older.last(), newer.last()) {
                (None, None) => {
                    self.path.truncate(level.parent_len);
                    self.levels.pop();
                    continue;
                }
                (Some(Item::Run(one, _)), Some(Item::Run(other, _))) if one.page == other.page => {
                    drop((older.pop(), newer.pop()));
                    continue;
                }
                (Some(one), Some(other)) => one.order().cmp(&other.order()),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
            };
            let taken = [older.pop_if(|_| order.is_le()), newer.pop_if(|_| order.is_ge())];
            let mut entries = [None, None];
            for (side, item) in taken.into_iter().enumerate() {
                match item {
                    Some(Item::Run(run, bounds)) => self.open(side, run, bounds).await?,
                    Some(Item::Entry(entry)) => entries[side] = Some(entry),
                    None => {}
                }
            }
            if let Some(found) = self.compare(entries).await? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    async fn open(&mut self, side: usize, run: Folder, bounds: Bounds) -> Result<(), Error> {
        let Some(level) = self.levels.last_mut() else { return Ok(()) };
        if self.path.len() > MAX_PATH_LEN || level.bytes_above > MAX_OPEN_BYTES {
            return Err(TOO_DEEP);
        }
        level.bytes = level.bytes.max(run.page.len as usize * (usize::from(run.height) + 1));
        let items: Vec<_> = match self.trees[side].page(&run, &bounds).await? {
            Page::Entries(entries) => entries.into_iter().map(Item::Entry).collect(),
            Page::Runs(runs) => bounds
                .divide(runs)
                .into_iter()
                .map(|(run, within)| Item::Run(run, within))
                .collect(),
        };
        level.sides[side].extend(items.into_iter().rev());
        Ok(())
    }

    /// Compares what the two sides have under one name, and queues what lies beneath.
    async fn compare(
        &mut self,
        entries: [Option<Entry>; 2],
    ) -> Result<Option<(Vec<u8>, Change)>, Error> {
        let Some(any) = entries.iter().flatten().next() else { return Ok(None) };
        let path = long_paths::join(&self.path, &any.name);
        let nodes = entries.map(|entry| Some(entry?.node));
        let folders = nodes.each_ref().map(|node| match node {
            Some(TreeNode::Folder(folder)) => Some(*folder),
            _ => None,
        });
        // A folder that holds anything is told of through its entries.
        let is_leaf = |side: usize| {
            nodes[side].is_some() && folders[side].is_none_or(|own| own.totals.entries == 0)
        };
        let change = match (&nodes[0], &nodes[1], is_leaf(0), is_leaf(1)) {
            (Some(TreeNode::Folder(_)), Some(TreeNode::Folder(_)), ..) | (.., false, false) => None,
            (Some(TreeNode::File(one)), Some(TreeNode::File(other)), ..) => {
                (!self.is_same(one, other).await?).then_some(Change::Changed)
            }
            (one, other, true, true) => (one != other).then_some(Change::Changed),
            (.., true, false) => Some(Change::Removed),
            (.., false, true) => Some(Change::Added),
        };
        if folders != [None, None] {
            self.levels.push(Level {
                sides: folders
                    .map(|own| Vec::from_iter(own.map(|own| Item::Run(own, Bounds::default())))),
                parent_len: self.path.len(),
                bytes_above: self.levels.last().map_or(0, |above| above.bytes_above + above.bytes),
                bytes: 0,
            });
            self.path.clone_from(&path);
        }
        Ok(change.map(|change| (path, change)))
    }

    async fn is_same(&self, one: &File, other: &File) -> Result<bool, Error> {
        let may_be = one.size() == other.size() && one.is_executable == other.is_executable;
        if one == other || !may_be || !self.compares_bytes {
            return Ok(one == other);
        }
        let read = |side: usize, file| Box::pin(self.trees[side].read(file, 0..u64::MAX, 2));
        let (mut streams, mut pieces) =
            ([read(0, one), read(1, other)], [Bytes::new(), Bytes::new()]);
        loop {
            for (stream, piece) in streams.iter_mut().zip(&mut pieces) {
                while piece.is_empty() {
                    let Some(next) = stream.try_next().await? else { return Ok(true) };
                    *piece = next;
                }
            }
            let len = pieces[0].len().min(pieces[1].len());
            if pieces[0].split_to(len) != pieces[1].split_to(len) {
                return Ok(false);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use chordfs_blockstore::Block;
    use chordfs_test_runtime::async_test;

    use super::*;
    use crate::{
        Root,
        forge::{Forge, file},
        format::tree_node::Ref,
    };

    #[async_test]
    async fn pages_that_both_sides_have_are_not_read_however_the_folders_are_paged() {
        let forge = Forge::new();
        let [one, two] = ["1", "2"].map(|text| file(forge.chunk(text)));
        // No host has this page, so reading it would fail.
        let lost = Folder {
            page: Ref::to(&Block::new("lost".into()), None),
            ..forge.folder(&[("m", one.clone())])
        };
        let start =
            forge.folder(&[("a", one.clone()), ("b", one.clone()), ("c", TreeNode::Folder(lost))]);
        let older =
            forge.runs(&[("a", start), ("m", lost), ("x", forge.folder(&[("x", one.clone())]))]);
        let newer = forge.runs(&[
            ("b", forge.folder(&[("b", two.clone())])),
            ("c", forge.folder(&[("c", TreeNode::Folder(lost)), ("d", one)])),
            ("m", lost),
            ("x", forge.folder(&[("x", TreeNode::Folder(forge.folder(&[("y", two)])))])),
        ]);
        let tree = &forge.files.tree(Root::plain(lost.page.hash));
        let side = |folder| (tree, Some(TreeNode::Folder(folder)));
        let (mut diff, mut found) = (Diff::new(side(older), side(newer)), Vec::new());
        while let Some((path, change)) = diff.next().await.unwrap() {
            found.push(format!("{change:?} {}", String::from_utf8_lossy(&path)));
        }
        assert_eq!(found, ["Removed a", "Changed b", "Added d", "Removed x", "Added x/y"]);
    }
}
