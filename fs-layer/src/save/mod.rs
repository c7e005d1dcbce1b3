//! Fetching a file or a folder onto the local disk.
//!
//! A download is assembled in a hidden staging folder, and gets its final name only when every
//! chunk has been verified. Each chunk is written at its offset as soon as it arrives, so no chunk
//! waits for another.

mod attributes;
mod changes;
mod compare;
mod destination;
mod direct;
mod fill;
mod inherit;
mod jobs;
mod local_tree;
mod losses;
mod plan;
mod replace;
mod reuse;
mod salvage;
mod sharing;
mod snapshot;
mod staging;
mod survey;
#[cfg(test)]
mod tests;
mod trial;
mod writer;

use std::{
    fs,
    io::{self, Read},
    path::Path,
    sync::Arc,
};

use chordfs_blockstore::offload;
use tokio::sync::Semaphore;

use self::{
    attributes::{Site, allowed_bits},
    fill::Fill,
    reuse::LocalChunks,
    staging::Staging,
    writer::Writer,
};
use crate::{
    Checksum, Error, Files, Progress, Sharing, Times, Tree, TreeNode, error::Doing,
    format::checksum::Sums,
};

pub use self::{
    changes::Changes,
    compare::Comparison,
    destination::{check_destination, is_mount_point},
    inherit::Inheritance,
    losses::Losses,
    replace::{displaced_paths, prepare_replacement, remove_all, replace},
    reuse::Reuse,
    salvage::set_aside,
    sharing::Share,
    snapshot::Snapshot,
    staging::{discard_unfinished, is_being_saved},
};

/// How to save.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SaveOptions {
    /// Whether something at the destination is replaced, once the download is whole. The download
    /// takes over its owner and permissions. Only a folder replaces a folder.
    pub may_replace: bool,
    /// Skips the names and symlinks that the file system cannot store, instead of failing.
    pub skips_unfit: bool,
    /// Counts the bytes of files as they are written.
    pub progress: Progress,
    /// Local files and folders to copy chunks from instead of fetching them. The destination may be
    /// among them.
    pub reuse: Vec<Reuse>,
    /// Receives the files and folders with lost blocks, if the save fails because of them.
    pub losses: Losses,
    /// Gathers the local files that the save has removed or overwritten.
    pub changes: Changes,
    /// The comparison of a folder beside the destination. Its matching files are taken into the
    /// download unchanged.
    #[doc(hidden)]
    pub predecessor: Option<Comparison>,
    /// Lets the download exchange chunks with other readers.
    #[doc(hidden)]
    pub sharing: Option<Sharing>,
    /// The times and modes to give the files. The user's umask applies to the modes, and a destination that is
    /// replaced keeps its own mode.
    #[doc(hidden)]
    pub times: Option<Times>,
}

/// The result of a save.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Saved {
    /// The bytes in the files.
    pub bytes: u64,
    /// How many of those bytes had to be fetched. This excludes holes, repeated chunks, reused
    /// chunks, and chunks that an earlier run had written.
    pub fetched_bytes: u64,
    /// The bytes that were taken from [`SaveOptions::reuse`], or from unchanged files of the tree
    /// that is being replaced.
    pub reused_bytes: u64,
    /// How many entries were left out, as [`SaveOptions::skips_unfit`] allows.
    pub skipped: u64,
}

impl Tree {
    /// Creates `node` at `destination`. If it is interrupted, the same call resumes.
    ///
    /// # Errors
    /// [`Error::Incomplete`] if blocks are lost, once all the others have been written.
    pub async fn save(
        &self,
        node: &TreeNode,
        destination: &Path,
        options: &SaveOptions,
    ) -> Result<Saved, Error> {
        check(node, destination, options).await?;
        let tree = &self.with_cache();
        let mut replaced = options.predecessor.clone();
        if options.may_replace {
            // Ignore an error here, because the same cause also fails the download, which reports
            // it better.
            replaced = tree.compare(destination, node, Arc::default()).await.ok();
        }
        if options.may_replace
            && replaced.as_ref().is_some_and(|old| old.changes.is_empty() && !old.has_other_modes)
        {
            let (at, content, totals) = (destination.to_owned(), node.fingerprint(), node.totals());
            // Nothing needs to change. Open and discard a staging folder anyway, because that also
            // removes what interrupted downloads have left.
            let staging = Arc::new(offload(move || Staging::open(&at, content, totals)).await?);
            apply_times(options, &staging, destination, true).await;
            offload(move || staging.discard()).await;
            options.progress.set_total(totals.bytes);
            options.progress.set_done(totals.bytes);
            return Ok(Saved::reused(totals.bytes));
        }
        let replaced = replaced.filter(|_| matches!(node, TreeNode::Folder(_)));
        let (staging, saved) = tree.stage(node, destination, options, replaced).await?;
        apply_times(options, &staging, &staging.content(), false).await;
        let (may_replace, changes) = (options.may_replace, options.changes.clone());
        let inheritance = Inheritance::beside(options.times.as_ref());
        offload(move || staging.commit(may_replace, inheritance, &changes)).await.map(|()| saved)
    }

    /// What [`save`](Self::save) would change at `destination`. It writes nothing, and fetches no
    /// chunk.
    ///
    /// # Errors
    /// The same errors with which `save` would refuse the destination.
    pub async fn preview_save(
        &self,
        node: &TreeNode,
        destination: &Path,
        options: &SaveOptions,
    ) -> Result<Changes, Error> {
        check(node, destination, options).await?;
        Ok(self.with_cache().compare(destination, node, Arc::default()).await?.changes)
    }

