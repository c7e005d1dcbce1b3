//! Fetching blocks from all of their holders at once, and from further afield when those fail.

use std::{num::NonZeroU64, sync::atomic::Ordering, time::Duration};

use bytes::Bytes;
use chordfs_chord::{CallError, Host, Lookup, Message};
use futures::future::{OptionFuture, join_all};
use tokio::time::{Instant, sleep, timeout};
use tracing::Instrument;

use super::{
    BlockClient,
    downlink::Downlink,
    job::{JobOptions, Miss},
    queue::{GetRequest, TICK},
};
use crate::{
    Block, BlockHash, Error, Want, offload,
    wire::{Answer, CALL_TIMEOUT, Got, Hint, MAX_VERIFIED, Request, SERVICE},
};

/// Shorter than the timeout for a holder, because the holders remain to be asked if a cache is slow.
const CACHE_TIMEOUT: Duration = Duration::from_secs(3);
const REPORT_TIMEOUT: Duration = Duration::from_secs(2);
const STALL_CHECK_EVERY: Duration = Duration::from_millis(250);
/// A lookup that takes longer may have met a host that dawdles.
const LOOKUP_HEAD_START: Duration = Duration::from_millis(400);

impl BlockClient {
    /// Fetches and verifies `wants`, and returns them in order.
    ///
    /// # Errors
    /// [`Error::Missing`] if the holders answer without a block, and [`Error::Ring`] if none answers.
    pub async fn get(&self, wants: &[Want]) -> Result<Vec<Block>, Error> {
        self.get_each(wants).await?.into_iter().collect()
    }

    /// Like [`get`](Self::get), with an outcome for each block.
    pub async fn get_each(&self, wants: &[Want]) -> Result<Vec<Result<Block, Error>>, Error> {
        self.retrying(
            || self.prefetched_or(wants, self.get_each_once(wants)),
            |blocks| blocks.iter().find_map(|block| block.as_ref().err()),
        )
        .await
    }

    async fn get_each_once(&self, wants: &[Want]) -> Result<Vec<Result<Block, Error>>, Error> {
        let mut blocks = self.read_own(wants).await;
        // The second pass is for a stale list of holders, or a cache that did not deliver.
        for is_last_pass in [false, true] {
            let lacking: Vec<_> = (0..wants.len()).filter(|at| blocks[*at].is_err()).collect();
            let found =
                self.fetch(lacking.iter().map(|at| wants[*at]).collect(), !is_last_pass).await?;
            // If a second lookup finds no holder for one missing block, the first lookup was not
            // hiding hosts. The second lookup is then skipped for the other blocks.
            let mut may_be_unlisted = true;
            for (at, (lookup, found)) in lacking.into_iter().zip(found) {
                match found {
                    Ok(block) => blocks[at] = Ok(block),
                    Err(Miss::Failed(error)) if is_last_pass => {
                        let unlisted = OptionFuture::from(
                            may_be_unlisted.then(|| self.get_unlisted(wants[at], &lookup)),
                        );
                        blocks[at] = unlisted.await.flatten().ok_or(error);
                        may_be_unlisted = blocks[at].is_ok();
                    }
                    Err(Miss::Failed(error)) => {
                        tracing::debug!(%error, "looking the holders up again");
                        self.ring().clear_cache();
                    }
                    Err(Miss::Popular) => {}
                }
            }
        }
        Ok(blocks)
    }

    /// Asks the known hosts once, without a second lookup or a retry. It suits a reader that has
    /// another way to the blocks that come back as `None`.
    #[doc(hidden)]
    pub async fn try_get(&self, wants: &[Want]) -> Result<Vec<Option<Block>>, Error> {
        let own = self.read_own(wants).await;
        let lacking = wants.iter().zip(&own).filter(|(_, block)| block.is_err());
        let mut found =
            self.fetch(lacking.map(|(want, _)| *want).collect(), false).await?.into_iter();
        Ok(own.into_iter().map(|own| own.ok().or_else(|| found.next()?.1.ok())).collect())
    }

    /// A handle that gives a block up as soon as its holders are all silent, for a reader that has
    /// another way to the block.
    #[must_use]
    #[doc(hidden)]
    pub fn impatient(&self) -> Self {
        Self { is_impatient: true, ..self.clone() }
    }

    /// A handle that asks a second holder for a block only if the first has stalled. It suits a crowd,
    /// in which every holder is slow, and asking twice would make them slower.
    pub(crate) fn thrifty(&self) -> Self {
        Self { is_thrifty: true, ..self.clone() }
    }

