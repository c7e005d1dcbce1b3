//! Putting and getting, from any host. A client talks to the holders itself.

mod fetch;
mod pace;
pub(crate) mod place;
mod queue;
mod records;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering},
    },
};

use chordfs_chord::{CallError, Host, Lookup, Message, Ring, RingId};
use parking_lot::Mutex;

pub use self::records::Records;
use self::{
    place::{Placed, Placing, Source, Terms},
    queue::Queue,
};
use crate::{
    Batch, BlockHash, Error, Item, Lease, Store,
    item::Key,
    wire::{Got, PATIENCE, Request, SERVICE},
};

/// A handle for storing in the ring and fetching from it. Cheap to clone.
///
/// Each call goes on as far as the hosts allow, so several at once keep a fast path full.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    ring: Ring,
    replicas: AtomicU8,
    /// This host's store, which is read before any other.
    local: Option<Store>,
    queue: Mutex<Queue>,
}

/// What came of a [`Client::put`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// The fewest hosts that have any one of the items on disk.
    pub copies: u8,
    /// The bytes of the blocks that no host had before.
    pub new_bytes: u64,
    /// Where among the items the records are whose topics were full. They were not stored.
    pub crowded_out: Vec<usize>,
}

impl Client {
    /// The most copies that a ring keeps of each item.
    pub const MAX_REPLICAS: u8 = 8;

    /// A client of a ring that keeps `replicas` copies. A stranger may guess: reading
    /// corrects the number.
    pub fn new(ring: Ring, replicas: u8) -> Self {
        Self::beside(None, ring, replicas)
    }

    pub(crate) fn beside(local: Option<Store>, ring: Ring, replicas: u8) -> Self {
        let replicas = AtomicU8::new(replicas.clamp(1, Self::MAX_REPLICAS));
        Self(Arc::new(Shared { ring, replicas, local, queue: Mutex::default() }))
    }

    /// The ring underneath.
    pub fn ring(&self) -> &Ring {
        &self.0.ring
    }

    /// How many copies the ring keeps.
    pub fn replicas(&self) -> u8 {
        self.0.replicas.load(Ordering::Relaxed)
    }

    /// Stores `items` on their holders, sending only what those lack, and renews the rest.
    ///
    /// It succeeds with fewer than k copies if the ring has no more hosts that answer.
    pub async fn put(&self, items: Vec<Item>, lease: Lease) -> Result<Stored, Error> {
        let mut stored = Stored { copies: self.replicas(), new_bytes: 0, crowded_out: Vec::new() };
        for batch in Batch::split(items.into_iter().enumerate(), |(_, item)| item.bytes().len()) {
            let (places, items): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
            let keys: Vec<_> = items.iter().map(Item::key).collect();
            let mut placed = self.spread(&keys, lease, Source::Given(&items)).await?;
            if placed.iter().any(|one| one.copies < self.replicas() && one.failure.is_some()) {
                // The hosts that failed may have been replaced by now.
                self.ring().clear_cache();
                let again = self.spread(&keys, lease, Source::Given(&items)).await?;
                placed = again
                    .into_iter()
                    .zip(placed)
                    .map(|(now, was)| Placed { was_there: was.was_there, ..now })
                    .collect();
            }
            for ((at, item), placed) in places.into_iter().zip(items).zip(placed) {
                match placed {
                    Placed { copies: 0, is_crowded: true, .. } => stored.crowded_out.push(at),
                    Placed { copies, is_full: true, .. } if copies < self.replicas() => {
                        return Err(Error::NoRoom { copies, wanted: self.replicas() });
                    }
                    Placed { copies: 0, failure, .. } => return Err(unstored(failure)),
                    Placed { copies, was_there, .. } => {
                        stored.copies = stored.copies.min(copies);
                        let is_new = !was_there && matches!(item, Item::Block(_));
                        stored.new_bytes += if is_new { item.bytes().len() as u64 } else { 0 };
                    }
                }
            }
        }
        Ok(stored)
    }

    /// Counts the copies of each block on live hosts, up to k.
    pub async fn count(&self, hashes: &[BlockHash]) -> Result<Vec<u8>, Error> {
        self.renew(hashes, Lease::OVER).await
    }

    /// Makes the copies of each block last for at least `lease`, and counts them.
    pub async fn renew(&self, hashes: &[BlockHash], lease: Lease) -> Result<Vec<u8>, Error> {
        let mut copies = Vec::new();
        for keys in Batch::split(hashes.iter().copied().map(Key::Block), |_| 0) {
            let placed = self.spread(&keys, lease, Source::Nothing).await?;
            if let Some(unheard) = placed.iter().find(|placed| !placed.was_answered) {
                return Err(unstored(unheard.failure.clone()));
            }
            copies.extend(placed.iter().map(|placed| placed.copies));
        }
        Ok(copies)
    }

    async fn spread(
        &self,
        keys: &[Key],
        lease: Lease,
        source: Source<'_>,
    ) -> Result<Vec<Placed>, Error> {
        let holders = self.holders(keys.iter().map(Key::position).collect()).await?;
        let placings =
            keys.iter().zip(holders).map(|(&key, (_, hosts))| Placing { key, lease, hosts });
        let terms = Terms { wanted: self.replicas(), is_repair: false };
        Ok(place::place(self, &placings.collect::<Vec<_>>(), terms, source).await)
    }

    /// For each position, its lookup and the hosts that follow it.
    async fn holders(&self, positions: Vec<RingId>) -> Result<Vec<(Lookup, Arc<[Host]>)>, Error> {
        let mut by_owner = BTreeMap::<RingId, Arc<[Host]>>::new();
        let with_hosts = |lookup: Lookup| {
            let hosts = by_owner
                .entry(lookup.owner().id())
                .or_insert_with(|| lookup.hosts().into())
                .clone();
            (lookup, hosts)
        };
        Ok(self.ring().locate_all(positions).await?.into_iter().map(with_hosts).collect())
    }

    /// The hosts that a second lookup of `position` names and `tried` did not. The cache cannot
    /// stand in for `tried`: another read may have put an honest answer there since.
    async fn unlisted_holders(&self, position: RingId, tried: &Lookup) -> Vec<Host> {
        let (listed, second) = (tried.hosts(), self.ring().second_opinion(position, tried).await);
        let hosts = second.iter().flat_map(Lookup::hosts);
        hosts.filter(|host| !listed.iter().any(|known| known.id() == host.id())).collect()
    }

    pub(crate) async fn call(&self, host: &Host, request: &Request) -> Result<Message, CallError> {
        self.ring().call(host, SERVICE, Message::new(request), PATIENCE).await
    }

    fn learn_replicas(&self, got: &Got) {
        if self.0.local.is_none() {
            self.0.replicas.store(got.replicas.clamp(1, Self::MAX_REPLICAS), Ordering::Relaxed);
        }
    }
}

fn unstored(failure: Option<CallError>) -> Error {
    failure.map_or(Error::NotStored, |failure| Error::Ring(failure.into()))
}
