//! Letting whoever owns a client decide that a failed call is worth another try, as after an outage.

use std::sync::Arc;

use futures::future::BoxFuture;
use tokio::time::Instant;

use super::BlockClient;
use crate::Error;

/// Is asked about each call that may have failed for lack of a network.
#[doc(hidden)]
pub trait RetryPolicy: Send + Sync {
    /// Whether a call that began at `started` should be made again. It may wait before it answers.
    /// Unless it `met_silence`, the hosts that were still listed answered, and lacked something.
    fn should_retry(&self, started: Instant, met_silence: bool) -> BoxFuture<'_, bool>;
}

impl BlockClient {
    /// A handle whose calls are repeated for as long as `policy` says.
    #[must_use]
    #[doc(hidden)]
    pub fn with_retries(&self, policy: Arc<dyn RetryPolicy>) -> Self {
        Self { retries: Some(policy), ..self.clone() }
    }

    /// Makes `call` until it succeeds or the policy gives up. `flaw` finds a failure inside a success.
    pub(super) async fn retrying<T, F: Future<Output = Result<T, Error>>>(
        &self,
        call: impl Fn() -> F,
        flaw: fn(&T) -> Option<&Error>,
    ) -> Result<T, Error> {
        let Some(policy) = &self.retries else { return call().await };
        loop {
            let started = Instant::now();
            let outcome = call().await;
            let met_silence = match outcome.as_ref().map_or_else(Some, flaw) {
                Some(Error::Ring(chordfs_chord::Error::Unreachable(_))) => true,
                // The node of a machine that is cut off soon lists only itself.
                Some(Error::Missing(_) | Error::TooFewHosts { .. }) => false,
                _ => return outcome,
            };
            if !policy.should_retry(started, met_silence).await {
                return outcome;
            }
            self.ring().clear_cache();
        }
    }
}
