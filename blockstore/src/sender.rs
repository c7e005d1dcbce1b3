//! Serving one publication straight from where it lies, with no store and no ring behind it.
//!
//! A sender is the only host of a ring of one, and its publication is a name whose label is secret. To a
//! reader it therefore looks like any ring, even to a reader of an old release. It serves blocks only to
//! peers that have asked for the name's records, because those have the link.

use std::{
    collections::VecDeque,
    fmt,
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use chordfs_chord::{
    CallError, Caller, Handler, Host, Message, PeerId, Rejection, Service, Transport,
};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    Batch, BlockHash, Record, SERVICE, compat, offload,
    wire::{Answer, Got, MAX_VERIFIED, Request},
};

/// The most readers that are let in at once. A further reader displaces the earliest.
const MAX_READERS: usize = 64;
/// The longest that a request for the ending is held back.
const HOLD_FOR: Duration = Duration::from_secs(10);
const IDLE_TIMEOUT: Duration = HOLD_FOR.saturating_mul(2);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// How long a sender that is ending waits for its last replies to leave.
const LAST_WORDS: Duration = Duration::from_millis(500);
const RECEIPT_TIMEOUT: Duration = Duration::from_secs(5);

/// Where a sender's blocks come from. Its methods block on disk I/O.
pub trait Origin: Send + Sync + 'static {
    /// The bytes of the block, or `None` if it is no part of the content. They are checked against the
    /// hash only if `verifies`.
    fn read(&self, hash: BlockHash, verifies: bool) -> Result<Option<Bytes>, Changed>;
}

/// A file is no longer what it was when its blocks were worked out.
#[derive(Clone, Copy, Debug)]
pub struct Changed;

/// Why a sender stops serving.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Ending {
    /// A reader has confirmed that it has everything.
    Received,
    /// A file has changed.
    Changed,
    /// The sender's user has stopped it.
    Stopped,
}

/// A request of [`Service::SENDER`].
#[derive(Serialize, Deserialize)]
enum Inquiry {
    /// Waits for the sender to end. A reader asks this before it has shown that it has the link. Answered by
    /// an `Option<Ending>`.
    Ending,
    /// Confirms that everything has arrived. Answered by `()`.
    Receipt,
}

/// Serves one publication until it is dropped.
pub struct Sender {
    blocks: Arc<Blocks>,
    _inquiries: Arc<Inquiries>,
}

/// The handler of storage requests.
struct Blocks {
    origin: Arc<dyn Origin>,
    records: Vec<Record>,
    readers: Mutex<VecDeque<PeerId>>,
    ending: watch::Sender<Option<Ending>>,
}

struct Inquiries(Arc<Blocks>);

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").finish_non_exhaustive()
    }
}

impl Sender {
    /// Starts serving `origin` on `transport`, to those who ask for one of the `records`.
    pub fn start(transport: &dyn Transport, origin: Arc<dyn Origin>, records: Vec<Record>) -> Self {
        let (readers, ending) = Default::default();
        let blocks = Arc::new(Blocks { origin, records, readers, ending });
        let inquiries = Arc::new(Inquiries(blocks.clone()));
        let handlers: [Weak<dyn Handler>; 2] =
            [Arc::downgrade(&blocks) as _, Arc::downgrade(&inquiries) as _];
        for (service, handler) in [SERVICE, Service::SENDER].into_iter().zip(handlers) {
            transport.serve(service, handler);
        }
        Self { blocks, _inquiries: inquiries }
    }

    /// Ends the transfer, unless it has ended already.
    pub fn stop(&self) {
        self.blocks.end(Ending::Stopped);
    }

    /// Waits for the transfer to end, and then a moment for the readers to hear of it.
    pub async fn ending(&self) -> Ending {
        let ending = self.blocks.ending().await;
        // A reader that has sent its receipt needs no answer.
        if ending != Ending::Received && !self.blocks.readers.lock().is_empty() {
            sleep(LAST_WORDS).await;
        }
        ending
    }

