//! Publishing: one thread reads, chunks and hashes while batches are on their way.

use std::{collections::HashSet, fmt, io, sync::Arc};

use chordfs_blockstore::{Batch, Block, BlockHash, Identity, Lease, Record, Stored, offload};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::{mpsc, oneshot};

use crate::{
    Checksum, Error, Files, Input, PackOptions, Packed, Root, Source, Totals,
    error::Doing,
    node::Part,
    pack::{Output, Sink, Sources, Summing, pack},
    upload_lease::UploadLease,
};

/// With the size of a batch, this is the memory that publishing takes.
const BATCHES_AT_ONCE: usize = 12;
/// More blocks than can be on their way at once. An older repeat is found on its holders.
const RECENT_BLOCKS: usize = 1 << 14;

/// Is given each record once it is stored, so that it can be renewed later.
pub type RecordSink = Arc<dyn Fn(&Record) + Send + Sync>;

/// How to publish.
#[derive(Clone)]
#[non_exhaustive]
pub struct PublishOptions {
    /// What decides the id.
    pub pack: PackOptions,
    /// How long the hosts keep it unless it is renewed.
    pub lease: Lease,
    /// Who signs checksums. Without one, or with encryption, none are recorded.
    pub author: Option<Identity>,
    /// Whether the files in a folder get checksums too.
    pub is_summing_every_file: bool,
    /// Is given the checksum records.
    pub on_record: Option<RecordSink>,
}

impl fmt::Debug for PublishOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PublishOptions")
            .field("pack", &self.pack)
            .field("lease", &self.lease)
            .field("is_summing_every_file", &self.is_summing_every_file)
            .finish_non_exhaustive()
    }
}

impl Default for PublishOptions {
    fn default() -> Self {
        Self {
            pack: PackOptions::default(),
            lease: Lease::YEAR,
            author: None,
            is_summing_every_file: false,
            on_record: None,
        }
    }
}

/// What came of publishing.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Published {
    /// Its id, and its key if it is encrypted.
    pub root: Root,
    /// How much it holds.
    pub totals: Totals,
    /// Whether it is one executable file.
    pub is_executable: bool,
    /// The bytes of the blocks that the ring did not have, each counted once.
    pub new_bytes: u64,
    /// The fewest hosts that have any one of its blocks on disk.
    pub copies: u8,
}

/// A batch, and the bytes of files that are done once it is stored.
struct Upload {
    payloads: Vec<Payload>,
    file_bytes: u64,
}

enum Payload {
    Block(Block),
    Checksum(Checksum, Part),
}

/// Gathers a packer's output into uploads, and leaves out blocks that it has just seen.
struct Batcher<F> {
    send: F,
    batch: Batch<Payload>,
    file_bytes: u64,
    /// What was left out since the last block. It counts towards the batch, because a
    /// block keeps the whole buffer that it was read into.
    skipped_bytes: u64,
    recent: [HashSet<BlockHash>; 2],
}

impl Files {
    /// Stores `source` in the ring, and returns once its copies are on disk.
    ///
    /// # Errors
    /// [`Error::Io`] if the source cannot be read, and [`Error::Storage`] if hosts are full or fail.
    pub async fn publish(
        &self,
        source: impl Into<Input>,
        options: PublishOptions,
    ) -> Result<Published, Error> {
        let lease = UploadLease::new(options.lease);
        let mut published = tokio::select! {
            biased;
            published = self.pack_and_upload(source.into(), &options, &lease) => published?,
            never = lease.keep_renewed(&self.client) => match never {},
        };
        if lease.is_stretched() {
            // The copies were counted as they were made, and some may have expired since.
            let health = self.renew(published.root, options.lease).await?;
            let has_full_hosts = self.client.obstacles().full_hosts().next().is_some();
            if health.missing > 0 || (health.min_copies < published.copies && has_full_hosts) {
                return Err(Error::Outlasted);
            }
            published.copies = published.copies.min(health.min_copies);
        }
        Ok(published)
    }

    async fn pack_and_upload(
        &self,
        source: Input,
        options: &PublishOptions,
        lease: &UploadLease,
    ) -> Result<Published, Error> {
        let summing = match options.author.is_some() && options.pack.secret.is_none() {
            false => Summing::None,
            true if options.is_summing_every_file => Summing::EveryFile,
            true => Summing::SingleFile,
        };
        let mut copies = u8::MAX;
        let mut new_bytes = 0;
        let mut count = |stored: Stored| {
            copies = copies.min(stored.copies);
            new_bytes += stored.new_bytes;
        };
        let (root_block, packed) = if let Sources::One(Source::Bytes(_)) = source.0 {
            // Bytes in memory need no thread of their own, which would keep a simulation from repeating.
            let pack_options = options.pack.clone();
            let pack_all = move || {
                let mut uploads = Vec::new();
                let packed = pack_into_uploads(source, &pack_options, summing, |upload| {
                    uploads.push(upload);
                    true
                });
                (uploads, packed)
            };
            let (uploads, packed) = offload(pack_all).await;
            self.upload(stream::iter(uploads), options, lease, &mut count).await?;
            packed?
        } else {
            let (send, mut uploads) = mpsc::channel(1);
            let (finish, packed) = oneshot::channel();
            let pack_options = options.pack.clone();
            // Not a task: it may wait on a pipe for ever, and must not keep the process alive.
            let packer = std::thread::Builder::new().spawn(move || {
                finish
                    .send(pack_into_uploads(source, &pack_options, summing, |upload| {
                        send.blocking_send(upload).is_ok()
                    }))
                    .is_ok()
            });
            packer.doing("start a thread to read", || "the input")?;
            self.upload(stream::poll_fn(|cx| uploads.poll_recv(cx)), options, lease, &mut count)
                .await?;
            packed.await.unwrap_or_else(|_| Err(stopped()))?
        };
        // Last, so that whoever finds the root finds everything.
        count(
            self.send(
                Upload { payloads: vec![Payload::Block(root_block)], file_bytes: 0 },
                options,
                lease,
            )
            .await?,
        );
        let Packed { root, totals, is_executable } = packed;
        Ok(Published { root, totals, is_executable, new_bytes, copies })
    }

