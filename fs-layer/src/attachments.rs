//! Finding the checksum records of content that someone else published, so as to renew them too.

use std::collections::HashSet;

use futures::{StreamExt, TryStreamExt, stream};

use crate::{Edition, Error, Files, Node, Selection};

const FILES_AT_ONCE: usize = 8;
const RECORDS_AT_ONCE: usize = 1 << 14;
/// Bounds the memory, whatever the tree.
const MAX_FOLDERS: usize = 1 << 18;
/// A few blocks can describe a file of zeros that would take years to sum.
const MAX_FILE_LEN: u64 = 1 << 40;

impl Edition {
    /// Lists the checksum records of the files in `what`, which takes reading them. A publish records
    /// those of all files or of none, so it stops at the first few that have none.
    pub async fn add_checksums(&self, files: &Files, what: Selection) -> Result<(), Error> {
        let files = &files.for_one_reader();
        let top = match files.open(what.root).await {
            Ok(top) if !top.is_encrypted() => files.descend(top, &what.path).await?,
            Ok(_) | Err(Error::Encrypted) => return Ok(()),
            Err(error) => return Err(error),
        };
        let (mut records, mut folders, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
        let mut nodes = stream::iter([Ok(top)]).boxed();
        loop {
            let mut next = Vec::new();
            while next.len() < FILES_AT_ONCE
                && let Some(node) = nodes.try_next().await?
            {
                match node {
                    Node::File(file) if (1..=MAX_FILE_LEN).contains(&file.size()) => {
                        next.push(files.checksum_records(file))
                    }
                    Node::Folder(folder)
                        if seen.len() < MAX_FOLDERS && seen.insert(folder.page.hash) =>
                    {
                        folders.push(folder)
                    }
                    _ => {}
                }
            }
            if next.is_empty() {
                let Some(folder) = folders.pop() else { break };
                nodes = files.entries(&folder).map_ok(|entry| entry.node).boxed();
                continue;
            }
            let found = futures::future::try_join_all(next).await?.concat();
            if found.is_empty() {
                break;
            }
            records.extend(found);
            if records.len() >= RECORDS_AT_ONCE {
                self.add_records(&std::mem::take(&mut records)).await?;
            }
        }
        self.add_records(&records).await
    }
}
