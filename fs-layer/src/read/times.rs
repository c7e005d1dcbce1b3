//! Looking up modification times and modes in a [times tree](crate::format::attributes).

use std::sync::Arc;

use chordfs_blockstore::Want;
use parking_lot::Mutex;

use crate::{
    Attributes, Entry, Error, Folder, Root, Totals, Tree, TreeNode,
    format::{
        attributes::{attributes_name, subfolder_name},
        manifest::{MAX_ROOT_LEN, Manifest, Page, decode_root},
    },
};

/// The times and modes of one file, folder or symlink, and of everything beneath it. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Times {
    pub(crate) tree: Tree,
    /// Its own attributes. `None` if they were not recorded.
    pub attributes: Option<Attributes>,
    /// The folder of the times tree that describes its entries.
    pub(crate) inside: Option<Folder>,
    /// The page of `inside` that was read last. A listing asks for one neighbouring name after another.
    last_page: Arc<Mutex<Vec<Entry>>>,
}

impl Tree {
    /// Opens the times that were published with this tree under `root`.
    pub async fn times(&self, root: Root) -> Result<Times, Error> {
        // This tree's handle does the reading, because the content's parity covers its times too.
        let tree = self.with_cache();
        let block = tree.blocks(&[Want { hash: root.id, max_len: MAX_ROOT_LEN as usize }]).await?;
        let block = block.into_iter().flatten().next().ok_or(Error::Incomplete(root.id))?;
        let TreeNode::Folder(above) = decode_root(&block, root.key)? else {
            return Err(Error::Malformed("its times are of the wrong kind"));
        };
        Times { tree, attributes: None, inside: Some(above), last_page: Arc::default() }
            .child(b"")
            .await
    }
}

impl Times {
    /// The attributes of the entry `name` of this folder.
    pub async fn attributes_of(&self, name: &[u8]) -> Result<Option<Attributes>, Error> {
        Ok(self.find(&attributes_name(name)).await?.as_ref().and_then(Attributes::decode))
    }

    /// The times of the entry `name` of this folder.
    pub async fn child(&self, name: &[u8]) -> Result<Self, Error> {
        let attributes = self.attributes_of(name).await?;
        let inside = match self.find(&subfolder_name(name)).await? {
            Some(TreeNode::Folder(folder)) => Some(folder),
            _ => None,
        };
        Ok(Self { tree: self.tree.clone(), attributes, inside, last_page: Arc::default() })
    }

    /// The times of what is at `path`, which passes through no symlink.
    pub async fn descend(mut self, path: &[Vec<u8>]) -> Result<Self, Error> {
        for name in path {
            self = self.child(name).await?;
        }
        Ok(self)
    }

    /// The times of a [made-up folder](Tree::folder_around) that holds this file as `name`.
    #[doc(hidden)]
    #[must_use]
    pub fn around(&self, name: &[u8]) -> Self {
        let entries = Vec::from_iter(self.attributes.map(|own| own.entry(name)));
        let totals = Totals { entries: entries.len() as u64, ..Totals::default() };
        let (block, page) = Manifest::Page(Page::Entries(entries)).into_block(None);
        let inside = Some(Folder { totals, height: 0, page });
        Self {
            tree: self.tree.with_made_up([block]),
            attributes: None,
            inside,
            last_page: Arc::default(),
        }
    }

    async fn find(&self, name: &[u8]) -> Result<Option<TreeNode>, Error> {
        let Some(folder) = &self.inside else { return Ok(None) };
        let find_in = |page: &[Entry]| {
            let at = page.binary_search_by(|entry| entry.name[..].cmp(name)).ok()?;
            Some(page[at].node.clone())
        };
        if let found @ Some(_) = find_in(&self.last_page.lock()) {
            return Ok(found);
        }
        let page = self.tree.page_with(folder, name, &mut Vec::new()).await?;
        let found = find_in(&page);
        if found.is_some() {
            *self.last_page.lock() = page;
        }
        Ok(found)
    }
}
