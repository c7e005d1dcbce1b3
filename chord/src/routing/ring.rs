//! Asking the ring: iterative lookups, for members and outside clients alike.

use std::{fmt, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::{
    sync::Notify,
    time::{Instant, sleep},
};

use super::{
    directory::Directory,
    entry::Entries,
    lookup::{RangeCache, Trail},
    peer_stats::PeerStats,
    table::Table,
    traversal::{Move, Traversal},
    wire::{Neighbours, Report, Request, Step},
};
use crate::{
    Addr, CallError, Config, Error, Host, Lookup, Message, PeerId, Position, PositionIndex, RingId,
    Service, Transport,
};

/// The step limit of a lookup, so that false answers cannot lead it in circles for ever. With
/// honest answers, a lookup takes a handful of steps.
const MAX_STEPS: usize = 160;
/// How long to wait for a routing step before asking another host, if there is one to ask.
const SLOW_AFTER: Duration = Duration::from_secs(1);
/// How long a hurried lookup waits for the owner to confirm before it also asks the next host's
/// position.
const OWNER_HEAD_START: Duration = Duration::from_millis(300);
const MAX_RECENTLY_FAILED: usize = 32;
const LOOKUPS_AT_ONCE: usize = 16;

/// A handle for looking keys up. It takes no position itself. Cheap to clone.
///
/// Get one from [`Ring::connect`], or from [`RingNode::ring`](crate::RingNode::ring).
#[derive(Clone)]
pub struct Ring(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub transport: Arc<dyn Transport>,
    pub id: PeerId,
    /// This host, with the addresses that it has last given to the ring.
    pub me: Mutex<Host>,
    pub config: Config,
    /// The routing table, which stays empty in a client.
    pub table: Mutex<Table>,
    pub peer_stats: Mutex<PeerStats>,
    pub cache: Mutex<RangeCache>,
    /// Hosts that failed a call since the fingers were last fixed.
    pub recently_failed: Mutex<Vec<PeerId>>,
    pub entries: Mutex<Entries>,
    /// `None` unless it is being [kept](Ring::keep_directory).
    pub directory: Mutex<Option<Directory>>,
    pub directory_has_work: Notify,
    pub card_has_come: Notify,
    /// The answers that witnesses have [vouched for](Ring::locate_to_store).
    pub vouched: Mutex<RangeCache>,
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ring").field("local", &self.0.id).finish_non_exhaustive()
    }
}

impl Ring {
    /// A handle that knows no host yet. Its lookups work once it has
    /// [reconnected](Self::reconnect), or while a [`RingNode`](crate::RingNode) runs on it.
    #[doc(hidden)]
    pub fn new(transport: Arc<dyn Transport>, config: Config) -> Self {
        Self(Arc::new(Shared {
            id: transport.local().id(),
            me: transport.local().into(),
            transport,
            config,
            table: Mutex::default(),
            peer_stats: Mutex::default(),
            cache: Mutex::default(),
            recently_failed: Mutex::default(),
            entries: Mutex::default(),
            directory: Mutex::default(),
            directory_has_work: Notify::new(),
            card_has_come: Notify::new(),
            vouched: Mutex::default(),
        }))
    }

    /// Reaches the ring through whichever of `addrs` answers first.
    ///
    /// # Errors
    /// [`Error::Unreachable`] if none does, and [`Error::NotMember`] if the ring is private.
    pub async fn connect(transport: Arc<dyn Transport>, addrs: &[Addr]) -> Result<Self, Error> {
        let ring = Self::new(transport, Config::default());
        ring.reconnect(addrs).await?;
        Ok(ring)
    }

    /// Like [`connect`](Self::connect), for a handle that is in use already.
    #[doc(hidden)]
    pub async fn reconnect(&self, addrs: &[Addr]) -> Result<(), Error> {
        let view = self.enter(addrs).await?;
        // If the greeting's successor list covers the whole ring, cache it, so that `locate` can
        // answer for any key without a request.
        if view.successors.wraps {
            let traversal = Traversal::new(view.position.id());
            self.remember(&self.answer(&traversal, view, Trail::default()));
        }
        Ok(())
    }

