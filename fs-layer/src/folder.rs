//! Listing a published folder, and finding a path inside it.

use futures::{Stream, StreamExt, TryStreamExt, stream};

use crate::{
    Entry, Error, Files, Folder, Node, Printable,
    manifest::{Bounds, Page, decode_page},
};

impl Files {
    /// The entries of `folder`, in byte order of their names.
    pub fn entries(
        &self,
        folder: &Folder,
    ) -> impl Stream<Item = Result<Entry, Error>> + Send + use<> {
        let pages = stream::try_unfold(
            (self.clone(), vec![(*folder, Bounds::default())]),
            |(files, mut unread)| async move {
                while let Some((run, bounds)) = unread.pop() {
                    match files.page(&run, &bounds).await? {
                        Page::Entries(entries) => {
                            return Ok(Some((stream::iter(entries).map(Ok), (files, unread))));
                        }
                        Page::Runs(runs) => unread.extend(bounds.divide(runs).into_iter().rev()),
                    }
                }
                Ok::<_, Error>(None)
            },
        );
        pages.try_flatten()
    }

    /// What is called `name` in `folder`. It fetches only the pages on the way.
    pub async fn child(&self, folder: &Folder, name: &[u8]) -> Result<Option<Node>, Error> {
        let mut next = Some((*folder, Bounds::default()));
        while let Some((run, bounds)) = next {
            next = match self.page(&run, &bounds).await? {
                Page::Entries(entries) => {
                    return Ok(entries
                        .into_iter()
                        .find(|entry| entry.name == name)
                        .map(|entry| entry.node));
                }
                Page::Runs(runs) => {
                    bounds.divide(runs).into_iter().rfind(|(_, within)| *within.first <= *name)
                }
            };
        }
        Ok(None)
    }

    /// What is at `path` inside `node`. A path never leads through a symlink.
    pub async fn descend(&self, mut node: Node, path: &[Vec<u8>]) -> Result<Node, Error> {
        for (depth, name) in path.iter().enumerate() {
            let child = match &node {
                Node::Folder(folder) => self.child(folder, name).await?,
                Node::Symlink(_) => {
                    return Err(Error::NotFound(
                        "such path: it leads through a symlink, which is never followed".into(),
                    ));
                }
                Node::File(_) => None,
            };
            node = child.ok_or_else(|| {
                Error::NotFound(format!(
                    "path /{} in that content",
                    Printable(&path[..=depth].join(&b'/'))
                ))
            })?;
        }
        Ok(node)
    }

    async fn page(&self, run: &Folder, bounds: &Bounds) -> Result<Page, Error> {
        decode_page(&self.block(&run.page).await?, run, bounds)
    }
}
