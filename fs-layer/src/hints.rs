//! Records that any member may write under a shared topic, and that readers take only as hints.
//!
//! Records are grouped into numbered pages, each with its own topic. If false hints fill a page,
//! further hints go to the next page, and readers look there too.

use bytes::Bytes;
use chordfs_blockstore::{BlockClient, Identity, Item, Lease, Record, Topic, offload};

use crate::Error;

pub(crate) const MAX_PAGES: u8 = 64;

/// Stores each value in the first page that has room for it. `topic` maps a hint's subject and a
/// page number to a topic. Returns the stored records, or `None` if every page was full for some
/// hint.
pub(crate) async fn put_hints<S: Clone + Send + 'static>(
    client: &BlockClient,
    author: &Identity,
    mut hints: Vec<(S, Bytes)>,
    topic: fn(&S, u8) -> Topic,
    lease: Lease,
) -> Result<Option<Vec<Record>>, Error> {
    let mut stored = Vec::new();
    for page in 0..MAX_PAGES {
        let (author, signing) = (author.clone(), hints.clone());
        let sign = move |(subject, value): (S, Bytes)| {
            Record::new(&author, topic(&subject, page), blake3::hash(&value).into(), 0, value)
        };
        let records: Vec<_> = offload(|| signing.into_iter().map(sign).collect()).await;
        let items = records.iter().cloned().map(Item::from).collect();
        let refused = client.put(items, lease).await?.crowded_out;
        let taken = records.into_iter().enumerate().filter(|(at, _)| !refused.contains(at));
        stored.extend(taken.map(|(_, record)| record));
        hints = refused.into_iter().map(|at| hints[at].clone()).collect();
        if hints.is_empty() {
            return Ok(Some(stored));
        }
    }
    Ok(None)
}
