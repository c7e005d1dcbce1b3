//! Keeping disk and hashing work off the async threads.

use tokio::runtime::{Handle, RuntimeFlavor};

/// Runs `work` on a thread where it may block.
///
/// On a current-thread runtime it runs in place: that is how simulations run, and another
/// thread would keep them from repeating.
pub async fn offload<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    if Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread {
        return work();
    }
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(done) => done,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}
