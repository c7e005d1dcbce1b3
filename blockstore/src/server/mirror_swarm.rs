//! A mirror's part in the swarm of the version that it is fetching.

use std::{collections::HashSet, fmt, sync::Arc};

use parking_lot::Mutex;

use super::Pins;
use crate::{
    Block, BlockHash, Error, Item, Lease, MAX_SHARED_BLOCKS, Sharing, Shelf, Store, Swarm,
    SwarmRole, Want,
};

/// Fetches the blocks of one publication into a host's store, and serves them from there.
pub struct MirrorSwarm<'a> {
    /// The swarm itself.
    pub swarm: Swarm,
    pins: &'a Pins,
    shelf: Arc<Offered>,
}

/// The blocks of the publication that the store has. The store's other blocks are not served.
struct Offered {
    store: Store,
    hashes: Mutex<HashSet<BlockHash>>,
}

impl Shelf for Offered {
    fn read(&self, hash: BlockHash) -> Option<Block> {
        let is_offered = self.hashes.lock().contains(&hash);
        is_offered.then(|| self.store.get(hash).ok()?)?
    }
}

impl fmt::Debug for MirrorSwarm<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.swarm.fmt(f)
    }
}

impl<'a> MirrorSwarm<'a> {
    /// Starts looking for other mirrors and readers of `root`.
    pub fn start(pins: &'a Pins, root: BlockHash, sharing: &Sharing) -> Self {
        let shelf = Arc::new(Offered { store: pins.state.store.clone(), hashes: Mutex::default() });
        let (client, role) = (&pins.state.client, SwarmRole::Fetcher);
        let swarm = Swarm::start(client, root, role, shelf.clone(), sharing, Arc::default());
        Self { swarm, pins, shelf }
    }

    /// Offers blocks that the store has.
    pub fn offer(&self, wants: &[Want]) {
        let mut hashes = self.shelf.hashes.lock();
        let is_new = |hash: &BlockHash| hashes.len() < MAX_SHARED_BLOCKS && hashes.insert(*hash);
        self.swarm.offer(wants.iter().map(|want| want.hash).filter(is_new));
    }

    /// Fetches and pins `wants`, and tells `note_kept` of each group that has arrived. Returns the blocks
    /// that the swarm cannot serve.
    pub async fn keep_blocks(
        &self,
        wants: &[Want],
        lease: Lease,
        note_kept: impl Fn(&[Want]),
    ) -> Result<Vec<Want>, Error> {
        let (mut arrivals, mut arrived) = (self.swarm.fetch(wants), Vec::new());
        let (mut kept, mut left) = (Vec::new(), Vec::new());
        while arrivals.recv_many(&mut arrived, usize::MAX).await > 0 {
            let (mut found, mut items) = (Vec::new(), Vec::new());
            for arrival in &mut arrived {
                match arrival.block.take() {
                    Some(block) => {
                        found.push(block.want());
                        items.push(Item::from(block));
                    }
                    None => left.push(wants[arrival.index]),
                }
            }
            self.pins.keep_here(items, lease).await?;
            arrived.clear();
            self.offer(&found);
            note_kept(&found);
            kept.extend(found.iter().map(|want| want.hash));
        }
        self.pins.renew_in_ring(&kept, lease).await.map(|()| left)
    }
}
