//! Confirms that the ring still has the unchanged files that a publish did not read.

use chordfs_blockstore::Want;

use crate::{
    Draft, Error,
    format::{
        manifest::decode_index,
        tree_node::{Part, PartKind},
    },
};

/// One step fetches about this many bytes of index blocks, which bounds how many parts the step can
/// add to the work list.
const INDEX_BYTES_PER_STEP: usize = 256 << 10;

impl Draft {
    /// Renews every block of `parts`, and returns the fewest copies that any of the blocks has.
    ///
    /// # Errors
    /// [`Error::Incomplete`] if any block would have to be uploaded again.
    pub(crate) async fn confirm(&self, mut parts: Vec<Part>) -> Result<u8, Error> {
        let mut copies = u8::MAX;
        while !parts.is_empty() {
            let (mut blocks, mut indexes) = (Vec::<Want>::new(), Vec::new());
            let mut index_bytes = 0;
            while index_bytes < INDEX_BYTES_PER_STEP
                && let Some(part) = parts.pop()
            {
                match part.kind {
                    PartKind::Zeros => {}
                    PartKind::Chunk(chunk) => blocks.push(chunk.want()),
                    PartKind::Index(_, index) => {
                        blocks.push(index.want());
                        indexes.push((part, index));
                        index_bytes += index.len as usize;
                    }
                }
            }
            let Some(first) = blocks.first() else { break };
            copies = copies
                .min(self.confirm_stored(&blocks).await?.ok_or(Error::Incomplete(first.hash))?);
            let wants: Vec<_> = indexes.iter().map(|(_, index)| index.want()).collect();
            for ((part, index), block) in indexes.iter().zip(self.files.client.get(&wants).await?) {
                parts.extend(decode_index(&block, part, index.key)?);
            }
        }
        Ok(copies)
    }
}
