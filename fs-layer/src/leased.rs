//! What a lessee remembers about each item that it leases, and how it renews such items in bulk.

use std::time::Duration;

use bytes::Bytes;
use chordfs_blockstore::{
    Batch, Block, BlockClient, BlockHash, Count, Error, Item, ItemId, Lease, Record, Want, offload,
};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

const BATCHES_AT_ONCE: usize = 8;
/// How many items are counted or renewed in one sorted pass. The number is large because a host
/// reads most of its index for each pass.
pub(crate) const ITEMS_PER_PASS: usize = 1 << 18;
/// The lengths of the blocks are not known in advance, so this many blocks of the maximum length
/// must fit in memory at once.
const BLOCKS_PER_TOP_UP: usize = 8;

/// A leased item. A block is remembered only by its hash. A record is remembered whole, so that it
/// can be stored again if the ring loses it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Leased {
    pub id: ItemId,
    pub record: Option<Bytes>,
}

/// The shortest remaining lease among a set of blocks. Blocks that no live host has are ignored.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ShortestLease {
    told: Option<Lease>,
    has_untold: bool,
}

impl ShortestLease {
    pub const OF_NONE: Self = Self { told: None, has_untold: false };

    pub fn add(&mut self, count: &Count) {
        self.merge(Self {
            told: count.lease_left,
            has_untold: count.copies > 0 && count.lease_left.is_none(),
        });
    }

    pub fn merge(&mut self, other: Self) {
        self.has_untold |= other.has_untold;
        self.told = self.told.into_iter().chain(other.told).min();
    }

    /// Returns `None` if the hosts of some block did not report its lease, because that lease might
    /// be shorter. A lease of zero is returned even then.
    pub fn get(self) -> Option<Duration> {
        self.told.map(Lease::duration).filter(|left| left.is_zero() || !self.has_untold)
    }
}

impl From<BlockHash> for Leased {
    fn from(hash: BlockHash) -> Self {
        Self { id: hash.into(), record: None }
    }
}

impl From<&Record> for Leased {
    fn from(record: &Record) -> Self {
        Self { id: record.into(), record: Some(record.as_bytes().clone()) }
    }
}

/// Renews `items` for `lease`, and counts the copies of each. With a lease of zero length, it only
/// counts.
pub(crate) async fn renew(
    client: &BlockClient,
    items: &[Leased],
    lease: Lease,
) -> Result<Vec<Count>, Error> {
    let counts = client.census(&Vec::from_iter(items.iter().map(|item| item.id)), lease).await?;
    let lost = items
        .iter()
        .zip(&counts)
        .filter(|(_, count)| count.copies == 0 && lease > Lease::default());
    put_records(client, lost.map(|(item, _)| item).collect(), lease).await.map(|()| counts)
}

/// Stores more copies of `items` on the hosts that have room for them. Blocks are first fetched
/// from the hosts that have them.
pub(crate) async fn top_up(
    client: &BlockClient,
    items: Vec<&Leased>,
    lease: Lease,
) -> Result<(), Error> {
    let wants = items
        .iter()
        .filter_map(|item| item.id.block())
        .map(|hash| Want { hash, max_len: Block::MAX_LEN });
    let copy = |wants: Vec<Want>| async move {
        let blocks = client.try_get(&wants).await?.into_iter().flatten();
        put(client, blocks.map(Item::from).collect(), lease).await
    };
    let copied = stream::iter(wants.collect::<Vec<_>>()).chunks(BLOCKS_PER_TOP_UP).map(copy);
    copied.buffer_unordered(BATCHES_AT_ONCE).try_collect::<()>().await?;
    put_records(client, items, lease).await
}

async fn put_records(client: &BlockClient, items: Vec<&Leased>, lease: Lease) -> Result<(), Error> {
    for records in Batch::split(items.iter().filter_map(|item| item.record.clone()), Bytes::len) {
        let verify =
            || records.into_iter().filter_map(Record::from_bytes).map(Item::from).collect();
        put(client, offload(verify).await, lease).await?;
    }
    Ok(())
}

/// Stores `items`. A lack of room is not an error here, because the next count of copies reveals
/// it.
async fn put(client: &BlockClient, items: Vec<Item>, lease: Lease) -> Result<(), Error> {
    match client.with_min_copies(1).put(items, lease).await {
        Ok(_) | Err(Error::NoRoom { .. }) => Ok(()),
        Err(error) => Err(error),
    }
}
