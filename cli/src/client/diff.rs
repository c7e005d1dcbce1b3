//! Comparing two publications, or one with a local file or folder.

use std::{path::PathBuf, vec};

use chordfs_blockstore::offload;
use chordfs_fs_layer::{Change, Diff, Subject, Target};
use chordfs_platform::path::Resolve;

use super::Client;
use crate::{
    Opened,
    error::{IoContext, Result},
    session::Session,
    text::invalid,
};

/// A comparison with local files keeps its result in memory, up to this many changes of each kind.
const MAX_LOCAL_CHANGES: u64 = 500_000;

/// One of the two things to compare.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Side {
    /// Something published.
    Published(Box<Target>),
    /// A local file or folder.
    Local(PathBuf),
}

/// The files, symlinks and empty folders that differ between an older side and a newer one.
#[derive(Debug)]
pub struct Differences {
    /// What is being read from manifests, and the path at which that lies.
    reading: Option<(Diff, Vec<u8>)>,
    local: Option<LocalChanges>,
    _sessions: Vec<Session>,
}

#[derive(Debug)]
struct LocalChanges {
    /// What saving `published` would do to the local files.
    changes: vec::IntoIter<(Vec<u8>, Change)>,
    published: Opened,
    is_newer: bool,
}

impl Differences {
    pub(super) fn of(diff: Diff, _sessions: Vec<Session>) -> Self {
        Self { reading: Some((diff, Vec::new())), local: None, _sessions }
    }

    /// The next path that differs. An empty path is the top itself.
    pub async fn next(&mut self) -> Result<Option<(Vec<u8>, Change)>> {
        loop {
            if let Some((diff, top)) = &mut self.reading
                && let Some((path, change)) = diff.next().await?
            {
                let slash: &[u8] = if top.is_empty() || path.is_empty() { b"" } else { b"/" };
                return Ok(Some(([top, slash, &path].concat(), change)));
            }
            let Some(LocalChanges { changes, published, is_newer }) = &mut self.local else {
                return Ok(None);
            };
            let path = match changes.next() {
                Some((path, Change::Added)) => path,
                Some((path, Change::Removed)) if *is_newer => {
                    return Ok(Some((path, Change::Added)));
                }
                other => return Ok(other),
            };
            // Only the published side has this entry. If it is a folder, its files are listed.
            let names: Vec<_> = path
                .split(|byte| *byte == b'/')
                .filter(|name| !name.is_empty())
                .map(Vec::from)
                .collect();
            let (tree, node) =
                (&published.tree, published.tree.descend(published.node.clone(), &names).await?);
            let [older, newer] = if *is_newer { [Some(node), None] } else { [None, Some(node)] };
            self.reading = Some((Diff::new((tree, older), (tree, newer)), path));
        }
    }
}

impl Client {
    /// Compares `older` with `newer`. Between two versions of a name, it reads only the manifests that differ.
    /// With a local side, it reads the local files and no chunk. Times and modes are not compared.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`](crate::Error::InvalidArgument) if both sides are local.
    pub async fn diff(&self, older: &Side, newer: &Side) -> Result<Differences> {
        let (target, path, is_newer) = match (older, newer) {
            (Side::Published(older), Side::Published(newer)) => {
                return self.diff_published(older, newer).await;
            }
            (Side::Published(target), Side::Local(path)) => (target, path.clone(), true),
            (Side::Local(path), Side::Published(target)) => (target, path.clone(), false),
            _ => {
                return Err(invalid(
                    "both of those are local; one side must be something published",
                ));
            }
        };
        let path = offload(move || path.resolved().cannot("read", &path)).await?;
        let (mut published, session) = self.open_side(target).await?;
        published.tree = published.tree.with_cache();
        let changes = published.tree.changes_at(&path, &published.node, MAX_LOCAL_CHANGES).await?;
        if [Change::Added, Change::Removed, Change::Changed]
            .iter()
            .any(|kind| changes.count(*kind) > MAX_LOCAL_CHANGES)
        {
            tracing::warn!(
                "only the first {MAX_LOCAL_CHANGES} differences of each kind are listed"
            );
        }
        let local = LocalChanges { changes: changes.listed().into_iter(), published, is_newer };
        Ok(Differences { reading: None, local: Some(local), _sessions: vec![session] })
    }

    async fn diff_published(&self, older: &Target, newer: &Target) -> Result<Differences> {
        // One after the other, because only one session at a time can open a store that no node serves.
        let (one, first) = self.open_side(older).await?;
        let mut sessions = vec![first];
        let other = match ring_of(older) == ring_of(newer) || sessions[0].is_offline() {
            true => {
                crate::Resolver::for_owner(&sessions[0].files, &self.home).open_tree(newer).await?
            }
            false => {
                let (other, second) = self.open_side(newer).await?;
                sessions.push(second);
                other
            }
        };
        let publisher = |target: &Target| match target.subject {
            Subject::Name { publisher, .. } => Some(publisher),
            _ => None,
        };
        let has_one_secret = match (one.node.is_encrypted(), other.node.is_encrypted()) {
            (true, true) => publisher(older).is_some() && publisher(older) == publisher(newer),
            (first, second) => first == second,
        };
        let diff = Diff::new((&one.tree, Some(one.node)), (&other.tree, Some(other.node)));
        Ok(Differences::of(diff.comparing_bytes(!has_one_secret), sessions))
    }

    async fn open_side(&self, target: &Target) -> Result<(Opened, Session)> {
        let reader = self.reader(target).await?;
        Ok((reader.open_tree(target).await?, reader.session))
    }
}

fn ring_of(target: &Target) -> Option<chordfs_blockstore::RingTag> {
    target.link.as_ref().map(|link| link.ring)
}
