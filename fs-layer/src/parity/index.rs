//! The parity index, which leads from a publication's id to the stripe that contains a given block.

use std::collections::BTreeMap;

use bytes::Bytes;
use chordfs_blockstore::{Block, BlockClient, BlockHash, Identity, Lease, Record, Topic};
use futures::{StreamExt, future::try_join_all, stream::FuturesUnordered};
use tokio::sync::Mutex;

use super::{
    copies::{COPIES, Copies},
    stripe::Stripe,
};
use crate::{
    Error,
    error::Doing,
    hints::{MAX_PAGES as MAX_TOPIC_PAGES, put_hints},
};

/// A page of the index lists as many stripes as fit in one block.
pub(super) const STRIPES_PER_PAGE: usize = 5000;
/// The index has at most as many pages as one record can list.
pub(super) const MAX_PAGES: usize = 10;
const MAX_MAP_LEN: usize = 40 << 10;
const MAPS_AT_ONCE: usize = 64;
/// Bounds the memory of a loaded index. Blocks beyond this number are not found.
const MAX_INDEXED_BLOCKS: usize = 1 << 23;

/// The parity that some records claim for an id.
pub(crate) struct Parity {
    /// The records that make the claim. They all have the same value.
    pub records: Vec<Record>,
    pub pages: Vec<Copies>,
    loaded: Mutex<Loaded>,
}

#[derive(Default)]
struct Loaded {
    maps: Option<Vec<Copies>>,
    /// For each stripe loaded so far, the first four bytes of the hash of each data block, sorted.
    filters: Vec<Box<[u32]>>,
    blocks: usize,
}

/// Iterates over every parity that records claim for an id, fetching one page of records at a time.
pub(crate) struct Candidates {
    id: BlockHash,
    next_page: u8,
    waiting: Vec<Parity>,
}

fn topic((id, salt): &(BlockHash, u8), page: u8) -> Topic {
    Topic::shared(blake3::derive_key(
        "chordfs parity topic v1",
        &[id.as_bytes(), &[*salt, page][..]].concat(),
    ))
}

fn short(hash: BlockHash) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))
}

/// The key with which `publisher` signs the parity of `id`. It is derived for this id alone, so that
/// hosts cannot tell who published encrypted content.
pub(crate) fn parity_author(publisher: &Identity, id: BlockHash) -> Identity {
    let seed = [publisher.secret(), *id.as_bytes()].concat();
    Identity::from_secret(blake3::derive_key("chordfs parity author v1", &seed))
}

/// Stores the records that lead from `id` to its parity, and returns them.
pub(crate) async fn record_parity(
    client: &BlockClient,
    author: Option<&Identity>,
    id: BlockHash,
    value: Bytes,
    lease: Lease,
) -> Result<Vec<Record>, Error> {
    let author = match author {
        Some(author) => parity_author(author, id),
        None => Identity::generate().doing("make", || "a key")?,
    };
    let hints = (0..COPIES as u8).map(|salt| ((id, salt), value.clone())).collect();
    put_hints(client, &author, hints, topic, lease)
        .await?
        .ok_or(Error::Contested("parity: too many records claim this id"))
}

impl Candidates {
    pub fn of(id: BlockHash) -> Self {
        Self { id, next_page: 0, waiting: Vec::new() }
    }

    pub async fn next(&mut self, client: &BlockClient) -> Result<Option<Parity>, Error> {
        while self.waiting.is_empty() && self.next_page < MAX_TOPIC_PAGES {
            let asked = (0..COPIES as u8)
                .map(|salt| client.records(topic(&(self.id, salt), self.next_page)));
            let (mut by_value, mut is_full) = (BTreeMap::<Bytes, Vec<Record>>::new(), false);
            for found in try_join_all(asked).await? {
                // A page that was once full may have lost records to expiry since, so a partly
                // filled page also makes us read the next page.
                is_full |= found.records.len() > Topic::MAX_RECORDS / 16;
                found.records.into_iter().for_each(|record| {
                    by_value.entry(record.value().clone()).or_default().push(record)
                });
            }
            self.next_page = if is_full { self.next_page + 1 } else { MAX_TOPIC_PAGES };
            self.waiting = by_value.into_values().filter_map(Parity::claimed_by).collect();
        }
        Ok(self.waiting.pop())
    }
}

impl Parity {
    /// The first parity that any record claims for `id`. Unlike [`Candidates`], it does not wait
    /// for the topics whose holders are silent, and its `records` are not complete.
    pub async fn first_claimed(client: &BlockClient, id: BlockHash) -> Option<Self> {
        let mut asked: FuturesUnordered<_> =
            (0..COPIES as u8).map(|salt| client.records(topic(&(id, salt), 0))).collect();
        while let Some(found) = asked.next().await {
            let mut records = found.into_iter().flat_map(|found| found.records);
            if let Some(parity) = records.find_map(|record| Self::claimed_by(vec![record])) {
                return Some(parity);
            }
        }
        None
    }

    fn claimed_by(records: Vec<Record>) -> Option<Self> {
        let pages: Vec<Copies> = postcard::from_bytes(records.first()?.value()).ok()?;
        (pages.len() <= MAX_PAGES).then(|| Self { records, pages, loaded: Mutex::default() })
    }

    /// The locations of the maps of all stripes, in order.
    pub async fn maps(&self, client: &BlockClient) -> Result<Vec<Copies>, Error> {
        let mut maps = Vec::new();
        for page in Copies::fetch(client, &self.pages, Block::MAX_LEN).await?.into_iter().flatten()
        {
            maps.extend(postcard::from_bytes::<Vec<Copies>>(&page).into_iter().flatten());
        }
        Ok(maps)
    }

    /// The numbers of the stripes that may contain `hash`. Maps are fetched lazily, only until a
    /// matching stripe is found.
    pub async fn stripes_with(
        &self,
        client: &BlockClient,
        hash: BlockHash,
    ) -> Result<Vec<usize>, Error> {
        let Loaded { maps, filters, blocks } = &mut *self.loaded.lock().await;
        let maps = match maps {
            Some(maps) => maps,
            None => maps.insert(self.maps(client).await?),
        };
        let mut from = 0;
        loop {
            let has_it = |number: &usize| filters[*number].binary_search(&short(hash)).is_ok();
            let found: Vec<_> = (from..filters.len()).filter(has_it).collect();
            from = filters.len();
            if !found.is_empty() || from == maps.len() || *blocks >= MAX_INDEXED_BLOCKS {
                return Ok(found);
            }
            for stripe in
                fetch_stripes(client, &maps[from..maps.len().min(from + MAPS_AT_ONCE)]).await?
            {
                let mut filter: Box<[_]> =
                    stripe.iter().flat_map(Stripe::data).map(|want| short(want.hash)).collect();
                filter.sort_unstable();
                *blocks += filter.len();
                filters.push(filter);
            }
        }
    }

    /// Fetches the map of a stripe whose `number` came from [`stripes_with`](Self::stripes_with).
    pub async fn stripe(
        &self,
        client: &BlockClient,
        number: usize,
    ) -> Result<Option<Stripe>, Error> {
        let map = self.loaded.lock().await.maps.as_ref().and_then(|maps| maps.get(number).copied());
        Ok(fetch_stripes(client, map.as_slice()).await?.pop().flatten())
    }
}

pub(crate) async fn fetch_stripes(
    client: &BlockClient,
    maps: &[Copies],
) -> Result<Vec<Option<Stripe>>, Error> {
    let bodies = Copies::fetch(client, maps, MAX_MAP_LEN).await?;
    Ok(bodies.into_iter().map(|body| Stripe::decode(&body?)).collect())
}
