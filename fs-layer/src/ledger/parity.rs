//! Listing the parity of content that someone else published, so that a mirror renews it too.

use std::sync::atomic::{AtomicBool, Ordering};

use chordfs_blockstore::{BlockHash, Identity, Want};

use crate::{
    Error, Files, LeaseSet, Root, Subset, Tree,
    leased::Leased,
    parity::{Candidates, MAPS_AT_ONCE, Parity, Stripe, fetch_stripes, parity_author},
};

const ITEMS_AT_ONCE: usize = 1 << 16;

impl LeaseSet {
    /// Adds the parity of `id` to this lease set, if `id` has parity that passes verification.
    /// Returns whether such parity was found.
    pub async fn add_parity(&self, files: &Files, id: BlockHash) -> Result<bool, Error> {
        self.add_parity_by(files, id, None).await
    }

    /// Like `add_parity`. Parity that `publisher` has signed is taken without reading the content.
    pub(crate) async fn add_parity_by(
        &self,
        files: &Files,
        id: BlockHash,
        publisher: Option<&Identity>,
    ) -> Result<bool, Error> {
        let trusted = publisher.map(|publisher| parity_author(publisher, id).peer_id());
        let mut candidates = Candidates::of(id);
        while let Some(parity) = candidates.next(&files.client).await? {
            let is_trusted = parity.records.iter().any(|record| Some(record.author()) == trusted);
            if !is_trusted && !is_true_parity(&files.tree(Root::plain(id)), &parity).await? {
                continue;
            }
            let mut items: Vec<_> = parity.records.iter().map(Leased::from).collect();
            items.extend(parity.pages.iter().flat_map(|page| page.hashes).map(Leased::from));
            for maps in parity.maps(&files.client).await?.chunks(MAPS_AT_ONCE) {
                items.extend(maps.iter().flat_map(|map| map.hashes).map(Leased::from));
                let stripes = fetch_stripes(&files.client, maps).await?;
                let blocks = stripes.iter().flatten().flat_map(Stripe::parity);
                items.extend(blocks.map(|want| Leased::from(want.hash)));
                if items.len() >= ITEMS_AT_ONCE {
                    self.add(std::mem::take(&mut items)).await?;
                }
            }
            return self.add(items).await.map(|()| true);
        }
        Ok(false)
    }
}

/// Whether `parity` is correct and covers every block of `tree`. The check reads all of those
/// blocks.
async fn is_true_parity(tree: &Tree, parity: &Parity) -> Result<bool, Error> {
    let id = tree.id();
    if parity.stripes_with(tree.client(), id).await?.is_empty() {
        return Ok(false);
    }
    for maps in parity.maps(tree.client()).await?.chunks(MAPS_AT_ONCE) {
        for stripe in fetch_stripes(tree.client(), maps).await? {
            let Some(stripe) = stripe else { return Ok(false) };
            if tree.fetcher.encode_again(stripe).await?.is_none() {
                return Ok(false);
            }
        }
    }
    let is_covered = AtomicBool::new(true);
    let check = |wants: Vec<Want>| {
        let is_covered = &is_covered;
        async move {
            for want in wants {
                is_covered.fetch_and(
                    !parity.stripes_with(tree.client(), want.hash).await?.is_empty(),
                    Ordering::Relaxed,
                );
            }
            Ok(())
        }
    };
    Ok(tree.list_blocks(&[], &Subset::default(), check).await? && is_covered.into_inner())
}
