//! Putting and getting, from any host. A client talks to the holders itself.

mod crowded;
pub(crate) mod deliver;
mod downlink;
mod endgame;
mod fetch;
mod fetch_window;
mod forward;
mod job;
mod lessee;
mod obstacles;
mod pace;
pub(crate) mod place;
mod prefetch;
mod put;
mod queue;
mod records;
mod replicas;
mod rescue;
mod retry;
pub(crate) mod trust;
mod uplink;
mod verify;

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, atomic::AtomicBool},
};

use chordfs_chord::{CallError, Host, Lookup, Message, PeerId, Ring, RingId};
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, future::ready, stream};
use parking_lot::{Mutex, MutexGuard};

use self::{crowded::Crowded, queue::Queue, replicas::Replicas, trust::Trust, uplink::Uplink};
use crate::{
    Block, Error, Store, compat,
    wire::{CALL_TIMEOUT, Request, SERVICE},
};

pub use self::{
    lessee::{Lessee, Released},
    obstacles::Obstacles,
    prefetch::Prefetch,
    put::{Count, Stored},
    records::Records,
    retry::RetryPolicy,
    verify::Unproven,
};

const LOOKUPS_AT_ONCE: usize = 16;

/// A handle for storing in the ring and fetching from it. Cheap to clone.
///
/// A call proceeds as fast as the hosts allow. Run several calls at once to keep a fast link busy.
#[derive(Clone)]
pub struct BlockClient {
    shared: Arc<Shared>,
    min_copies: Option<u8>,
    is_urgent: bool,
    is_impatient: bool,
    is_thrifty: bool,
    /// Whether a low limit on receiving makes every holder seem slow.
    is_throttled: Arc<AtomicBool>,
    lessee: Option<Arc<Lessee>>,
    retries: Option<Arc<dyn RetryPolicy>>,
    unproven: Option<Unproven>,
}

struct Shared {
    ring: Ring,
    replicas: Arc<Replicas>,
    trust: Arc<Mutex<Trust>>,
    /// This host's store, which is read before any other.
    local: Option<Store>,
    queue: Mutex<Queue>,
    obstacles: Mutex<Obstacles>,
    uplink: Uplink,
    crowded: Mutex<Crowded>,
    prefetch: Mutex<Option<Prefetch>>,
    /// The block that came with the prefetched one.
    beneath: Mutex<Option<Block>>,
}

impl fmt::Debug for BlockClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BlockClient")
            .field("ring", &self.ring())
            .field("replicas", &self.replicas())
            .finish_non_exhaustive()
    }
}

impl BlockClient {
    /// The most copies that a ring keeps of each item.
    pub const MAX_REPLICAS: u8 = 8;

    /// A client of a ring that keeps `replicas` copies. A stranger may guess the number, because
    /// the replies to reads correct it.
    pub fn new(ring: Ring, replicas: u8) -> Self {
        Self::beside(None, ring, Replicas::guessed(replicas).into(), Arc::default())
    }

    /// A client for the host of `store`, which it reads before it asks other hosts. It can be given
    /// to [`Server::start_with`](crate::Server::start_with).
    #[doc(hidden)]
    pub fn of_host(store: Store, ring: Ring, replicas: u8) -> Self {
        Self::beside(Some(store), ring, Replicas::guessed(replicas).into(), Arc::default())
            .sure_of_replicas()
    }

    /// For a member, who knows the number of copies from the ring's charter, so that no reply changes it.
    #[must_use]
    #[doc(hidden)]
    pub fn sure_of_replicas(self) -> Self {
        self.shared.replicas.settle();
        self
    }

    fn beside(
        local: Option<Store>,
        ring: Ring,
        replicas: Arc<Replicas>,
        trust: Arc<Mutex<Trust>>,
    ) -> Self {
        let (queue, obstacles, uplink, crowded, prefetch, beneath) = Default::default();
        Self {
            shared: Arc::new(Shared {
                ring,
                replicas,
                trust,
                local,
                queue,
                obstacles,
                uplink,
                crowded,
                prefetch,
                beneath,
            }),
            min_copies: None,
            is_urgent: false,
            is_impatient: false,
            is_thrifty: false,
            is_throttled: Arc::default(),
            lessee: None,
            retries: None,
            unproven: None,
        }
    }

