//! Gathering what the packer makes into batches to upload.

use std::{collections::HashSet, io};

use bytes::Bytes;
use chordfs_blockstore::{Batch, Block, BlockHash, is_simulated, offload};
use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use tokio::sync::{mpsc, oneshot};

use crate::{
    Checksum, Error, Input, PackOptions, Packed, Source,
    error::Doing,
    format::tree_node::Part,
    pack::{Extras, Output, Sink, Sources, pack},
    parity::Striper,
};

/// How many block hashes are remembered in order to skip duplicates. This is more than can be in
/// flight at once, so an older duplicate is already stored, and its holders report that they have
/// it.
const RECENT_BLOCKS: usize = 1 << 14;
/// An unchanged file is only confirmed and not sent, so its size is divided by this number when it
/// counts towards the size of a batch.
const UNCHANGED_DISCOUNT: u64 = 64;

/// A batch, and the bytes of files that are done once it is stored.
pub(crate) struct Upload {
    pub payloads: Vec<Payload>,
    pub file_bytes: u64,
}

pub(crate) enum Payload {
    Block(Block),
    Unchanged(Part),
    Checksum(Checksum, Part),
    /// An id, and the value of the records that lead to its parity.
    Parity(BlockHash, Bytes),
}

/// Gathers a packer's output into uploads, and leaves out blocks that it has just seen.
struct Batcher<F> {
    send: F,
    batch: Batch<Payload>,
    file_bytes: u64,
    /// The bytes that were skipped since the last block. They count towards the size of the batch,
    /// because a block keeps alive the whole buffer that it was read into.
    skipped_bytes: u64,
    recent: [HashSet<BlockHash>; 2],
    striper: Option<Striper>,
}

/// Receives the root block and the summary of the packed input, once the stream of uploads has
/// ended.
type Outcome = oneshot::Receiver<Result<(Block, Packed), Error>>;

/// Starts to pack `source` into a stream of uploads. The stream applies backpressure to the packer,
/// and dropping the stream stops the packer.
pub(crate) async fn start_packing(
    source: Input,
    options: PackOptions,
    extras: Extras,
) -> Result<(BoxStream<'static, Upload>, Outcome), Error> {
    let (finish, outcome) = oneshot::channel();
    // A thread of its own would keep a simulation from repeating exactly, and bytes in memory need none.
    if matches!(source.0, Sources::One(Source::Bytes(_))) || is_simulated() {
        let pack_all = move || {
            let mut uploads = Vec::new();
            let gather = |upload| {
                uploads.push(upload);
                true
            };
            drop(finish.send(pack_into_uploads(source, &options, &extras, gather)));
            uploads
        };
        return Ok((stream::iter(offload(pack_all).await).boxed(), outcome));
    }
    let (send, mut uploads) = mpsc::channel(1);
    // Use a plain thread and not a runtime task, because the packer may block on a pipe for ever,
    // and must not keep the process alive.
    let packer = std::thread::Builder::new().spawn(move || {
        let hand_over = |upload| send.blocking_send(upload).is_ok();
        drop(finish.send(pack_into_uploads(source, &options, &extras, hand_over)));
    });
    packer.doing("start a thread to read", || "the input")?;
    Ok((stream::poll_fn(move |cx| uploads.poll_recv(cx)).boxed(), outcome))
}

/// `send` returns whether anyone is still listening.
fn pack_into_uploads(
    source: Input,
    options: &PackOptions,
    extras: &Extras,
    send: impl FnMut(Upload) -> bool,
) -> Result<(Block, Packed), Error> {
    let mut uploads = Batcher {
        send,
        batch: Batch::default(),
        file_bytes: 0,
        skipped_bytes: 0,
        recent: Default::default(),
        striper: extras.has_parity.then(Striper::default),
    };
    let packed = pack(source, options, extras, &mut uploads)?;
    if let Some(striper) = uploads.striper.take() {
        let (parity, value) = striper.finish(&packed.0)?;
        uploads.add_parity(parity)?;
        uploads.add(Payload::Parity(packed.0.hash(), value.into()), 0)?;
    }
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

    fn add_parity(&mut self, blocks: Vec<Block>) -> Result<(), Error> {
        blocks.into_iter().try_for_each(|block| {
            let len = block.data().len();
            self.add(Payload::Block(block), len)
        })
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
                    let parity =
                        self.striper.as_mut().map(|striper| striper.push(&block)).transpose()?;
                    self.add(Payload::Block(block), len)?;
                    self.add_parity(parity.unwrap_or_default())
                }
            }
            Output::Unchanged(content) => {
                self.file_bytes += content.size;
                self.add(Payload::Unchanged(content), (content.size / UNCHANGED_DISCOUNT) as usize)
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

pub(crate) fn stopped() -> Error {
    Error::Io {
        action: "finish reading",
        path: "the input".into(),
        source: io::ErrorKind::Interrupted.into(),
    }
}
