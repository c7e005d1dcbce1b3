//! The shipped code on the simulated network.

mod catalogue;
mod crowd;
mod epochs;
mod files;
mod forwarding;
mod liars;
mod nat;
mod parity;
mod parsers;
mod promise;
mod publishing;
mod repair;
mod ring;
mod space;
mod stalls;
mod verdict;
