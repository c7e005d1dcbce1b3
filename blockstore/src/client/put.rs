//! Storing items, and counting and renewing their copies.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::Arc,
};

use chordfs_chord::{CallError, Host, PeerId};
use futures::{StreamExt, TryStreamExt, stream};

use super::{
    BlockClient,
    place::{self, Keepers, Outlook, Placed, Placing, Source, Terms},
};
use crate::{
    Batch, BlockHash, Error, Item, ItemId, Lease, Want,
    item::{Key, Kind},
    wire::{Request, Summary},
};

/// How many batches of a census are in flight at once.
const COUNTS_AT_ONCE: usize = 8;

/// What came of a [`BlockClient::put`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// The number of copies on disk of the item that has the fewest.
    pub copies: u8,
    /// The bytes of the blocks that no host had before.
    pub new_bytes: u64,
    /// The indices of the records that were not stored because their topics were full.
    pub crowded_out: Vec<usize>,
}

/// What a [`BlockClient::census`] found of one item.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct Count {
    /// The number of copies on live hosts, up to k.
    pub copies: u8,
    /// Whether the item has fewer than k copies although a live host would accept another.
    pub could_have_more: bool,
    /// The longest remaining lease on any holder. `None` if the census renewed the leases, or if no
    /// holder reports them.
    pub lease_left: Option<Lease>,
    /// Whether it has several copies, and one member runs all their hosts.
    pub is_with_one_member: bool,
}

impl BlockClient {
    /// Stores `items` on their holders. Each holder is sent only the items that it lacks, and
    /// renews the leases of the others.
    ///
    /// The put succeeds with fewer than k copies if the ring has no more hosts that answer, but
    /// fails if copies are missing because hosts are full.
    /// [`with_min_copies`](Self::with_min_copies) sets a different rule.
    pub async fn put(&self, items: Vec<Item>, lease: Lease) -> Result<Stored, Error> {
        self.retrying(|| self.put_once(&items, lease), |_| None).await
    }

    async fn put_once(&self, items: &[Item], lease: Lease) -> Result<Stored, Error> {
        let mut stored = Stored { copies: self.replicas(), new_bytes: 0, crowded_out: Vec::new() };
        for batch in Batch::split(items.iter().cloned().enumerate(), |(_, item)| item.bytes().len())
        {
            let (places, items): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
            let placed = self.put_batch(&items, lease).await?;
            let mut past_full_hosts = Vec::new();
            for ((at, item), placed) in places.into_iter().zip(items).zip(placed) {
                if placed.copies == 0 && placed.is_crowded {
                    stored.crowded_out.push(at);
                    continue;
                }
                self.demand_enough(&placed)?;
                stored.copies = stored.copies.min(placed.copies);
                let is_new = !placed.was_there && matches!(item, Item::Block(_));
                stored.new_bytes += if is_new { item.bytes().len() as u64 } else { 0 };
                if placed.is_full && item.key().kind() == Kind::Record {
                    past_full_hosts.push(item);
                }
            }
            // A full host may still hold an earlier version of a record. It drops that version only
            // for a sender with a claim, which shows that the new version is safe elsewhere. So
            // place these records again on repair's terms, which make claims.
            let terms =
                Terms { repair: Some(&Outlook::default()), ..Terms::storing(self.replicas()) };
            self.place_items(&past_full_hosts, lease, terms).await?;
        }
        Ok(stored)
    }

    /// Counts the copies of each block on live hosts, up to k.
    pub async fn count(&self, hashes: &[BlockHash]) -> Result<Vec<u8>, Error> {
        self.renew(hashes, Lease::OVER).await
    }

    /// Makes the copies of each block last for at least `lease`, and counts them.
    pub async fn renew(&self, hashes: &[BlockHash], lease: Lease) -> Result<Vec<u8>, Error> {
        self.renew_items(&hashes.iter().copied().map(ItemId::from).collect::<Vec<_>>(), lease).await
    }

    /// Like [`renew`](Self::renew), for records too. A later version of a record counts as a copy.
    #[doc(hidden)]
    pub async fn renew_items(&self, items: &[ItemId], lease: Lease) -> Result<Vec<u8>, Error> {
        Ok(self.census(items, lease).await?.iter().map(|count| count.copies).collect())
    }

