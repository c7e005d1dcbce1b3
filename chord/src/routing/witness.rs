//! Second opinions for a client, which has no directory of its own.
//!
//! Its *witnesses* are the hosts whose addresses it was given, as by a link. They were not chosen by any host on the
//! way, so one honest witness is enough to show a reader the true holders of a key.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{
    FutureExt, Stream, StreamExt,
    future::{ready, select_ok},
    stream::FuturesUnordered,
};
use parking_lot::Mutex;
use tokio::{
    sync::OnceCell,
    task::JoinHandle,
    time::{Instant, sleep, timeout, timeout_at},
};

use super::{
    entry::STAGGER,
    lookup::{Listing, RangeCache},
    wire::Request,
};
use crate::{Addr, CallError, Error, Host, Lookup, PeerId, Ring, RingId, Service};

const MAX_WITNESSES: usize = 4;
/// How long a witness is waited for, first to connect and then to answer. A link may name hosts that are long gone.
const PATIENCE: Duration = Duration::from_secs(1);
/// How long a witness that has failed, or could not help, is left alone.
const REST: Duration = Duration::from_secs(60);
/// Two answers agree if they start with this many of the same hosts.
const HOSTS_COMPARED: usize = 3;

pub(crate) struct Witness {
    addrs: Vec<Addr>,
    host: OnceCell<Option<Host>>,
    /// Held during a request while one answer may cover the whole ring, so that the other requests use that answer.
    turn: tokio::sync::Mutex<()>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    dialled_at: Option<Instant>,
    rests_until: Option<Instant>,
    is_of_large_ring: bool,
    recalled: RangeCache,
}

impl Witness {
    /// One for each of the first few hosts behind `addrs`.
    pub fn all_at(addrs: &[Addr]) -> Vec<Arc<Self>> {
        let same_host =
            |a: &Addr, b: &Addr| a.fingerprint().is_some() && a.fingerprint() == b.fingerprint();
        let at = |addrs: &[Addr]| {
            Arc::new(Self {
                addrs: addrs.into(),
                host: OnceCell::new(),
                turn: Default::default(),
                state: Mutex::default(),
            })
        };
        addrs.chunk_by(same_host).take(MAX_WITNESSES).map(at).collect()
    }

    /// Whether its address says which host it is, as in a link.
    pub fn is_named(&self) -> bool {
        self.addrs[0].fingerprint().is_some()
    }

    /// Takes `entry`, which has answered already, if it is this witness.
    pub fn recognize(&self, entry: &Host) {
        if self.addrs.iter().any(|addr| {
            entry.addrs().contains(addr) || (self.is_named() && addr.accepts(entry.id()))
        }) {
            let _unless_dialled_already = self.host.set(Some(entry.clone()));
        }
    }

    /// Starts to dial, if that has not begun. Returns when to stop waiting for it.
    pub fn dial(self: &Arc<Self>, ring: &Ring) -> Instant {
        let start = || {
            self.spawn_connect(ring);
            Instant::now()
        };
        *self.state.lock().dialled_at.get_or_insert_with(start) + PATIENCE
    }

    /// Connects in a task of its own, so that the dial goes on if the caller stops waiting.
    pub fn spawn_connect(self: &Arc<Self>, ring: &Ring) -> JoinHandle<Option<Host>> {
        let (witness, transport) = (self.clone(), ring.transport().clone());
        tokio::spawn(async move { witness.connect(&*transport).await })
    }

    async fn connect(&self, transport: &dyn crate::Transport) -> Option<Host> {
        let attempts = (0..).zip(&self.addrs).map(|(nth, addr)| {
            async move {
                if nth > 0 {
                    sleep(STAGGER * nth).await;
                }
                transport.discover(addr).await
            }
            .boxed()
        });
        self.host.get_or_init(async || Some(select_ok(attempts).await.ok()?.0)).await.clone()
    }

    async fn ask(
        self: &Arc<Self>,
        ring: &Ring,
        key: RingId,
        request: Request,
        patience: Duration,
    ) -> Option<(PeerId, Lookup)> {
        if self.state.lock().rests_until.is_some_and(|until| until > Instant::now()) {
            return None;
        }
        let host = match self.host.get() {
            Some(known) => known.clone()?,
            None => timeout_at(self.dial(ring), self.connect(&**ring.transport())).await.ok()??,
        };
        let call =
            ring.transport().call(&host, Service::RING, request.encode(), ring.0.config.patience);
        let reply = timeout(patience, call).await.unwrap_or(Err(CallError::TimedOut));
        let lookup = reply
            .ok()
            .and_then(|reply| Lookup::of_listing(key, reply.head::<Option<Listing>>().ok()??));
        if lookup.is_none() {
            self.state.lock().rests_until = Some(Instant::now() + REST);
        }
        Some((host.id(), lookup?))
    }

