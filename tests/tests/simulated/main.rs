//! The shipped code on the simulated network.

mod files;
mod parsers;
mod repair;
mod ring;
