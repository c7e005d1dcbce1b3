//! The real binary, as real processes on real files.

mod bad_peers;
mod compatibility;
mod destinations;
mod durability;
mod expelling;
mod fetching;
mod gateway;
mod members;
mod mirroring;
mod mount;
mod moving;
mod nat;
mod networks;
mod node;
mod odd_disks;
mod parity;
mod port_map;
mod publishing;
mod real_folders;
mod relays;
mod slips;
mod space;
mod typing;
mod updates;
mod upgrade;
mod verdict;
