//! Finding the host that owns a key: the routing table, the steps of a lookup, and the messages of
//! the ring protocol. A client needs only this module. The `node` module adds what a host needs to
//! hold positions.

pub(crate) mod about;
mod cards;
pub(crate) mod directory;
pub(crate) mod entry;
pub(crate) mod lookup;
pub(crate) mod peer_stats;
pub(crate) mod ring;
pub(crate) mod successors;
pub(crate) mod survey;
pub(crate) mod table;
pub(crate) mod traversal;
pub(crate) mod wire;
mod witness;