    /// Like [`renew_items`](Self::renew_items), but returns everything that the hosts reported
    /// about each item.
    #[doc(hidden)]
    pub async fn census(&self, items: &[ItemId], lease: Lease) -> Result<Vec<Count>, Error> {
        // Sort the items in the order of the hosts' indexes, so that each host reads each page of
        // its index only once.
        let mut order: Vec<_> = (0..items.len()).collect();
        order.sort_unstable_by_key(|at| items[*at].0.position());
        let count = |batch: Vec<usize>| async move {
            let keys: Vec<_> = batch.iter().map(|at| (items[*at].0, 0)).collect();
            let counts = self.retrying(|| self.census_of_batch(&keys, lease), |_| None).await?;
            Ok::<_, Error>(batch.into_iter().zip(counts))
        };
        let mut batches = stream::iter(Vec::from_iter(Batch::split(order, |_| 0)))
            .map(count)
            .buffered(COUNTS_AT_ONCE);
        let mut counts = vec![
            Count {
                copies: 0,
                could_have_more: false,
                lease_left: None,
                is_with_one_member: false
            };
            items.len()
        ];
        while let Some(counted) = batches.try_next().await? {
            counted.for_each(|(at, count)| counts[at] = count);
        }
        Ok(counts)
    }

    async fn census_of_batch(
        &self,
        keys: &[(Key, usize)],
        lease: Lease,
    ) -> Result<Vec<Count>, Error> {
        let terms = Terms::storing(self.replicas());
        let placed = self.place(keys, lease, terms, Source::Nothing).await?;
        if let Some(unheard) = placed.iter().find(|placed| !placed.was_answered) {
            return Err(unstored(unheard.failure.clone()));
        }
        let count = |placed: &Placed| Count {
            copies: placed.copies,
            could_have_more: placed.copies < terms.wanted && placed.has_taker,
            lease_left: (placed.leases_told > 0).then_some(placed.lease_left),
            is_with_one_member: placed.copies > 1 && matches!(placed.keepers, Keepers::One(_)),
        };
        Ok(placed.iter().map(count).collect())
    }

    /// Fails if `copies` are fewer than [`with_min_copies`](Self::with_min_copies) demands.
    #[doc(hidden)]
    pub fn check_min_copies(&self, copies: u8) -> Result<(), Error> {
        self.min_copies
            .filter(|wanted| copies < *wanted)
            .map_or(Ok(()), |wanted| Err(Error::TooFewHosts { copies, wanted }))
    }

    /// A number that changes whenever `host` may have lost an item. It may also change for harmless
    /// reasons.
    #[doc(hidden)]
    pub async fn losses_of(&self, host: &Host) -> Result<u64, CallError> {
        let reply = self.call(host, &Request::Summarize { spans: Vec::new() }).await?;
        Ok(reply.head::<Summary>()?.losses)
    }

    /// Renews `blocks`. If a [`put`](Self::put) of them would succeed without sending anything,
    /// returns the lowest number of copies that any of them has. Otherwise returns `None`.
    #[doc(hidden)]
    pub async fn confirm_stored(&self, blocks: &[Want], lease: Lease) -> Result<Option<u8>, Error> {
        let mut copies = self.replicas();
        for keys in
            Batch::split(blocks.iter().map(|want| (Key::Block(want.hash), want.max_len)), |_| 0)
        {
            let plan =
                || self.place(&keys, lease, Terms::storing(self.replicas()), Source::Planned);
            for placed in self.retrying(plan, |_| None).await? {
                if !placed.lacking.is_empty() || self.demand_enough(&placed).is_err() {
                    return Ok(None);
                }
                copies = copies.min(placed.copies);
            }
        }
        Ok(Some(copies))
    }

    async fn put_batch(&self, items: &[Item], lease: Lease) -> Result<Vec<Placed>, Error> {
        let mut terms = Terms::storing(self.replicas());
        let mut placed = self.place_items(items, lease, terms).await?;
        if placed.iter().any(|one| one.copies < terms.wanted && one.failure.is_some()) {
            // Retry with fresh lookups, because the ring may have replaced the failed hosts. A
            // failed host that the ring still lists is probably alive, so call it again.
            self.ring().clear_cache();
            terms.is_insisting = true;
            placed = after_retry(placed, self.place_items(items, lease, terms).await?);
        }
        Ok(placed)
    }

