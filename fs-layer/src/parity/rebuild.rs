//! Fetching blocks, and rebuilding those that are lost.

use std::{
    collections::{BTreeMap, VecDeque},
    fmt,
    sync::Arc,
    time::Duration,
};

use chordfs_blockstore::{Block, BlockClient, BlockHash, Error as StorageError, Want, offload};
use tokio::{sync::Mutex, time::Instant};

use super::{
    index::{Candidates, Parity},
    recent::{Asker, Recent},
    stripe::Stripe,
};
use crate::{Error, block_cache::BlockCache, error::BestEffort};

/// How long a search or a stripe that has failed is not tried again.
const GIVE_UP_FOR: Duration = Duration::from_secs(10);
/// For this long after a block was lost, reads expect more losses, and turn to parity at once.
const DEGRADED_FOR: Duration = Duration::from_secs(60);
const MAX_IDS: usize = 4;
/// With the size of a stripe, this bounds the memory that rebuilding takes.
const STRIPES_AT_ONCE: usize = 2;

/// What all readers of one [`Files`](crate::Files) share.
#[derive(Default)]
pub(crate) struct Rebuilder {
    known: parking_lot::Mutex<VecDeque<(BlockHash, Arc<Known>)>>,
    rebuilt: BlockCache,
    /// A stripe takes the lock that its number selects, so that it is rebuilt once for all readers.
    turns: [Mutex<()>; STRIPES_AT_ONCE],
}

/// What has been found out about the parity of one id.
#[derive(Default)]
struct Known {
    /// When a search through all claims last failed. It is locked while a search runs.
    searching: Mutex<Option<Instant>>,
    /// When a stalled read last looked for any claim at all. It is locked while one does.
    asked_for_claim_at: Mutex<Option<Instant>>,
    /// The claim that has helped last.
    best: parking_lot::Mutex<Option<Arc<Source>>>,
    /// When a block was last rebuilt, or found to have only silent holders.
    lost_at: parking_lot::Mutex<Option<Instant>>,
}

struct Source {
    parity: Parity,
    /// The stripes that could not be rebuilt, each with the time of the try.
    failed: parking_lot::Mutex<BTreeMap<usize, Instant>>,
}

impl Known {
    fn note_loss(&self) {
        *self.lost_at.lock() = Some(Instant::now());
    }
}

impl Source {
    fn of(parity: Parity) -> Arc<Self> {
        Arc::new(Self { parity, failed: parking_lot::Mutex::default() })
    }
}

impl fmt::Debug for Rebuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rebuilder").finish_non_exhaustive()
    }
}

impl Rebuilder {
    fn known(&self, id: BlockHash) -> Arc<Known> {
        let mut all = self.known.lock();
        let at = all.iter().position(|(other, _)| *other == id);
        let known = at.and_then(|at| all.remove(at)).map_or_else(Arc::default, |(_, known)| known);
        all.truncate(MAX_IDS - 1);
        all.push_front((id, known.clone()));
        known
    }

    fn is_degraded(&self, id: BlockHash) -> bool {
        let is_recent =
            |known: &Known| known.lost_at.lock().is_some_and(|at| at.elapsed() < DEGRADED_FOR);
        self.known.lock().iter().any(|(other, known)| *other == id && is_recent(known))
    }
}

/// Fetches the blocks of one publication, and rebuilds from its parity those that no host has.
#[derive(Clone, Debug)]
pub(crate) struct Fetcher {
    pub client: BlockClient,
    /// The publication's id, under which its parity is found.
    pub id: BlockHash,
    rebuilder: Arc<Rebuilder>,
    /// Set only for a download, which reads a whole tree once.
    recent: Option<Recent>,
}

impl Fetcher {
    pub fn new(client: BlockClient, id: BlockHash, rebuilder: Arc<Rebuilder>) -> Self {
        Self { client, id, rebuilder, recent: None }
    }

    /// A fetcher whose requests go ahead of the others.
    pub fn urgent(&self) -> Self {
        Self { client: self.client.urgent(), ..self.clone() }
    }

    /// A fetcher that remembers its [recent](Recent) blocks, so that rebuilding does not fetch them again.
    pub fn for_download(&self) -> Self {
        Self { recent: Some(Recent::default()), ..self.clone() }
    }

    /// Whether what it reads has lately needed its parity.
    pub(crate) fn is_rebuilding(&self) -> bool {
        self.rebuilder.is_degraded(self.id)
    }