    async fn upload(
        &self,
        uploads: impl Stream<Item = Upload>,
        options: &PublishOptions,
        lease: &UploadLease,
        count: &mut impl FnMut(Stored),
    ) -> Result<(), Error> {
        let sent = uploads
            .map(|upload| self.send(upload, options, lease))
            .buffer_unordered(BATCHES_AT_ONCE);
        sent.map_ok(count).try_collect().await
    }

    async fn send(
        &self,
        upload: Upload,
        options: &PublishOptions,
        lease: &UploadLease,
    ) -> Result<Stored, Error> {
        let (mut blocks, mut checksums) = (Vec::new(), Vec::new());
        for payload in upload.payloads {
            match payload {
                Payload::Block(block) => blocks.push(block),
                Payload::Checksum(checksum, content) => checksums.push((checksum, content)),
            }
        }
        let stored = lease.put(&self.client, blocks).await?;
        if let Some(author) = options.author.as_ref().filter(|_| !checksums.is_empty()) {
            let records = self.record_checksums(author, checksums, lease.current()).await?;
            lease.cover_records(records.iter().cloned());
            if let Some(sink) = options.on_record.clone() {
                offload(move || records.iter().for_each(|record| sink(record))).await;
            }
        }
        options.pack.progress.advance(upload.file_bytes);
        Ok(stored)
    }
}

/// `send` returns whether anyone is still listening.
fn pack_into_uploads(
    source: Input,
    options: &PackOptions,
    summing: Summing,
    send: impl FnMut(Upload) -> bool,
) -> Result<(Block, Packed), Error> {
    let mut uploads = Batcher {
        send,
        batch: Batch::default(),
        file_bytes: 0,
        skipped_bytes: 0,
        recent: Default::default(),
    };
    let packed = pack(source, options, summing, &mut uploads)?;
    let last = uploads.batch.take().unwrap_or_default();
    uploads.dispatch(last).map(|()| packed)
}

impl<F: FnMut(Upload) -> bool> Batcher<F> {
    fn add(&mut self, payload: Payload, len: usize) -> Result<(), Error> {
        let len = len.saturating_add(
            usize::try_from(std::mem::take(&mut self.skipped_bytes)).unwrap_or(usize::MAX),
        );
        self.batch.push(payload, len).map_or(Ok(()), |payloads| self.dispatch(payloads))
    }

    fn skip(&mut self, bytes: u64) -> Result<(), Error> {
        const SHOW_PROGRESS_EVERY: u64 = 64 << 20;
        self.skipped_bytes += bytes;
        if self.file_bytes < SHOW_PROGRESS_EVERY {
            return Ok(());
        }
        let payloads = self.batch.take().unwrap_or_default();
        self.dispatch(payloads)
    }

    fn dispatch(&mut self, payloads: Vec<Payload>) -> Result<(), Error> {
        let upload = Upload { payloads, file_bytes: std::mem::take(&mut self.file_bytes) };
        if (self.send)(upload) { Ok(()) } else { Err(stopped()) }
    }

    fn is_repeat(&mut self, hash: BlockHash) -> bool {
        if self.recent[0].len() >= RECENT_BLOCKS {
            self.recent.swap(0, 1);
            self.recent[0].clear();
        }
        !self.recent[0].insert(hash) || self.recent[1].contains(&hash)
    }
}

impl<F: FnMut(Upload) -> bool> Sink for Batcher<F> {
    fn accept(&mut self, output: Output) -> Result<(), Error> {
        match output {
            Output::Block(block, file_bytes) => {
                self.file_bytes += file_bytes;
                let len = block.data().len();
                if self.is_repeat(block.hash()) {
                    self.skip(file_bytes)
                } else {
                    self.add(Payload::Block(block), len)
                }
            }
            Output::Zeros(file_bytes) => {
                self.file_bytes += file_bytes;
                self.skip(file_bytes)
            }
            Output::Checksums(both, content) => both
                .into_iter()
                .try_for_each(|checksum| self.add(Payload::Checksum(checksum, content), 0)),
        }
    }
}

fn stopped() -> Error {
    Error::Io {
        action: "finish reading",
        path: "the input".into(),
        source: io::ErrorKind::Interrupted.into(),
    }
}
