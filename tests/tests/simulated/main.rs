//! The shipped code on the simulated network.

mod files;
mod liars;
mod parsers;
mod promise;
mod repair;
mod ring;
