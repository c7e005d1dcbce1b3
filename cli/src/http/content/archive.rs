//! A folder as a zip file that is streamed in constant memory, and can be resumed at any byte.
//!
//! It goes through the manifests three times: for the length, for the data, and for the directory at the end. That
//! directory repeats every file's CRC, so a resumed download also needs the CRCs of the files that it skips. They are
//! remembered from the first attempt, or else the skipped files are read again.

use std::{
    fs,
    io::{Read, Seek, Write},
    ops::Range,
    path::Path,
    sync::Arc,
};

use axum::{
    body::Bytes,
    http::{HeaderValue, Method, StatusCode, header, request::Parts},
    response::Response,
};
use chordfs_blockstore::offload;
use chordfs_fs_layer::{Error as FileError, File, Folder, Times, Tree, TreeNode};
use crc32fast::Hasher;
use futures::{
    FutureExt, SinkExt, Stream, StreamExt, TryStreamExt, channel::mpsc, future::ready, stream,
};
use hashlink::LruCache;
use parking_lot::Mutex;

use super::{
    Begun, Refusal, Responder, begin, body_of,
    media_type::disposition,
    members, tag_of, turn,
    zip::{self, Item},
};
use crate::{BlockHash, Opened, Result, error::IoContext};

const MAX_KNOWN: usize = 65_536;
/// The CRC of a large file is also remembered after each such step, so that resuming inside it reads little again.
const CHECKPOINT_LEN: u64 = 64 << 20;
/// Files up to this size are read several at a time, so that they do not cost a round trip each.
const SMALL_LEN: u64 = 64 << 10;
const SMALL_AT_ONCE: usize = 32;
/// Smaller pieces are gathered before they are sent, or written to the spool.
const PIECE_LEN: usize = 64 << 10;

/// The CRCs of the starts of files, by fingerprint and length.
pub struct KnownCrcs(Mutex<LruCache<(BlockHash, u64), u32>>);

struct Archive {
    responder: Arc<Responder>,
    tree: Tree,
    folder: Folder,
    times: Option<Times>,
    name: Vec<u8>,
    seconds: i64,
}

#[derive(Clone, Copy, Default)]
struct Layout {
    items: u64,
    directory_offset: u64,
    directory_len: u64,
}

/// Takes the archive's bytes in order, and sends those that lie in `range`.
struct Output {
    range: Range<u64>,
    gathered: Vec<u8>,
    sender: mpsc::Sender<Result<Bytes>>,
}

/// The CRCs that wait for the directory. All but the newest are in a temporary file.
#[derive(Default)]
struct Spool {
    file: Option<Arc<fs::File>>,
    newest: Vec<u8>,
}

impl Responder {
    /// The folder `opened` as `NAME.zip`. Entries without a time of their own get the Unix time `seconds`.
    pub async fn zip(
        self: &Arc<Self>,
        request: &Parts,
        opened: Opened,
        name: &[u8],
        seconds: u64,
    ) -> super::Result<Response> {
        let TreeNode::Folder(folder) = opened.node else {
            return Err(Refusal::new(StatusCode::BAD_REQUEST, "only a folder comes as a zip file"));
        };
        members::check_count(&folder)?;
        let (turn, times) = (turn(&self.walks).await?, opened.times_if_any().await);
        let facts = (
            opened.node.fingerprint(),
            opened.times_id().filter(|_| times.is_some()),
            name,
            seconds,
        );
        let tag = tag_of(BlockHash::of(&chordfs_chord::encode(&facts)))?;
        let archive = Archive {
            responder: self.clone(),
            tree: opened.tree,
            folder,
            times,
            name: name.into(),
            seconds: seconds.try_into().unwrap_or(i64::MAX),
        };
        let layout = archive.measure().await?;
        let len = layout.ending_offset().saturating_add(layout.ending().len() as u64);
        let (mut response, range) = match begin(request, &tag, None, len)? {
            Begun::Finished(response) => return Ok(response),
            Begun::WithBody(response, range) => (response, range),
        };
        let disposition =
            disposition(&[name, b".zip"].concat(), true).map_err(Refusal::internal)?;
        response.headers_mut().insert(header::CONTENT_DISPOSITION, disposition);
        response
            .headers_mut()
            .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/zip"));
        if request.method == Method::GET {
            let (sender, pieces) = mpsc::channel(0);
            let writing = async move {
                let (mut out, _turn) = (Output { range, gathered: Vec::new(), sender }, turn);
                let written = archive.write(layout, &mut out).await;
                out.send(written.map(|()| Bytes::new())).await;
                None
            };
            // The body drives the writing, so a visitor who leaves ends it.
            *response.body_mut() =
                body_of(stream::select(pieces, writing.into_stream().filter_map(ready))).await?;
        }
        Ok(response)
    }
}

