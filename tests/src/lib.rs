//! What the end-to-end tests, the simulations and the benchmarks share.

pub mod cluster;
pub mod experiments;
pub mod faults;

/// Runs `simulation` on one thread and a virtual clock, so that it repeats exactly.
pub fn simulate<T>(simulation: impl Future<Output = T>) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().expect("a runtime").block_on(simulation)
}
