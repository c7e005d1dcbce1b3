//! Chord: a ring of hosts that maps any key to the live host responsible for it.
//!
//! As in the paper, an application needs two things: [`RingNode::lookup`], and notice of
//! [`Change`]s in the keys that its host is responsible for. A [`Ring`] looks keys up
//! without taking a position. Both run over a [`Transport`], which also carries the
//! application's own requests: [`p2p`] is the real one, and [`sim`] a seeded one in memory.
//!
//! ```
//! use chordfs_chord::{Change, Config, Memory, RingNode, RingId, sim::Network};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> Result<(), chordfs_chord::Error> {
//! let network = Network::new(1);
//! let first = RingNode::found(network.add_member(), Config::default(), Memory::default());
//! let addrs = first.host().addrs();
//! let second = RingNode::join(network.add_member(), Config::default(), Memory::default(), addrs).await?;
//!
//! // Every host gives the same answer.
//! let owner = first.lookup("a key").await?.owner().clone();
//! assert_eq!(second.lookup("a key").await?.owner(), &owner);
//!
//! // And the owner is told that the key is its own.
//! let node = if owner.host() == first.host() { &first } else { &second };
//! let mut changes = node.changes();
//! while let Some(change) = changes.next().await {
//!     if matches!(change, Change::Gained(keys) if keys.contains(RingId::of_key("a key"))) {
//!         return Ok(());
//!     }
//! }
//! # unreachable!()
//! # }
//! ```

mod compat;
mod error;
pub mod group;
mod node;
pub mod p2p;
mod routing;
pub mod sim;
mod transport;
mod types;

pub use crate::{
    error::Error,
    node::{Change, Changes, Memory, RingNode},
    routing::{
        about::About,
        lookup::{Cost, Lookup},
        ring::Ring,
        survey::{Share, Survey},
    },
    transport::{
        CallError, Caller, Capabilities, Handler, Malformed, Message, Protocol, Rejection, Service,
        Transport,
    },
    types::{
        addr::{Addr, ParseAddrError},
        config::Config,
        host::{Host, Position, PositionIndex},
        id::{KeyRange, RingId},
        membership::{Charter, Invite, Membership, RingTag},
        peer::{Identity, ParsePeerIdError, PeerId},
        word,
    },
};

// These exports are only for the other chordfs crates.
#[doc(hidden)]
pub use crate::{
    transport::{Reception, Translation},
    types::encode::encode,
};

/// The name under which [`RingNode`] was first released.
#[doc(no_inline)]
pub use crate::RingNode as Node;
