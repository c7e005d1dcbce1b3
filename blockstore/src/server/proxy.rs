//! Reading on behalf of a reader that cannot use relays, and so cannot reach holders behind NAT.

use std::time::Duration;

use bytes::Bytes;
use chordfs_chord::{Host, Rejection, RingId};
use futures::{StreamExt, stream};
use tokio::time::{Instant, timeout_at};

use super::ServerState;
use crate::{Batch, Block, BlockHash, Record, Topic, Want, wire::Answer};

/// The limit on blocks in flight for all proxied readers together. It counts blocks rather than
/// bytes, because a request does not say how large its blocks are.
pub(super) const MAX_PROXIED_BLOCKS: usize = 32;
const BLOCKS_AT_ONCE: usize = 16;
/// Blocks that have not arrived within this time are answered with `Later`, so that the reader's
/// request does not time out.
const ANSWER_WITHIN: Duration = Duration::from_secs(5);

impl ServerState {
    pub(super) fn has_relayed_neighbours(&self) -> bool {
        // If this host could not use relays either, other hosts would proxy its reads back to it.
        self.client.ring().transport().uses_relays()
            && self.node.neighbours().iter().any(Host::is_relayed)
    }

    pub(super) async fn get_by_proxy(
        &self,
        blocks: Vec<(BlockHash, bool)>,
    ) -> (Vec<Answer>, Vec<Bytes>) {
        let count = blocks.len();
        let deadline = Instant::now() + ANSWER_WITHIN;
        let mut fetches =
            stream::iter(blocks).map(|(hash, _)| self.fetch_one(hash)).buffered(BLOCKS_AT_ONCE);
        let mut answers = Vec::new();
        let mut payloads = Vec::new();
        let mut bytes = 0;
        while bytes < Batch::<()>::BYTES {
            // The first block must get an answer, however long it takes.
            let next = match answers.is_empty() {
                true => fetches.next().await,
                false => timeout_at(deadline, fetches.next()).await.unwrap_or_default(),
            };
            let Some(found) = next else { break };
            answers.push(if found.is_some() { Answer::Sent } else { Answer::Absent });
            bytes += found.as_ref().map_or(0, Bytes::len);
            payloads.extend(found);
        }
        answers.resize(count, Answer::Later);
        (answers, payloads)
    }

    pub(super) async fn records_by_proxy(&self, topic: RingId) -> Result<Vec<Record>, Rejection> {
        let found = self.client.records_at(topic).await.map_err(|error| {
            tracing::debug!(%error, "cannot read records on behalf of a reader");
            Rejection::Unavailable
        })?;
        Ok(found.records.into_iter().take(Topic::MAX_RECORDS).collect())
    }

    async fn fetch_one(&self, hash: BlockHash) -> Option<Bytes> {
        let _permit = self.proxying.acquire().await;
        let fetched = self.client.get(&[Want { hash, max_len: Block::MAX_LEN }]).await;
        let fetched = fetched.inspect_err(|error| {
            tracing::debug!(%error, "cannot fetch a block on behalf of a reader");
        });
        Some(fetched.ok()?.pop()?.data().clone())
    }
}
