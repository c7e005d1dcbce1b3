//! What the end-to-end tests, the simulations and the benchmarks share.

pub mod bare;
pub mod cluster;
pub mod experiments;
pub mod faults;
pub mod fuzz;
pub mod lab;
pub mod namespaces;
pub mod storage;
pub mod trees;
pub mod trials;
pub mod week;

/// Runs `simulation` on one thread and a virtual clock, so that it repeats exactly.
pub fn simulate<T>(simulation: impl Future<Output = T>) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().expect("a runtime").block_on(simulation)
}