    /// Returns once the sender at `host` says that it has ended. It waits for ever otherwise.
    pub async fn ending_of(transport: &dyn Transport, host: &Host) -> Ending {
        loop {
            let told = inquire(transport, host, &Inquiry::Ending, IDLE_TIMEOUT).await;
            match told.and_then(|reply| Ok(reply.head::<Option<Ending>>()?)) {
                Ok(Some(ending)) => return ending,
                Ok(None) | Err(_) => sleep(RETRY_AFTER).await,
            }
        }
    }

    /// Tells the sender at `host` that everything has arrived.
    pub async fn confirm_to(transport: &dyn Transport, host: &Host) {
        // The sender may exit before its answer is out, so a failure tells nothing.
        if let Err(error) = inquire(transport, host, &Inquiry::Receipt, RECEIPT_TIMEOUT).await {
            tracing::debug!(%error, "the sender has not answered the receipt");
        }
    }
}

async fn inquire(
    transport: &dyn Transport,
    host: &Host,
    inquiry: &Inquiry,
    idle_timeout: Duration,
) -> Result<Message, CallError> {
    transport.call(host, Service::SENDER, Message::new(inquiry), idle_timeout).await
}

impl Handler for Inquiries {
    fn handle(
        &self,
        caller: Caller,
        request: Message,
    ) -> BoxFuture<'_, Result<Message, Rejection>> {
        Box::pin(async move {
            Ok(match request.head()? {
                Inquiry::Ending => Message::new(&timeout(HOLD_FOR, self.0.ending()).await.ok()),
                Inquiry::Receipt => {
                    self.0.check_has_link(caller)?;
                    Message::new(&self.0.end(Ending::Received))
                }
            })
        })
    }
}

impl Handler for Blocks {
    fn handle(
        &self,
        caller: Caller,
        request: Message,
    ) -> BoxFuture<'_, Result<Message, Rejection>> {
        Box::pin(async move {
            let request = compat::decode_request(caller, &request)?.0;
            if let Request::Records { topic } = request {
                let found = self.records.iter().filter(|record| record.topic().position() == topic);
                let found: Vec<_> = found.map(|record| record.as_bytes().clone()).collect();
                if !found.is_empty() {
                    self.admit(caller.peer);
                }
                return Ok(Message::with_payloads(&(), found));
            }
            self.check_has_link(caller)?;
            match request {
                Request::Get { blocks, reports_damage } if blocks.len() <= Batch::<()>::COUNT => {
                    let hashes = blocks.into_iter().map(|(hash, _)| hash).collect();
                    let (answers, payloads) = self.read(hashes, !reports_damage).await;
                    Ok(Message::with_payloads(&Got { answers, replicas: 1 }, payloads))
                }
                Request::Verify { blocks } if blocks.len() <= MAX_VERIFIED => {
                    self.read(blocks, true).await;
                    Ok(Message::new(&()))
                }
                _ => Err(Rejection::Unavailable),
            }
        })
    }
}

impl Blocks {
    fn admit(&self, peer: PeerId) {
        let mut readers = self.readers.lock();
        readers.retain(|other| *other != peer);
        readers.push_front(peer);
        readers.truncate(MAX_READERS);
    }

    fn check_has_link(&self, caller: Caller) -> Result<(), Rejection> {
        self.readers.lock().contains(&caller.peer).then_some(()).ok_or(Rejection::NotMember)
    }

    fn end(&self, ending: Ending) {
        self.ending.send_modify(|first| _ = first.get_or_insert(ending));
    }

    async fn ending(&self) -> Ending {
        let ended = self.ending.subscribe().wait_for(Option::is_some).await.map(|ending| *ending);
        ended.ok().flatten().unwrap_or(Ending::Stopped)
    }

    async fn read(&self, hashes: Vec<BlockHash>, verifies: bool) -> (Vec<Answer>, Vec<Bytes>) {
        let (origin, count) = (self.origin.clone(), hashes.len());
        let read = move || {
            Answer::fill_reply(hashes, |hash| {
                origin.read(hash, verifies).map(|data| data.ok_or(Answer::Absent))
            })
        };
        match offload(read).await {
            Ok(read) => read,
            Err(Changed) => {
                self.end(Ending::Changed);
                // A reader that hears of the ending first can tell its user the true cause.
                sleep(LAST_WORDS / 2).await;
                (vec![Answer::Absent; count], Vec::new())
            }
        }
    }
}