impl Archive {
    fn items(
        &self,
        times: Option<Times>,
    ) -> impl Stream<Item = Result<Item, FileError>> + Send + use<> {
        let (name, seconds, mut offset) = (self.name.clone(), self.seconds, 0);
        members::beneath(&self.tree, &self.folder, times).map_ok(move |member| {
            let item = Item::new(member, &name, seconds, offset);
            offset = item.end();
            item
        })
    }

    async fn measure(&self) -> Result<Layout, FileError> {
        let add = async |so_far: Layout, item: Item| {
            tokio::task::consume_budget().await;
            let directory_len = so_far.directory_len + item.listing(0).len() as u64;
            Ok(Layout { items: so_far.items + 1, directory_offset: item.end(), directory_len })
        };
        self.items(None).try_fold(Layout::default(), add).await
    }

    async fn write(&self, layout: Layout, out: &mut Output) -> Result<()> {
        let (range, mut spool) = (out.range.clone(), Spool::default());
        let has_directory =
            range.end > layout.directory_offset && range.start < layout.ending_offset();
        let (start, end) = (range.start, range.end);
        let read_if_small = move |item: Item| async move {
            let bytes = match &item.node {
                TreeNode::File(file)
                    if file.size() <= SMALL_LEN
                        && (item.end() > start
                            || (has_directory
                                && self.known(file, file.size()).0 < file.size())) =>
                {
                    Some(self.tree.read(file, 0..file.size(), 1).try_collect::<Vec<_>>().await?)
                }
                _ => None,
            };
            Ok((item, bytes))
        };
        let items =
            self.items(self.times.clone()).try_take_while(move |item| ready(Ok(item.offset < end)));
        let mut items = items.map_ok(read_if_small).try_buffered(SMALL_AT_ONCE).boxed();
        while let Some((item, bytes)) = items.try_next().await? {
            out.put(item.offset, item.header().into()).await;
            out.put(item.data_offset(), Bytes::copy_from_slice(item.inline_data())).await;
            let crc = match &item.node {
                TreeNode::File(file) if has_directory || item.end() > start => {
                    self.write_file(&item, file, bytes, out).await?
                }
                _ => crc32fast::hash(item.inline_data()),
            };
            out.put(item.data_offset().saturating_add(item.size()), item.descriptor(crc).into())
                .await;
            if has_directory {
                spool.push(crc).await?;
            }
        }
        drop(items);
        if has_directory {
            let mut records = self.items(self.times.clone()).zip(spool.read().await?).boxed();
            let mut offset = layout.directory_offset;
            while let Some((item, crc)) = records.next().await {
                let record = Bytes::from(item?.listing(crc?));
                out.put(offset, record.clone()).await;
                offset = offset.saturating_add(record.len() as u64);
            }
        }
        out.put(layout.ending_offset(), layout.ending().into()).await;
        out.flush().await;
        Ok(())
    }

    /// Writes the bytes of `file`, and returns its CRC. That is wrong if the range ends inside the file, and is then
    /// never sent.
    async fn write_file(
        &self,
        item: &Item,
        file: &File,
        bytes: Option<Vec<Bytes>>,
        out: &mut Output,
    ) -> Result<u32> {
        let data_offset = item.data_offset();
        let within = |offset: u64| offset.saturating_sub(data_offset).min(file.size());
        let wanted = within(out.range.start)..within(out.range.end);
        let needs_crc = out.range.end.saturating_sub(data_offset) > file.size();
        let (mut at, crc) = match bytes {
            Some(_) => (0, 0),
            None if needs_crc => self.known(file, wanted.start),
            None => (wanted.start, 0),
        };
        let mut pieces = match bytes {
            Some(bytes) => stream::iter(bytes).map(Ok).boxed(),
            None if at == wanted.end => return Ok(crc),
            None => self.responder.read(&self.tree, file, at..wanted.end).boxed(),
        };
        let (mut hasher, fingerprint) = (Hasher::new_with_initial(crc), item.node.fingerprint());
        while let Some(mut rest) = pieces.try_next().await? {
            while !rest.is_empty() {
                let piece =
                    rest.split_to(rest.len().min((CHECKPOINT_LEN - at % CHECKPOINT_LEN) as usize));
                hasher.update(&piece);
                let offset = data_offset.saturating_add(at);
                at += piece.len() as u64;
                if needs_crc && (at == file.size() || at % CHECKPOINT_LEN == 0) {
                    self.responder
                        .crcs
                        .0
                        .lock()
                        .insert((fingerprint, at), hasher.clone().finalize());
                }
                out.put(offset, piece).await;
            }
        }
        Ok(hasher.finalize())
    }

