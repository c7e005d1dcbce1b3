//! A member's side of storage: serving its store, and keeping enough copies of each item in the
//! ring.

mod absence;
mod cache;
mod claims;
mod forward;
mod handover;
mod mirror_swarm;
mod pins;
mod proxy;
mod repair;
mod round;
mod scrub;
mod serve;
mod shed;
mod space;
mod spot_check;
#[cfg(test)]
mod tests;

use std::{
    fmt,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use chordfs_chord::{PeerId, RingNode, Service};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, Semaphore},
    task::JoinSet,
    time::Instant,
};
use tracing::{Instrument, debug_span};

use self::{cache::Cache, claims::Claims, space::Reclaimer};
pub use self::{
    handover::Handover,
    mirror_swarm::MirrorSwarm,
    pins::Pins,
    scrub::Scrubbed,
    space::{Freed, Unowned},
};
use crate::{
    BlockClient, Record, SERVICE, Store, replicator::Replicator, span::Span, swarm::Tracker,
};

/// How a host stores and repairs its share of the items. The defaults suit real rings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// How many distinct hosts keep each item. Every host of a ring must agree on it.
    pub replicas: u8,
    /// How long to wait for an absent host before its copies are recreated on other hosts.
    pub repair_after: Duration,
    /// The longest time between two comparisons with the other holders.
    pub compare_every: Duration,
    /// The size of the in-memory cache for popular blocks that this host does not hold. With 0, the
    /// host also never redirects readers to the caches of other hosts.
    pub cache_bytes: usize,
    /// Selects the records that are hidden from strangers, even from strangers who know the topic.
    pub is_for_members: fn(&Record) -> bool,
    /// Names the block that a reader of a root needs next, so that a host can send both at once.
    #[doc(hidden)]
    pub beneath: fn(&crate::Block) -> Option<crate::Want>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            replicas: 3,
            repair_after: Duration::from_secs(600),
            compare_every: Duration::from_secs(300),
            cache_bytes: 16 << 20,
            is_for_members: |_| false,
            beneath: |_| None,
        }
    }
}

/// What a server has done since it started.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Activity {
    /// Bytes of blocks sent to readers, from the store or the cache.
    pub served_bytes: u64,
    /// Bytes of blocks forwarded to other holders on behalf of publishers.
    pub forwarded_bytes: u64,
    /// Bytes sent to other hosts that lacked them.
    pub repaired_bytes: u64,
    /// Items that, after the last round of repair, were still waiting for another sender or for a
    /// failing host.
    pub pending_repairs: u64,
    /// Items with too few copies, for which no host has room.
    pub unplaced_items: u64,
    /// How long repair has had work and made no progress. Zero until that has lasted a minute.
    pub stalled_for: Duration,
    /// Absent hosts that repair is still waiting for.
    pub awaited_hosts: u64,
    /// Items in the store that were found damaged.
    pub damaged_items: u64,
}

/// Serves a [`Store`] to the ring of a [`RingNode`]. Dropping the server stops it abruptly, as a
/// crash would.
pub struct Server {
    state: Arc<ServerState>,
    _upkeep: JoinSet<()>,
}

/// The state that a server's tasks and its request handler share.
struct ServerState {
    node: Arc<RingNode>,
    store: Store,
    client: BlockClient,
    settings: Settings,
    /// Asks for a round of repair soon.
    repair_wanted: Notify,
    quota_has_changed: Notify,
    reclaimer: Reclaimer,
    /// One permit, held by whoever is replacing damaged items.
    replacing: Semaphore,
    proxying: Semaphore,
    forwarding: Semaphore,
    /// Set while the host hands its items over in order to leave. The host then answers `Full` to
    /// every offer and put, so that other hosts do not count its copies.
    is_leaving: AtomicBool,
    /// The span that is being handed over to get the store within its quota. Offers of items in
    /// this span are answered with `Full`, so that other hosts do not count these copies.
    shedding: Mutex<Option<Span>>,
    has_warned_of_clock: AtomicBool,
    replaced_items: AtomicU64,
    claims: Mutex<Claims>,
    cache: Cache,
    tracker: Arc<Tracker>,
    activity: Mutex<Activity>,
    /// Since when rounds of repair have left work undone without getting further.
    no_progress_since: Mutex<Option<Instant>>,
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server")
            .field("node", &self.state.node)
            .field("settings", &self.state.settings)
            .finish_non_exhaustive()
    }
}

