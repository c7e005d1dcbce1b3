//! Getting a block although its lookup has named the wrong hosts.

use std::{pin::pin, time::Duration};

use chordfs_chord::{Host, Lookup};
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::timeout;

use super::{BlockClient, job::Miss};
use crate::{Block, Want};

/// How long the hosts of a lookup have to themselves, before the reader checks that they are the right ones.
const HEAD_START: Duration = Duration::from_millis(250);

impl BlockClient {
    /// The outcome of `asked`, which asks the hosts of `lookup` for `want`. If that is slow or fails, the hosts that only
    /// the [testimony](chordfs_chord::Ring::testimony) names are asked too. In an honest ring there are none.
    pub(super) async fn or_from_unlisted(
        &self,
        want: Want,
        lookup: &Lookup,
        asked: impl Future<Output = Result<Block, Miss>>,
    ) -> Result<Block, Miss> {
        let mut asked = pin!(asked);
        let outcome = match timeout(HEAD_START, &mut asked).await {
            Ok(outcome) => outcome,
            Err(_) => tokio::select! {
                biased;
                outcome = asked => outcome,
                Some(block) = Box::pin(self.as_testified(want, lookup, self.shared.replicas.at_least_guessed().into())) => Ok(block),
            },
        };
        match outcome {
            Err(Miss::Failed(error)) => Box::pin(self.as_testified(want, lookup, usize::MAX))
                .await
                .ok_or(Miss::Failed(error)),
            outcome => outcome,
        }
    }

    /// Asks the first `depth` hosts of each testimony that are not among as many of `lookup`.
    async fn as_testified(&self, want: Want, lookup: &Lookup, depth: usize) -> Option<Block> {
        let mut covered = Vec::from_iter(lookup.hosts().into_iter().take(depth));
        let (mut testimony, mut jobs) =
            (pin!(self.ring().testimony(want.hash.position()).fuse()), FuturesUnordered::new());
        loop {
            tokio::select! {
                biased;
                Some(outcome) = jobs.next() => if let Ok(Ok(block)) = outcome {
                    return Some(block);
                },
                Some(told) = testimony.next() => {
                    // A host that is listed at other addresses counts as unlisted, because those may be false.
                    let others: Vec<Host> = told.hosts().into_iter().take(depth).filter(|host| !covered.contains(host)).collect();
                    if !others.is_empty() {
                        covered.extend(others.iter().cloned());
                        jobs.push(self.shared.queue.lock().push(want, others.into(), self.job_options(false)));
                        self.dispatch();
                    }
                }
                else => return None,
            }
        }
    }
}
