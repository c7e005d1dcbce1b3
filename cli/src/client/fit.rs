//! Refuses a publish that clearly cannot fit in the ring, before it uploads.
//!
//! The content's size alone does not decide, because the ring may already have most of the blocks,
//! and hosts may hold expired or surplus blocks that they can drop. A size above the free space
//! therefore only triggers a more exact check.

use std::time::Duration;

use chordfs_blockstore::{Error as StorageError, offload};
use chordfs_chord::{Host, RingId};
use chordfs_fs_layer::{Files, Input, PublishOptions};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::{
    error::{Error, Result},
    protocol::describe::{self, Answer, Request},
    report::room,
    shortage::{self, Shortage},
    text::size,
};

/// Smaller content is not checked, because uploading it is as quick as asking the hosts for their
/// free space.
const MIN_CHECKED: u64 = 4 << 20;
/// How many entries are measured before the upload starts. If the input has more and the ring has
/// at least `AMPLE_ROOM` free, the rest is measured only once the upload has run for `LONG_UPLOAD`.
const ENTRIES_MEASURED_FIRST: usize = 1000;
const AMPLE_ROOM: u64 = 1 << 30;
const LONG_UPLOAD: Duration = Duration::from_secs(3);
/// A host that is slow to answer must not hold the publish up.
const ASK_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Fit<'a> {
    pub files: &'a Files,
    /// Behind a lock only because an `Input` cannot be shared between threads.
    pub input: Mutex<Input>,
    pub options: &'a PublishOptions,
    /// The fewest copies with which the publish succeeds.
    pub copies: u8,
}

impl Fit<'_> {
    /// Runs `upload`, unless the content cannot fit.
    pub async fn guard<T>(&self, upload: impl Future<Output = Result<T>>) -> Result<T> {
        let (bytes, is_all) = self.measure(ENTRIES_MEASURED_FIRST).await;
        if is_all && bytes < MIN_CHECKED {
            return upload.await;
        }
        let Ok(Some(room)) = timeout(ASK_TIMEOUT, self.free_room()).await else {
            return upload.await;
        };
        if is_all || bytes > room || room < AMPLE_ROOM {
            self.check(is_all.then_some(bytes), room).await?;
            return upload.await;
        }
        let check_later = async {
            sleep(LONG_UPLOAD).await;
            self.check(None, room).await
        };
        tokio::select! {
            done = upload => done,
            Err(refusal) = check_later => Err(refusal),
        }
    }

    async fn measure(&self, entries: usize) -> (u64, bool) {
        let (input, mut options) = (self.input.lock().again(), self.options.pack.clone());
        options.on_skip = None;
        offload(move || input.map_or((0, true), |input| input.measure_some(&options, entries)))
            .await
    }

    /// The most content that fits in the free space of the hosts that a single lookup returns.
    /// `None` if any of those hosts does not report its free space.
    async fn free_room(&self) -> Option<u64> {
        let ring = self.files.client().ring();
        let hosts = ring.locate(RingId::ZERO).await.ok()?.hosts();
        let answers = describe::describe_all(ring, &hosts).await;
        let free =
            answers.iter().map(|answer| Answer::description(answer).map(|said| said.free_bytes));
        Some(room::at_most(usize::from(self.copies).min(hosts.len()), free.collect::<Option<_>>()?))
    }

    async fn check(&self, bytes: Option<u64>, free_room: u64) -> Result<()> {
        let bytes = match bytes {
            Some(bytes) => bytes,
            None => self.measure(usize::MAX).await.0,
        };
        if bytes <= free_room {
            return Ok(());
        }
        let ring = self.files.client().ring();
        let survey = ring.survey().await?;
        let hosts: Vec<Host> = survey.shares().into_iter().map(|share| share.host).collect();
        let spare = describe::count_at_all(ring, &hosts, &Request::SpareBytes).await;
        let spare =
            spare.into_iter().collect::<Option<Vec<u64>>>().filter(|_| survey.problems.is_empty());
        let (Some(spare), Some(input)) = (spare, self.input.lock().again()) else { return Ok(()) };
        let wanted = self.copies.min(hosts.len().try_into().unwrap_or(u8::MAX));
        let room = |copies: u8| room::at_most(copies.into(), spare.clone());
        if bytes <= room(wanted) {
            return Ok(());
        }
        let needed = self.files.count_new_bytes(input, self.options, room(1)).await?;
        if needed <= room(wanted) {
            return Ok(());
        }
        let copies = (1..wanted).rev().find(|copies| needed <= room(*copies)).unwrap_or(0);
        let cause = StorageError::NoRoom { copies, wanted: self.copies };
        let full = hosts.into_iter().zip(&spare).filter(|(_, spare)| **spare < needed);
        Err(Error::TooFewCopies {
            remedy: format!(
                "At least {} of it is new, and the ring has room for {}. {}",
                size(needed),
                size(room(wanted)),
                shortage::remedy(&cause).unwrap_or_default()
            ),
            shortage: Shortage { full: full.map(|(host, _)| host).collect(), failing: Vec::new() },
            cause,
        })
    }
}
