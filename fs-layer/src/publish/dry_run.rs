//! Finding out what a publish would add to the ring, without storing anything.

use std::collections::{HashMap, HashSet};

use chordfs_blockstore::{Block, BlockHash, offload};
use futures::StreamExt;

use super::batcher::{Payload, start_packing};
use crate::{
    Error, Files, Input, PackOptions, Packed, Progress, PublishOptions, Tree,
    pack::{Extras, Output, Sink, Summing, pack},
};

/// Counting stops after this many new blocks, which bounds the memory.
const MAX_BLOCKS: usize = 1 << 20;
const MAX_MANIFEST_BYTES: usize = 256 << 20;
const BLOCKS_PER_COUNT: usize = 1 << 14;

/// What a publish would store.
#[derive(Debug)]
pub struct Preview {
    /// Its id and its totals.
    pub packed: Packed,
    /// The bytes of the blocks that no host has, without parity.
    pub new_bytes: u64,
    /// A tree from which its folders can be read, though not its files. `None` if it has too many blocks to
    /// remember, and `new_bytes` is then only a lower bound.
    pub tree: Option<Tree>,
}

#[derive(Default)]
struct Gathered {
    lens: HashMap<BlockHash, u32>,
    manifests: Vec<Block>,
    manifest_bytes: usize,
    progress: Progress,
}

impl Gathered {
    fn is_full(&self) -> bool {
        self.lens.len() >= MAX_BLOCKS || self.manifest_bytes >= MAX_MANIFEST_BYTES
    }
}

impl Sink for Gathered {
    fn accept(&mut self, output: Output) -> Result<(), Error> {
        if let Output::Block(block, file_bytes) = &output
            && !self.is_full()
            && self.lens.insert(block.hash(), block.data().len() as u32).is_none()
            && *file_bytes == 0
        {
            self.manifest_bytes += block.data().len();
            self.manifests.push(block.clone());
        }
        self.progress.accept(output)
    }
}

impl Files {
    /// Reads `source` as a publish would, and asks the hosts which of its blocks they have.
    #[doc(hidden)]
    pub async fn preview(&self, source: Input, options: PackOptions) -> Result<Preview, Error> {
        let gather = move || {
            let mut all = Gathered { progress: options.progress.clone(), ..Gathered::default() };
            let (root, packed) = pack(source, &options, &Extras::ONLY_BLOCKS, &mut all)?;
            all.accept(Output::Block(root, 0)).map(|()| (all, packed))
        };
        let (all, packed) = offload(gather).await?;
        let mut hashes: Vec<_> = all.lens.keys().copied().collect();
        hashes.sort();
        let mut new_bytes = 0;
        for hashes in hashes.chunks(BLOCKS_PER_COUNT) {
            let counted = hashes.iter().zip(self.client.count(hashes).await?);
            let lacking = counted.filter(|(_, copies)| *copies == 0);
            new_bytes += lacking.map(|(hash, _)| u64::from(all.lens[hash])).sum::<u64>();
        }
        let tree = (!all.is_full()).then(|| self.tree(packed.root).with_made_up(all.manifests));
        Ok(Preview { packed, new_bytes, tree })
    }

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
            memory: None,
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
