//! What chordfs needs of the operating system beyond POSIX. Each folder has one module for each
//! system. The macOS modules are type-checked, and have never been run.
//!
//! This crate serves only the other chordfs crates, and may change in any release. Every function
//! blocks.

pub mod fs;
pub mod ipc;
pub mod net;
pub mod process;