    /// The blocks of `wants`, in order.
    pub(crate) async fn fetch(&self, wants: &[Want]) -> Result<Vec<Block>, Error> {
        let found = self.fetch_each(wants).await?.into_iter().zip(wants);
        found.map(|(block, want)| block.ok_or(Error::Incomplete(want.hash))).collect()
    }

    /// Like [`fetch`](Self::fetch), with `None` for the blocks that no host has and no parity gives.
    pub(crate) async fn fetch_each(&self, wants: &[Want]) -> Result<Vec<Option<Block>>, Error> {
        if !self.is_rebuilding() {
            let parity_is_quicker = async {
                self.client.stall_on(wants).await;
                self.has_parity().await
            };
            tokio::select! {
                biased;
                blocks = self.fill_patiently(wants, vec![None; wants.len()]) => return blocks,
                true = Box::pin(parity_is_quicker) => self.rebuilder.known(self.id).note_loss(),
            }
        }
        let mut blocks = self.try_get(wants, Asker::Download).await?;
        self.rebuild_into(wants, &mut blocks).await.or_log("rebuild blocks");
        self.fill_patiently(wants, blocks).await
    }

    /// Whether some record claims parity for this id. The claim is kept for rebuilding to start with.
    async fn has_parity(&self) -> bool {
        let known = self.rebuilder.known(self.id);
        let mut asked_at = known.asked_for_claim_at.lock().await;
        if known.best.lock().is_none() && asked_at.is_none_or(|at| at.elapsed() >= GIVE_UP_FOR) {
            if let Some(parity) = Parity::first_claimed(&self.client, self.id).await {
                known.best.lock().get_or_insert_with(|| Source::of(parity));
            }
            *asked_at = Some(Instant::now());
        }
        known.best.lock().is_some()
    }

    /// Fills the gaps in `blocks` from the hosts, however long they take, and then from the parity.
    async fn fill_patiently(
        &self,
        wants: &[Want],
        mut blocks: Vec<Option<Block>>,
    ) -> Result<Vec<Option<Block>>, Error> {
        let lacking: Vec<_> = (0..wants.len()).filter(|at| blocks[*at].is_none()).collect();
        let outcomes =
            self.client.get_each(&lacking.iter().map(|at| wants[*at]).collect::<Vec<_>>()).await?;
        let mut failures = Vec::new();
        for (at, outcome) in lacking.into_iter().zip(outcomes) {
            match outcome {
                Ok(block) => blocks[at] = Some(block),
                Err(StorageError::Missing(_)) => {}
                Err(error @ StorageError::Ring(_)) => failures.push((at, error)),
                Err(error) => return Err(error.into()),
            }
        }
        self.rebuild_into(wants, &mut blocks).await.or_log("rebuild blocks");
        match failures.into_iter().find(|(at, _)| blocks[*at].is_none()) {
            Some((_, error)) => Err(error.into()),
            None => Ok(blocks),
        }
    }

    /// Fills the gaps in `blocks` from the parity, as far as there is any.
    async fn rebuild_into(
        &self,
        wants: &[Want],
        blocks: &mut [Option<Block>],
    ) -> Result<(), Error> {
        if !blocks.contains(&None) {
            return Ok(());
        }
        let known = self.rebuilder.known(self.id);
        let (tried, mut failed_at) = loop {
            let best = known.best.lock().clone();
            if let Some(best) = &best {
                self.rebuild_from(&known, best, wants, blocks).await?;
            }
            if !blocks.contains(&None) {
                return Ok(());
            }
            let searching = known.searching.lock().await;
            // Another reader's search may have found a better one meanwhile.
            if known.best.lock().as_ref().map(Arc::as_ptr) == best.as_ref().map(Arc::as_ptr) {
                break (best, searching);
            }
        };
        if failed_at.is_some_and(|at| at.elapsed() < GIVE_UP_FOR) && tried.is_some() {
            return Ok(());
        }
        let (mut candidates, mut hints) = (Candidates::of(self.id), 0);
        while blocks.contains(&None)
            && let Some(parity) = candidates.next(&self.client).await?
        {
            hints += 1;
            if tried.as_ref().is_some_and(|tried| tried.parity.pages == parity.pages) {
                continue;
            }
            let source = Source::of(parity);
            let has_helped = self.rebuild_from(&known, &source, wants, blocks).await?;
            let mut best = known.best.lock();
            if has_helped || best.is_none() {
                *best = Some(source);
            }
        }
        // If there are several claims, the remembered one may be false, so the next read searches again.
        *failed_at = (blocks.contains(&None) && hints <= 1).then(Instant::now);
        Ok(())
    }

