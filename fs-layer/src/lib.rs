//! Files and folders as verified trees of blocks, and the ways to find them: ids, checksums,
//! signed names and keywords.
//!
//! Everything goes through [`Files`], and everything streams.
//!
//! ```
//! # use std::sync::Arc;
//! # use chordfs_blockstore::{MemoryDisk, Server, Settings, Store};
//! # use chordfs_chord::{Config, Memory, Node, sim::Network};
//! use chordfs_fs_layer::{Files, PublishOptions, Root, Source};
//! use futures::TryStreamExt;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let node = Node::found(Network::new(1).add_member(), Config::default(), Memory::default());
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

mod checksum;
mod checksum_line;
mod error;
mod folder;
mod inventory;
mod link;
mod long_paths;
mod manifest;
mod name;
mod node;
mod pack;
mod printable;
mod progress;
mod publish;
mod read;
mod save;
mod seal;
mod search;
mod target;
mod upload_lease;
mod words;

use chordfs_blockstore::Client;

pub use crate::{
    checksum::Checksum,
    error::Error,
    folder::Reached,
    inventory::{Health, Scope, Selection},
    link::{Link, Pointer},
    name::{Label, Name, Version},
    node::{Entry, File, Folder, Node, Root, Totals},
    pack::{Input, PackOptions, Packed, Skipped, Source, hash, measure, unmatched_patterns},
    printable::Printable,
    progress::Progress,
    publish::{PublishOptions, Published, RecordSink},
    save::{SaveOptions, Saved, check_destination, is_mount_point, replace},
    seal::{Key, Secret},
    search::{Found, Listing, SearchKey},
    target::{ParseError, Subject, Target},
    words::Words,
};

/// The files of one ring. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Files {
    client: Client,
}

impl Files {
    /// The files that `client` reaches.
    pub fn new(client: Client) -> Self {
        Self { client }
    }

    /// The layer underneath.
    pub fn client(&self) -> &Client {
        &self.client
    }
}