    /// Whether a [`RingNode`](crate::RingNode) holds positions on this handle now.
    #[doc(hidden)]
    pub fn has_positions(&self) -> bool {
        !self.0.table.lock().vnodes().is_empty()
    }

    /// The transport underneath, for the requests of the layer above.
    pub fn transport(&self) -> &Arc<dyn Transport> {
        &self.0.transport
    }

    /// Finds the owner of an application key, which sits at its SHA-1.
    pub async fn lookup(&self, key: impl AsRef<[u8]>) -> Result<Lookup, Error> {
        self.find_successor(RingId::of_key(key)).await
    }

    /// Finds the first live position at or after `id`, and asks that position to confirm that it
    /// owns `id`.
    pub async fn find_successor(&self, id: RingId) -> Result<Lookup, Error> {
        self.finish(Traversal::new(id)).await
    }

    /// Like [`find_successor`](Self::find_successor), but not corrected by this host's directory.
    #[doc(hidden)]
    pub async fn find_successor_as_told(&self, id: RingId) -> Result<Lookup, Error> {
        let mut traversal = Traversal::new(id);
        let (owner, trail) = self.resolve(&mut traversal, None).await?;
        Ok(self.answer(&traversal, owner, trail))
    }

    /// Looks `id` up again while avoiding the host that supplied `first`. Use it when the first
    /// answer has led nowhere, so that a single host that lies about the ring cannot hide a key.
    pub async fn second_opinion(&self, id: RingId, first: &Lookup) -> Result<Lookup, Error> {
        let mut traversal = Traversal::new(id);
        traversal.mark_dead(first.source());
        self.0.entries.lock().demote(first.source());
        self.finish(traversal).await
    }

    async fn finish(&self, mut traversal: Traversal) -> Result<Lookup, Error> {
        let (owner, trail) = self.resolve(&mut traversal, None).await?;
        Ok(self.checked(traversal.key(), self.answer(&traversal, owner, trail)).await)
    }

    /// How many hosts a lookup lists after the owner.
    pub(crate) fn listed_hosts(&self) -> usize {
        self.0.config.successor_hosts.max(Config::default().successor_hosts)
    }

    /// The fewest hosts that a cached answer spans.
    pub(crate) fn cached_hosts(&self) -> usize {
        self.0.config.successor_hosts.div_ceil(2)
    }

    fn answer(&self, traversal: &Traversal, owner: Neighbours, trail: Trail) -> Lookup {
        Lookup::new(traversal, owner, self.listed_hosts(), trail)
    }

    /// Like [`find_successor`](Self::find_successor), but uses cached answers where possible. A
    /// cached answer spans at least half as many hosts as a successor list. If the owner is slow to
    /// confirm, the position after it may be returned instead.
    pub async fn locate(&self, id: RingId) -> Result<Lookup, Error> {
        let Some(cached) = self.0.cache.lock().get(id) else { return self.locate_anew(id).await };
        // A lookup that meets silent hosts takes seconds. While there are any, an answer is
        // refreshed before it expires, so that a transfer does not have to wait for the next one.
        let is_slow = self.0.peer_stats.lock().has_recent_failures();
        if is_slow && self.0.cache.lock().begin_refresh(id) {
            let ring = self.clone();
            tokio::spawn(async move { drop(ring.locate_anew(id).await) });
        }
        Ok(cached)
    }

    async fn locate_anew(&self, id: RingId) -> Result<Lookup, Error> {
        let lookup = self.finish(Traversal::hurried(id)).await?;
        self.remember(&lookup);
        Ok(lookup)
    }

    fn remember(&self, lookup: &Lookup) {
        self.0.cache.lock().insert(lookup, self.cached_hosts());
        self.0.entries.lock().learn(lookup);
    }

