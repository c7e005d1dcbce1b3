//! Fetching a file or a folder onto the local disk.
//!
//! It grows in a hidden folder and takes its final name only when every chunk has been
//! verified. Chunks are written wherever they belong as they arrive, so none waits for another.

mod destination;
mod direct;
mod inherit;
mod plan;
mod replace;
mod staging;
#[cfg(test)]
mod tests;
mod writer;

use std::{
    fs,
    io::{self, Read},
    path::Path,
    sync::Arc,
};

use chordfs_blockstore::{Batch, offload};
use futures::{StreamExt, TryStreamExt, stream, stream::FuturesUnordered};

pub use self::{
    destination::{check_destination, is_mount_point},
    replace::replace,
};
use self::{
    plan::{Plan, StagedPath, Step, Write},
    staging::{CONTENT, Staging},
    writer::Writer,
};
use crate::{Checksum, Error, Files, Node, Progress, checksum::Sums, error::Doing};

/// With the size of a batch, this bounds the memory that a download takes.
const MAX_BATCHES_AT_ONCE: usize = 40;
/// For those that are being written, beyond what fills the network.
const SPARE_BATCHES: usize = 4;

/// How to save.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SaveOptions {
    /// Whether something at the destination is replaced, once the download is whole. The download
    /// takes over its owner and permissions. Only a folder replaces a folder.
    pub may_replace: bool,
    /// Counts the bytes of files as they are written.
    pub progress: Progress,
}

/// What came of saving.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Saved {
    /// The bytes in the files.
    pub bytes: u64,
    /// Of those, the ones that had to be fetched: not holes, and not left by an earlier run.
    pub fetched_bytes: u64,
}

impl Files {
    /// Creates `node` at `destination`. If it is interrupted, the same call resumes.
    pub async fn save(
        &self,
        node: &Node,
        destination: &Path,
        options: &SaveOptions,
    ) -> Result<Saved, Error> {
        let (writer, saved) = self.stage(node, destination, options).await?;
        let may_replace = options.may_replace;
        offload(move || writer.staging.commit(may_replace)).await.map(|()| saved)
    }

    /// Like [`save`](Self::save), for the file that has one of `checksums`. Nothing gets the
    /// final name before it has proved to.
    pub async fn save_by_checksum(
        &self,
        checksums: &[Checksum],
        destination: &Path,
        options: &SaveOptions,
    ) -> Result<Saved, Error> {
        let attempt = |file| async move {
            let (writer, saved) = self.stage(&Node::File(file), destination, options).await?;
            let (checksums, may_replace) = (checksums.to_vec(), options.may_replace);
            offload(move || {
                let staging = &writer.staging;
                let sums = sum_file(&staging.content()).doing("read", || &staging.destination)?;
                if sums.iter().any(|sum| checksums.contains(sum)) {
                    return staging.commit(may_replace).map(|()| Some(saved));
                }
                staging.discard();
                Ok(None)
            })
            .await
        };
        self.try_claims(checksums, attempt).await
    }

    async fn stage(
        &self,
        node: &Node,
        destination: &Path,
        options: &SaveOptions,
    ) -> Result<(Arc<Writer>, Saved), Error> {
        let (totals, content, may_replace) =
            (node.totals(), node.fingerprint(), options.may_replace);
        let (destination, is_folder) = (destination.to_owned(), matches!(node, Node::Folder(_)));
        let staging = offload(move || {
            check_destination(&destination, may_replace)?;
            destination::check_kind(&destination, is_folder)?;
            Staging::open(&destination, content, totals)
        });
        let writer = Arc::new(Writer::new(staging.await?));
        options.progress.set_total(totals.bytes);
        options.progress.set_done(0);
        match self.fill(node.clone(), &writer, &options.progress).await {
            Ok(fetched_bytes) => Ok((writer, Saved { bytes: totals.bytes, fetched_bytes })),
            Err(error) => {
                let is_worth_resuming = match &error {
                    Error::Io { source, .. } => source.kind() != io::ErrorKind::Unsupported,
                    Error::Storage(_) | Error::Incomplete(_) => true,
                    _ => false,
                };
                let has_anything = options.progress.done() > 0
                    || writer.staging.is_resumed
                    || writer.staging.has_earlier;
                if !(is_worth_resuming && has_anything) {
                    offload(move || writer.staging.discard()).await;
                }
                Err(error)
            }
        }
    }

    /// Returns the bytes that it fetched.
    async fn fill(
        &self,
        node: Node,
        writer: &Arc<Writer>,
        progress: &Progress,
    ) -> Result<u64, Error> {
        let (plan, first) =
            Plan::new(StagedPath { folder: Arc::default(), name: CONTENT.as_bytes().into() }, node);
        let later = stream::try_unfold((plan, self.clone()), |(mut plan, files)| async {
            Ok::<_, Error>(plan.next_step(&files).await?.map(|step| (step, (plan, files))))
        });
        let shaper = writer.clone();
        let batches =
            stream::iter([Ok(first)]).chain(later).and_then(move |Step { shapes, writes }| {
                let writer = shaper.clone();
                offload(move || {
                    shapes.iter().try_for_each(|(place, shape)| writer.create(place, shape))?;
                    Ok(stream::iter(Batch::split(writes, |write| write.piece.size as usize))
                        .map(Ok::<_, Error>))
                })
            });
        let (mut batches, mut underway) =
            (batches.try_flatten().boxed().fuse(), FuturesUnordered::new());
        let mut fetched = 0;
        loop {
            let most =
                (self.client.batches_to_fill_paths() + SPARE_BATCHES).min(MAX_BATCHES_AT_ONCE);
            tokio::select! {
                biased;
                Some(written) = underway.next() => fetched += written?,
                Some(writes) = batches.next(), if underway.len() < most => {
                    underway.push(self.write(writes?, writer.clone(), progress));
                }
                else => return Ok(fetched),
            }
        }
    }

    async fn write(
        &self,
        mut writes: Vec<Write>,
        writer: Arc<Writer>,
        progress: &Progress,
    ) -> Result<u64, Error> {
        let bytes = writes.iter().map(|write| write.piece.size).sum();
        let checker = writer.clone();
        let drop_done = move || {
            writes.retain(|write| !checker.is_done(write));
            checker.copy_from_earlier(writes)
        };
        let has_leftovers = writer.staging.is_resumed || writer.staging.has_earlier;
        let writes = if has_leftovers { offload(drop_done).await } else { drop_done() }?;
        let pieces: Vec<_> = writes.iter().map(|write| write.piece).collect();
        let blocks = self.blocks_of(&pieces).await?;
        offload(move || writer.write_all(&writes, blocks)).await?;
        progress.advance(bytes);
        Ok(pieces.iter().filter(|piece| piece.chunk.is_some()).map(|piece| piece.size).sum())
    }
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
