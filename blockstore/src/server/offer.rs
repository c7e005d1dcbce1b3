//! Going through this host's items arc by arc, and offering them to other hosts. Repair,
//! leaving and making room all do that.

use std::sync::Arc;

use chordfs_chord::{Host, RingId};
use futures::{StreamExt, stream};

use super::{Keeper, absence::arc_end};
use crate::{
    Batch, Error,
    client::place::{Placed, Placing, Source, Terms, place},
    span::Span,
    store::Listed,
};

const PAGE: usize = 2048;
const BATCHES_AT_ONCE: usize = 3;

impl Keeper {
    /// The next arc in which this host has items, and the hosts that follow it.
    pub(super) async fn next_arc(
        &self,
        from: &mut Option<RingId>,
    ) -> Result<Option<(Span, Vec<Host>)>, Error> {
        let Some(first) = self.next_held(*from).await? else { return Ok(None) };
        let lookup = self.client.ring().locate(first).await?;
        let last = arc_end(first, &lookup);
        *from = (last != RingId::MAX).then(|| last.next());
        Ok(Some((Span { first, last }, lookup.hosts())))
    }

    /// The position of the first item at or after `from`.
    pub(super) async fn next_held(&self, from: Option<RingId>) -> Result<Option<RingId>, Error> {
        let Some(first) = from else { return Ok(None) };
        let listed = self
            .store
            .run(move |store| store.list(Span { first, last: RingId::MAX }, None, 1))
            .await?;
        Ok(listed.first().map(|listed| listed.key.position()))
    }

    /// Places the items in `span` that are `chosen` on `hosts`, and `report`s on each.
    pub(super) async fn offer_all(
        &self,
        span: Span,
        hosts: Arc<[Host]>,
        terms: Terms,
        chosen: impl Fn(&Listed) -> bool,
        mut report: impl FnMut(&Listed, &Placed),
    ) -> Result<(), Error> {
        let mut after = None;
        loop {
            let page = self.store.run(move |store| store.list(span, after, PAGE)).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = Some(last.key);
            let batches = Batch::split(page.into_iter().filter(&chosen), |listed| listed.len);
            let placements =
                batches.into_iter().map(|batch| self.place_stored(batch, hosts.clone(), terms));
            let mut placements =
                stream::iter(placements.collect::<Vec<_>>()).buffer_unordered(BATCHES_AT_ONCE);
            while let Some(outcomes) = placements.next().await {
                for (listed, placed) in outcomes {
                    self.activity.lock().repaired_bytes +=
                        u64::from(placed.sent) * listed.len as u64;
                    report(&listed, &placed);
                }
            }
        }
    }

    async fn place_stored(
        &self,
        batch: Vec<Listed>,
        hosts: Arc<[Host]>,
        terms: Terms,
    ) -> Vec<(Listed, Placed)> {
        let placings = batch.iter().map(|&Listed { key, lease, .. }| Placing {
            key,
            lease,
            hosts: hosts.clone(),
        });
        let placed =
            place(&self.client, &placings.collect::<Vec<_>>(), terms, Source::Stored(&self.store))
                .await;
        batch.into_iter().zip(placed).collect()
    }
}
