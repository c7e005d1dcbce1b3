//! The shipped code on the simulated network.

mod files;
mod liars;
mod parsers;
mod repair;
mod ring;
