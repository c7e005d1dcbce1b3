//! Answering the requests of other readers.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use bytes::Bytes;
use chordfs_chord::{Caller, Handler, Message, PeerId, Rejection};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep, timeout},
};

use super::{
    Shelf, SwarmCounts,
    uplink::Uplink,
    wire::{
        Asking, Cursor, HOLD_FOR, MAX_SHARED_BLOCKS, MAX_TAGS, News, PeerRequest, Served,
        TURN_WITHIN, Tag,
    },
};
use crate::{Batch, Block, BlockHash, offload};

/// The most readers that are served. Trackers introduce no more once `ENOUGH_VISITORS` are.
const MAX_VISITORS: usize = 48;
const ENOUGH_VISITORS: usize = 16;
/// A reader that has asked for nothing for this long has gone.
const VISITOR_GONE_AFTER: Duration = HOLD_FOR.saturating_add(Duration::from_secs(3));
/// The most bytes in replies that have yet to be written, which a reader who never reads could pile up.
const MAX_UNSENT_BYTES: usize = 24 << 20;
/// How often a waiting request looks for overdue tickets.
const TICK: Duration = Duration::from_millis(50);
/// A neighbour that has asked for no block for this long needs no more from this reader.
const FED_AFTER: Duration = Duration::from_millis(250);

/// The serving half of a swarm.
pub(super) struct Giver {
    root: BlockHash,
    shelf: Arc<dyn Shelf>,
    counts: Arc<SwarmCounts>,
    lists: Mutex<News>,
    has_news: Notify,
    state: Mutex<State>,
    /// Requests for blocks take their turns in the order in which they ask for this lock.
    turn: tokio::sync::Mutex<()>,
    ticket_is_back: Notify,
    unsent_bytes: Arc<Semaphore>,
}

#[derive(Default)]
struct State {
    uplink: Uplink,
    /// When each reader last asked for anything.
    visitors: BTreeMap<PeerId, Instant>,
    last_fed: Option<Instant>,
    /// The most bytes a second that the download has reached. It is 0 once the download is over.
    download_rate: f64,
}

/// A block's bytes, which count as unsent until they are dropped.
struct Unsent {
    block: Block,
    _counted: OwnedSemaphorePermit,
}

/// Forgets a reader if it hangs up while it waits for news, which it does only when it leaves.
struct Visit<'a>(&'a Giver, PeerId);

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        let state = &mut *self.0.state.lock();
        state.uplink.forget(self.1);
        state.visitors.remove(&self.1);
        self.0.count_visitors(state);
    }
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        self.block.data()
    }
}

impl Handler for Giver {
    fn handle(
        &self,
        caller: Caller,
        request: Message,
    ) -> BoxFuture<'_, Result<Message, Rejection>> {
        Box::pin(async move {
            let PeerRequest { root, kind } = request.head()?;
            if root != self.root || !self.admit(caller.peer) {
                return Err(Rejection::Unavailable);
            }
            match kind {
                Asking::News(cursor) => Ok(Message::new(&self.news(caller.peer, cursor).await)),
                Asking::Get(hashes) if hashes.len() > Batch::<()>::COUNT => {
                    Err(Rejection::TooLarge)
                }
                Asking::Get(hashes) => {
                    let sent = self.get(caller.peer, hashes).await;
                    Ok(sent.unwrap_or_else(|| Message::new(&Served::Busy)))
                }
                Asking::Received { ticket } => Ok(Message::new(&self.redeem(caller.peer, ticket))),
            }
        })
    }
}

impl Giver {
    pub fn new(root: BlockHash, shelf: Arc<dyn Shelf>, counts: Arc<SwarmCounts>) -> Self {
        Self {
            root,
            shelf,
            counts,
            lists: Mutex::default(),
            has_news: Notify::new(),
            state: Mutex::default(),
            turn: tokio::sync::Mutex::default(),
            ticket_is_back: Notify::new(),
            unsent_bytes: Arc::new(Semaphore::new(MAX_UNSENT_BYTES)),
        }
    }

    /// Tells the neighbours that the shelf has these blocks.
    pub fn offer(&self, hashes: impl IntoIterator<Item = BlockHash>) {
        extend(&mut self.lists.lock().had, hashes);
        self.has_news.notify_waiters();
    }

    /// Tells the neighbours that the hosts have been asked for these blocks.
    pub fn claim(&self, hashes: impl IntoIterator<Item = BlockHash>) {
        extend(&mut self.lists.lock().claimed, hashes);
        self.has_news.notify_waiters();
    }