    /// Tells this client and its clones the most bytes a second that their transport may receive. Under a
    /// low limit every block is late, so they ask a second holder only if the first has stalled.
    #[doc(hidden)]
    pub fn note_limit_down(&self, limit: Option<NonZeroU64>) {
        let is_low = limit.is_some_and(|rate| !Downlink::can_tell_full_at(rate.get()));
        self.is_throttled.store(is_low, Ordering::Relaxed);
    }

    /// Returns once a running [`get`](Self::get) is waiting for one of `wants` whose holders are all
    /// silent.
    #[doc(hidden)]
    pub async fn stall_on(&self, wants: &[Want]) {
        loop {
            sleep(STALL_CHECK_EVERY).await;
            if self.shared.queue.lock().is_stalled_on(wants) {
                return;
            }
        }
    }

    /// If a host has just said that others are reading `root` too, the time that its answer took.
    pub(crate) fn crowd_hint(&self, root: BlockHash) -> Option<Duration> {
        self.shared.crowded.lock().delay_of(root)
    }

    /// Notes what a host has added to its `reply` about `block` alone, which took `delay`.
    pub(super) fn note_hint(&self, block: BlockHash, reply: &Message, delay: Duration) {
        if let Ok((Got { .. }, Hint::Crowded)) = reply.head() {
            self.shared.crowded.lock().note(block, delay);
        }
    }

    pub(crate) fn is_asking_for(&self, wants: &[Want]) -> bool {
        self.shared.queue.lock().is_asking_for(wants)
    }

    pub(super) fn job_options(&self, has_cache: bool) -> JobOptions {
        let Self { is_urgent, is_impatient, is_thrifty, .. } = *self;
        let is_thrifty = is_thrifty || self.is_throttled.load(Ordering::Relaxed);
        JobOptions { has_cache, is_urgent, is_impatient, is_thrifty }
    }

    async fn read_own(&self, wants: &[Want]) -> Vec<Result<Block, Error>> {
        let missing = |want: &Want| Error::Missing(want.hash);
        let Some(store) = &self.shared.local else {
            return wants.iter().map(missing).map(Err).collect();
        };
        let wants = wants.to_vec();
        let read = move |store: &_| {
            wants.iter().map(|want| read_within(store, want).ok_or(missing(want))).collect()
        };
        store.run(read).await
    }

    /// How many [`Batch`](crate::Batch)es a reader should have in flight to keep the hosts busy. It grows
    /// with their number and their distance.
    pub fn batches_to_fill_paths(&self) -> usize {
        self.shared.queue.lock().batches_to_fill_paths()
    }

    /// Fetches a block from its holders, however popular it is.
    pub(crate) async fn get_from_holders(&self, hash: BlockHash) -> Option<Block> {
        self.fetch(vec![Want { hash, max_len: Block::MAX_LEN }], false).await.ok()?.pop()?.1.ok()
    }

    /// Asks the hosts that only a second lookup names, in case a host has lied about the holders.
    async fn get_unlisted(&self, want: Want, tried: &Lookup) -> Option<Block> {
        let hosts = Some(self.unlisted_holders(want.hash.position(), tried).await)
            .filter(|hosts| !hosts.is_empty())?;
        let outcome = self.shared.queue.lock().push(want, hosts.into(), self.job_options(false));
        self.drive(outcome).await.ok()?.ok()
    }

    /// Each outcome comes with the lookup that named the hosts that were asked.
    async fn fetch(
        &self,
        wants: Vec<Want>,
        is_first_try: bool,
    ) -> Result<Vec<(Lookup, Result<Block, Miss>)>, Error> {
        let head_start = if is_first_try { LOOKUP_HEAD_START } else { CALL_TIMEOUT };
        let locate = |position| self.ring().locate_soon(position, head_start);
        let holders =
            self.holders(wants.iter().map(|want| want.hash.position()).collect(), locate).await?;
        let mut outcomes = Vec::new();
        for (want, (lookup, hosts)) in wants.into_iter().zip(holders) {
            // A ring that one successor list covers needs no caches: its hosts share the load already.
            let cache = lookup
                .first_hop(want.hash.position())
                .filter(|_| is_first_try && !lookup.is_whole_ring())
                .cloned();
            let outcome =
                self.shared.queue.lock().push(want, hosts, self.job_options(cache.is_some()));
            let asked = async move {
                match (outcome.await.unwrap_or(Err(Miss::Popular)), cache) {
                    (Err(Miss::Popular), Some(cache)) => {
                        Box::pin(self.get_cached(&cache, want)).await.ok_or(Miss::Popular)
                    }
                    (outcome, _) => outcome,
                }
            };
            outcomes.push(async move {
                let outcome = self.or_from_unlisted(want, &lookup, asked).await;
                (lookup, outcome)
            });
        }
        Ok(self.drive(join_all(outcomes)).await)
    }