    async fn stage(
        &self,
        node: &TreeNode,
        destination: &Path,
        options: &SaveOptions,
        replaced: Option<Comparison>,
    ) -> Result<(Arc<Staging>, Saved), Error> {
        let (totals, content) = (node.totals(), node.fingerprint());
        options.progress.set_total(totals.bytes);
        options.progress.set_done(0);
        let tree = &self.for_download();
        // This comes first, so that the hosts have told of any other readers before a chunk is asked for.
        let sharing = options.sharing.as_ref().filter(|_| totals.bytes >= Sharing::MIN_BYTES);
        let share = sharing.map(|sharing| Share::start(tree, None, sharing, &options.progress));
        let (losses, at) = (&Losses::default(), destination.to_owned());
        let staging = Arc::new(offload(move || Staging::open(&at, content, totals)).await?);
        let fill = async {
            let unchanged = replaced.as_ref().map(|replaced| replaced.snapshot.clone());
            let survey = || tree.survey(node, &staging, unchanged.clone(), options.skips_unfit);
            let skipped = Arc::new(match survey().await {
                Err(Error::Io { source, .. })
                    if source.kind() == io::ErrorKind::StorageFull && staging.has_earlier =>
                {
                    let staging = staging.clone();
                    offload(move || staging.discard_earlier()).await;
                    survey().await?
                }
                surveyed => surveyed?,
            });
            let local = LocalChunks::find(tree, &options.reuse, node, destination).await?;
            let writer = &Arc::new(Writer::new(staging.clone(), local, replaced));
            if let Some(share) = &share {
                share.serve_from(writer);
                share.swarm.ready().await;
            }
            let (progress, batches) = (&options.progress, Semaphore::new(Fill::BATCHES_IN_SWARM));
            let fill =
                Fill { tree, writer, progress, losses, skipped, share: share.as_ref(), batches };
            let saved =
                Saved { skipped: fill.skipped.len() as u64, ..fill.run(node.clone()).await? };
            losses.check(&options.losses).map(|()| saved)
        };
        match fill.await {
            Ok(saved) => {
                if let Some(share) = share {
                    share.swarm.finish().await;
                }
                Ok((staging, saved))
            }
            Err(error) => {
                let is_worth_resuming = matches!(
                    error,
                    Error::Io { .. } | Error::Clash(_) | Error::Storage(_) | Error::Incomplete(_)
                );
                let has_anything =
                    options.progress.done() > 0 || staging.is_resumed || staging.has_earlier;
                if !(is_worth_resuming && has_anything) {
                    offload(move || staging.discard()).await;
                }
                Err(error)
            }
        }
    }
}

impl Files {
    /// Like [`Tree::save`], for the file that has one of `checksums`. A download gets the final
    /// name only after its checksum has been verified.
    pub async fn save_by_checksum(
        &self,
        checksums: &[Checksum],
        destination: &Path,
        options: &SaveOptions,
    ) -> Result<Saved, Error> {
        Ok(self.find_and_save(checksums, destination, options).await?.0)
    }

    /// Like [`save_by_checksum`](Self::save_by_checksum), and also returns the file that has matched.
    #[doc(hidden)]
    pub async fn find_and_save(
        &self,
        checksums: &[Checksum],
        destination: &Path,
        options: &SaveOptions,
    ) -> Result<(Saved, Tree, TreeNode), Error> {
        let attempt = |tree: Tree, file: crate::File| async move {
            let node = &TreeNode::File(file);
            let found = |saved| (saved, tree.clone(), node.clone());
            check(node, destination, options).await?;
            let (staging, saved) =
                tree.with_cache().stage(node, destination, options, None).await?;
            let (checksums, may_replace, changes) =
                (checksums.to_vec(), options.may_replace, options.changes.clone());
            offload(move || {
                let sums = sum_file(&staging.content()).doing("read", || &staging.destination)?;
                if sums.iter().any(|sum| checksums.contains(sum)) {
                    return staging
                        .commit(may_replace, Inheritance::Everything, &changes)
                        .map(|()| Some(saved));
                }
                staging.discard();
                Ok(None)
            })
            .await
            .map(|saved| saved.map(found))
        };
        self.try_hints(checksums, attempt).await
    }
}

async fn apply_times(options: &SaveOptions, staging: &Staging, top: &Path, keeps_top_mode: bool) {
    let Some(times) = &options.times else { return };
    let (scratch, shown) = (staging.scratch().with_extension("mode"), staging.destination.clone());
    let allowed = offload(move || allowed_bits(&scratch)).await;
    attributes::apply(times, Site { top: top.into(), shown, allowed, keeps_top_mode }).await;
}

async fn check(node: &TreeNode, destination: &Path, options: &SaveOptions) -> Result<(), Error> {
    let (at, may_replace, is_folder) =
        (destination.to_owned(), options.may_replace, matches!(node, TreeNode::Folder(_)));
    offload(move || {
        check_destination(&at, may_replace).and_then(|()| destination::check_kind(&at, is_folder))
    })
    .await
}

fn sum_file(path: &Path) -> io::Result<[Checksum; 2]> {
    let (mut file, mut sums, mut buffer) =
        (fs::File::open(path)?, Sums::default(), vec![0; 256 << 10]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(sums.finish()),
            len => sums.add(&buffer[..len]),
        }
    }
}
