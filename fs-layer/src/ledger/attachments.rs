//! Finds the checksum records of content that someone else published, so that a mirror renews those
//! records too.

use std::collections::HashSet;

use chordfs_blockstore::{BlockHash, encode};
use futures::{StreamExt, TryStreamExt, stream};

use crate::{Error, Files, LeaseSet, Selection, TreeNode};

const FILES_AT_ONCE: usize = 8;
const RECORDS_AT_ONCE: usize = 1 << 14;
/// How many folders and large files are remembered as visited. Further ones are skipped, which
/// bounds the memory for any tree.
const MAX_SEEN: usize = 1 << 18;
/// A file of at least this length is checksummed only once, however often the tree repeats it.
const LARGE_FILE_LEN: u64 = 64 << 20;
/// Longer files are skipped, because a few blocks can describe a file of zeros that would take
/// years to checksum.
const MAX_FILE_LEN: u64 = 1 << 40;

impl LeaseSet {
    /// Adds the checksum records of the files in `what` to this lease set, and returns how many
    /// records it found. Finding the records requires reading the files.
    ///
    /// A publish records checksums for all of its files or for none, so the search stops at the
    /// first batch of files that has no records.
    pub async fn add_checksums(&self, files: &Files, what: Selection) -> Result<usize, Error> {
        let tree = &files.tree(what.root);
        let top = match tree.top().await {
            Ok(top) if !top.is_encrypted() => tree.descend(top, &what.path).await?,
            Ok(_) | Err(Error::Encrypted) => return Ok(0),
            Err(error) => return Err(error),
        };
        let (tree, top) = match top {
            TreeNode::Folder(folder) if !what.subset.is_everything() => {
                let chosen = tree.choose(&folder, &what.subset).await?;
                (&{ chosen.tree }, TreeNode::Folder(chosen.folder))
            }
            top => (tree, top),
        };
        let (mut records, mut folders, mut count) = (Vec::new(), Vec::new(), 0);
        let mut seen = HashSet::new();
        let mut is_new = |hash| seen.len() < MAX_SEEN && seen.insert(hash);
        let mut nodes = stream::iter([Ok(top)]).boxed();
        loop {
            let mut next = Vec::new();
            while next.len() < FILES_AT_ONCE
                && let Some(node) = nodes.try_next().await?
            {
                match node {
                    TreeNode::File(file) if (1..=MAX_FILE_LEN).contains(&file.size()) => {
                        let is_large = file.size() >= LARGE_FILE_LEN;
                        if !is_large || is_new(BlockHash::of(&encode(&file.content))) {
                            next.push(files.checksum_records(tree, file));
                        }
                    }
                    TreeNode::Folder(folder) if is_new(folder.page.hash) => folders.push(folder),
                    _ => {}
                }
            }
            if next.is_empty() {
                let Some(folder) = folders.pop() else { break };
                nodes = tree.entries(&folder).map_ok(|entry| entry.node).boxed();
                continue;
            }
            let found = futures::future::try_join_all(next).await?.concat();
            if found.is_empty() {
                break;
            }
            count += found.len();
            records.extend(found);
            if records.len() >= RECORDS_AT_ONCE {
                self.add_records(&std::mem::take(&mut records)).await?;
            }
        }
        self.add_records(&records).await.map(|()| count)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use chordfs_blockstore::{Identity, Lease};
    use chordfs_test_runtime::async_test;

    use super::*;
    use crate::{
        Ledger, Root,
        forge::{Forge, file},
        format::{
            checksum::Sums,
            manifest::{MAX_CHUNK, Manifest},
            tree_node::{Part, PartKind},
        },
    };

    #[async_test]
    async fn a_tree_that_repeats_a_large_file_is_summed_once() {
        let (forge, key) = (Forge::new(), Identity::from_secret([1; 32]));
        let parts = vec![Part { size: MAX_CHUNK as u64, kind: PartKind::Zeros }; 64];
        let mut sums = Sums::default();
        parts.iter().for_each(|_| sums.add(&vec![0; MAX_CHUNK]));
        let index = PartKind::Index(1, forge.manifest(Manifest::Index(parts)));
        let zeros = Part { size: 64 * MAX_CHUNK as u64, kind: index };
        let claims = sums.finish().map(|sum| (sum, zeros)).into();
        forge.files.record_checksums(&key, claims, Lease::YEAR).await.unwrap();

        let names: Vec<_> = (0..100).map(|number| format!("{number:02}")).collect();
        let mut folder =
            forge.folder(&Vec::from_iter(names.iter().map(|name| (&name[..], file(zeros)))));
        for _ in 0..24 {
            folder =
                forge.folder(&[("a", TreeNode::Folder(folder)), ("b", TreeNode::Folder(folder))]);
        }
        let id = forge.manifest(Manifest::Root(TreeNode::Folder(folder))).hash;
        let scratch = tempfile::tempdir().unwrap();
        let ledger = Ledger::new(scratch.path().into(), key, 0, Duration::ZERO);
        let lease_set = ledger.begin("mirror", id).await.unwrap();
        // Each checksummed file yields two records, so two records mean that the file was read
        // once.
        assert_eq!(lease_set.add_checksums(&forge.files, Root::plain(id).into()).await.unwrap(), 2);
    }
}