    async fn recall(self: Arc<Self>, ring: &Ring, key: RingId) -> Option<Lookup> {
        let is_of_large_ring = self.state.lock().is_of_large_ring;
        let turn = if is_of_large_ring { None } else { Some(self.turn.lock().await) };
        let (cached, is_of_large_ring) = {
            let state = self.state.lock();
            (state.recalled.get(key), state.is_of_large_ring)
        };
        if cached.is_some() {
            return cached;
        }
        let _turn = turn.filter(|_| !is_of_large_ring);
        let (_, lookup) = self.ask(ring, key, Request::Recall { key }, PATIENCE).await?;
        let mut state = self.state.lock();
        state.is_of_large_ring = !lookup.is_whole_ring();
        state.recalled.insert(&lookup, ring.cached_hosts());
        Some(lookup)
    }
}

impl Ring {
    /// What follows `id` by this host's own directory, or by those of this client's witnesses as they answer. It may
    /// be false, and may list hosts that have just gone, so it suits only a reader who verifies what it gets.
    #[doc(hidden)]
    pub fn testimony(&self, id: RingId) -> impl Stream<Item = Lookup> + Send + '_ {
        let own = self.recall(id).and_then(|listing| Lookup::of_listing(id, listing));
        let asked = FuturesUnordered::from_iter(
            self.witnesses().into_iter().map(|witness| witness.recall(self, id)),
        );
        futures::stream::iter(own).chain(asked.filter_map(ready))
    }

    /// Like [`locate`](Self::locate), but takes the first [`testimony`](Self::testimony) instead if the lookup fails, or
    /// takes longer than `head_start`.
    #[doc(hidden)]
    pub async fn locate_soon(&self, id: RingId, head_start: Duration) -> Result<Lookup, Error> {
        let ring = self.clone();
        let mut lookup = async move { ring.locate(id).await }.boxed();
        let mut testimony =
            std::pin::pin!(futures::stream::once(async { self.testimony(id) }).flatten());
        let failure = match timeout(head_start, &mut lookup).await {
            Ok(Ok(found)) => return Ok(found),
            Ok(Err(failure)) => failure,
            Err(_) => tokio::select! {
                biased;
                found = &mut lookup => match found {
                    Err(failure) => failure,
                    found => return found,
                },
                Some(told) = testimony.next() => {
                    // The lookup still fills the cache, and finds out which hosts are silent.
                    tokio::spawn(lookup);
                    return Ok(told);
                }
            },
        };
        testimony.next().await.ok_or(failure)
    }

    /// Like [`locate`](Self::locate), for a writer, who cannot tell afterwards that it was misled. A client has the
    /// lookup made by its home's node, or else by its witnesses too, and takes the answer that most give.
    #[doc(hidden)]
    pub async fn locate_to_store(&self, id: RingId) -> Result<Lookup, Error> {
        let witnesses = self.witnesses();
        if witnesses.is_empty() {
            return self.locate(id).await;
        }
        if let Some(cached) = self.0.vouched.lock().get(id) {
            return Ok(cached);
        }
        let patience = self.0.config.patience;
        let ask = |witness| Witness::ask(witness, self, id, Request::Locate { key: id }, patience);
        let chosen = match &witnesses[..] {
            [only] => ask(only).await.map(|(_, lookup)| lookup),
            all => {
                let own = async { Some((self.0.id, self.locate(id).await.ok()?)) }.boxed();
                let answers = FuturesUnordered::from_iter(
                    all.iter().map(|witness| ask(witness).boxed()).chain([own]),
                );
                most_given(answers.filter_map(ready), all.len().div_ceil(2) + 1, self.0.id).await
            }
        };
        let Some(chosen) = chosen else { return self.locate(id).await };
        self.0.vouched.lock().insert(&chosen, self.cached_hosts());
        self.0.entries.lock().learn(&chosen);
        Ok(chosen)
    }

    /// A host has no witnesses, and a command that runs beside its home's node needs no other.
    fn witnesses(&self) -> Vec<Arc<Witness>> {
        if self.has_directory() || self.has_positions() {
            return Vec::new();
        }
        let all = self.0.entries.lock().witnesses.clone();
        let is_own = |witness: &&Arc<Witness>| {
            witness.host.get().is_some_and(|host| {
                host.as_ref().is_some_and(|host| self.transport().is_on_this_machine(host.id()))
            })
        };
        all.iter().find(is_own).map(|own| vec![own.clone()]).unwrap_or(all)
    }
}

/// The answer that `enough` sources give, or else the one that most have given soon after the first. In a tie, the
/// lookup of `me` loses, because it was not checked against a directory.
async fn most_given(
    answers: impl Stream<Item = (PeerId, Lookup)>,
    enough: usize,
    me: PeerId,
) -> Option<Lookup> {
    let mut answers = std::pin::pin!(answers);
    let mut given = BTreeMap::from_iter(answers.next().await);
    let deadline = Instant::now() + PATIENCE;
    let start =
        |lookup: &Lookup| Vec::from_iter(lookup.hosts().iter().take(HOSTS_COMPARED).map(Host::id));
    loop {
        let votes = |lookup| given.values().filter(|other| start(other) == start(lookup)).count();
        let (_, best) =
            given.iter().max_by_key(|(source, lookup)| (votes(lookup), **source != me))?;
        if votes(best) >= enough {
            return Some(best.clone());
        }
        let best = best.clone();
        let Ok(Some((source, lookup))) = timeout_at(deadline, answers.next()).await else {
            return Some(best);
        };
        given.insert(source, lookup);
    }
}