    /// A handle whose [`put`](Self::put) succeeds if, and only if, each item gets `copies` or more.
    /// The put still tries to store k copies, and repair adds the missing ones when there is room.
    #[must_use]
    pub fn with_min_copies(&self, copies: u8) -> Self {
        Self { min_copies: Some(copies.clamp(1, self.replicas())), ..self.clone() }
    }

    /// A handle whose [`get`](Self::get) has priority over the gets of other handles. Use it for
    /// blocks that say what to fetch next, such as manifests.
    #[must_use]
    #[doc(hidden)]
    pub fn urgent(&self) -> Self {
        Self { is_urgent: true, ..self.clone() }
    }

    /// A handle on the same ring that starts with no recorded [obstacles](Self::obstacles) and no
    /// measurements of hosts.
    #[must_use]
    #[doc(hidden)]
    pub fn afresh(&self) -> Self {
        let Shared { local, ring, replicas, trust, .. } = &*self.shared;
        let fresh = Self::beside(local.clone(), ring.clone(), replicas.clone(), trust.clone());
        Self { shared: fresh.shared, ..self.clone() }
    }

    /// The hosts that were full or failed when this client tried to store copies on them.
    pub fn obstacles(&self) -> Obstacles {
        self.shared.obstacles.lock().clone()
    }

    /// The ring underneath.
    pub fn ring(&self) -> &Ring {
        &self.shared.ring
    }

    /// How many copies the ring keeps.
    pub fn replicas(&self) -> u8 {
        self.shared.replicas.get()
    }

    /// The hosts that the spot checks of this client's host have caught discarding blocks. Their copies do not count.
    pub fn accused(&self) -> Vec<PeerId> {
        self.trust().accused()
    }

    pub(crate) fn trust(&self) -> MutexGuard<'_, Trust> {
        self.shared.trust.lock()
    }

    /// For each position, its lookup by `locate` and the hosts that follow it.
    pub(crate) async fn holders<F: Future<Output = Result<Lookup, chordfs_chord::Error>>>(
        &self,
        positions: Vec<RingId>,
        locate: impl Fn(RingId) -> F,
    ) -> Result<Vec<(Lookup, Arc<[Host]>)>, Error> {
        // Even a cached lookup costs more than a small block's transfer, so each answer serves its
        // whole range.
        let known = Mutex::new(BTreeMap::<RingId, (Lookup, Arc<[Host]>)>::new());
        let recall = |position: RingId| {
            let known = known.lock();
            let (_, found) = known.range(position..).next().or(known.first_key_value())?;
            found.0.range().contains(position).then(|| found.clone())
        };
        let find = |position| match recall(position) {
            Some(found) => ready(Ok(found)).left_future(),
            None => Box::pin(locate(position).map_ok(|lookup| {
                let found = (lookup.clone(), lookup.hosts().into());
                known.lock().insert(lookup.owner().id(), found.clone());
                found
            }))
            .right_future(),
        };
        // One goes first, because in a small ring its cached answer covers all the others.
        let mut positions = positions.into_iter();
        let Some(first) = positions.next() else { return Ok(Vec::new()) };
        let mut found = vec![find(first).await?];
        let rest = stream::iter(positions).map(find).buffered(LOOKUPS_AT_ONCE);
        found.extend(rest.try_collect::<Vec<_>>().await?);
        Ok(found)
    }

    /// Looks `position` up a second time, and returns the hosts that `tried` did not list. The
    /// caller must pass the lookup that it really used, because another read may since have
    /// replaced a false answer in the cache with an honest one.
    async fn unlisted_holders(&self, position: RingId, tried: &Lookup) -> Vec<Host> {
        let (listed, second) = (tried.hosts(), self.ring().second_opinion(position, tried).await);
        let hosts = second.iter().flat_map(Lookup::hosts);
        hosts.filter(|host| !listed.iter().any(|known| known.id() == host.id())).collect()
    }

    pub(crate) async fn call(&self, host: &Host, request: &Request) -> Result<Message, CallError> {
        self.send(host, Message::new(request)).await
    }

    /// Like [`call`](Self::call), for a request that is encoded already, as one with payloads is.
    pub(crate) async fn send(&self, host: &Host, request: Message) -> Result<Message, CallError> {
        let request = request.with_translation(&compat::STORAGE_REQUESTS);
        self.ring().call(host, SERVICE, request, CALL_TIMEOUT).await
    }
}
