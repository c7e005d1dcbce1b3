//! Files and folders as verified trees of blocks, and the ways to find them: ids, checksums,
//! signed names and keywords.
//!
//! [`Files`] publishes and finds content, and a [`Tree`] reads one thing that was published.
//! Everything streams.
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
//! let tree = files.tree(Root::plain(published.root.id));
//! let file = tree.top().await?.into_file()?;
//! let pieces: Vec<_> = tree.read(&file, 7..11, 1).try_collect().await?;
//! assert_eq!(pieces.concat(), b"ring");
//! # Ok(())
//! # }
//! ```

mod address;
#[doc(hidden)]
pub mod as_text;
mod block_cache;
mod catalogue;
mod compat;
mod error;
mod files;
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
mod state_folder;

pub use crate::{
    address::{
        link::{FullLink, Link, Pointer},
        name::{Label, Name},
        target::{ParseError, Subject, Target},
    },
    catalogue::Retention,
    compat::Scope,
    error::Error,
    files::Files,
    format::{
        attributes::Attributes,
        checksum::Checksum,
        seal::{Key, Secret},
        tree_node::{Entry, File, Folder, Root, Totals, TreeNode},
    },
    health::Level,
    index::{
        keywords::{Found, Listing, SearchKey},
        tail::Details,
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
        diff::{Change, Diff},
        folder::Reached,
        inventory::{Health, Selection},
        paced::ReadAhead,
        subset::{Chosen, Matcher, Subset},
        times::Times,
        tree::Tree,
    },
    save::{Changes, Losses, Reuse, SaveOptions, Saved, check_destination},
};
// These exports are only for the `chordfs` crate.
#[doc(hidden)]
pub use crate::{
    catalogue::{
        Catalogue, CatalogueEntry, EntryState, Handover, NameSettings, Sponsor, View,
        publication::{self, Publication},
    },
    health::{Baseline, Finding, Matter, Trouble, Watched, Watcher},
    index::{directory::DirectoryEntry, versions::NextVersion},
    ledger::{Agenda, KeptContent, LeaseSet, Ledger, Terms, Wanted},
    pack::{HeldBack, InPlace, Patterns, Scan, scan},
    publish::{
        commit::Publisher,
        draft::Draft,
        dry_run::Preview,
        registry::{Registry, Step},
        transaction::{Novelty, Receipt, Request, Transaction},
    },
    read::traversal::{Traversal, Visit},
    save::{
        Comparison, Inheritance, Share, Snapshot, discard_unfinished, displaced_paths,
        is_being_saved, is_mount_point, prepare_replacement, remove_all, replace, set_aside,
    },
};

#[doc(hidden)]
pub use chordfs_blockstore::Sharing;

/// The name under which [`TreeNode`] was first released.
#[doc(no_inline)]
pub use crate::TreeNode as Node;

// This export is for the benchmark that measures the least time that a publish could take.
#[doc(hidden)]
pub use crate::format::{cut::Cutter, manifest::beneath_root};
