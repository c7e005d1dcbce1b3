//! Files and folders as verified trees of blocks, and the ways to find them: ids, checksums,
//! signed names and keywords.
//!
//! Everything goes through [`Files`], and everything streams.
//!
//! ```
//! # use std::sync::Arc;
//! # use chordfs_blockstore::{MemoryDisk, Server, Settings, Store};
//! # use chordfs_chord::{Config, Memory, RingNode, sim::Network};
//! use chordfs_fs_layer::{Files, PublishOptions, Root, Source};
//! use futures::TryStreamExt;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let node = RingNode::found(Network::new(1).add_member(), Config::default(), Memory::default());
//! # let store = Store::in_memory(MemoryDisk::default(), 64 << 20)?;
//! # let server = Server::start(Arc::new(node), store, Settings::default());
//! let files = Files::new(server.client().clone());
//! let published = files.publish(Source::Bytes("hello, ring".into()), PublishOptions::default()).await?;
//!
//! let file = files.open(Root::plain(published.root.id)).await?.into_file()?;
//! let pieces: Vec<_> = files.read(&file, 7..11, 1).try_collect().await?;
//! assert_eq!(pieces.concat(), b"ring");
//! # Ok(())
//! # }
//! ```

mod address;
mod block_cache;
mod error;
#[cfg(test)]
mod forge;
mod format;
mod health;
mod hints;
mod index;
mod leased;
mod ledger;
mod long_paths;
mod pack;
mod parity;
mod printable;
mod progress;
mod publish;
mod read;
mod save;

use std::sync::Arc;

use chordfs_blockstore::{Block, BlockClient, BlockHash};
use parking_lot::Mutex;

pub use crate::{
    address::{
        link::{Link, Pointer},
        name::{Label, Name},
        target::{ParseError, Subject, Target},
    },
    error::Error,
    format::{
        checksum::Checksum,
        seal::{Key, Secret},
        tree_node::{Entry, File, Folder, Root, Totals, TreeNode},
    },
    health::Level,
    index::{
        keywords::{Found, Listing, SearchKey},
        versions::Version,
        words::Words,
    },
    pack::{
        Input, PackOptions, Packed, Skipped, Source, Unfollowed, hash, measure, unmatched_patterns,
    },
    parity::ParityHealth,
    printable::Printable,
    progress::Progress,
    publish::upload::{PublishOptions, Published, RecordSink},
    read::{
        folder::Reached,
        inventory::{Health, Scope, Selection},
        paced::ReadAhead,
    },
    save::{Change, Changes, Losses, Reuse, SaveOptions, Saved, check_destination},
};
use crate::{
    block_cache::BlockCache,
    parity::{Rebuilder, Recent},
};
// For the `chordfs` crate alone.
#[doc(hidden)]
pub use crate::{
    health::{Baseline, Finding, Matter, Trouble, Watched, Watcher},
    ledger::{Agenda, LeaseSet, Ledger, Wanted},
    publish::draft::Draft,
    save::{
        Comparison, Snapshot, displaced_paths, is_mount_point, prepare_replacement, remove_all,
        replace, set_aside,
    },
};

/// The files of one ring. Cheap to clone.
///
/// A block that no host has is rebuilt from the parity of whatever this handle or a clone of it has
/// [opened](Self::open) last. To read several things at once, take a handle [for each](Self::for_one_reader).
#[derive(Clone, Debug)]
pub struct Files {
    client: BlockClient,
    cache: Option<BlockCache>,
    /// The id of what is being read.
    within: Arc<Mutex<Option<BlockHash>>>,
    rebuilder: Arc<Rebuilder>,
    recent: Option<Recent>,
    /// A manifest that only this handle has.
    made_up: Option<Block>,
}

impl Files {
    /// The files that `client` reaches.
    pub fn new(client: BlockClient) -> Self {
        Self {
            client,
            cache: None,
            within: Arc::default(),
            rebuilder: Arc::default(),
            recent: None,
            made_up: None,
        }
    }

    /// A handle that keeps the last 16 MiB of manifests and [prefetched](Self::prefetch_beside) files.
    #[must_use]
    pub fn with_cache(&self) -> Self {
        Self { cache: Some(BlockCache::default()), ..self.clone() }
    }

    /// A handle that has opened nothing yet.
    #[must_use]
    pub fn for_one_reader(&self) -> Self {
        Self { within: Arc::default(), ..self.clone() }
    }

    /// The layer underneath.
    pub fn client(&self) -> &BlockClient {
        &self.client
    }
}

/// The name under which [`TreeNode`] was first released.
#[doc(no_inline)]
pub use crate::TreeNode as Node;
