//! Fetching blocks from neighbours and from the hosts, as the [`Picker`] decides.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use chordfs_chord::{CallError, Host, Message, PeerId, Service, Transport};
use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, mpsc},
    time::{sleep, timeout},
};

use super::{
    Shared,
    picker::{Picker, Reply, Request, Source},
    wire::{Asking, Cursor, MAX_SHARED_BLOCKS, MAX_TAGS, News, PeerRequest, Served},
};
use crate::{Block, Want};

/// The most bytes that have been asked for and have yet to be written.
const MAX_PENDING_BYTES: usize = 40 << 20;
/// How often waiting blocks are checked for being late.
const TICK: Duration = Duration::from_millis(100);
/// The pause between two requests for news, in which further news can gather.
const NEWS_EVERY: Duration = Duration::from_millis(60);
const IDLE_TIMEOUT: Duration = Duration::from_secs(12);
/// The longest that a neighbour may take over one request, however steadily it trickles.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
/// A neighbour is dropped after this many replies in a row that lack blocks which it has offered.
const MAX_SHORT_REPLIES: u32 = 3;

/// One block that was asked of a [`Swarm`](super::Swarm). The swarm fetches less while many arrivals
/// have not been dropped.
pub struct Arrival {
    /// Its place among the blocks that were asked for.
    pub index: usize,
    /// `None` if no neighbour has the block, and the hosts have not given it at the first try.
    pub block: Option<Block>,
    _pending: Option<Arc<Pending>>,
}

/// The fetching half of a swarm.
#[derive(Default)]
pub(super) struct Taker {
    picker: Mutex<Picker<Waiter>>,
    /// The channel to the task of each neighbour.
    neighbours: Mutex<Vec<(Source, mpsc::UnboundedSender<Errand>)>>,
    pacing: Arc<Pacing>,
}

struct Waiter {
    index: usize,
    arrivals: mpsc::UnboundedSender<Arrival>,
}

#[derive(Default)]
struct Pacing {
    pending_bytes: AtomicUsize,
    has_changed: Notify,
}

/// Counts bytes as pending until it is dropped.
struct Pending {
    pacing: Arc<Pacing>,
    bytes: usize,
}

struct Errand {
    request: Request,
    pending: Arc<Pending>,
}

/// A neighbour's seat, which is freed when this is dropped.
struct Seat<'a>(&'a Taker, Source);

impl fmt::Debug for Arrival {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Arrival").field(&self.index).field(&self.block).finish()
    }
}

impl Waiter {
    fn tell(self, block: Option<Block>, _pending: Option<Arc<Pending>>) {
        // A download that has given up no longer listens.
        let _ = self.arrivals.send(Arrival { index: self.index, block, _pending });
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.pacing.pending_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
        self.pacing.has_changed.notify_one();
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let Self(taker, source) = *self;
        let mut picker = taker.picker.lock();
        taker.neighbours.lock().retain(|(other, _)| *other != source);
        picker.unseat(source);
        taker.pacing.has_changed.notify_one();
    }
}

impl Taker {
    pub fn fetch(&self, wants: &[Want]) -> mpsc::UnboundedReceiver<Arrival> {
        let ((arrivals, receiver), mut picker) = (mpsc::unbounded_channel(), self.picker.lock());
        for (index, want) in wants.iter().enumerate() {
            picker.push(*want, Waiter { index, arrivals: arrivals.clone() });
        }
        self.pacing.has_changed.notify_one();
        receiver
    }

    /// Hands each request for a neighbour to that neighbour's task, and returns those for the hosts.
    fn dispatch(&self) -> Vec<Errand> {
        let mut picker = self.picker.lock();
        let hopeless = picker.give_up(|waiter| waiter.arrivals.is_closed());
        hopeless.into_iter().for_each(|waiter| waiter.tell(None, None));
        let pending_bytes = &self.pacing.pending_bytes;
        let room = MAX_PENDING_BYTES.saturating_sub(pending_bytes.load(Ordering::Relaxed));
        let (neighbours, mut for_hosts) = (self.neighbours.lock(), Vec::new());
        for request in picker.assign(room) {
            pending_bytes.fetch_add(request.bytes, Ordering::Relaxed);
            let pending = Arc::new(Pending { pacing: self.pacing.clone(), bytes: request.bytes });
            match neighbours.iter().find(|(source, _)| *source == request.source) {
                // If the task has just ended, freeing its seat frees the request's blocks too.
                Some((_, task)) => drop(task.send(Errand { request, pending })),
                None => for_hosts.push(Errand { request, pending }),
            }
        }
        for_hosts
    }

    fn settle(&self, Errand { request, pending }: Errand, reply: Reply) {
        let (Request { source, bytes, .. }, is_busy) = (&request, matches!(reply, Reply::Busy));
        tracing::trace!(?source, bytes, is_busy, delay = ?request.sent_at.elapsed(), "a request has ended");
        for (waiter, block) in self.picker.lock().settle(&request, reply) {
            waiter.tell(Some(block), Some(pending.clone()));
        }
        self.pacing.has_changed.notify_one();
    }

