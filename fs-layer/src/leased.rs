//! An item as its lessee remembers it, and renewing many of them.

use std::time::Duration;

use bytes::Bytes;
use chordfs_blockstore::{
    Batch, Block, BlockClient, BlockHash, Count, Error, Item, ItemId, Lease, Record, Want, offload,
};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

const BATCHES_AT_ONCE: usize = 8;
/// So many items are counted or renewed in one sorted pass. A host reads most of its index for each.
pub(crate) const ITEMS_PER_PASS: usize = 1 << 18;
/// The lengths of the blocks are not known, so this many of the longest must fit in memory at once.
const BLOCKS_PER_TOP_UP: usize = 8;

/// A block's hash, or a whole record, so that one which the ring has lost can be put back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Leased {
    pub id: ItemId,
    pub record: Option<Bytes>,
}

/// The least lease that is left on any of some blocks. Those on no live host have no say.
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

    /// `None` if a block whose hosts do not tell might have a shorter one.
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

/// Makes `items` last for `lease`, and counts the copies of each. With a lease of no length it only counts.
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

/// Stores `items` on further hosts, as far as those have room. Blocks come from the hosts that have them.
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

/// A lack of room is no error here, because it shows in the next count.
async fn put(client: &BlockClient, items: Vec<Item>, lease: Lease) -> Result<(), Error> {
    match client.with_min_copies(1).put(items, lease).await {
        Ok(_) | Err(Error::NoRoom { .. }) => Ok(()),
        Err(error) => Err(error),
    }
}
