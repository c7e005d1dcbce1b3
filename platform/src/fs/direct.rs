//! Assembling large writes that bypass the page cache.

use std::{
    fs::File,
    io::{self, Write},
    ops::Range,
};

use memmap2::MmapMut;

use super::system::{ask_for_huge_pages, write_direct};

/// Direct I/O needs its offsets, lengths and addresses to be multiples of this.
pub(super) const PAGE: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;

/// The bytes of one write, in huge pages if the kernel grants them. A write then reaches the disk as
/// one or two contiguous segments instead of hundreds, which is several times as fast on a virtual
/// disk.
#[derive(Debug, Default)]
pub struct DirectBuffer {
    map: Option<MmapMut>,
    filled: Range<usize>,
    offset: u64,
}

impl DirectBuffer {
    /// Copies `pieces`, which belong at `offset` in a file, so that the file's page boundaries fall on
    /// those of the memory.
    pub fn fill(&mut self, offset: u64, pieces: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let len: usize = pieces.iter().map(|piece| piece.as_ref().len()).sum();
        let padding = offset as usize % PAGE;
        // Allocate one extra huge page, because the mapping may not be aligned to a huge page.
        let room = (padding + len).next_multiple_of(HUGE_PAGE) + HUGE_PAGE;
        let map = match &mut self.map {
            Some(map) if map.len() >= room => map,
            too_small => {
                let map = too_small.insert(MmapMut::map_anon(room)?);
                // Small pages work too, only more slowly.
                let _ = ask_for_huge_pages(map);
                map
            }
        };
        let start = map.as_ptr().addr().wrapping_neg() % HUGE_PAGE + padding;
        (self.filled, self.offset) = (start..start + len, offset);
        let mut rest = &mut map[self.filled.clone()];
        pieces.iter().try_for_each(|piece| rest.write_all(piece.as_ref()))
    }

    /// What was last [filled](Self::fill) in.
    pub fn bytes(&self) -> &[u8] {
        self.map.as_ref().map_or(&[], |map| &map[self.filled.clone()])
    }

    /// Writes the bytes to their place in `file`. Many file systems refuse this, so after an error the
    /// caller should write them in the ordinary way. Nothing else may use `file` meanwhile.
    pub fn write_to(&self, file: &File) -> io::Result<()> {
        write_direct(file, self.offset, self.bytes())
    }
}
