//! Resolves a target that a user typed to the content that it refers to.

use std::sync::Arc;

use chordfs_blockstore::PeerId;
use chordfs_fs_layer::{
    Error as FileError, Files, Key, Label, Name, Root, Secret, Subject, Target, Times, Tree,
    TreeNode, Version,
};
use hashlink::LruCache;
use parking_lot::Mutex;

use crate::{
    error::{Error, Result},
    home::Home,
    text::report,
};

/// The most names in a [`VersionCache`].
const MAX_CACHED: usize = 4096;

/// Finds the content that a [`Target`] refers to. Cheap to clone.
///
/// It has rollback protection: a name never resolves to a version older than the newest version
/// that the resolver has seen. Its methods fail with a [`kind`](Error::kind) of `NotFound` if the
/// ring does not have the content.
#[derive(Clone, Debug)]
pub struct Resolver {
    files: Files,
    home: Home,
    audience: Audience,
}

#[derive(Clone, Debug)]
enum Audience {
    /// The home's owner, who may use its keys. The versions seen are kept in the home.
    Owner,
    /// Anyone else. Visitors cannot use the home's keys. The versions seen are kept in memory, so
    /// that visitors cannot make the home grow on disk.
    Visitors(VersionCache),
}

/// The newest versions that [`Resolver::for_visitors`] has seen, in bounded memory. Clones share
/// it.
#[derive(Clone, Debug)]
pub(crate) struct VersionCache(Arc<Mutex<LruCache<String, Version>>>);

impl Default for VersionCache {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(LruCache::new(MAX_CACHED))))
    }
}

/// What a target resolves to, before the path inside it is followed.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "it is returned and matched at once, never stored")]
pub(crate) enum Top {
    /// A published file or folder.
    Published(Opened),
    /// The target can only be a checksum. Confirming a checksum requires reading the whole file.
    Checksummed,
}

/// A file, a folder or a symlink, with the tree through which to read it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Opened {
    /// The tree of the publication that contains `node`.
    pub tree: Tree,
    /// The file, folder or symlink itself.
    pub node: TreeNode,
    /// `None` if the publication has no times.
    origin: Option<Box<Origin>>,
}

/// Where the times of an [`Opened`] node are found.
#[derive(Clone, Debug)]
struct Origin {
    times: Root,
    top: TreeNode,
    /// The path from `top`, which may pass through symlinks.
    path: Vec<Vec<u8>>,
}

/// The roots of a publication's content and of its times.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Roots {
    pub content: Root,
    pub times: Option<Root>,
}

impl Roots {
    pub fn of(version: &Version, name_key: Option<Key>) -> Self {
        Self { content: version.root(name_key), times: version.times(name_key) }
    }
}

impl Opened {
    /// The times and modes of the node and of what is beneath it. `None` if none were published.
    pub async fn times(&self) -> Result<Option<Times>> {
        let Some(Origin { times, top, path }) = self.origin.as_deref() else { return Ok(None) };
        // A symlink has times of its own.
        let own_name = path.last().filter(|_| matches!(self.node, TreeNode::Symlink(_)));
        let way = &path[..path.len() - usize::from(own_name.is_some())];
        let (times, reached) =
            futures::try_join!(self.tree.times(*times), self.tree.follow(top.clone(), way))?;
        let path = Vec::from_iter(reached.path.into_iter().chain(own_name.cloned()));
        Ok(Some(times.descend(&path).await?))
    }

    /// Like [`times`](Self::times), but a failure is only a warning, because the files can do without.
    #[doc(hidden)]
    pub async fn times_if_any(&self) -> Option<Times> {
        let warn =
            |error: &Error| tracing::warn!("going on without times and modes: {}", report(error));
        self.times().await.inspect_err(warn).ok().flatten()
    }

    /// The id of the publication's times, if it has any.
    #[cfg(feature = "http")]
    pub(crate) fn times_id(&self) -> Option<crate::BlockHash> {
        Some(self.origin.as_ref()?.times.id)
    }

    pub(crate) fn without_times(tree: Tree, node: TreeNode) -> Self {
        Self { tree, node, origin: None }
    }

    /// The `node` that is at `path` inside this one.
    pub(crate) fn at(mut self, path: &[Vec<u8>], node: TreeNode) -> Self {
        self.origin.iter_mut().for_each(|origin| origin.path.extend_from_slice(path));
        Self { node, ..self }
    }

