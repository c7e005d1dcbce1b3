//! A draft: the items that an upload has stored so far, under short leases that belong to the
//! upload.
//!
//! Because the leases are short, a killed upload takes no space in the ring after an hour. A
//! running upload renews its leases at doubling intervals, because a full host would otherwise drop
//! the start of the upload to make room for its end. The upload takes the full lease when it
//! commits.

use std::{
    convert::Infallible,
    io::{self, Read, Seek, SeekFrom, Write},
    path::Path,
    sync::Arc,
    time::Duration,
};

use chordfs_blockstore::{Block, BlockClient, Count, Item, Lease, Stored, Want, encode, offload};
use parking_lot::Mutex;
use tempfile::SpooledTempFile;
use tokio::time::{Instant, sleep};

use crate::{
    Checksum, Error, Files, LeaseSet, Published,
    catalogue::publication::Checksums,
    error::{BestEffort, Doing},
    leased::{self, Leased},
    ledger,
};

/// A draft's lease is this many times as long as the upload has taken so far. It is at least the
/// lease that was asked for, but never longer than `LONGEST_LEASE`.
const LEASE_FACTOR: u32 = 3;
const LONGEST_LEASE: Duration = Duration::from_secs(55 * 60);
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
/// A list of items longer than this many bytes moves to an unnamed temporary file, which cannot be
/// left behind.
const MAX_SPOOLED_IN_MEMORY: usize = 4 << 20;
/// Topping up is tried this many times, because further hosts may fail while lost copies are being
/// replaced.
const MAX_TOP_UPS: usize = 3;

/// A publish as three separate steps: [`store`](Self::store), [`commit`](Self::commit) and
/// [`end`](Self::end). [`Files::publish`] runs all three.
#[derive(Debug)]
pub struct Draft {
    /// Leases taken through this client belong to the upload itself.
    pub(crate) files: Files,
    asked: Lease,
    started: Instant,
    /// Whether blocks that the ring has already are only counted until the commit, and not leased. That saves a write
    /// for each block. If a host drops one meanwhile, the commit fails, so this suits a publish that is tried again.
    pub(crate) is_optimistic: bool,
    /// The stored items, as encoded lists of [`Leased`]. Each list is prefixed with its length in
    /// bytes.
    spool: Arc<Mutex<SpooledTempFile>>,
    /// The first few distinct checksums that have been recorded.
    checksums: Mutex<Vec<Checksum>>,
}

/// Reads a draft's items back, a page at a time.
pub(crate) struct Pages<'a> {
    draft: &'a Draft,
    offset: u64,
}

impl Draft {
    /// Starts an upload of content that is to be kept for `lease`. If the list of stored items does
    /// not fit in memory, it goes to a file in the folder `scratch`.
    pub fn new(files: &Files, lease: Lease, scratch: &Path) -> Self {
        Self {
            files: Files::new(files.client.for_upload()),
            asked: lease,
            is_optimistic: false,
            started: Instant::now(),
            checksums: Mutex::default(),
            spool: Arc::new(Mutex::new(SpooledTempFile::new_in(MAX_SPOOLED_IN_MEMORY, scratch))),
        }
    }

    /// Takes the full lease on everything that the draft has stored, as the lessee of `files`, and
    /// counts the copies again. Copies on hosts that have failed since the upload are replaced on
    /// other hosts.
    ///
    /// # Errors
    /// [`Error::Outlasted`] if hosts have lost or dropped part of the upload in the meantime, and
    /// [`Error::Storage`] if fewer copies are left than the client demands.
    pub async fn commit(&self, files: &Files, published: &mut Published) -> Result<(), Error> {
        // With full hosts, the upload has already made all the copies that there is room for.
        let enough = match files.client.obstacles().full_hosts().next() {
            Some(_) => published.copies,
            None => files.client.replicas(),
        };
        let copies = self.while_renewing(self.renew(&files.client, self.asked, enough)).await?;
        let has_full_hosts = files.client.obstacles().full_hosts().next().is_some();
        let may_have_expired = self.lease() > self.asked;
        if copies == 0 || (copies < published.copies && has_full_hosts && may_have_expired) {
            return Err(Error::Outlasted);
        }
        published.copies = copies.min(files.client.replicas());
        Ok(files.client.check_min_copies(published.copies)?)
    }

    /// Ends the draft's short leases, so that hosts can at once reclaim the space of anything that
    /// was not committed.
    pub async fn end(self) {
        self.files.client.end_upload().await;
    }

    /// The short lease to take at this point of the upload.
    pub(crate) fn lease(&self) -> Lease {
        self.asked.max((self.started.elapsed() * LEASE_FACTOR).into()).min(LONGEST_LEASE.into())
    }

    /// Stores `blocks`, and keeps them leased from then on. The blocks are also renewed while they
    /// are being sent, because on a slow link the first host may receive them long before the last.
    pub(crate) async fn put(&self, blocks: Vec<Block>) -> Result<Stored, Error> {
        let client = &self.files.client;
        let (hashes, lease) = (Vec::from_iter(blocks.iter().map(Block::hash)), self.lease());
        let renewing = async {
            loop {
                sleep((lease.duration() / LEASE_FACTOR).max(SHORTEST_PAUSE)).await;
                client
                    .renew(&hashes, self.lease())
                    .await
                    .or_log("renew a batch that is being sent");
            }
        };
        let stored = tokio::select! {
            biased;
            stored = client.put(blocks.into_iter().map(Item::Block).collect(), lease) => stored?,
            never = renewing => never,
        };
        if self.lease().duration() > 2 * lease.duration() {
            client.renew(&hashes, self.lease()).await?;
        }
        self.note(hashes.into_iter().map(Leased::from).collect()).await?;
        Ok(stored)
    }