    fn seat(&self) -> Option<(Seat<'_>, mpsc::UnboundedReceiver<Errand>)> {
        let mut picker = self.picker.lock();
        let (source, (sender, errands)) = (picker.seat()?, mpsc::unbounded_channel());
        self.neighbours.lock().push((source, sender));
        Some((Seat(self, source), errands))
    }
}

impl Shared {
    /// Sends requests whenever they can be sent, and runs those that go to the hosts.
    pub(super) async fn keep_fetching(self: Arc<Self>) {
        let (taker, mut at_hosts) = (&self.taker, FuturesUnordered::new());
        loop {
            at_hosts.extend(taker.dispatch().into_iter().map(|errand| self.ask_hosts(errand)));
            let is_idle = taker.picker.lock().is_empty();
            tokio::select! {
                biased;
                Some(()) = at_hosts.next() => {}
                () = taker.pacing.has_changed.notified() => {}
                () = sleep(TICK), if !is_idle => self.giver.note_download_rate(taker.picker.lock().rate()),
            }
        }
    }

    async fn ask_hosts(&self, errand: Errand) {
        let wants = &errand.request.wants;
        self.giver.claim(wants.iter().map(|want| want.hash));
        let found = self.client.try_get(wants).await;
        let found = found.inspect_err(|error| tracing::debug!(%error, "cannot ask the hosts"));
        let blocks: Vec<_> = found.into_iter().flatten().flatten().collect();
        // Otherwise a lost network would be noticed only after each block had timed out in its turn.
        if blocks.is_empty() {
            self.client.sit_out_outage(errand.request.sent_at).await;
        }
        self.taker.settle(errand, Reply::Blocks(blocks));
    }

    /// Fetches from `peer` until it fails. Returns at once if there are enough neighbours.
    pub(super) async fn take_from(
        &self,
        transport: &dyn Transport,
        peer: PeerId,
    ) -> Result<(), CallError> {
        let Some((seat, mut errands)) = self.taker.seat() else { return Ok(()) };
        let neighbour = &Neighbour { swarm: self, transport, host: Host::new(peer, Vec::new()) };
        let mut following = std::pin::pin!(neighbour.follow(seat.1));
        let (mut asking, mut short_replies) = (FuturesUnordered::new(), 0);
        while short_replies < MAX_SHORT_REPLIES {
            tokio::select! {
                biased;
                Some(is_whole) = asking.next() => match is_whole? {
                    Some(true) => short_replies = 0,
                    Some(false) => short_replies += 1,
                    None => {}
                },
                Some(errand) = errands.recv() => asking.push(neighbour.get(errand)),
                outcome = &mut following => return outcome,
            }
        }
        Err(CallError::BadReply)
    }
}

struct Neighbour<'a> {
    swarm: &'a Shared,
    transport: &'a dyn Transport,
    host: Host,
}

impl Neighbour<'_> {
    async fn call(&self, kind: Asking) -> Result<Message, CallError> {
        let request = Message::new(&PeerRequest { root: self.swarm.root, kind });
        let call = self.transport.call(&self.host, Service::SWARM, request, IDLE_TIMEOUT);
        timeout(REQUEST_TIMEOUT, call).await.unwrap_or(Err(CallError::TimedOut))
    }

    /// Keeps learning which blocks the neighbour has.
    async fn follow(&self, source: Source) -> Result<(), CallError> {
        let (taker, mut cursor) = (&self.swarm.taker, Cursor::default());
        loop {
            let news: News = self.call(Asking::News(cursor)).await?.head()?;
            cursor.had += news.had.len();
            cursor.claimed += news.claimed.len();
            if cursor.had.max(cursor.claimed) > MAX_SHARED_BLOCKS {
                return Err(CallError::BadReply);
            }
            taker.picker.lock().learn(source, &news);
            taker.pacing.has_changed.notify_one();
            if news.had.len() < MAX_TAGS {
                sleep(NEWS_EVERY).await;
            }
        }
    }

    /// Returns whether the reply had all the blocks, or `None` if the neighbour was busy.
    async fn get(&self, errand: Errand) -> Result<Option<bool>, CallError> {
        let hashes: Vec<_> = errand.request.wants.iter().map(|want| want.hash).collect();
        let reply = self.call(Asking::Get(hashes.clone())).await?;
        let Served::Sent { ticket } = reply.head()? else {
            self.swarm.taker.settle(errand, Reply::Busy);
            return Ok(None);
        };
        let blocks: Vec<_> = reply.payloads.into_iter().map(Block::new).collect();
        if blocks.len() > hashes.len() || blocks.iter().any(|got| !hashes.contains(&got.hash())) {
            return Err(CallError::BadReply);
        }
        let (is_whole, bytes) =
            (blocks.len() == hashes.len(), blocks.iter().map(|got| got.data().len() as u64));
        self.swarm.counts.taken_bytes.fetch_add(bytes.sum(), Ordering::Relaxed);
        // The ticket goes out ahead of the next request, so that the neighbour has room for that.
        let settle = async { self.swarm.taker.settle(errand, Reply::Blocks(blocks)) };
        let (redeemed, ()) = futures::join!(self.call(Asking::Received { ticket }), settle);
        redeemed.map(|_| Some(is_whole))
    }
}