    fn demand_enough(&self, placed: &Placed) -> Result<(), Error> {
        let (copies, wanted) = (placed.copies, self.min_copies.unwrap_or(self.replicas()));
        if copies >= wanted {
            Ok(())
        } else if placed.is_full {
            Err(Error::NoRoom { copies, wanted })
        } else if copies == 0 {
            Err(unstored(placed.failure.clone()))
        } else if self.min_copies.is_some() {
            Err(Error::TooFewHosts { copies, wanted })
        } else {
            Ok(())
        }
    }

    async fn place_items(
        &self,
        items: &[Item],
        lease: Lease,
        terms: Terms<'_>,
    ) -> Result<Vec<Placed>, Error> {
        let keys: Vec<_> = items.iter().map(|item| (item.key(), item.bytes().len())).collect();
        self.place(&keys, lease, terms, Source::Given(items)).await
    }

    /// Each of `keys` comes with the length of its item.
    async fn place(
        &self,
        keys: &[(Key, usize)],
        lease: Lease,
        terms: Terms<'_>,
        source: Source<'_>,
    ) -> Result<Vec<Placed>, Error> {
        let positions = keys.iter().map(|(key, _)| key.position()).collect();
        let holders =
            self.holders(positions, |position| self.ring().locate_to_store(position)).await?;
        let mut placings: Vec<_> = (keys.iter().zip(&holders))
            .map(|(&(key, len), (_, hosts))| Placing {
                key,
                len,
                leases: self.leases(lease),
                hosts: hosts.clone(),
            })
            .collect();
        let placed = match source {
            Source::Given(items) if terms.is_first_try() && self.is_worth_forwarding(&placings) => {
                let planned = place::place(self, &placings, terms, Source::Planned).await;
                if planned.iter().all(|one| one.lacking.is_empty()) {
                    planned
                } else {
                    self.forward(&placings, items, &planned, lease).await;
                    after_forwarding(planned, place::place(self, &placings, terms, source).await)
                }
            }
            _ => place::place(self, &placings, terms, source).await,
        };

        // A cached lookup has only half of a successor list, and copies may have overflowed past
        // its end. Retry with the full list for items that are short of copies.
        let mut longer = BTreeMap::<_, Option<Arc<[Host]>>>::new();
        let mut has_more_hosts = false;
        for ((placing, (lookup, _)), placed) in placings.iter_mut().zip(&holders).zip(&placed) {
            if placed.counted() < terms.wanted && !placed.is_crowded && !lookup.is_whole_ring() {
                let owner = lookup.owner().id();
                if let Entry::Vacant(entry) = longer.entry(owner) {
                    let fresh = self.ring().find_successor(placing.key.position()).await;
                    entry.insert(fresh.ok().map(|fresh| fresh.hosts().into()));
                }
                // The first list stays in front, because a client's own lookup is the easier one to mislead.
                let is_new =
                    |host: &&Host| placing.hosts.iter().all(|known| known.id() != host.id());
                let more =
                    Vec::from_iter(longer[&owner].iter().flat_map(|all| all.iter()).filter(is_new));
                if !more.is_empty() {
                    (placing.hosts, has_more_hosts) =
                        (placing.hosts.iter().chain(more).cloned().collect(), true);
                }
            }
        }
        if !has_more_hosts {
            return Ok(placed);
        }
        Ok(after_retry(placed, place::place(self, &placings, terms, source).await))
    }
}

/// Merges the results of two tries. The second try finds the copies that the first one stored, and
/// those copies must not set `was_there` for a new item.
fn after_retry(first: Vec<Placed>, second: Vec<Placed>) -> Vec<Placed> {
    let merged = |(was, now): (Placed, Placed)| Placed {
        was_there: was.was_there || (now.was_there && was.copies == 0),
        ..now
    };
    first.into_iter().zip(second).map(merged).collect()
}

fn after_forwarding(planned: Vec<Placed>, placed: Vec<Placed>) -> Vec<Placed> {
    let merged = |(before, now): (Placed, Placed)| Placed { was_there: before.was_there, ..now };
    planned.into_iter().zip(placed).map(merged).collect()
}

fn unstored(failure: Option<(PeerId, CallError)>) -> Error {
    failure.map_or(Error::NotStored, |(_, failure)| Error::Ring(failure.into()))
}