    /// The length and the CRC of a start of `file` that ends at or shortly before `offset`, or else of its empty start.
    fn known(&self, file: &File, offset: u64) -> (u64, u32) {
        let (fingerprint, mut known) =
            (TreeNode::File(*file).fingerprint(), self.responder.crcs.0.lock());
        let mut lens = [offset, offset - offset % CHECKPOINT_LEN].into_iter();
        lens.find_map(|len| Some((len, *known.get(&(fingerprint, len))?))).unwrap_or((0, 0))
    }
}

impl Layout {
    fn ending_offset(self) -> u64 {
        self.directory_offset.saturating_add(self.directory_len)
    }

    fn ending(self) -> Vec<u8> {
        zip::ending(self.items, self.directory_offset, self.directory_len)
    }
}

impl Output {
    /// Takes the archive's `bytes` at `offset`.
    async fn put(&mut self, offset: u64, bytes: Bytes) {
        tokio::task::consume_budget().await;
        let within = |at: u64| at.saturating_sub(offset).min(bytes.len() as u64) as usize;
        let bytes = bytes.slice(within(self.range.start)..within(self.range.end));
        if self.gathered.len() + bytes.len() >= PIECE_LEN {
            self.flush().await;
            self.send(Ok(bytes)).await;
        } else {
            self.gathered.extend(bytes);
        }
    }

    async fn flush(&mut self) {
        let gathered = std::mem::take(&mut self.gathered);
        self.send(Ok(gathered.into())).await;
    }

    async fn send(&mut self, piece: Result<Bytes>) {
        if !piece.as_ref().is_ok_and(Bytes::is_empty) {
            // The receiver is dropped only together with this writer.
            let _ = self.sender.send(piece).await;
        }
    }
}

impl Spool {
    async fn push(&mut self, crc: u32) -> Result<()> {
        self.newest.extend(crc.to_le_bytes());
        if self.newest.len() < PIECE_LEN {
            return Ok(());
        }
        let (file, bytes) = (self.file.take(), std::mem::take(&mut self.newest));
        let write = move || {
            let file = file.map_or_else(|| tempfile::tempfile().map(Arc::new), Ok)?;
            (&*file).write_all(&bytes).map(|()| file)
        };
        self.file =
            Some(offload(write).await.cannot("write a temporary file in", &std::env::temp_dir())?);
        Ok(())
    }

    async fn read(self) -> Result<impl Stream<Item = Result<u32>>> {
        let failed = || Path::new("a temporary file");
        if let Some(file) = self.file.clone() {
            offload(move || (&*file).rewind()).await.cannot("read", failed())?;
        }
        let older = stream::try_unfold(self.file, move |file| async move {
            let Some(file) = file else { return Ok(None) };
            let read = move || {
                let mut bytes = Vec::new();
                let len = (&*file).take(PIECE_LEN as u64).read_to_end(&mut bytes)?;
                std::io::Result::Ok((len > 0).then_some((bytes, Some(file))))
            };
            offload(read).await.cannot("read", failed())
        });
        let crcs = |bytes: Vec<u8>| {
            stream::iter(Vec::from_iter(
                bytes.as_chunks().0.iter().map(|crc| Ok(u32::from_le_bytes(*crc))),
            ))
        };
        Ok(older.chain(stream::iter([Ok(self.newest)])).map_ok(crcs).try_flatten())
    }
}

impl Default for KnownCrcs {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_KNOWN)))
    }
}