    /// Awaits `outcome`, which depends on jobs in the queue, and meanwhile dispatches at every tick.
    async fn drive<T>(&self, outcome: impl Future<Output = T>) -> T {
        self.dispatch();
        let mut outcome = std::pin::pin!(outcome);
        loop {
            if let Ok(outcome) = timeout(TICK, &mut outcome).await {
                return outcome;
            }
            if self.shared.queue.lock().is_due() {
                self.dispatch();
            }
        }
    }

    async fn get_cached(&self, cache: &Host, want: Want) -> Option<Block> {
        let request = Message::new(&Request::GetCached { hash: want.hash });
        let data =
            self.ring().call(cache, SERVICE, request, CACHE_TIMEOUT).await.ok()?.payloads.pop()?;
        let block = offload(|| Block::new(data)).await;
        (block.hash() == want.hash && block.data().len() <= want.max_len).then_some(block)
    }

    /// Sends whatever can be sent now.
    pub(super) fn dispatch(&self) {
        let requests = self.shared.queue.lock().assign(self);
        for request in requests {
            tokio::spawn(self.clone().request(request).in_current_span());
        }
    }

    async fn request(self, request: GetRequest) {
        if request.hedges + request.retries > 0 {
            let GetRequest { hedges, retries, .. } = request;
            tracing::debug!(peer = %request.host.id(), hedges, retries, "asking another holder");
        }
        let started = Instant::now();
        let reply = self
            .call(
                &request.host,
                &Request::Get { blocks: request.blocks.clone(), reports_damage: true },
            )
            .await;
        let delay = reply.is_ok().then(|| started.elapsed());
        if let (Ok(reply), [(block, _)]) = (&reply, &request.blocks[..]) {
            self.note_hint(*block, reply, started.elapsed());
        }
        let answers = match reply.and_then(|reply| Ok((reply.head::<Got>()?, reply.payloads))) {
            Ok((got, _))
                if got.answers.len() != request.jobs.len() || got.answers[0] == Answer::Later =>
            {
                Err(CallError::BadReply)
            }
            Ok((got, payloads)) => {
                self.shared.replicas.learn(request.host.id(), got.replicas);
                // Hashing takes under a millisecond, so it is not worth waking another thread for.
                let answers = hash_payloads(got.answers, payloads);
                self.report_damage(&request, &answers).await;
                Ok(answers)
            }
            Err(error) => Err(error),
        };
        self.shared.queue.lock().settle(&request, delay, answers, self.replicas().into());
        self.dispatch();
    }

    /// Tells the host which of its blocks have failed their hash. Hosts do not check what they send,
    /// so this is how they learn of rot between scrubs.
    async fn report_damage(&self, request: &GetRequest, answers: &[(Answer, Option<Block>)]) {
        let pairs = request.blocks.iter().zip(answers);
        let damaged = pairs
            .filter(|((hash, _), (_, got))| got.as_ref().is_some_and(|got| got.hash() != *hash));
        let damaged: Vec<_> = damaged.map(|((hash, _), _)| *hash).collect();
        let report = |blocks: &[BlockHash]| {
            let verify = Request::Verify { blocks: blocks.into() };
            async move { timeout(REPORT_TIMEOUT, self.call(&request.host, &verify)).await }
        };
        let reports: Vec<_> = damaged.chunks(MAX_VERIFIED).map(report).collect();
        if !join_all(reports).await.iter().all(|outcome| matches!(outcome, Ok(Ok(_)))) {
            tracing::debug!(peer = %request.host.id(), "a host did not take a report of damage");
        }
    }
}

fn read_within(store: &crate::Store, want: &Want) -> Option<Block> {
    let read = store.get(want.hash).inspect_err(|error| {
        tracing::debug!(%error, "cannot read this host's store; asking the others");
    });
    read.ok()?.filter(|block| block.data().len() <= want.max_len)
}

fn hash_payloads(answers: Vec<Answer>, payloads: Vec<Bytes>) -> Vec<(Answer, Option<Block>)> {
    let mut blocks = payloads.into_iter().map(Block::new);
    answers
        .into_iter()
        .map(|answer| (answer, (answer == Answer::Sent).then(|| blocks.next()).flatten()))
        .collect()
}
