//! Swarms: the readers of one publication serve each other while they fetch.
//!
//! A reader that is alone only asks the root's holders, its *trackers*, to tell it when another reader
//! comes. It opens no port, and fetches as it would without this module. Once there is company, it
//! opens a port, and the trackers introduce it to some *neighbours*. From then on each block comes from
//! a neighbour or from the hosts, in whatever order helps the swarm most.
//!
//! Neighbours are strangers. Every block is verified, and the hosts remain the last resort.

mod join;
mod picker;
mod serve;
mod take;
mod tracker;
mod uplink;
mod window;
mod wire;

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering},
    },
    time::Duration,
};

use chordfs_chord::Transport;
use futures::future::BoxFuture;
use tokio::{
    sync::{SetOnce, mpsc},
    task::JoinSet,
    time::{Instant, timeout, timeout_at},
};

use tracing::{Instrument, debug_span};

pub(crate) use self::tracker::Tracker;
use self::{serve::Giver, take::Taker};
pub use self::{take::Arrival, wire::MAX_SHARED_BLOCKS};
use crate::{Block, BlockClient, BlockHash, Want};

/// A reader that has finished goes on feeding its neighbours for up to a quarter of the time that
/// its download took, within these bounds.
const SHORTEST_STAY: Duration = Duration::from_secs(1);
const LONGEST_STAY: Duration = Duration::from_secs(10);
/// A reader that has been told of a crowd waits for the trackers for `PATIENCE_FACTOR` times as long as that
/// answer took, within these bounds.
const PATIENCE_FACTOR: u32 = 3;
const LEAST_PATIENCE: Duration = Duration::from_millis(50);
const MOST_PATIENCE: Duration = Duration::from_secs(2);

/// How a reader reaches the other readers. It holds the function that starts the transport for that, which
/// is called only once there are other readers.
#[derive(Clone)]
pub struct Sharing(pub Arc<OpenPort>);

type OpenPort = dyn Fn() -> BoxFuture<'static, Result<Arc<dyn Transport>, String>> + Send + Sync;

impl Sharing {
    /// Smaller content has arrived before readers could have met, so it is not shared.
    pub const MIN_BYTES: u64 = 4 << 20;
}

impl fmt::Debug for Sharing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Sharing")
    }
}

/// Where a reader keeps the blocks that it serves.
pub trait Shelf: Send + Sync + 'static {
    /// Reads and verifies a block of the publication. Blocks on disk I/O.
    fn read(&self, hash: BlockHash) -> Option<Block>;
}

/// What a reader has exchanged with other readers.
#[derive(Debug, Default)]
pub struct SwarmCounts {
    peers: AtomicUsize,
    given_bytes: AtomicU64,
    taken_bytes: AtomicU64,
}

/// One reader's part in the swarm of one publication. Dropping it leaves the swarm.
pub struct Swarm {
    shared: Arc<Shared>,
    started_at: Instant,
    _tasks: JoinSet<()>,
}

struct Shared {
    root: BlockHash,
    /// A random number for this download.
    download: u64,
    client: BlockClient,
    counts: Arc<SwarmCounts>,
    giver: Arc<Giver>,
    taker: Taker,
    is_fetching: AtomicBool,
    has_company: SetOnce<()>,
    has_formed: SetOnce<()>,
}

impl SwarmCounts {
    /// How many other readers it is in touch with.
    pub fn peers(&self) -> usize {
        self.peers.load(Ordering::Relaxed)
    }

    /// The bytes that other readers have confirmed receiving from it.
    pub fn given_bytes(&self) -> u64 {
        self.given_bytes.load(Ordering::Relaxed)
    }

    /// The bytes that other readers have sent it.
    pub fn taken_bytes(&self) -> u64 {
        self.taken_bytes.load(Ordering::Relaxed)
    }
}

/// What a reader comes to a swarm for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SwarmRole {
    /// It lacks blocks, and serves those that it has.
    Fetcher,
    /// It only serves.
    Seed,
}

