//! Snapshots of a local tree's metadata, so that changes can be detected without reading any file.

use std::{collections::HashMap, io, path::Path};

use chordfs_blockstore::encode;
use serde::{Deserialize, Serialize};

use super::local_tree::{Found, LocalTree};
use crate::File;

/// The entries of a local tree that are known to come from published content, by a hash of their
/// paths.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Snapshot(HashMap<u64, Seen>);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Seen {
    /// A hash of the entry's kind, together with a file's size and mtime or a symlink's target.
    stamp: u64,
    /// The ctime reveals an edit that preserved the mtime. It is kept apart from `stamp`, because
    /// it also changes when a hard link is added or removed.
    ctime: u64,
    /// For a file, a hash that identifies the published content which it holds.
    content: Option<u64>,
}

impl Snapshot {
    /// Decodes a snapshot. Returns an empty snapshot if `bytes` are damaged, so that no entry is
    /// mistaken for published content.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        postcard::from_bytes(bytes).unwrap_or_default()
    }

    /// Encodes the snapshot for [`from_bytes`](Self::from_bytes).
    pub fn to_bytes(&self) -> Vec<u8> {
        encode(self)
    }

    /// A hash that equals [`digest_of`](Self::digest_of) the snapshot's tree as long as nothing in
    /// that tree changes.
    pub fn digest(&self) -> u64 {
        self.0.iter().map(|(path, seen)| seen.digest(*path)).fold(0, u64::wrapping_add)
    }

    /// A hash of the names, sizes and times in the tree at `top`. This does blocking I/O.
    pub fn digest_of(top: &Path) -> io::Result<u64> {
        let mut sum = 0u64;
        LocalTree::new(top).walk(b"", |path, found, _| {
            sum = sum.wrapping_add(Seen::of(found, None).digest(hash(&path)));
            Ok(true)
        })?;
        Ok(sum)
    }

    /// Updates the recorded ctimes of the files under `top` that are otherwise unchanged. This does
    /// blocking I/O.
    pub fn refresh_ctimes(&mut self, top: &Path) -> io::Result<()> {
        LocalTree::new(top).walk(b"", |path, found, _| {
            let now = Seen::of(found, None);
            if let Some(seen) = self.0.get_mut(&hash(&path)).filter(|seen| seen.stamp == now.stamp)
            {
                seen.ctime = now.ctime;
            }
            Ok(true)
        })
    }

    pub(super) fn add(&mut self, path: &[u8], found: &Found, content: Option<&File>) {
        self.0.insert(hash(&path), Seen::of(found, content));
    }

    pub(super) fn extend(&mut self, more: Self) {
        self.0.extend(more.0);
    }

    /// Whether `found` at `path` is exactly as the snapshot recorded it.
    pub(super) fn is_intact(&self, path: &[u8], found: &Found) -> bool {
        let now = Seen::of(found, None);
        self.0.get(&hash(&path)).is_some_and(|seen| Seen { content: None, ..*seen } == now)
    }

    /// Whether the snapshot has an entry at `path` whose size or mtime differs from that of
    /// `found`.
    pub(super) fn is_rewritten(&self, path: &[u8], found: &Found) -> bool {
        self.0.get(&hash(&path)).is_some_and(|seen| seen.stamp != Seen::of(found, None).stamp)
    }

    /// Whether the snapshot recorded the content of `file` at `path`.
    pub(super) fn saw(&self, path: &[u8], file: &File) -> bool {
        self.0.get(&hash(&path)).is_some_and(|seen| seen.content == Some(hash(&file.content)))
    }
}

impl Seen {
    fn of(found: &Found, content: Option<&File>) -> Self {
        let (stamp, ctime) = match found {
            Found::File(status) => (hash(&("file", status.size, status.mtime)), status.ctime),
            Found::Symlink(target) => (hash(&("symlink", target)), 0),
            Found::Folder => (hash(&"folder"), 0),
            Found::Opaque => (hash(&"opaque"), 0),
        };
        Self { stamp, ctime, content: content.map(|file| hash(&file.content)) }
    }

    fn digest(&self, path: u64) -> u64 {
        hash(&(path, self.stamp, self.ctime))
    }
}

fn hash(value: &impl Serialize) -> u64 {
    let hash = blake3::hash(&encode(value));
    u64::from_be_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))
}