    /// Opens the entry at `path` inside this node. A final symlink is followed, and is returned as
    /// a symlink only if it leads to no file or folder.
    pub(crate) async fn inside(self, path: &[Vec<u8>]) -> Result<Self> {
        let mut node = self.tree.descend(self.node.clone(), path).await?;
        if let TreeNode::Symlink(_) = node {
            match self.tree.follow(self.node.clone(), path).await {
                Err(FileError::NotFound(_)) => {}
                reached => node = reached?.node,
            }
        }
        Ok(self.at(path, node))
    }

    /// Opens the file or folder at `path` inside this node, following every symlink.
    pub(crate) async fn follow(self, path: &[Vec<u8>]) -> Result<Self, FileError> {
        let node = self.tree.follow(self.node.clone(), path).await?.node;
        Ok(self.at(path, node))
    }

    pub(crate) async fn top_of(files: &Files, roots: Roots) -> Result<Self, FileError> {
        let tree = files.tree(roots.content);
        let node = tree.top().await?;
        let origin =
            roots.times.map(|times| Origin { times, top: node.clone(), path: Vec::new() }.into());
        Ok(Self { tree, node, origin })
    }
}

impl Resolver {
    pub(crate) fn for_owner(files: &Files, home: &Home) -> Self {
        Self { files: files.clone(), home: home.clone(), audience: Audience::Owner }
    }

    /// A resolver for requests from other people. It never decrypts with the keys of `home`, and
    /// writes nothing there.
    #[cfg_attr(not(feature = "http"), expect(dead_code, reason = "only HTTP uses it"))]
    pub(crate) fn for_visitors(files: &Files, home: &Home, seen: &VersionCache) -> Self {
        Self { audience: Audience::Visitors(seen.clone()), ..Self::for_owner(files, home) }
    }

    /// The `Files` handle for reading the content that this resolver finds.
    pub fn files(&self) -> &Files {
        &self.files
    }

    /// Opens the file or folder that `target` refers to. If `target` is a symlink that leads to no
    /// file or folder, returns the symlink itself.
    pub async fn open_tree(&self, target: &Target) -> Result<Opened> {
        self.confirmed_top(target).await?.inside(&target.path).await
    }

    /// Like [`open_tree`](Self::open_tree), but a symlink that leads to no file or folder is an
    /// error that gives the reason.
    pub async fn follow_tree(&self, target: &Target) -> Result<Opened> {
        Ok(self.confirmed_top(target).await?.follow(&target.path).await?)
    }

    /// Like [`open_tree`](Self::open_tree), for reading through [`files`](Self::files).
    pub async fn open(&self, target: &Target) -> Result<TreeNode> {
        self.open_tree(target).await.map(|opened| self.remember_tree(opened))
    }

    /// Like [`follow_tree`](Self::follow_tree), for reading through [`files`](Self::files).
    pub async fn follow(&self, target: &Target) -> Result<TreeNode> {
        self.follow_tree(target).await.map(|opened| self.remember_tree(opened))
    }

    fn remember_tree(&self, Opened { tree, node, .. }: Opened) -> TreeNode {
        self.files.set_last_opened(&tree);
        node
    }

    async fn confirmed_top(&self, target: &Target) -> Result<Opened> {
        match self.top(target).await? {
            Top::Published(top) => Ok(top),
            Top::Checksummed => self.by_checksum(target).await,
        }
    }

    /// Opens the top file or folder of the content that `target` is in, ignoring the target's path.
    pub(crate) async fn top(&self, target: &Target) -> Result<Top> {
        let Some(roots @ Roots { content: root, .. }) = self.roots(target).await? else {
            return Ok(Top::Checksummed);
        };
        let mut top = match Opened::top_of(&self.files, roots).await {
            Err(FileError::NotFound(_)) if matches!(target.subject, Subject::Hex(_)) => {
                return Ok(Top::Checksummed);
            }
            Err(FileError::Encrypted) if let Some(key) = self.own_root_key(root).await => {
                Opened::top_of(
                    &self.files,
                    Roots { content: Root { key: Some(key), ..root }, ..roots },
                )
                .await?
            }
            opened => opened?,
        };
        if let (TreeNode::File(file), Some(link)) = (&mut top.node, &target.link) {
            file.is_executable = link.is_executable;
        }
        Ok(Top::Published(top))
    }

    /// Finds the file with the checksum in `target`, and reads the whole file to confirm the
    /// checksum.
    pub(crate) async fn by_checksum(&self, target: &Target) -> Result<Opened> {
        let found = self.files.open_by_checksum(&target.subject.checksums()).await;
        let (tree, file) = found.map_err(|error| naming_both(target, error))?;
        Ok(Opened::without_times(tree, TreeNode::File(file)))
    }