    /// [`locate`](Self::locate)s each of `ids`, several at once.
    pub async fn locate_all(&self, ids: Vec<RingId>) -> Result<Vec<Lookup>, Error> {
        // Locate one id first, because in a small ring its cached answer covers all the other ids.
        if let Some(first) = ids.first() {
            self.locate(*first).await?;
        }
        stream::iter(ids).map(|id| self.locate(id)).buffered(LOOKUPS_AT_ONCE).try_collect().await
    }

    /// Clears the cache of lookups. Call it when a cached answer has proved stale.
    pub fn clear_cache(&self) {
        self.0.cache.lock().clear();
        self.0.vouched.lock().clear();
    }

    /// Calls `host`. If the call fails without the host rejecting it, the host counts as suspect
    /// for a while.
    pub async fn call(
        &self,
        host: &Host,
        service: Service,
        request: Message,
        idle_timeout: Duration,
    ) -> Result<Message, CallError> {
        let started = Instant::now();
        let reply = self.0.transport.call(host, service, request, idle_timeout).await;
        match &reply {
            Ok(_) => self.0.peer_stats.lock().heard_from(host.id()),
            Err(CallError::Rejected(_) | CallError::Unencodable(_)) => {}
            Err(error) => {
                tracing::debug!(peer = %host.id(), %error, "a call failed");
                self.0.peer_stats.lock().failed(host.id(), started.elapsed());
                self.doubt_card(host);
                let mut recently_failed = self.0.recently_failed.lock();
                if recently_failed.len() < MAX_RECENTLY_FAILED
                    && !recently_failed.contains(&host.id())
                {
                    recently_failed.push(host.id());
                }
            }
        }
        reply
    }

    /// Whether a call to `peer` failed so recently that other hosts should be preferred.
    pub fn is_suspect(&self, peer: PeerId) -> bool {
        self.0.peer_stats.lock().is_suspect(peer)
    }

