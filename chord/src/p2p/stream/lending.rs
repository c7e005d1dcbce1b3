//! Handing payloads to the host on this machine in shared memory, instead of through the socket.

use std::{fs::File, io};

use bytes::Bytes;
use chordfs_platform::ipc::SharedMemory;

/// The offset of a payload that is not in the shared memory.
pub(super) const INLINE: usize = u32::MAX as usize;

/// The part that one end of a stream has in shared memory.
pub(crate) enum Sharing {
    None,
    Lends(Lender),
    Borrows(Borrower),
}

/// The caller, which fills the memory.
pub(crate) struct Lender {
    memory: SharedMemory,
    /// The payloads of the request that the host has yet to answer.
    lent: Vec<Bytes>,
}

/// The host, which reads the memory through this file.
pub(crate) struct Borrower(pub File);

impl Lender {
    pub fn new(memory: SharedMemory) -> Self {
        Self { memory, lent: Vec::new() }
    }

    /// The offset of each of `payloads`, and those that are [`INLINE`]. `None` if all of them are.
    pub(super) fn lend(&mut self, payloads: &[Bytes]) -> Option<(Vec<usize>, Vec<Bytes>)> {
        let offsets: Vec<_> = payloads
            .iter()
            .map(|payload| self.memory.offset_of(payload).unwrap_or(INLINE))
            .collect();
        let (inline, lent): (Vec<_>, Vec<_>) =
            payloads.iter().cloned().partition(|payload| self.memory.offset_of(payload).is_none());
        self.lent = lent;
        (!self.lent.is_empty()).then_some((offsets, inline))
    }

    pub(super) fn take_back(&mut self) {
        self.lent.clear();
    }
}

impl Drop for Lender {
    /// After a call is cancelled, the host may still copy its payloads, and would store whatever it found
    /// there. So their buffers are never used again. Once the pool is empty, payloads take the socket.
    fn drop(&mut self) {
        self.lent.drain(..).for_each(std::mem::forget);
    }
}

impl Borrower {
    pub(super) fn copy(&self, offset: usize, len: usize) -> io::Result<Bytes> {
        chordfs_platform::fs::read_vec_at(&self.0, offset as u64, len).map(Into::into)
    }
}