impl Server {
    /// Starts serving `store` at `node`, with repair and scrubbing in the background.
    pub fn start(node: Arc<RingNode>, store: Store, settings: Settings) -> Self {
        let client = BlockClient::of_host(store.clone(), node.ring().clone(), settings.replicas);
        Self::start_with(client, node, store, settings)
    }

    /// Like [`start`](Self::start), with a `client` [of the same store](BlockClient::of_host) and
    /// ring that outlives the server.
    #[doc(hidden)]
    pub fn start_with(
        client: BlockClient,
        node: Arc<RingNode>,
        store: Store,
        settings: Settings,
    ) -> Self {
        let state = Arc::new(ServerState {
            client,
            cache: Cache::new(settings.cache_bytes),
            tracker: Arc::default(),
            reclaimer: Reclaimer::new(store.clone()),
            node,
            store,
            settings,
            repair_wanted: Notify::new(),
            quota_has_changed: Notify::new(),
            shedding: Mutex::default(),
            replacing: Semaphore::new(1),
            proxying: Semaphore::new(proxy::MAX_PROXIED_BLOCKS),
            forwarding: Semaphore::new(forward::MAX_FORWARDS),
            is_leaving: AtomicBool::new(false),
            has_warned_of_clock: AtomicBool::new(false),
            replaced_items: AtomicU64::new(0),
            claims: Mutex::default(),
            activity: Mutex::default(),
            no_progress_since: Mutex::default(),
        });
        let handler: Weak<ServerState> = Arc::downgrade(&state);
        state.node.ring().transport().serve(SERVICE, handler);
        let handler: Weak<Tracker> = Arc::downgrade(&state.tracker);
        state.node.ring().transport().serve(Service::TRACKER, handler);
        let mut upkeep = JoinSet::new();
        upkeep.spawn(state.clone().watch_ring());
        upkeep.spawn(state.clone().repair_loop().instrument(debug_span!("repair")));
        upkeep.spawn(state.clone().reclaim_loop().instrument(debug_span!("reclaim")));
        upkeep.spawn(state.clone().shed_loop().instrument(debug_span!("shed")));
        upkeep.spawn(state.clone().scrub_loop().instrument(debug_span!("scrub")));
        upkeep.spawn(state.clone().maintenance_loop().instrument(debug_span!("maintenance")));
        upkeep.spawn(state.clone().spot_check_loop().instrument(debug_span!("spot_check")));
        let ring = state.node.ring().clone();
        upkeep.spawn(async move { match ring.keep_directory().await {} });
        Self { state, _upkeep: upkeep }
    }

    /// A client that reads this host's store before it asks others.
    pub fn client(&self) -> &BlockClient {
        &self.state.client
    }

    /// The store that it serves.
    pub fn store(&self) -> &Store {
        &self.state.store
    }

    /// What it has done so far.
    pub fn activity(&self) -> Activity {
        let no_progress_for = self.state.no_progress_since.lock().map(|since| since.elapsed());
        let stalled_for = no_progress_for.filter(|time| *time >= repair::STALLED_AFTER);
        Activity { stalled_for: stalled_for.unwrap_or_default(), ..*self.state.activity.lock() }
    }
}

impl ServerState {
    fn me(&self) -> PeerId {
        self.node.host().id()
    }

    fn replicator(&self) -> Replicator<'_> {
        Replicator::new(&self.client, &self.store)
    }

    fn is_leaving(&self) -> bool {
        self.is_leaving.load(Ordering::Relaxed)
    }
}
