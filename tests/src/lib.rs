//! What the end-to-end tests, the simulations and the benchmarks share.

#![allow(missing_debug_implementations, reason = "this package is not published")]

pub mod acknowledged;
pub mod bare;
pub mod cluster;
pub mod crowd;
pub mod disks;
pub mod epochs;
pub mod experiments;
pub mod faults;
pub mod format_1;
pub mod fuzz;
pub mod home;
pub mod intercept;
pub mod lab;
pub mod liars;
pub mod namespaces;
pub mod oracle;
pub mod parity;
pub mod promise;
pub mod publishers;
pub mod recorder;
pub mod share;
pub mod space;
pub mod storage;
pub mod trees;
pub mod trials;
pub mod verdict;
pub mod web;
pub mod week;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Lets this process open as many files as the system allows.
pub fn raise_file_limit() -> std::io::Result<()> {
    let most = getrlimit(Resource::Nofile).maximum;
    Ok(setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?)
}

/// Runs `simulation` on one thread and a virtual clock, so that it repeats exactly. It panics if
/// any task of the simulation has panicked.
pub fn simulate<T>(simulation: impl Future<Output = T>) -> T {
    // Nonces and back-offs come from this generator, and a run must repeat exactly.
    fastrand::seed(0);
    chordfs_test_runtime::Runtime::simulated().block_on(simulation)
}