    /// Pings `host`, which becomes a [suspect](Self::is_suspect) if it is silent for as long as the
    /// ring waits for any host.
    #[doc(hidden)]
    pub async fn probe(&self, host: &Host) {
        self.is_alive(&Position::new(host.clone(), PositionIndex::FIRST)).await;
    }

    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        host: &Host,
        request: &Request,
    ) -> Result<T, CallError> {
        let idle_timeout = self.0.config.patience;
        Ok(self.call(host, Service::RING, request.encode(), idle_timeout).await?.head()?)
    }

    /// The view of `position`, or `None` if its host does not hold it.
    pub(crate) async fn neighbours(
        &self,
        position: &Position,
    ) -> Result<Option<Neighbours>, CallError> {
        let request = Request::Neighbours { of: position.index(), known: None };
        match self.ask(position.host(), &request).await? {
            Report::Current(view) if view.position.id() == position.id() => Ok(Some(view)),
            Report::Vacant => Ok(None),
            _ => Err(CallError::BadReply),
        }
    }

    pub(crate) async fn is_alive(&self, position: &Position) -> bool {
        self.ask(position.host(), &Request::Ping { position: position.index() }).await == Ok(true)
    }

    /// Runs `traversal` until it finds the owner. If `via` is given, that host is the only starting
    /// point.
    pub(crate) async fn resolve(
        &self,
        traversal: &mut Traversal,
        via: Option<&Host>,
    ) -> Result<(Neighbours, Trail), Error> {
        let is_client = via.is_none() && !self.has_positions();
        let mut entries = match via {
            Some(host) => vec![host.clone()],
            None if is_client => self.0.entries.lock().hosts().to_vec(),
            None => vec![self.0.me.lock().clone()],
        };
        let mut tried: Vec<_> = entries.iter().map(Host::id).collect();
        entries.retain(|host| !is_client || !traversal.is_dead(host.id()));
        // Entries are popped from the end, so this order tries the oldest entry first and suspect
        // hosts last.
        entries.sort_by_key(|host| self.is_suspect(host.id()));
        entries.reverse();
        let mut trail = Trail::default();
        let mut failure = Error::Unreachable("no host on the way to the key answered".into());
        for _ in 0..MAX_STEPS {
            let (host, outcome) = match traversal.next_move() {
                Some(Move::Route(next) | Move::Confirm(next)) if self.is_suspect(next.peer()) => {
                    traversal.mark_dead(next.peer());
                    continue;
                }
                Some(Move::Route(next)) => {
                    (next.host().clone(), self.route(traversal, next.host()).await)
                }
                Some(Move::Confirm(next)) => {
                    (next.host().clone(), self.confirm(traversal, &next).await)
                }
                None => {
                    if entries.is_empty() && is_client {
                        entries.extend(self.spare_entry(&tried).await);
                        tried.extend(entries.iter().map(Host::id));
                    }
                    let Some(entry) = entries.pop() else { break };
                    let outcome = self.route(traversal, &entry).await;
                    (entry, outcome)
                }
            };
            match outcome {
                Ok(Progress::Skipped) => trail.cost.timeouts += 1,
                Ok(answer) => {
                    let is_remote = host.id() != self.0.id;
                    trail.cost.path += u32::from(is_remote);
                    if let Progress::Found(owner) = answer {
                        return Ok((owner, trail));
                    }
                    trail.first_hop = trail.first_hop.or(is_remote.then_some(host));
                }
                Err(error) => {
                    trail.cost.timeouts += 1;
                    traversal.mark_dead(host.id());
                    self.0.entries.lock().demote(host.id());
                    failure = error.into();
                }
            }
        }
        Err(failure)
    }

    async fn route(&self, traversal: &mut Traversal, host: &Host) -> Result<Progress, CallError> {
        let request = Request::FindSuccessor { key: traversal.key(), avoid: traversal.avoid() };
        let (ring, asked) = (self.clone(), host.clone());
        let mut call = Box::pin(async move { ring.ask::<Step>(&asked, &request).await });
        let step = tokio::select! {
            biased;
            step = &mut call => step,
            () = async { sleep(SLOW_AFTER).await } => {
                if traversal.skip_slow(host.id()) {
                    tracing::debug!(peer = %host.id(), "a lookup goes round a slow host");
                    // Let the call finish in the background, so that a dead host is marked as
                    // suspect for later lookups.
                    tokio::spawn(call);
                    return Ok(Progress::Skipped);
                }
                call.await
            }
        };
        match step? {
            Step::Owner(view) if view.position.peer() != host.id() => Err(CallError::BadReply),
            Step::Owner(view) if traversal.accepts(&view) => Ok(Progress::Found(view)),
            Step::Owner(_) => Ok(Progress::Answered),
            Step::Closer(leads) => {
                traversal.learn(host.id(), leads);
                Ok(Progress::Answered)
            }
        }
    }

    async fn confirm(
        &self,
        traversal: &mut Traversal,
        next: &Position,
    ) -> Result<Progress, CallError> {
        let instead = traversal.stand_in_for(next);
        let stand_in = async {
            let position = instead?;
            sleep(OWNER_HEAD_START).await;
            self.neighbours(&position).await.ok()?
        };
        let view = tokio::select! {
            biased;
            view = self.neighbours(next) => view?,
            Some(view) = stand_in => {
                traversal.mark_dead(next.peer());
                Some(view)
            }
        };
        match view {
            Some(view) if traversal.accepts(&view) => return Ok(Progress::Found(view)),
            Some(_) => {}
            None => traversal.mark_vacant(next),
        }
        Ok(Progress::Answered)
    }
}

/// The outcome of one request in a lookup.
enum Progress {
    Found(Neighbours),
    Answered,
    /// The host was slow, and the lookup went on without it.
    Skipped,
}
