//! Memory that one process fills, and that another reads through a file descriptor.

use std::{
    fs::File,
    io,
    ops::{Deref, DerefMut},
    sync::{Arc, Mutex, PoisonError},
};

use memmap2::MmapRaw;

use super::system::map_shared_file;

/// The number of buffers. One takes no memory until it is first used.
const BUFFERS: usize = 24;

/// A pool of buffers in a file that exists only in memory. Another process that is handed the
/// [`file`](Self::file) can read it, but can neither change nor shorten it. Clones share the pool.
#[derive(Clone, Debug)]
pub struct SharedMemory(Arc<Pool>);

#[derive(Debug)]
struct Pool {
    file: File,
    map: MmapRaw,
    /// The offsets of the free buffers. The last is used next, so that few buffers are ever touched.
    free: Mutex<Vec<usize>>,
}

/// [`LEN`](Self::LEN) bytes of a [`SharedMemory`], which return to it when they are dropped. They hold
/// whatever their last user left there.
#[derive(Debug)]
pub struct SharedBuffer {
    pool: Arc<Pool>,
    offset: usize,
}

impl SharedMemory {
    /// Fails on a system that cannot protect the memory from its readers.
    pub fn new() -> io::Result<Self> {
        let (file, map) = map_shared_file(BUFFERS * SharedBuffer::LEN)?;
        let free = Mutex::new((0..BUFFERS).rev().map(|nth| nth * SharedBuffer::LEN).collect());
        Ok(Self(Arc::new(Pool { file, map, free })))
    }

    /// The file through which another process reads the buffers.
    pub fn file(&self) -> &File {
        &self.0.file
    }

    /// A free buffer, unless all are in use.
    pub fn take(&self) -> Option<SharedBuffer> {
        let offset = self.0.free.lock().unwrap_or_else(PoisonError::into_inner).pop()?;
        Some(SharedBuffer { pool: self.0.clone(), offset })
    }

    /// Where `bytes` lie in the [`file`](Self::file), if they are part of a buffer.
    pub fn offset_of(&self, bytes: &[u8]) -> Option<usize> {
        let offset = bytes.as_ptr().addr().checked_sub(self.0.map.as_ptr().addr())?;
        (offset + bytes.len() <= self.0.map.len()).then_some(offset)
    }
}

impl SharedBuffer {
    /// The size of every buffer.
    pub const LEN: usize = 2 << 20;
}

impl Deref for SharedBuffer {
    type Target = [u8];

    #[allow(unsafe_code, reason = "a mapping can only be divided among owners through pointers")]
    fn deref(&self) -> &[u8] {
        // SAFETY: the range lies in the mapping, which `pool` keeps alive. No other buffer has this
        // offset, and the file's seals keep other processes from writing to it or shortening it.
        unsafe { std::slice::from_raw_parts(self.pool.map.as_ptr().add(self.offset), Self::LEN) }
    }
}

impl DerefMut for SharedBuffer {
    #[allow(unsafe_code, reason = "a mapping can only be divided among owners through pointers")]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`, and `self` is borrowed exclusively.
        unsafe {
            std::slice::from_raw_parts_mut(self.pool.map.as_mut_ptr().add(self.offset), Self::LEN)
        }
    }
}

impl AsRef<[u8]> for SharedBuffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for SharedBuffer {
    fn drop(&mut self) {
        self.pool.free.lock().unwrap_or_else(PoisonError::into_inner).push(self.offset);
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn the_holder_of_the_file_reads_every_buffer_and_can_change_none() {
        let memory = SharedMemory::new().unwrap();
        let mut buffers = Vec::from_iter(std::iter::from_fn(|| memory.take()));
        assert_eq!(buffers.len(), BUFFERS);
        (1..).zip(&mut buffers).for_each(|(mark, buffer)| buffer[7] = mark);
        for (mark, buffer) in (1..).zip(&buffers) {
            let (offset, mut read) = (memory.offset_of(&buffer[7..]).unwrap(), [0]);
            memory.file().read_exact_at(&mut read, offset as u64).unwrap();
            assert_eq!(read, [mark]);
        }
        assert!(memory.file().write_at(b"x", 0).is_err() && memory.file().set_len(0).is_err());
        assert!(MmapRaw::map_raw(memory.file()).is_err());
        assert_eq!(memory.offset_of(b"elsewhere"), None);
        buffers.pop();
        assert!(memory.take().is_some());
    }
}