    pub fn note_download_rate(&self, bytes_per_second: f64) {
        let mut state = self.state.lock();
        state.download_rate = state.download_rate.max(bytes_per_second);
    }

    /// Whether the reader could serve more readers.
    pub fn has_room(&self) -> bool {
        self.count_visitors(&mut self.state.lock()) < ENOUGH_VISITORS
    }

    /// Notes that the download is over, and returns once nobody is being fed.
    pub async fn finish_feeding(&self) {
        self.state.lock().download_rate = 0.0;
        let is_feeding = |state: &mut State| {
            state.uplink.is_busy() || state.last_fed.is_some_and(|at| at.elapsed() < FED_AFTER)
        };
        while is_feeding(&mut self.state.lock()) {
            sleep(TICK).await;
        }
    }

    fn admit(&self, peer: PeerId) -> bool {
        let state = &mut *self.state.lock();
        let is_admitted =
            self.count_visitors(state) < MAX_VISITORS || state.visitors.contains_key(&peer);
        if is_admitted {
            state.visitors.insert(peer, Instant::now());
            self.count_visitors(state);
        }
        is_admitted
    }

    fn count_visitors(&self, state: &mut State) -> usize {
        state.visitors.retain(|_, at| at.elapsed() < VISITOR_GONE_AFTER);
        self.counts.peers.store(state.visitors.len(), Ordering::Relaxed);
        state.visitors.len()
    }

    async fn news(&self, peer: PeerId, cursor: Cursor) -> News {
        let after = |all: &[Tag], known| all.iter().skip(known).take(MAX_TAGS).copied().collect();
        let wait_for_news = async {
            loop {
                let has_news = self.has_news.notified();
                let news = {
                    let all = self.lists.lock();
                    News {
                        had: after(&all.had, cursor.had),
                        claimed: after(&all.claimed, cursor.claimed),
                    }
                };
                if !news.had.is_empty() || !news.claimed.is_empty() {
                    return news;
                }
                has_news.await;
            }
        };
        let visit = Visit(self, peer);
        let news = timeout(HOLD_FOR, wait_for_news).await.unwrap_or_default();
        std::mem::forget(visit);
        news
    }

    /// `None` if the uplink has no room for `peer` soon.
    async fn get(&self, peer: PeerId, hashes: Vec<BlockHash>) -> Option<Message> {
        {
            let state = &mut *self.state.lock();
            if state.uplink.refuses(peer) || state.uplink.is_thin_beside(state.download_rate) {
                return None;
            }
        }
        let wait_for_turn = async {
            let turn = self.turn.lock().await;
            while !self.state.lock().uplink.has_room_for(peer) {
                let _is_late = timeout(TICK, self.ticket_is_back.notified()).await;
            }
            turn
        };
        let _turn = timeout(TURN_WITHIN, wait_for_turn).await.ok()?;
        let (shelf, unsent_bytes) = (self.shelf.clone(), self.unsent_bytes.clone());
        let payloads = offload(move || read(&*shelf, &hashes, &unsent_bytes)).await?;
        let state = &mut *self.state.lock();
        let ticket = match payloads.iter().map(Bytes::len).sum() {
            0 => 0,
            bytes => state.uplink.issue(peer, bytes),
        };
        Some(Message::with_payloads(&Served::Sent { ticket }, payloads))
    }

    fn redeem(&self, peer: PeerId, ticket: u64) {
        let state = &mut *self.state.lock();
        if let Some(bytes) = state.uplink.redeem(peer, ticket) {
            state.last_fed = Some(Instant::now());
            self.counts.given_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
            self.ticket_is_back.notify_one();
        }
    }
}

/// Reads as many of the blocks as a reply holds. Returns `None` if too many bytes are unsent already.
fn read(shelf: &dyn Shelf, hashes: &[BlockHash], unsent: &Arc<Semaphore>) -> Option<Vec<Bytes>> {
    let (mut payloads, mut bytes) = (Vec::new(), 0);
    for block in hashes.iter().filter_map(|hash| shelf.read(*hash)) {
        let len = block.data().len();
        let _counted = unsent.clone().try_acquire_many_owned(len.try_into().ok()?).ok()?;
        payloads.push(Bytes::from_owner(Unsent { block, _counted }));
        bytes += len;
        if bytes >= Batch::<()>::BYTES {
            break;
        }
    }
    Some(payloads)
}

fn extend(list: &mut Vec<Tag>, hashes: impl IntoIterator<Item = BlockHash>) {
    let room = MAX_SHARED_BLOCKS - list.len();
    list.extend(hashes.into_iter().take(room).map(Tag::of));
}
