//! Finding out how much a publish would add to the ring, without storing anything.

use std::collections::HashSet;

use futures::StreamExt;

use super::batcher::{Payload, start_packing};
use crate::{
    Error, Files, Input, Progress, PublishOptions,
    pack::{Extras, Summing},
};

/// Counting stops after this many new blocks, which bounds the memory.
const MAX_BLOCKS: usize = 1 << 20;

impl Files {
    /// A lower bound on the bytes of `source` that no host has yet. Reading stops once the count
    /// exceeds `enough`.
    #[doc(hidden)]
    pub async fn count_new_bytes(
        &self,
        source: Input,
        options: &PublishOptions,
        enough: u64,
    ) -> Result<u64, Error> {
        let mut pack = options.pack.clone();
        (pack.progress, pack.on_skip, pack.on_unfollowed) = (Progress::default(), None, None);
        let stat_cache = options.stat_cache.clone();
        let extras = Extras {
            summing: Summing::None,
            stat_cache,
            rereads: options.has_parity,
            has_parity: options.has_parity,
            is_dry_run: true,
        };
        // The packer's outcome is ignored, because the real publish reports an input that cannot be
        // read.
        let (mut uploads, _outcome) = start_packing(source, pack, extras).await?;
        let (mut counted, mut new_bytes) = (HashSet::new(), 0);
        while new_bytes <= enough
            && counted.len() < MAX_BLOCKS
            && let Some(upload) = uploads.next().await
        {
            let blocks = upload.payloads.into_iter().filter_map(|payload| match payload {
                Payload::Block(block) => Some((block.hash(), block.data().len() as u64)),
                Payload::Unchanged(_) | Payload::Checksum(..) | Payload::Parity(..) => None,
            });
            let (hashes, lens): (Vec<_>, Vec<_>) = blocks.unzip();
            for ((hash, len), copies) in
                hashes.iter().zip(lens).zip(self.client.count(&hashes).await?)
            {
                if copies == 0 && counted.insert(hash.as_bytes().first_chunk::<8>().copied()) {
                    new_bytes += len;
                }
            }
        }
        Ok(new_bytes)
    }
}
