//! Lets the owner of a client decide whether to retry a failed call, for example after a network
//! outage.

use std::sync::Arc;

use futures::future::BoxFuture;
use tokio::time::Instant;

use super::BlockClient;
use crate::Error;

/// Decides whether to retry a call that may have failed because the network was down.
#[doc(hidden)]
pub trait RetryPolicy: Send + Sync {
    /// Whether a call that began at `started` should be retried. The policy may wait before it
    /// answers. `met_silence` is true if hosts were unreachable. It is false if the hosts that the
    /// ring still listed answered, but lacked a block or were too few.
    fn should_retry(&self, started: Instant, met_silence: bool) -> BoxFuture<'_, bool>;
}

impl BlockClient {
    /// If the network has been lost since `started`, waits for it as a retried call would. This is for a
    /// caller that does its own retrying.
    pub(crate) async fn sit_out_outage(&self, started: Instant) {
        if let Some(policy) = &self.retries {
            policy.should_retry(started, false).await;
        }
    }

    /// A handle whose calls are repeated for as long as `policy` says.
    #[must_use]
    #[doc(hidden)]
    pub fn with_retries(&self, policy: Arc<dyn RetryPolicy>) -> Self {
        Self { retries: Some(policy), ..self.clone() }
    }

    /// Repeats `call` until it succeeds or the policy gives up. `flaw` extracts an error from
    /// inside an `Ok` result, such as one missing block among many.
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
                // These errors can mean an outage too, because the node of a machine that is cut
                // off soon lists itself as the only host.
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
