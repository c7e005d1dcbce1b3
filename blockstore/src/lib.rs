//! Replicated, self-repairing storage of blocks and signed records on a Chord ring.
//!
//! A [`Block`] is immutable and named by its hash. A [`Record`] is the only kind of item that can
//! change: it is signed, and a higher sequence number replaces a lower one. Each item is stored on
//! the first k distinct hosts after its position on the ring, which are called its holders.
//!
//! A [`BlockClient`] puts and gets items from any machine. A [`Server`] runs beside a ring member,
//! keeps that host's share of the items in a [`Store`], and restores copies that other hosts lose.
//!
//! ```
//! use std::sync::Arc;
//!
//! use chordfs_blockstore::{Block, Lease, MemoryDisk, Server, Settings, Store};
//! use chordfs_chord::{Config, Memory, RingNode, sim::Network};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let node = RingNode::found(Network::new(1).add_member(), Config::default(), Memory::default());
//! let store = Store::in_memory(MemoryDisk::default(), 64 << 20)?;
//! let server = Server::start(Arc::new(node), store, Settings::default());
//!
//! let block = Block::new("some bytes".into());
//! server.client().put(vec![block.clone().into()], Lease::YEAR).await?;
//! assert_eq!(server.client().get(&[block.want()]).await?, [block]);
//! # Ok(())
//! # }
//! ```

mod block;
mod client;
mod compat;
mod error;
mod item;
mod lease;
mod offload;
mod record;
mod release;
mod replicator;
mod sender;
mod server;
mod span;
mod store;
mod swarm;
mod wire;

pub use chordfs_chord::{Addr, Host, Identity, Membership, PeerId, RingTag, word};

#[doc(hidden)]
pub use chordfs_chord::encode;

pub use crate::{
    block::{Block, BlockHash, ParseHashError, Want},
    client::{BlockClient, Lessee, Obstacles, Records, Released, Stored},
    error::{Error, StoreError},
    item::{Batch, Item, ItemId},
    lease::{Lease, MemberTag},
    offload::offload,
    record::{Record, Topic},
    server::{Activity, Freed, Handover, Pins, Scrubbed, Server, Settings, Unowned},
    store::{MemoryDisk, Store, Usage},
    wire::SERVICE,
};
#[doc(hidden)]
pub use crate::{
    client::{Count, Prefetch, RetryPolicy, Unproven},
    offload::is_simulated,
    sender::{Changed, Ending, Origin, Sender},
    server::MirrorSwarm,
    store::journal::parse_journal_batch,
    swarm::{Arrival, MAX_SHARED_BLOCKS, Sharing, Shelf, Swarm, SwarmCounts, SwarmRole},
};

/// The name under which [`BlockClient`] was first released.
#[doc(no_inline)]
pub use crate::BlockClient as Client;
