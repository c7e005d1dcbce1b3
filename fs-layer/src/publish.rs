//! Publishing: one thread reads, chunks and hashes while batches are on their way.

use std::{collections::HashSet, io, sync::Arc};

use chordfs_blockstore::{Batch, Block, BlockHash, Identity, Lease, Record};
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
struct Parcel {
    cargo: Vec<Cargo>,
    file_bytes: u64,
}

enum Cargo {
    Block(Block),
    Checksum(Checksum, Part),
}

/// Gathers a packer's output into parcels, and leaves out blocks that it has just seen.
struct Parcels<F> {
    send: F,
    batch: Batch<Cargo>,
    file_bytes: u64,
    /// What was left out since the last block. It counts towards the batch, because a
    /// block keeps the whole buffer that it was read into.
    skipped_bytes: u64,
    recent: [HashSet<BlockHash>; 2],
}

impl Files {
    /// Stores `source` in the ring, and returns once its copies are on disk.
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
        let (mut copies, mut new_bytes) = (u8::MAX, 0);
        let mut tally = |(stored_copies, stored_bytes): (u8, u64)| {
            (copies, new_bytes) = (copies.min(stored_copies), new_bytes + stored_bytes)
        };
        let (root_block, packed) = if let Sources::One(Source::Bytes(_)) = source.0 {
            // Nothing here can block, and a simulation repeats only without other threads.
            let mut parcels = Vec::new();
            let packed = pack_into_parcels(source, &options.pack, summing, |parcel| {
                parcels.push(parcel);
                true
            });
            self.upload(stream::iter(parcels), options, lease, &mut tally).await?;
            packed?
        } else {
            let ((send, mut parcels), (finish, packed)) = (mpsc::channel(1), oneshot::channel());
            let pack_options = options.pack.clone();
            // Not a task: it may wait on a pipe for ever, and must not keep the process alive.
            let packer = std::thread::Builder::new().spawn(move || {
                finish
                    .send(pack_into_parcels(source, &pack_options, summing, |parcel| {
                        send.blocking_send(parcel).is_ok()
                    }))
                    .is_ok()
            });
            packer.doing("start a thread to read", || "the input")?;
            self.upload(stream::poll_fn(|cx| parcels.poll_recv(cx)), options, lease, &mut tally)
                .await?;
            packed.await.unwrap_or_else(|_| Err(stopped()))?
        };
        // Last, so that whoever finds the root finds everything.
        tally(
            self.send(
                Parcel { cargo: vec![Cargo::Block(root_block)], file_bytes: 0 },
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
        parcels: impl Stream<Item = Parcel>,
        options: &PublishOptions,
        lease: &UploadLease,
        tally: &mut impl FnMut((u8, u64)),
    ) -> Result<(), Error> {
        let sent = parcels
            .map(|parcel| self.send(parcel, options, lease))
            .buffer_unordered(BATCHES_AT_ONCE);
        sent.map_ok(tally).try_collect().await
    }

    /// Returns the fewest copies, and the new bytes.
    async fn send(
        &self,
        parcel: Parcel,
        options: &PublishOptions,
        lease: &UploadLease,
    ) -> Result<(u8, u64), Error> {
        let (mut blocks, mut checksums) = (Vec::new(), Vec::new());
        for cargo in parcel.cargo {
            match cargo {
                Cargo::Block(block) => blocks.push(block),
                Cargo::Checksum(checksum, content) => checksums.push((checksum, content)),
            }
        }
        let stored = lease.put(&self.client, blocks).await?;
        if let Some(author) = options.author.as_ref().filter(|_| !checksums.is_empty()) {
            let records = self.record_checksums(author, checksums, lease.current()).await?;
            lease.cover_records(records.iter().cloned());
            options
                .on_record
                .iter()
                .for_each(|keep| records.iter().for_each(|record| keep(record)));
        }
        options.pack.progress.advance(parcel.file_bytes);
        Ok((stored.copies, stored.new_bytes))
    }
}

/// `send` returns whether anyone is still listening.
fn pack_into_parcels(
    source: Input,
    options: &PackOptions,
    summing: Summing,
    send: impl FnMut(Parcel) -> bool,
) -> Result<(Block, Packed), Error> {
    let mut parcels = Parcels {
        send,
        batch: Batch::default(),
        file_bytes: 0,
        skipped_bytes: 0,
        recent: Default::default(),
    };
    let packed = pack(source, options, summing, &mut parcels)?;
    let last = parcels.batch.take().unwrap_or_default();
    parcels.dispatch(last).map(|()| packed)
}

impl<F: FnMut(Parcel) -> bool> Parcels<F> {
    fn add(&mut self, cargo: Cargo, len: usize) -> Result<(), Error> {
        let len = len.saturating_add(
            usize::try_from(std::mem::take(&mut self.skipped_bytes)).unwrap_or(usize::MAX),
        );
        self.batch.push(cargo, len).map_or(Ok(()), |cargo| self.dispatch(cargo))
    }

    fn skip(&mut self, bytes: u64) -> Result<(), Error> {
        const SHOW_PROGRESS_EVERY: u64 = 64 << 20;
        self.skipped_bytes += bytes;
        if self.file_bytes < SHOW_PROGRESS_EVERY {
            return Ok(());
        }
        let cargo = self.batch.take().unwrap_or_default();
        self.dispatch(cargo)
    }

    fn dispatch(&mut self, cargo: Vec<Cargo>) -> Result<(), Error> {
        let parcel = Parcel { cargo, file_bytes: std::mem::take(&mut self.file_bytes) };
        if (self.send)(parcel) { Ok(()) } else { Err(stopped()) }
    }

    fn is_repeat(&mut self, hash: BlockHash) -> bool {
        if self.recent[0].len() >= RECENT_BLOCKS {
            self.recent.swap(0, 1);
            self.recent[0].clear();
        }
        !self.recent[0].insert(hash) || self.recent[1].contains(&hash)
    }
}

impl<F: FnMut(Parcel) -> bool> Sink for Parcels<F> {
    fn accept(&mut self, output: Output) -> Result<(), Error> {
        match output {
            Output::Block(block, file_bytes) => {
                self.file_bytes += file_bytes;
                let len = block.data().len();
                if self.is_repeat(block.hash()) {
                    self.skip(file_bytes)
                } else {
                    self.add(Cargo::Block(block), len)
                }
            }
            Output::Zeros(file_bytes) => {
                self.file_bytes += file_bytes;
                self.skip(file_bytes)
            }
            Output::Checksums(both, content) => both
                .into_iter()
                .try_for_each(|checksum| self.add(Cargo::Checksum(checksum, content), 0)),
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
