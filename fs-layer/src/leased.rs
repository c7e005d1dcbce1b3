//! An item as its lessee remembers it, and renewing many of them.

use bytes::Bytes;
use chordfs_blockstore::{Batch, BlockHash, Client, Error, Item, ItemId, Lease, Record, offload};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

const BATCHES_AT_ONCE: usize = 8;
const BATCH_LEN: usize = 512;

/// A block's hash, or a whole record, so that one which the ring has lost can be put back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Leased {
    pub id: ItemId,
    pub record: Option<Bytes>,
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
    client: &Client,
    items: &[Leased],
    lease: Lease,
) -> Result<Vec<u8>, Error> {
    let batches = items.chunks(BATCH_LEN).map(|batch| {
        let ids: Vec<_> = batch.iter().map(|item| item.id).collect();
        async move { client.renew_items(&ids, lease).await }
    });
    let counted = stream::iter(batches.collect::<Vec<_>>()).buffered(BATCHES_AT_ONCE);
    let copies = counted.try_collect::<Vec<_>>().await?.concat();
    let lost =
        items.iter().zip(&copies).filter(|(_, copies)| **copies == 0 && lease > Lease::default());
    for lost in Batch::split(lost.filter_map(|(item, _)| item.record.clone()), Bytes::len) {
        let verify = || lost.into_iter().filter_map(Record::from_bytes).map(Item::from).collect();
        match client.with_min_copies(1).put(offload(verify).await, lease).await {
            Ok(_) | Err(Error::NoRoom { .. }) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(copies)
}
