//! Everything beneath a folder as one stream, for the responses that cover a whole folder.

use axum::http::StatusCode;
use chordfs_fs_layer::{Attributes, Error, Folder, Times, Tree, TreeNode, Visit};
use futures::{Stream, stream};

use super::{Refusal, Result};

/// A few blocks can describe a folder that would take years to go through.
const MAX_MEMBERS: u64 = 2_000_000;

pub struct Member {
    /// From the top of the folder.
    pub path: Vec<u8>,
    pub node: TreeNode,
    pub attributes: Option<Attributes>,
}

pub fn check_count(folder: &Folder) -> Result<()> {
    let why = format!("this folder has over {MAX_MEMBERS} entries; take its subfolders one by one");
    (folder.totals.entries <= MAX_MEMBERS)
        .then_some(())
        .ok_or(Refusal::new(StatusCode::BAD_REQUEST, why))
}

/// Each folder comes before its entries.
pub fn beneath(
    tree: &Tree,
    folder: &Folder,
    times: Option<Times>,
) -> impl Stream<Item = Result<Member, Error>> + Send + use<> {
    let start = (tree.traverse(folder), Vec::from_iter(times), MAX_MEMBERS);
    stream::try_unfold(start, |(mut walk, mut times, left)| async move {
        let entry = loop {
            match walk.next().await? {
                Some(Visit::Entry(entry)) => break entry,
                Some(Visit::Leave) => drop(times.pop()),
                None => return Ok(None),
            }
        };
        let left =
            left.checked_sub(1).ok_or(Error::Malformed("it has more entries than it says"))?;
        let (path, mut attributes) = (walk.path_of(&entry.name), None);
        if let TreeNode::Folder(folder) = &entry.node {
            walk.enter(&entry.name, folder);
            if let Some(above) = times.last() {
                let own = above.child(&entry.name).await?;
                attributes = own.attributes;
                times.push(own);
            }
        } else if let Some(above) = times.last() {
            attributes = above.attributes_of(&entry.name).await?;
        }
        Ok(Some((Member { path, node: entry.node, attributes }, (walk, times, left))))
    })
}
