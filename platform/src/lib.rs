//! All that chordfs does differently on Linux, macOS and Windows. Each folder has one module for each system, and
//! `unix.rs` holds what Linux and macOS share. The macOS modules have never been run, and the Windows ones only under Wine.
//!
//! This crate serves only the other chordfs crates, and may change in any release. Every function
//! that is not `async` blocks.

pub mod fs;
pub mod ipc;
pub mod net;
pub mod path;
pub mod posix;
pub mod process;
pub mod service;
#[cfg(windows)]
mod win32;
