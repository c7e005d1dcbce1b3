//! Putting and getting, from any host. A client talks to the holders itself.

mod crowded;
mod deliver;
mod downlink;
mod fetch;
mod fetch_window;
mod forward;
mod job;
mod lessee;
mod obstacles;
pub(crate) mod place;
mod put;
mod queue;
mod records;
mod retry;
mod uplink;

use std::{
    collections::BTreeMap,
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering},
    },
};

use bytes::Bytes;
use chordfs_chord::{CallError, Host, Lookup, Message, Ring, RingId};
use parking_lot::Mutex;

use self::{crowded::Crowded, queue::Queue, uplink::Uplink};
use crate::{
    Error, Store, compat,
    wire::{CALL_TIMEOUT, Got, Request, SERVICE},
};

pub use self::{
    lessee::{Lessee, Released},
    obstacles::Obstacles,
    put::{Count, Stored},
    records::Records,
    retry::RetryPolicy,
};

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
    lessee: Option<Arc<Lessee>>,
    retries: Option<Arc<dyn RetryPolicy>>,
}

struct Shared {
    ring: Ring,
    replicas: AtomicU8,
    /// This host's store, which is read before any other.
    local: Option<Store>,
    queue: Mutex<Queue>,
    obstacles: Mutex<Obstacles>,
    uplink: Uplink,
    crowded: Mutex<Crowded>,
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
        Self::beside(None, ring, replicas)
    }

    /// A client for the host of `store`, which it reads before it asks other hosts. It can be given
    /// to [`Server::start_with`](crate::Server::start_with).
    #[doc(hidden)]
    pub fn of_host(store: Store, ring: Ring, replicas: u8) -> Self {
        Self::beside(Some(store), ring, replicas)
    }

    fn beside(local: Option<Store>, ring: Ring, replicas: u8) -> Self {
        let replicas = AtomicU8::new(replicas.clamp(1, Self::MAX_REPLICAS));
        let (queue, obstacles, uplink, crowded) = Default::default();
        Self {
            shared: Arc::new(Shared { ring, replicas, local, queue, obstacles, uplink, crowded }),
            min_copies: None,
            is_urgent: false,
            is_impatient: false,
            is_thrifty: false,
            lessee: None,
            retries: None,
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
        let fresh = Self::beside(self.shared.local.clone(), self.ring().clone(), self.replicas());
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
        self.shared.replicas.load(Ordering::Relaxed)
    }

    /// For each position, its lookup and the hosts that follow it.
    pub(crate) async fn holders(
        &self,
        positions: Vec<RingId>,
    ) -> Result<Vec<(Lookup, Arc<[Host]>)>, Error> {
        let mut by_owner = BTreeMap::<RingId, Arc<[Host]>>::new();
        let with_hosts = |lookup: Lookup| {
            let hosts = by_owner
                .entry(lookup.owner().id())
                .or_insert_with(|| lookup.hosts().into())
                .clone();
            (lookup, hosts)
        };
        Ok(self.ring().locate_all(positions).await?.into_iter().map(with_hosts).collect())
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
        self.call_with(host, request, Vec::new()).await
    }

    /// Like [`call`](Self::call), for a request that has `payloads`.
    pub(crate) async fn call_with(
        &self,
        host: &Host,
        request: &Request,
        payloads: Vec<Bytes>,
    ) -> Result<Message, CallError> {
        let request =
            Message::with_payloads(request, payloads).with_translation(&compat::STORAGE_REQUESTS);
        self.ring().call(host, SERVICE, request, CALL_TIMEOUT).await
    }

    fn learn_replicas(&self, got: &Got) {
        if self.shared.local.is_none() {
            self.shared
                .replicas
                .store(got.replicas.clamp(1, Self::MAX_REPLICAS), Ordering::Relaxed);
        }
    }
}
