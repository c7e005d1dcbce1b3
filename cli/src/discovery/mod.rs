//! Finding a ring whose addresses have changed: on the LAN, and at a rendezvous in BitTorrent's Mainline DHT.
//!
//! Anyone can answer in both places, so an answer is only an address to try. It admits nobody, and proves nothing.

pub(crate) mod lan;
pub(crate) mod rendezvous;
