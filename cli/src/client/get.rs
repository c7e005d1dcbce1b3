//! Fetching a file or a folder onto the disk.

use std::path::PathBuf;

use chordfs_blockstore::offload;
use chordfs_fs_layer::{Node, Progress, SaveOptions, Target};

use super::{
    Client,
    destination::{Destination, Requested},
};
use crate::{
    error::Result,
    home::Home,
    resolve::{Top, naming_both},
};

/// Where to put a download. By default it gets its own name in the working folder.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct GetOptions {
    destination: Requested,
    /// Whether what is there is replaced, once the download is whole.
    pub may_replace: bool,
    /// Counts the bytes of files as they are written.
    pub progress: Progress,
}

/// A finished download.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fetched {
    /// Where it is.
    pub path: PathBuf,
    /// The bytes in its files.
    pub bytes: u64,
    /// Of those, the ones that had to be fetched: not holes, and not left by an earlier try.
    pub fetched_bytes: u64,
}

impl GetOptions {
    /// Creates it at `path`. As with `cp`, a file goes inside a folder that is there.
    pub fn to(path: impl Into<PathBuf>) -> Self {
        Self { destination: Requested::To(path.into()), ..Self::default() }
    }

    /// Creates it under its own name inside `folder`, which is created if need be.
    pub fn inside(folder: impl Into<PathBuf>) -> Self {
        Self { destination: Requested::Inside(folder.into()), ..Self::default() }
    }
}

impl Client {
    /// Fetches and verifies `target`. Nothing gets the final name before all of it has arrived,
    /// and after a failure or a cancellation the same call resumes.
    ///
    /// # Errors
    /// [`Error::Destination`](crate::Error::Destination) if something is in the way, and a kind of
    /// `NotFound` if the ring has no such content.
    #[tracing::instrument(level = "debug", skip_all)]
    pub async fn get(&self, target: &Target, options: GetOptions) -> Result<Fetched> {
        let reader = self.reader(target).await?;
        let files = reader.files();
        // `None` for a checksum, whose file is found as it is fetched.
        let node = match reader.top(target).await? {
            Top::Checksummed if target.path.is_empty() => None,
            Top::Checksummed => Some(reader.open(target).await?),
            Top::Published(top) => Some(reader.inside(top, &target.path).await?),
        };

        let GetOptions { destination: requested, may_replace, progress } = options;
        let name = target.default_path();
        let is_folder = matches!(node, Some(Node::Folder(_)));
        let choose = move |home: &Home| {
            let destination = Destination::choose(&requested, &name, is_folder)?;
            destination.check(home, may_replace).map(|()| destination)
        };
        let destination = self.home.run(choose).await?;
        if let Some(Node::Folder(folder)) = &node {
            destination.check_is_meant(files, folder).await?;
        }

        let mut options = SaveOptions::default();
        options.may_replace = may_replace;
        options.progress = progress;
        let path = destination.path.clone();
        let saved = match &node {
            Some(node) => files.save(node, &path, &options).await?,
            None => {
                let checksums = target.subject.checksums();
                let saved = files.save_by_checksum(&checksums, &path, &options).await;
                saved.map_err(|error| naming_both(target, error))?
            }
        };
        if is_folder {
            offload(move || destination.mark_as_fetched()).await;
        }
        Ok(Fetched { path, bytes: saved.bytes, fetched_bytes: saved.fetched_bytes })
    }
}
