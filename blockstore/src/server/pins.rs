//! Keeping complete copies of chosen content on this host, even if it is not one of the holders.
//!
//! Pinned items are ordinary items that are never dropped. Repair therefore puts them back
//! into the ring when it has lost them.

use std::{fmt, sync::Arc};

use super::{Server, ServerState};
use crate::{
    BlockClient, BlockHash, Error, Item, Lease, Lessee, StoreError, Want, item::Key, wire::Holding,
};

/// One round of pinning, which declares what this host keeps. Pins are not reference-counted: a
/// round names every item that is still wanted, and all other pins lapse when it finishes.
pub struct Pins {
    pub(super) state: Arc<ServerState>,
    client: BlockClient,
    round: u32,
}

impl Server {
    /// Starts a round of pinning. A round that is dropped unfinished adds pins and removes none.
    pub async fn pins(&self) -> Result<Pins, Error> {
        let round = self.state.store.run(|store| store.begin_pins()).await?;
        Ok(Pins { state: self.state.clone(), client: self.client().clone(), round })
    }
}

impl fmt::Debug for Pins {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pins").finish_non_exhaustive()
    }
}

impl Pins {
    /// Continues the same round, but takes leases in the name of `lessee`.
    #[must_use]
    pub fn on_behalf_of(self, lessee: Lessee) -> Self {
        Self { client: self.client.on_behalf_of(lessee), ..self }
    }

    /// Pins the blocks of one [`Batch`](crate::Batch) on this host, and fetches any that are
    /// missing. Renews their leases here and in the ring. Returns the number of bytes fetched.
    pub async fn keep_blocks(&self, wants: &[Want], lease: Lease) -> Result<u64, Error> {
        let server = &self.state;
        let keys = wants.iter().map(|want| Key::Block(want.hash)).collect();
        let holdings = self.pin_and_renew(keys, lease).await?;
        let lacking = wants.iter().zip(holdings).filter(|(_, holding)| *holding != Holding::Has);
        let blocks = server.client.get(&lacking.map(|(want, _)| *want).collect::<Vec<_>>()).await?;
        let fetched = blocks.iter().map(|block| block.data().len() as u64).sum();
        self.keep_here(blocks.into_iter().map(Item::from).collect(), lease).await?;
        self.renew_in_ring(&Vec::from_iter(wants.iter().map(|want| want.hash)), lease).await?;
        Ok(fetched)
    }

    /// Like [`keep_blocks`](Self::keep_blocks), but takes any number of blocks and fetches none.
    /// Returns for each block whether this host has it.
    #[doc(hidden)]
    pub async fn renew_present(
        &self,
        hashes: &[BlockHash],
        lease: Lease,
    ) -> Result<Vec<bool>, Error> {
        let holdings = self
            .pin_and_renew(hashes.iter().map(|hash| Key::Block(*hash)).collect(), lease)
            .await?;
        let is_here: Vec<_> = holdings.into_iter().map(|holding| holding == Holding::Has).collect();
        let present =
            hashes.iter().zip(&is_here).filter_map(|(hash, is_here)| is_here.then_some(*hash));
        self.renew_in_ring(&present.collect::<Vec<_>>(), lease).await.map(|()| is_here)
    }

    pub(super) async fn renew_in_ring(
        &self,
        hashes: &[BlockHash],
        lease: Lease,
    ) -> Result<(), Error> {
        if self
            .client
            .renew(hashes, lease)
            .await?
            .iter()
            .any(|copies| *copies < self.client.replicas())
        {
            self.state.repair_wanted.notify_one();
        }
        Ok(())
    }

    /// Stores and pins `items` on this host, and stores or renews them in the ring. It is not an
    /// error if the ring has no room.
    pub async fn keep(&self, items: Vec<Item>, lease: Lease) -> Result<(), Error> {
        self.keep_here(items.clone(), lease).await?;
        match self.client.with_min_copies(1).put(items, lease).await {
            Ok(_) | Err(Error::NoRoom { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Pins the blocks in `hashes` that this host already has, and returns which those are. No
    /// other host is asked, so this also works for content of which some blocks are lost.
    pub async fn keep_present(&self, hashes: &[BlockHash]) -> Result<Vec<bool>, Error> {
        let keys = hashes.iter().map(|hash| Key::Block(*hash)).collect();
        let holdings = self.pin_and_renew(keys, Lease::OVER).await?;
        Ok(holdings.into_iter().map(|holding| holding == Holding::Has).collect())
    }

    /// Ends the round. Every pin that was not set or renewed since the round began lapses.
    pub async fn finish(self) -> Result<(), Error> {
        Ok(self.state.store.run(move |store| store.end_pins(self.round)).await?)
    }

    async fn pin_and_renew(
        &self,
        keys: Vec<Key>,
        lease: Lease,
    ) -> Result<Vec<Holding>, StoreError> {
        let leases = self.client.leases(lease);
        let holdings = self.state.store.run(move |store| {
            store.pin(&keys)?;
            store.renew(&keys.iter().map(|key| (*key, leases.clone())).collect::<Vec<_>>())
        });
        holdings.await
    }

    pub(super) async fn keep_here(&self, items: Vec<Item>, lease: Lease) -> Result<(), Error> {
        let keys: Vec<_> = items.iter().map(Item::key).collect();
        let holdings = self
            .state
            .insert(items.into_iter().map(|item| (item, self.client.leases(lease))).collect())
            .await?;
        self.state.store.run(move |store| store.pin(&keys)).await?;
        if holdings.contains(&Holding::Full) { Err(StoreError::Full.into()) } else { Ok(()) }
    }
}
