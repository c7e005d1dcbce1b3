//! The real binary, as real processes on real files.

mod bad_peers;
mod compatibility;
mod destinations;
mod durability;
mod fetching;
mod gateway;
mod mirroring;
mod mount;
mod networks;
mod node;
mod odd_disks;
mod publishing;
mod typing;
