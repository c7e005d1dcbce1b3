//! The reading API of releases 0.1 and 0.2, in which [`Files`] remembers the tree that it opened
//! last. Each method here delegates to a [`Tree`].

use std::{ops::Range, path::Path, sync::Arc};

use bytes::Bytes;
use chordfs_blockstore::{BlockHash, Lease};
use futures::Stream;

use crate::{
    Checksum, Entry, Error, File, Files, Folder, Health, Reached, Root, SaveOptions, Saved, Tree,
    TreeNode,
};

/// Which blocks to check or repair.
#[derive(Clone, Debug)]
pub enum Scope {
    /// All blocks of a publication.
    Whole(Root),
    /// The blocks of one node inside the publication that was opened last.
    Part(TreeNode),
}

impl Files {
    /// Fetches the [top](Tree::top) of something published, and remembers its tree for the methods
    /// that read a node.
    pub async fn open(&self, root: Root) -> Result<TreeNode, Error> {
        let tree = self.tree(root);
        self.set_last_opened(&tree);
        tree.top().await
    }

    /// Like [`open_by_checksum`](Self::open_by_checksum), but it remembers the tree.
    pub async fn find_by_checksum(&self, checksums: &[Checksum]) -> Result<File, Error> {
        let (tree, file) = self.open_by_checksum(checksums).await?;
        self.set_last_opened(&tree);
        Ok(file)
    }

    /// A handle that has opened nothing yet.
    #[must_use]
    pub fn for_one_reader(&self) -> Self {
        Self { last_opened: Arc::default(), ..self.clone() }
    }

    /// See [`Tree::read`].
    pub fn read(
        &self,
        file: &File,
        range: Range<u64>,
        read_ahead: usize,
    ) -> impl Stream<Item = Result<Bytes, Error>> + Send + use<> {
        self.last_opened().read(file, range, read_ahead)
    }

    /// See [`Tree::entries`].
    pub fn entries(
        &self,
        folder: &Folder,
    ) -> impl Stream<Item = Result<Entry, Error>> + Send + use<> {
        self.last_opened().entries(folder)
    }

    /// See [`Tree::child`].
    pub async fn child(&self, folder: &Folder, name: &[u8]) -> Result<Option<TreeNode>, Error> {
        self.last_opened().child(folder, name).await
    }

    /// See [`Tree::prefetch_beside`].
    pub async fn prefetch_beside(
        &self,
        folder: &Folder,
        name: &[u8],
        bytes: usize,
    ) -> Result<bool, Error> {
        self.last_opened().prefetch_beside(folder, name, bytes).await
    }

    /// See [`Tree::descend`].
    pub async fn descend(&self, node: TreeNode, path: &[Vec<u8>]) -> Result<TreeNode, Error> {
        self.last_opened().descend(node, path).await
    }

    /// See [`Tree::follow`].
    pub async fn follow(&self, top: TreeNode, path: &[Vec<u8>]) -> Result<Reached, Error> {
        self.last_opened().follow(top, path).await
    }

    /// See [`Tree::save`].
    pub async fn save(
        &self,
        node: &TreeNode,
        destination: &Path,
        options: &SaveOptions,
    ) -> Result<Saved, Error> {
        self.last_opened().save(node, destination, options).await
    }

    /// See [`Tree::check`].
    pub async fn check(&self, scope: Scope) -> Result<Health, Error> {
        let (tree, part) = self.tree_of(scope);
        tree.check(part.as_ref()).await
    }

    /// See [`Tree::repair`].
    pub async fn repair(&self, scope: Scope, lease: Lease) -> Result<Health, Error> {
        let (tree, part) = self.tree_of(scope);
        tree.repair(part.as_ref(), lease).await
    }

    /// Remembers `tree` as if it had just been [opened](Self::open).
    #[doc(hidden)]
    pub fn set_last_opened(&self, tree: &Tree) {
        *self.last_opened.lock() = Some(tree.id());
    }

    /// The tree that was opened last. If nothing has been opened, returns a placeholder tree that
    /// nobody has published and that therefore has no parity.
    fn last_opened(&self) -> Tree {
        self.tree(Root::plain(self.last_opened.lock().unwrap_or_else(|| BlockHash::of(&[]))))
    }

    fn tree_of(&self, scope: Scope) -> (Tree, Option<TreeNode>) {
        match scope {
            Scope::Whole(root) => (self.tree(root), None),
            Scope::Part(node) => (self.last_opened(), Some(node)),
        }
    }
}
