//! Counts the blocks of a publication's parity, and restores the parity blocks that are lost.

use std::collections::BTreeMap;

use chordfs_blockstore::{Block, BlockHash, Item, Lease, Want, encode, offload};

use super::{
    copies::Copies,
    index::{Candidates, Parity, fetch_stripes},
    rebuild::Fetcher,
    stripe::Stripe,
};
use crate::Error;

/// Counting and mending look at no more than this many claims to be the parity of an id. Reading
/// tries every claim.
const MAX_CANDIDATES: usize = 64;
pub(crate) const MAPS_AT_ONCE: usize = 16;

/// How well the ring keeps the parity of a publication.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ParityHealth {
    /// The number of blocks that the parity consists of, maps included.
    pub blocks: u64,
    /// How many of those blocks are on no live host.
    pub missing: u64,
    /// How many of the missing blocks were stored again.
    pub rebuilt: u64,
}

/// Predicts whether lost blocks could be rebuilt, by counting the blocks of their stripes that are
/// still stored. It trusts the maps and decodes nothing.
pub(crate) struct Prognosis {
    parity: Parity,
    /// Whether each stripe checked so far can be rebuilt, by stripe number.
    verdicts: BTreeMap<usize, bool>,
}

impl Prognosis {
    pub async fn can_rebuild(&mut self, fetcher: &Fetcher, hash: BlockHash) -> Result<bool, Error> {
        for number in self.parity.stripes_with(&fetcher.client, hash).await? {
            if !self.verdicts.contains_key(&number)
                && let Some(stripe) = self.parity.stripe(&fetcher.client, number).await?
            {
                let (data, parity) = (
                    fetcher.are_there(&stripe.data()).await?,
                    fetcher.are_there(&stripe.parity()).await?,
                );
                let has = parity.into_iter().filter(|is_there| *is_there).count();
                self.verdicts.insert(number, stripe.parity_needed(data.into_iter()) <= has);
            }
            if self.verdicts.get(&number) == Some(&true) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Fetcher {
    /// Counts the blocks of the parity and, if a `lease` is given, stores its lost blocks again. If
    /// several parities claim the id, the result describes the parity with the most blocks still
    /// stored.
    pub(crate) async fn tend_parity(
        &self,
        lease: Option<Lease>,
    ) -> Result<Option<(ParityHealth, Prognosis)>, Error> {
        let id = self.id;
        let (mut candidates, mut largest) = (Candidates::of(id), None::<(ParityHealth, Parity)>);
        for _ in 0..MAX_CANDIDATES {
            let Some(parity) = candidates.next(&self.client).await? else { break };
            if parity.stripes_with(&self.client, id).await?.is_empty() {
                continue;
            }
            let health = self.tend_one(&parity, lease).await?;
            let kept = |health: &ParityHealth| health.blocks - health.missing;
            if largest.as_ref().is_none_or(|(other, _)| kept(&health) > kept(other)) {
                largest = Some((health, parity));
            }
        }
        Ok(largest
            .map(|(health, parity)| (health, Prognosis { parity, verdicts: BTreeMap::new() })))
    }

    async fn tend_one(&self, parity: &Parity, lease: Option<Lease>) -> Result<ParityHealth, Error> {
        let mut health = ParityHealth::default();
        for (page, body) in parity
            .pages
            .iter()
            .zip(Copies::fetch(&self.client, &parity.pages, Block::MAX_LEN).await?)
        {
            let copies = async { Ok(body.map(|body| Copies::of(&body).1.into())) };
            self.tend_blocks(&page.hashes, copies, lease, &mut health).await?;
        }
        for maps in parity.maps(&self.client).await?.chunks(MAPS_AT_ONCE) {
            for (map, stripe) in maps.iter().zip(fetch_stripes(&self.client, maps).await?) {
                let copies = async {
                    Ok(stripe.as_ref().map(|stripe| Copies::of(&encode(stripe)).1.into()))
                };
                self.tend_blocks(&map.hashes, copies, lease, &mut health).await?;
                if let Some(stripe) = stripe {
                    let hashes: Vec<_> = stripe.parity().iter().map(|want| want.hash).collect();
                    self.tend_blocks(&hashes, self.encode_again(stripe), lease, &mut health)
                        .await?;
                }
            }
        }
        Ok(health)
    }

    /// Adds the blocks `hashes` to the counts in `health`. If some are lost and a `lease` is given,
    /// awaits `made` to recreate the blocks, and stores the lost ones.
    async fn tend_blocks(
        &self,
        hashes: &[BlockHash],
        made: impl Future<Output = Result<Option<Vec<Block>>, Error>>,
        lease: Option<Lease>,
        health: &mut ParityHealth,
    ) -> Result<(), Error> {
        let counted = hashes.iter().zip(self.client.count(hashes).await?);
        let lost: Vec<_> =
            counted.filter(|(_, copies)| *copies == 0).map(|(hash, _)| *hash).collect();
        health.blocks += hashes.len() as u64;
        health.missing += lost.len() as u64;
        if let Some(lease) = lease.filter(|_| !lost.is_empty())
            && let Some(mut blocks) = made.await?
        {
            blocks.retain(|block| lost.contains(&block.hash()));
            health.rebuilt += blocks.len() as u64;
            self.client
                .with_min_copies(1)
                .put(blocks.into_iter().map(Item::from).collect(), lease)
                .await?;
        }
        Ok(())
    }

    /// Computes the parity blocks of `stripe` from its data. Returns `None` if a data block is
    /// missing, or if the result differs from what the map lists.
    pub(crate) async fn encode_again(&self, stripe: Stripe) -> Result<Option<Vec<Block>>, Error> {
        let data =
            self.client.try_get(&stripe.data()).await?.into_iter().collect::<Option<Vec<_>>>();
        Ok(offload(move || stripe.verified_parity(&data?)).await)
    }

    async fn are_there(&self, wants: &[Want]) -> Result<Vec<bool>, Error> {
        let copies =
            self.client.count(&wants.iter().map(|want| want.hash).collect::<Vec<_>>()).await?;
        Ok(copies.into_iter().map(|copies| copies > 0).collect())
    }
}
