//! The shipped code on the simulated network.

mod files;
mod repair;
mod ring;
