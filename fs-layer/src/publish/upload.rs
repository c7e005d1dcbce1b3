//! Publishing: one thread reads, chunks and hashes while batches are on their way.

use std::{fmt, path::PathBuf, sync::Arc, time::Duration};

use chordfs_blockstore::{Block, Identity, Lease, Record, Want, offload};
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep};

use super::batcher::{Payload, Upload, start_packing, stopped};
use crate::{
    Draft, Error, Files, Input, PackOptions, Packed, Root, Totals,
    leased::Leased,
    pack::{Extras, Summing},
    parity::record_parity,
};

/// This number times the size of a batch is the memory that publishing takes.
const BATCHES_AT_ONCE: usize = 12;
/// Fewer keep the hosts busy if any batch has been stored within `NEARBY`.
const BATCHES_AT_ONCE_NEARBY: usize = 5;
const NEARBY: Duration = Duration::from_millis(40);
/// Until the first batch is stored, the hosts count as nearby for this long.
const FIRST_BATCH: Duration = Duration::from_millis(100);

/// A callback that receives each record once it is stored, so that the record can be renewed later.
pub type RecordSink = Arc<dyn Fn(&Record) + Send + Sync>;

/// How to publish.
#[derive(Clone)]
#[non_exhaustive]
pub struct PublishOptions {
    /// How the input is packed, which determines the id.
    pub pack: PackOptions,
    /// How long the hosts keep the content unless its lease is renewed.
    pub lease: Lease,
    /// The key that signs checksum records. No checksums are recorded without a key, or if the
    /// content is encrypted.
    pub author: Option<Identity>,
    /// Whether the files in a folder get checksums too.
    pub is_summing_every_file: bool,
    /// Receives each checksum record once it is stored.
    pub on_record: Option<RecordSink>,
    /// A file that caches the result of packing each input file, so that the next publish need not
    /// read unchanged files. The cache holds keys if the content is encrypted.
    pub stat_cache: Option<PathBuf>,
    /// Whether to read every file, even if the stat cache says that it is unchanged.
    pub rereads: bool,
    /// Whether to add parity, from which lost blocks can be rebuilt. Computing parity requires
    /// reading every file.
    pub has_parity: bool,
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
            stat_cache: None,
            rereads: false,
            has_parity: false,
        }
    }
}

/// The result of a publish.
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
    /// The root of its times and modes, if they were [kept](PackOptions::keeps_times).
    pub times: Option<Root>,
}

/// Running totals over the batches of a publish.
struct Tally {
    copies: u8,
    new_bytes: u64,
}

impl Files {
    /// Stores `source` in the ring, and returns once its copies are on disk.
    ///
    /// # Errors
    /// [`Error::Io`] if the source cannot be read, and [`Error::Storage`] if hosts are full or
    /// fail.
    pub async fn publish(
        &self,
        source: impl Into<Input>,
        options: PublishOptions,
    ) -> Result<Published, Error> {
        let draft = Draft::new(self, options.lease, &std::env::temp_dir());
        let publish = async {
            let mut published = draft.store(source.into(), &options).await?;
            draft.commit(self, &mut published).await.map(|()| published)
        };
        let published = publish.await;
        draft.end().await;
        published
    }
}

impl Draft {
    /// Stores `source`, and returns once its copies are on disk.
    ///
    /// # Errors
    /// The same errors as [`Files::publish`].
    pub async fn store(&self, source: Input, options: &PublishOptions) -> Result<Published, Error> {
        self.while_renewing(self.pack_and_upload(source, options)).await
    }

    async fn pack_and_upload(
        &self,
        source: Input,
        options: &PublishOptions,
    ) -> Result<Published, Error> {
        let summing = match options.author.is_some() && options.pack.secret.is_none() {
            false => Summing::None,
            true if options.is_summing_every_file => Summing::EveryFile,
            true => Summing::SingleFile,
        };
        let extras = Extras {
            summing,
            stat_cache: options.stat_cache.clone(),
            rereads: options.rereads || options.has_parity,
            has_parity: options.has_parity,
            is_dry_run: false,
            memory: self.files.client.ring().transport().shared_memory(),
        };
        let mut tally = Tally { copies: u8::MAX, new_bytes: 0 };
        let again = source.again();
        let packed = match (self.one_pass(source, options, extras.clone(), &mut tally).await, again)
        {
            (Err(Error::Incomplete(_)), Some(source)) => {
                tracing::info!(
                    "the ring lacks copies of files that have not changed; reading them all"
                );
                options.pack.progress.set_done(0);
                self.one_pass(source, options, Extras { rereads: true, ..extras }, &mut tally)
                    .await?
            }
            (packed, _) => packed?,
        };
        let Packed { root, totals, is_executable, times } = packed;
        Ok(Published {
            root,
            times,
            totals,
            is_executable,
            new_bytes: tally.new_bytes,
            copies: tally.copies,
        })
    }

