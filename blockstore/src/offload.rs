//! Keeping disk and hashing work off the async threads.

use chordfs_chord::sim;
use tokio::{
    runtime::{Handle, RuntimeFlavor},
    sync::oneshot,
};

/// Runs `work` on a thread where it may block.
///
/// In a [simulation](chordfs_chord::sim), `work` runs on the current thread instead, because a
/// second thread would make the simulation nondeterministic.
pub async fn offload<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    if is_simulated() {
        return work();
    }
    let (send, mut done) = oneshot::channel();
    run_blocking(Box::new(move || drop(send.send(work())))).await;
    done.try_recv()
        .unwrap_or_else(|_| unreachable!("the work has returned, so it has sent its result"))
}

/// It takes a boxed closure, so that tokio's task machinery is compiled once and not for each of
/// hundreds of callers.
async fn run_blocking(work: Box<dyn FnOnce() + Send>) {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(()) => {}
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// Whether this task runs in a simulation, which must keep all its work on one thread.
pub fn is_simulated() -> bool {
    Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread && sim::is_running_here()
}

#[cfg(test)]
mod tests {
    use std::thread;

    use chordfs_test_runtime::async_test;

    use super::*;

    #[async_test]
    async fn a_current_thread_runtime_is_blocked_only_by_a_simulation() {
        let runs_in_place =
            async || offload(|| thread::current().id()).await == thread::current().id();
        let network = sim::Network::new(1);
        assert!(runs_in_place().await);
        drop(network);
        assert!(!runs_in_place().await);
    }
}
