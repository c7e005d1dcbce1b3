//! The plain checksums of a whole file, and computing them.

use std::{
    fmt,
    sync::mpsc::{SyncSender, sync_channel},
    thread::JoinHandle,
};

use bytes::Bytes;
use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};

/// For a file of at least this length, SHA-256 runs on a thread of its own. It takes about as long as all
/// other work on the file together.
const THREAD_WORTH_LEN: u64 = 8 << 20;
const READS_AHEAD: usize = 2;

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

/// Computes [`Sums`], with SHA-256 on a separate thread if the stream is long.
pub(crate) struct Summer {
    sums: Sums,
    beside: Option<(SyncSender<Bytes>, JoinHandle<Sha256>)>,
}

impl Summer {
    pub fn for_len(len: Option<u64>) -> Self {
        let beside = || {
            let (send, reads) = sync_channel::<Bytes>(READS_AHEAD);
            let sum = move || reads.iter().fold(Sha256::new(), Sha256::chain_update);
            Some((send, std::thread::Builder::new().spawn(sum).ok()?))
        };
        Self {
            sums: Sums::default(),
            beside: len.is_none_or(|len| len >= THREAD_WORTH_LEN).then(beside).flatten(),
        }
    }

    pub fn add(&mut self, bytes: Bytes) {
        let Some((send, _)) = &self.beside else { return self.sums.add(&bytes) };
        drop(send.send(bytes.clone()));
        self.sums.1.update(&bytes);
    }

    pub fn finish(mut self) -> Option<[Checksum; 2]> {
        if let Some((send, thread)) = self.beside {
            drop(send);
            self.sums.0 = thread.join().ok()?;
        }
        Some(self.sums.finish())
    }
}