    async fn one_pass(
        &self,
        source: Input,
        options: &PublishOptions,
        extras: Extras,
        tally: &mut Tally,
    ) -> Result<Packed, Error> {
        let mut count = |more: Tally| {
            tally.copies = tally.copies.min(more.copies);
            tally.new_bytes += more.new_bytes;
        };
        let (mut uploads, packed) = start_packing(source, options.pack.clone(), extras).await?;
        let timed = |upload: Upload| async move {
            let (started, is_empty) = (Instant::now(), upload.payloads.is_empty());
            let sent = self.send(upload, options).await;
            (sent, (!is_empty).then(|| started.elapsed()))
        };
        let (mut sending, mut quickest, mut is_overdue) = (FuturesUnordered::new(), None, false);
        loop {
            let is_far = quickest.map_or(is_overdue, |quickest| quickest > NEARBY);
            let has_room =
                sending.len() < if is_far { BATCHES_AT_ONCE } else { BATCHES_AT_ONCE_NEARBY };
            tokio::select! {
                biased;
                Some((sent, took)) = sending.next() => {
                    count(sent?);
                    quickest = quickest.into_iter().chain(took).min();
                }
                Some(upload) = uploads.next(), if has_room => sending.push(timed(upload)),
                () = sleep(FIRST_BATCH), if !has_room && quickest.is_none() && !is_overdue => is_overdue = true,
                else => break,
            }
        }
        let (root_block, packed) = packed.await.unwrap_or_else(|_| Err(stopped()))?;
        // Send the root last, so that a reader who finds the root also finds every other block.
        count(
            self.send(
                Upload { payloads: vec![Payload::Block(root_block)], file_bytes: 0 },
                options,
            )
            .await?,
        );
        Ok(packed)
    }

    async fn send(&self, upload: Upload, options: &PublishOptions) -> Result<Tally, Error> {
        let (mut blocks, mut unchanged, mut checksums) = (Vec::new(), Vec::new(), Vec::new());
        for payload in upload.payloads {
            match payload {
                Payload::Block(block) => blocks.push(block),
                Payload::Unchanged(content) => unchanged.push(content),
                Payload::Checksum(checksum, content) => checksums.push((checksum, content)),
                Payload::Parity(id, value) => {
                    let records = record_parity(
                        &self.files.client,
                        options.author.as_ref(),
                        id,
                        value,
                        self.lease(),
                    );
                    self.note(records.await?.iter().map(Leased::from).collect()).await?;
                }
            }
        }
        let mut confirmed_copies = self.confirm(unchanged).await?;
        // Small files are read every time, so most of their blocks are in the ring already.
        if self.is_optimistic {
            let want = |block: &Block| Want { hash: block.hash(), max_len: block.data().len() };
            if let Some(copies) =
                self.confirm_stored(&Vec::from_iter(blocks.iter().map(want))).await?
            {
                confirmed_copies = confirmed_copies.min(copies);
                blocks.clear();
            }
        }
        let stored = self.put(blocks).await?;
        if let Some(author) = options.author.as_ref().filter(|_| !checksums.is_empty()) {
            checksums.iter().for_each(|(checksum, _)| self.note_checksum(*checksum));
            let records = self.files.record_checksums(author, checksums, self.lease()).await?;
            self.note(records.iter().map(Leased::from).collect()).await?;
            if let Some(sink) = options.on_record.clone() {
                offload(move || records.iter().for_each(|record| sink(record))).await;
            }
        }
        options.pack.progress.advance_by_moving(upload.file_bytes, stored.new_bytes);
        Ok(Tally { copies: stored.copies.min(confirmed_copies), new_bytes: stored.new_bytes })
    }
}
