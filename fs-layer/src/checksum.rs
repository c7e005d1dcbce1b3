//! Finding a file by the checksum that `sha256sum` or `b3sum` prints.
//!
//! Any member may record that a checksum belongs to some content, so a record is only a
//! hint. Each is tried until one's bytes have the checksum.

use std::{
    fmt,
    sync::mpsc::{SyncSender, sync_channel},
    thread::JoinHandle,
};

use bytes::Bytes;
use chordfs_blockstore::{Identity, Lease, Record, Topic, offload};
use data_encoding::HEXLOWER;
use futures::TryStreamExt;
use sha2::{Digest, Sha256};

use crate::{
    Error, File, Files, Node,
    claims::MAX_PAGES,
    manifest::{Manifest, check_part, encode},
    node::Part,
};

/// More than a [`Part`] takes.
const MAX_CLAIM_LEN: usize = 128;
/// A file at least this long is summed on a thread of its own, beside the chunking.
const THREAD_WORTH_LEN: u64 = 8 << 20;
const CHUNKS_AHEAD: usize = 16;
const READ_AHEAD: usize = 16;

/// The plain checksum of a whole file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Checksum {
    /// As `sha256sum` prints.
    Sha256([u8; 32]),
    /// As `b3sum` prints.
    Blake3([u8; 32]),
}

impl fmt::Display for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sha256(sum) => write!(f, "sha256:{}", HEXLOWER.encode(sum)),
            Self::Blake3(sum) => write!(f, "blake3:{}", HEXLOWER.encode(sum)),
        }
    }
}

impl Checksum {
    fn topic(&self, page: u8) -> Topic {
        Topic::shared(blake3::derive_key(
            "chordfs checksum topic v1",
            format!("{self} {page}").as_bytes(),
        ))
    }
}

/// Both checksums of some bytes so far.
#[derive(Default)]
pub(crate) struct Sums(Sha256, blake3::Hasher);

impl Sums {
    pub fn add(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
        self.1.update(bytes);
    }

    pub fn finish(self) -> [Checksum; 2] {
        [Checksum::Sha256(self.0.finalize().into()), Checksum::Blake3(self.1.finalize().into())]
    }
}

/// Works out [`Sums`], here or on another thread.
pub(crate) enum Summer {
    Here(Box<Sums>),
    Beside(SyncSender<Bytes>, JoinHandle<Sums>),
}

impl Summer {
    pub fn for_len(len: Option<u64>) -> Self {
        let beside = || {
            let (send, chunks) = sync_channel::<Bytes>(CHUNKS_AHEAD);
            let sum = move || {
                let mut sums = Sums::default();
                chunks.iter().for_each(|chunk| sums.add(&chunk));
                sums
            };
            Some(Self::Beside(send, std::thread::Builder::new().spawn(sum).ok()?))
        };
        len.is_none_or(|len| len >= THREAD_WORTH_LEN)
            .then(beside)
            .flatten()
            .unwrap_or_else(|| Self::Here(Box::default()))
    }

    pub fn add(&mut self, chunk: Bytes) {
        match self {
            Self::Here(sums) => sums.add(&chunk),
            Self::Beside(send, _) => drop(send.send(chunk)),
        }
    }

    pub fn finish(self) -> Option<[Checksum; 2]> {
        match self {
            Self::Here(sums) => Some(sums.finish()),
            Self::Beside(send, thread) => {
                drop(send);
                thread.join().ok().map(Sums::finish)
            }
        }
    }
}

impl Files {
    /// Reads through each file that claims one of `checksums`, and returns the first that has it.
    pub async fn find_by_checksum(&self, checksums: &[Checksum]) -> Result<File, Error> {
        self.try_claims(checksums, async |file| {
            Ok(self.sum(&file).await?.iter().any(|sum| checksums.contains(sum)).then_some(file))
        })
        .await
    }

    async fn sum(&self, file: &File) -> Result<[Checksum; 2], Error> {
        let mut pieces = std::pin::pin!(self.read(file, 0..file.size(), READ_AHEAD));
        let mut sums = Box::<Sums>::default();
        while let Some(piece) = pieces.try_next().await? {
            let add = move || {
                sums.add(&piece);
                sums
            };
            sums = offload(add).await;
        }
        Ok(sums.finish())
    }

    /// For each checksum of `file`, a record that leads to it, if there is one.
    pub(crate) async fn checksum_records(&self, file: File) -> Result<Vec<Record>, Error> {
        let (value, mut records) = (encode(&file.content), Vec::new());
        for checksum in self.sum(&file).await? {
            records.extend(
                self.claiming(&checksum).await?.into_iter().find(|record| *record.value() == value),
            );
        }
        Ok(records)
    }

    /// Gives each file that claims one of `checksums` to `attempt`, until that accepts one.
    /// The smallest go first, so that a false claim never costs more than the true one.
    pub(crate) async fn try_claims<T, F>(
        &self,
        checksums: &[Checksum],
        attempt: impl Fn(File) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<Option<T>, Error>>,
    {
        let claims =
            futures::future::try_join_all(checksums.iter().map(|checksum| self.claims(checksum)))
                .await?;
        let mut claims = claims.concat();
        claims.sort_by_cached_key(|part| (part.size, encode(part)));
        claims.dedup();
        let wanted = checksums.iter().map(Checksum::to_string).collect::<Vec<_>>().join(" or ");
        let mut failure = Error::NotFound(format!("file with the checksum {wanted}"));
        for content in claims {
            let file = File { content, is_executable: false };
            // If it was published by itself, this is its id.
            *self.within.lock() = Some(Manifest::Root(Node::File(file)).into_block(None).0.hash());
            match attempt(file).await {
                Ok(Some(accepted)) => return Ok(accepted),
                Ok(None) | Err(Error::Malformed(_) | Error::Encrypted | Error::Newer) => {}
                Err(error @ (Error::Incomplete(_) | Error::Storage(_))) => failure = error,
                Err(error) => return Err(error),
            }
        }
        Err(failure)
    }

    async fn claims(&self, checksum: &Checksum) -> Result<Vec<Part>, Error> {
        let records = self.claiming(checksum).await?;
        let parts = records.iter().flat_map(|record| postcard::from_bytes::<Part>(record.value()));
        Ok(parts.filter(|part| check_part(part).is_ok()).collect())
    }

    async fn claiming(&self, checksum: &Checksum) -> Result<Vec<Record>, Error> {
        let mut records = Vec::new();
        for page in 0..MAX_PAGES {
            let found = self.client.records(checksum.topic(page)).await?.records;
            // Records expire, so a page that was full once need not be now.
            if found.is_empty() {
                break;
            }
            records
                .extend(found.into_iter().filter(|record| record.value().len() <= MAX_CLAIM_LEN));
        }
        Ok(records)
    }

    /// Records that each checksum belongs to its content, and returns the records.
    pub(crate) async fn record_checksums(
        &self,
        author: &Identity,
        claims: Vec<(Checksum, Part)>,
        lease: Lease,
    ) -> Result<Vec<Record>, Error> {
        let claims =
            claims.into_iter().map(|(checksum, content)| (checksum, encode(&content).into()));
        let stored = self.put_claims(author, claims.collect(), Checksum::topic, lease).await?;
        stored.ok_or(Error::Contested("a checksum: too many records claim it"))
    }
}
