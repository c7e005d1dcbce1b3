//! The shipped code on the simulated network.

mod ring;
