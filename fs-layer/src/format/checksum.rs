//! The plain checksums of a whole file, and computing them.

use std::{
    fmt,
    sync::mpsc::{SyncSender, sync_channel},
    thread::JoinHandle,
};

use bytes::Bytes;
use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};

/// For a file of at least this length, the checksums are computed on a separate thread, in parallel
/// with chunking.
const THREAD_WORTH_LEN: u64 = 8 << 20;
const CHUNKS_AHEAD: usize = 16;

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

/// The running SHA-256 and BLAKE3 states of a stream of bytes.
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

/// Computes [`Sums`], either on the calling thread or on a separate thread.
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