    /// Like [`BlockClient::confirm_stored`], and keeps `blocks` leased from then on.
    pub(crate) async fn confirm_stored(&self, blocks: &[Want]) -> Result<Option<u8>, Error> {
        let lease = if self.is_optimistic { Lease::default() } else { self.lease() };
        let copies = self.files.client.confirm_stored(blocks, lease).await?;
        if copies.is_some() {
            self.note(blocks.iter().map(|want| want.hash.into()).collect()).await?;
        }
        Ok(copies)
    }

    pub(crate) async fn note(&self, items: Vec<Leased>) -> Result<(), Error> {
        if items.is_empty() {
            return Ok(());
        }
        let spool = self.spool.clone();
        let append = move || {
            let (bytes, mut spool) = (encode(&items), spool.lock());
            spool.seek(SeekFrom::End(0))?;
            spool.write_all(&[&(bytes.len() as u32).to_be_bytes()[..], &bytes].concat())
        };
        offload(append).await.doing("write", || "the list of what is stored")
    }

    pub(crate) fn note_checksum(&self, checksum: Checksum) {
        let mut noted = self.checksums.lock();
        // One file has two checksums, so a third shows that there are more files.
        if noted.len() < 3 && !noted.contains(&checksum) {
            noted.push(checksum);
        }
    }

    pub(crate) fn checksums(&self) -> Checksums {
        match self.checksums.lock()[..] {
            [] => Checksums::None,
            [Checksum::Sha256(sha256), Checksum::Blake3(blake3)] => {
                Checksums::OfOneFile { sha256, blake3 }
            }
            _ => Checksums::Unknown,
        }
    }

    pub(crate) fn pages(&self) -> Pages<'_> {
        Pages { draft: self, offset: 0 }
    }

    /// Runs `work`, and keeps what has been stored leased meanwhile.
    pub(crate) async fn while_renewing<T>(&self, work: impl Future<Output = T>) -> T {
        tokio::select! {
            biased;
            done = work => done,
            never = self.keep_renewed() => match never {},
        }
    }

    async fn keep_renewed(&self) -> Infallible {
        loop {
            // Compute the schedule from the start of the upload, so that renewals fall due at the
            // same times although each step of the publish restarts this loop.
            let mut due = Duration::ZERO;
            while due <= self.started.elapsed() {
                let pause = (self.asked.duration() / LEASE_FACTOR).max(due);
                due += pause.clamp(SHORTEST_PAUSE, LONGEST_LEASE / LEASE_FACTOR);
            }
            sleep(due.saturating_sub(self.started.elapsed())).await;
            // A failure is only logged, because `commit` counts the copies and so detects any loss.
            self.renew(&self.files.client, self.lease(), 0)
                .await
                .or_log("renew what is stored so far");
        }
    }

    /// Renews every stored item, and makes more copies of the items that have fewer than `enough`.
    /// Returns the fewest copies of any block.
    async fn renew(&self, client: &BlockClient, lease: Lease, enough: u8) -> Result<u8, Error> {
        let (mut pages, mut fewest) = (self.pages(), u8::MAX);
        while let Some(page) = pages.next(leased::ITEMS_PER_PASS).await? {
            let mut counts = leased::renew(client, &page, lease).await?;
            for _ in 0..MAX_TOP_UPS {
                let is_short =
                    |count: &Count| count.could_have_more && (1..enough).contains(&count.copies);
                let short = page.iter().zip(&counts).filter(|(_, count)| is_short(count));
                let short: Vec<_> = short.map(|(item, _)| item).collect();
                if short.is_empty() {
                    break;
                }
                leased::top_up(client, short, lease).await?;
                counts = leased::renew(client, &page, lease).await?;
            }
            let of_blocks = page.iter().zip(counts).filter(|(item, _)| item.record.is_none());
            fewest = of_blocks.map(|(_, count)| count.copies).fold(fewest, u8::min);
        }
        Ok(fewest)
    }
}

impl Pages<'_> {
    /// About `len` items, or `None` at the end.
    pub async fn next(&mut self, len: usize) -> Result<Option<Vec<Leased>>, Error> {
        let (spool, offset) = (self.draft.spool.clone(), self.offset);
        let read = move || {
            let (mut spool, mut page) = (spool.lock(), Vec::new());
            let end = spool.seek(SeekFrom::End(0))?;
            spool.seek(SeekFrom::Start(offset))?;
            while page.len() < len && spool.stream_position()? < end {
                let mut prefix = [0; 4];
                spool.read_exact(&mut prefix)?;
                let mut bytes = Vec::new();
                (&mut *spool).take(u32::from_be_bytes(prefix).into()).read_to_end(&mut bytes)?;
                page.extend(postcard::from_bytes::<Vec<Leased>>(&bytes).map_err(io::Error::other)?);
            }
            io::Result::Ok((page, spool.stream_position()?))
        };
        let page;
        (page, self.offset) = offload(read).await.doing("read", || "the list of what is stored")?;
        Ok(Some(page).filter(|page| !page.is_empty()))
    }
}

impl LeaseSet {
    /// Adds every item that `draft` has stored to this lease set.
    pub async fn add_draft(&self, draft: &Draft) -> Result<(), Error> {
        let mut pages = draft.pages();
        while let Some(page) = pages.next(ledger::ITEMS_AT_ONCE).await? {
            self.add(page).await?;
        }
        Ok(())
    }
}