impl fmt::Debug for Swarm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Swarm").field("root", &self.shared.root).finish_non_exhaustive()
    }
}

impl Swarm {
    /// Starts looking for other readers of `root`, in the background.
    pub fn start(
        client: &BlockClient,
        root: BlockHash,
        role: SwarmRole,
        shelf: Arc<dyn Shelf>,
        sharing: &Sharing,
        counts: Arc<SwarmCounts>,
    ) -> Self {
        let shared = Arc::new(Shared {
            root,
            download: fastrand::u64(..),
            client: client.thrifty(),
            giver: Arc::new(Giver::new(root, shelf, counts.clone())),
            taker: Taker::default(),
            is_fetching: (role == SwarmRole::Fetcher).into(),
            has_company: SetOnce::new(),
            has_formed: SetOnce::new(),
            counts,
        });
        let mut tasks = JoinSet::new();
        let span = debug_span!("swarm", download = shared.download as u16);
        tasks.spawn(shared.clone().take_part(sharing.clone()).instrument(span.clone()));
        tasks.spawn(shared.clone().keep_fetching().instrument(span));
        Self { shared, started_at: Instant::now(), _tasks: tasks }
    }

    /// Returns when the first chunks should be asked for, which is at once unless a host has told of a crowd.
    /// If every reader of a crowd began as a lone one does, the hosts would send the same first megabytes to each.
    pub async fn ready(&self) {
        let Some(delay) = self.shared.client.crowd_hint(self.shared.root) else { return };
        let patience = (delay * PATIENCE_FACTOR).clamp(LEAST_PATIENCE, MOST_PATIENCE);
        if timeout_at(self.started_at + patience, self.shared.has_company.wait()).await.is_ok() {
            let _has_no_port = timeout_at(self.started_at + MOST_PATIENCE, self.formed()).await;
        }
    }

    /// Whether there has been another reader. Blocks should then be fetched with [`fetch`](Self::fetch).
    pub fn has_formed(&self) -> bool {
        self.shared.has_formed.initialized()
    }

    /// Returns once the swarm [has formed](Self::has_formed).
    pub async fn formed(&self) {
        self.shared.has_formed.wait().await;
    }

    /// Returns when a plain fetch of `wants` from the hosts should be dropped in favour of the swarm. That
    /// is when the swarm forms, unless some of the blocks are on their way by then.
    pub async fn takes_over(&self, wants: &[Want]) {
        self.formed().await;
        if self.shared.client.is_asking_for(wants) {
            self.shared.giver.claim(wants.iter().map(|want| want.hash));
            std::future::pending().await
        }
    }

    /// Fetches and verifies `wants`. Each of them arrives once, in any order. The more blocks are
    /// wanted at a time, the more a reader has to give its neighbours.
    pub fn fetch(&self, wants: &[Want]) -> mpsc::UnboundedReceiver<Arrival> {
        self.shared.taker.fetch(wants)
    }

    /// Tells the other readers that the shelf has these blocks.
    pub fn offer(&self, hashes: impl IntoIterator<Item = BlockHash>) {
        self.shared.giver.offer(hashes);
    }

    /// Leaves the swarm, after staying a moment for the neighbours that this reader is feeding.
    pub async fn finish(self) {
        self.shared.is_fetching.store(false, Ordering::Relaxed);
        let stay = (self.started_at.elapsed() / 4).clamp(SHORTEST_STAY, LONGEST_STAY);
        let took = self.started_at.elapsed();
        let _is_late = timeout(stay, self.shared.giver.finish_feeding()).await;
        let (stayed, counts) = (self.started_at.elapsed() - took, &self.shared.counts);
        tracing::debug!(?took, ?stayed, ?counts, "left the swarm");
    }
}

impl Shared {
    fn is_fetching(&self) -> bool {
        self.is_fetching.load(Ordering::Relaxed)
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.counts.peers.store(0, Ordering::Relaxed);
    }
}