    /// The root that `target` names. `None` for a checksum.
    pub(crate) async fn root(&self, target: &Target) -> Result<Option<Root>> {
        Ok(self.roots(target).await?.map(|roots| roots.content))
    }

    async fn roots(&self, target: &Target) -> Result<Option<Roots>> {
        let key = target.link.as_ref().and_then(|link| link.key);
        Ok(match &target.subject {
            Subject::Id(id) | Subject::Hex(id) => {
                Some(Roots { content: Root { id: *id, key }, times: target.times })
            }
            Subject::Checksum(_) => None,
            Subject::Name { publisher, label, version } => {
                let name = full_name(&self.home, *publisher, label).await?;
                let key = key.or(self.own_key(&name).await?);
                Some(Roots::of(&self.version(&name, *version).await?, key))
            }
        })
    }

    /// Version `number` of `name`. Without a number, the newest version, which is never older than
    /// a version seen before.
    pub(crate) async fn version(&self, name: &Name, number: Option<u64>) -> Result<Version> {
        if let Some(number) = number {
            return Ok(self.files.version(name, number).await?);
        }
        let seen = self.seen(name).await;
        let newest = self.files.newest_version(name, seen.clone()).await?;
        if seen.as_ref() != Some(&newest) {
            self.remember(name, &newest).await;
        }
        Ok(newest)
    }

    /// The newest version of `name` that has been seen so far.
    pub(crate) async fn seen(&self, name: &Name) -> Option<Version> {
        if let Audience::Visitors(cache) = &self.audience {
            return cache.0.lock().get(&name.to_string()).cloned();
        }
        let name = name.clone();
        self.home.run(move |home| home.seen_version(&name)).await.unwrap_or_else(|error| {
            tracing::debug!(error = report(&error), "cannot read the last version seen of a name");
            None
        })
    }

    pub(crate) async fn remember(&self, name: &Name, version: &Version) {
        if self.seen(name).await.is_some_and(|seen| !version.record().supersedes(seen.record())) {
            return;
        }
        let (name, version) = (name.clone(), version.clone());
        if let Audience::Visitors(cache) = &self.audience {
            cache.0.lock().insert(name.to_string(), version);
            return;
        }
        if let Err(error) = self.home.run(move |home| home.save_seen_version(&name, &version)).await
        {
            tracing::warn!("cannot remember the newest version of the name: {}", report(&error));
        }
    }

    /// The key to `root`, if the home's catalogue has it and the resolver serves the home's owner.
    pub(crate) async fn own_root_key(&self, root: Root) -> Option<Key> {
        if let Audience::Visitors(_) = self.audience {
            return None;
        }
        let own = self.home.run(Home::publications).await.ok()?.into_iter();
        own.filter(|own| own.id == root.id)
            .find_map(|own| own.root_key.or(own.link.key.filter(|_| own.version.is_none())))
    }

    /// The encryption key of `name`, if this home publishes the name and the resolver serves the
    /// home's owner.
    pub(crate) async fn own_key(&self, name: &Name) -> Result<Option<Key>> {
        if let Audience::Visitors(_) = self.audience {
            return Ok(None);
        }
        let own = self.home.run(Home::publisher_if_any).await?;
        let own = own.filter(|own| own.peer_id() == name.publisher);
        Ok(own.map(|own| name.key(&Secret::of(&own))))
    }
}

/// Combines `publisher` and `label` into a name. The publisher defaults to this home.
pub(crate) async fn full_name(
    home: &Home,
    publisher: Option<PeerId>,
    label: &Label,
) -> Result<Name> {
    let publisher = match publisher {
        Some(publisher) => publisher,
        None => {
            let own = home.run(Home::publisher_if_any).await?;
            own.ok_or_else(|| Error::NoSuchName(label.clone()))?.peer_id()
        }
    };
    Ok(Name { publisher, label: label.clone() })
}

/// Rewrites a "not found" error for a bare hex target to mention both id and checksum, because the
/// hex was tried as both.
pub(crate) fn naming_both(target: &Target, error: FileError) -> FileError {
    match (&target.subject, error) {
        (Subject::Hex(hex), FileError::NotFound(_)) => {
            FileError::NotFound(format!("file or folder with the id or checksum {hex}"))
        }
        (_, error) => error,
    }
}