    /// Returns whether it filled any gap.
    async fn rebuild_from(
        &self,
        known: &Known,
        source: &Source,
        wants: &[Want],
        blocks: &mut [Option<Block>],
    ) -> Result<bool, Error> {
        let (Rebuilder { rebuilt, turns, .. }, mut has_helped) = (&*self.rebuilder, false);
        // Reads are waiting for the rebuilding, so its requests go ahead of the read-ahead.
        let urgent = &self.client.urgent();
        for (want, block) in wants.iter().zip(blocks).filter(|(_, block)| block.is_none()) {
            for number in source.parity.stripes_with(urgent, want.hash).await? {
                let _turn = turns[number % STRIPES_AT_ONCE].lock().await;
                let has_failed =
                    source.failed.lock().get(&number).is_some_and(|at| at.elapsed() < GIVE_UP_FOR);
                *block = rebuilt.get(want);
                if block.is_none() && !has_failed {
                    if let Some(stripe) = source.parity.stripe(urgent, number).await? {
                        *block = self.rebuild_stripe(stripe, want).await?;
                    }
                    if block.is_none() {
                        source.failed.lock().insert(number, Instant::now());
                    }
                }
                if block.is_some() {
                    if self.recent.is_some() {
                        // A download asks for each block once.
                        rebuilt.remove(want.hash);
                    }
                    known.note_loss();
                    has_helped = true;
                    break;
                }
            }
        }
        Ok(has_helped)
    }

    /// Rebuilds the lost blocks of `stripe` into the cache. Returns `wanted` if it is one of them,
    /// or if a host has sent it after all.
    async fn rebuild_stripe(&self, stripe: Stripe, wanted: &Want) -> Result<Option<Block>, Error> {
        let mut data = self.try_get(&stripe.data(), Asker::Stripe).await?;
        let mut parity = vec![None; stripe.parity().len()];
        let mut has_enough =
            gather_parity(&self.client.urgent().impatient(), &stripe, &data, &mut parity).await?;
        if !has_enough {
            // The hosts that were passed over as silent are the last hope.
            fill_gaps(&self.client, &stripe.data(), &mut data).await?;
            has_enough = gather_parity(&self.client, &stripe, &data, &mut parity).await?;
        }
        let is_wanted =
            |block: &&Block| block.hash() == wanted.hash && block.data().len() <= wanted.max_len;
        let found = data.iter().flatten().find(is_wanted).cloned();
        if !has_enough || !data.contains(&None) {
            return Ok(found);
        }
        let rebuilt = offload(move || stripe.rebuild(&data, &parity)).await.unwrap_or_default();
        tracing::debug!(blocks = rebuilt.len(), "rebuilt from parity");
        let found = found.or_else(|| rebuilt.iter().find(is_wanted).cloned());
        rebuilt.into_iter().for_each(|block| self.rebuilder.rebuilt.keep(block));
        Ok(found)
    }

    /// Asks once, and does not wait for silent hosts.
    async fn try_get(&self, wants: &[Want], asker: Asker) -> Result<Vec<Option<Block>>, Error> {
        let client = self.client.impatient();
        match &self.recent {
            Some(recent) => Ok(recent.try_get(&client, wants, asker).await),
            None => Ok(client.try_get(wants).await?),
        }
    }
}

/// Fetches as few blocks into `parity` as make up for the gaps in `data`. Returns whether they do.
async fn gather_parity(
    client: &BlockClient,
    stripe: &Stripe,
    data: &[Option<Block>],
    parity: &mut [Option<Block>],
) -> Result<bool, Error> {
    let (needed, wants) = (stripe.parity_needed(data.iter().map(Option::is_some)), stripe.parity());
    let mut asked = 0;
    loop {
        let lacking = needed.saturating_sub(parity.iter().flatten().count());
        let next = asked..asked + lacking;
        if lacking == 0 || next.end > wants.len() {
            return Ok(lacking == 0);
        }
        asked = next.end;
        fill_gaps(client, &wants[next.clone()], &mut parity[next]).await?;
    }
}

/// Asks once for those of `wants` whose place in `blocks` is empty.
async fn fill_gaps(
    client: &BlockClient,
    wants: &[Want],
    blocks: &mut [Option<Block>],
) -> Result<(), Error> {
    let (lacking, gaps): (Vec<Want>, Vec<_>) =
        wants.iter().zip(blocks).filter(|(_, block)| block.is_none()).unzip();
    for (gap, block) in gaps.into_iter().zip(client.try_get(&lacking).await?) {
        *gap = block;
    }
    Ok(())
}
