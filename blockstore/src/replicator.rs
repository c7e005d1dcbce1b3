//! Walks a store's items arc by arc, and offers them to other hosts. This is shared by repair,
//! leaving the ring, making room, and spreading the items of a store that no server is serving.

use std::sync::Arc;

use chordfs_chord::{Host, Lookup, RingId};
use futures::{StreamExt, stream};

use crate::{
    Batch, BlockClient, Error, Lease, Store,
    client::place::{Placed, Placing, Source, Terms, place},
    item::Key,
    lease::Leases,
    span::Span,
    store::Listed,
};

const PAGE: usize = 2048;
const BATCHES_AT_ONCE: usize = 3;

#[derive(Clone, Copy)]
pub(crate) struct Replicator<'a> {
    client: &'a BlockClient,
    store: &'a Store,
    source: Source<'a>,
}

impl BlockClient {
    /// Looks `position` up and asks for the whole successor list, because a cached lookup may have
    /// only half of that list. Falls back to the cached lookup if the new one fails.
    pub(crate) async fn locate_in_full(&self, position: RingId) -> Result<Lookup, Error> {
        let cached = self.ring().locate(position).await?;
        if cached.is_whole_ring() {
            return Ok(cached);
        }
        Ok(self.ring().find_successor(position).await.unwrap_or(cached))
    }

    /// Copies the leased items in `store` to their holders. This is for a store on which no
    /// [`Server`](crate::Server) runs repair. Returns the number of items that are short of copies
    /// and could get more on a later try.
    pub async fn spread(&self, store: &Store) -> Result<u64, Error> {
        self.ring().clear_cache();
        let (replicator, terms) = (Replicator::new(self, store), Terms::storing(self.replicas()));
        let (mut from, mut short) = (Some(RingId::ZERO), 0);
        while let Some((span, hosts)) = replicator.next_arc(&mut from).await? {
            let count = |_: &Listed, placed: &Placed| {
                let is_nowhere = placed.copies == 0 && !placed.is_crowded;
                let was_hindered = placed.is_full || placed.failure.is_some() || is_nowhere;
                short += u64::from(placed.copies < terms.wanted && was_hindered);
            };
            replicator.offer_all(span, hosts.into(), terms, is_leased, count).await?;
        }
        Ok(short)
    }
}

impl<'a> Replicator<'a> {
    pub fn new(client: &'a BlockClient, store: &'a Store) -> Self {
        Self { client, store, source: Source::Stored(store) }
    }

    /// A replicator that only asks which hosts have each item, and sends no items.
    pub fn only_asking(self) -> Self {
        Self { source: Source::Nothing, ..self }
    }

    /// The next arc in which the store has items, and the hosts that follow it. The search starts
    /// at `from`, which is then advanced past the arc.
    pub async fn next_arc(
        &self,
        from: &mut Option<RingId>,
    ) -> Result<Option<(Span, Vec<Host>)>, Error> {
        let Some(first) = self.next_held(*from).await? else { return Ok(None) };
        let lookup = self.client.locate_in_full(first).await?;
        let last = arc_end(first, &lookup);
        *from = (last != RingId::MAX).then(|| last.next());
        Ok(Some((Span { first, last }, lookup.hosts())))
    }

    /// The position of the first item at or after `from`.
    pub async fn next_held(&self, from: Option<RingId>) -> Result<Option<RingId>, Error> {
        let Some(first) = from else { return Ok(None) };
        let listed = self
            .store
            .run(move |store| store.list(Span { first, last: RingId::MAX }, None, 1))
            .await?;
        Ok(listed.first().map(|listed| listed.key.position()))
    }

    /// Places the items in `span` that `chosen` accepts on `hosts`, and calls `report` for each.
    pub async fn offer_all(
        &self,
        span: Span,
        hosts: Arc<[Host]>,
        terms: Terms<'_>,
        chosen: impl Fn(&Listed) -> bool,
        mut report: impl FnMut(&Listed, &Placed),
    ) -> Result<(), Error> {
        let mut after = None;
        loop {
            let page = self.store.run(move |store| store.list(span, after, PAGE)).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = Some(last.key);
            let (offered, unreadable): (Vec<_>, Vec<_>) =
                page.into_iter().filter(&chosen).partition(|listed| listed.is_readable);
            // Do not offer unreadable items, because claiming them would only keep other holders
            // from sending them.
            unreadable.iter().for_each(|listed| report(listed, &Placed::default()));
            let batches = Batch::split(offered, |listed| listed.len);
            let placements =
                batches.into_iter().map(|batch| self.place(batch, hosts.clone(), terms));
            let mut placements =
                stream::iter(placements.collect::<Vec<_>>()).buffer_unordered(BATCHES_AT_ONCE);
            while let Some(outcomes) = placements.next().await {
                outcomes.iter().for_each(|(listed, placed)| report(listed, placed));
            }
        }
    }

    /// Those of `keys` whose copies on `hosts` are not known to be without a lease.
    pub async fn leased_on(
        &self,
        keys: Vec<Key>,
        hosts: &Arc<[Host]>,
        terms: Terms<'_>,
    ) -> Vec<Key> {
        let mut leased = Vec::new();
        for keys in Batch::split(keys, |_| 0) {
            let count = |key: &Key| Placing {
                key: *key,
                len: 0,
                leases: Leases::default(),
                hosts: hosts.clone(),
            };
            let counts =
                place(self.client, &Vec::from_iter(keys.iter().map(count)), terms, Source::Nothing)
                    .await;
            let is_leased =
                |count: &Placed| count.leases_told == 0 || count.lease_left > Lease::OVER;
            leased.extend(
                keys.into_iter()
                    .zip(counts)
                    .filter(|(_, count)| is_leased(count))
                    .map(|(key, _)| key),
            );
        }
        leased
    }

    async fn place(
        &self,
        batch: Vec<Listed>,
        hosts: Arc<[Host]>,
        terms: Terms<'_>,
    ) -> Vec<(Listed, Placed)> {
        let placing = |listed: &Listed| Placing {
            key: listed.key,
            len: listed.len,
            leases: listed.leases.clone(),
            hosts: hosts.clone(),
        };
        let placings: Vec<_> = batch.iter().map(placing).collect();
        let placed = place(self.client, &placings, terms, self.source).await;
        batch.into_iter().zip(placed).collect()
    }
}

pub(crate) fn is_leased(listed: &Listed) -> bool {
    listed.leases.longest() > Lease::OVER
}

/// The end of the arc that starts at `key`: the position of `lookup`'s owner, or `RingId::MAX` if
/// the range wraps around zero before it reaches the owner.
pub(crate) fn arc_end(key: RingId, lookup: &Lookup) -> RingId {
    Some(lookup.owner().id()).filter(|owner| *owner >= key).unwrap_or(RingId::MAX)
}
