//! Keeping an upload's first blocks leased until its last are stored.
//!
//! A full host evicts what has expired, so an upload that outlasts its lease would make room for
//! its end by dropping its start. What has been sent is therefore renewed at doubling intervals,
//! each time for longer than the next interval.

use std::{convert::Infallible, time::Duration};

use chordfs_blockstore::{Block, BlockHash, Client, Error, Item, Lease, Record, Stored, Want};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::error::BestEffort;

/// A lease runs for this many times as long as the upload has taken so far.
const LEASE_FACTOR: u32 = 3;
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
/// These bound the memory. Beyond them only the count at the end notices an eviction.
const MAX_BLOCKS: usize = 1 << 19;
const MAX_RECORDS: usize = 1 << 14;
/// No upload outlasts a lease of this many seconds, so nothing is noted for one.
const AMPLE_SECONDS: u64 = 90 * 86_400;

pub(crate) struct UploadLease {
    asked: Lease,
    started: Instant,
    blocks: Mutex<Vec<BlockHash>>,
    records: Mutex<Vec<Record>>,
}

impl UploadLease {
    pub fn new(asked: Lease) -> Self {
        Self { asked, started: Instant::now(), blocks: Mutex::default(), records: Mutex::default() }
    }

    /// The lease for what is stored now.
    pub fn current(&self) -> Lease {
        self.asked.max((self.started.elapsed() * LEASE_FACTOR).into())
    }

    /// Whether the upload has taken so long that the lease which was asked for would not have done.
    pub fn is_stretched(&self) -> bool {
        self.current() > self.asked
    }

    /// Stores `blocks`, and keeps them leased from then on. On a thin link one host may have them
    /// long before the last does, so they are renewed meanwhile too.
    pub async fn put(&self, client: &Client, blocks: Vec<Block>) -> Result<Stored, Error> {
        let (hashes, lease) = (Vec::from_iter(blocks.iter().map(Block::hash)), self.current());
        let renewing = async {
            loop {
                sleep((lease.duration() / LEASE_FACTOR).max(SHORTEST_PAUSE)).await;
                client
                    .renew(&hashes, self.current())
                    .await
                    .or_log("renew a batch that is being sent");
            }
        };
        let stored = tokio::select! {
            biased;
            stored = client.put(blocks.into_iter().map(Item::Block).collect(), lease) => stored?,
            never = renewing => never,
        };
        if self.current().duration() > 2 * lease.duration() {
            client.renew(&hashes, self.current()).await?;
        }
        self.cover(&self.blocks, hashes.into_iter(), MAX_BLOCKS);
        Ok(stored)
    }

    /// Like [`Client::confirm_stored`], and keeps `blocks` leased from then on.
    pub async fn confirm(&self, client: &Client, blocks: &[Want]) -> Result<Option<u8>, Error> {
        let copies = client.confirm_stored(blocks, self.current()).await?;
        self.cover(&self.blocks, blocks.iter().map(|want| want.hash), MAX_BLOCKS);
        Ok(copies)
    }

    pub fn cover_records(&self, records: impl Iterator<Item = Record>) {
        self.cover(&self.records, records, MAX_RECORDS);
    }

    pub async fn keep_renewed(&self, client: &Client) -> Infallible {
        let mut pause = self.asked.duration() / LEASE_FACTOR;
        loop {
            sleep(pause.max(SHORTEST_PAUSE)).await;
            pause = self.started.elapsed();
            let blocks = self.blocks.lock().clone();
            let records = self.records.lock().iter().cloned().map(Item::from).collect();
            // What a failure here costs shows in the count at the end.
            client.renew(&blocks, self.current()).await.or_log("renew the blocks sent so far");
            client.put(records, self.current()).await.or_log("renew the records sent so far");
        }
    }

    fn cover<T>(&self, noted: &Mutex<Vec<T>>, more: impl Iterator<Item = T>, most: usize) {
        if self.asked.duration().as_secs() < AMPLE_SECONDS {
            let mut noted = noted.lock();
            let room = most - noted.len();
            noted.extend(more.take(room));
        }
    }
}
