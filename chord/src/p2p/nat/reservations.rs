//! Choosing this host's relays, and keeping a reservation at each.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use futures::future::{join_all, try_join};
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use super::{
    relay_connection::RelayConnection,
    wire::{Hop, HopKind},
};
use crate::{
    Addr, Host, PeerId,
    p2p::conn::{
        connection::{Lane, Purpose},
        dial::Dialer,
        local::Local,
    },
};

/// A host keeps two relays, so that losing one of them causes little interruption.
const WANTED_RELAYS: usize = 2;
const TRIES_AT_ONCE: usize = 3;
/// How long to wait before asking a member again after a reservation there has failed.
const REFUSAL_BACKOFF: Duration = Duration::from_secs(60);
/// How long a lost relay is waited for before it is replaced. Replacing a relay changes this host's
/// addresses, so the wait is long enough for the relay to restart.
const REPLACE_AFTER: Duration = Duration::from_secs(60);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(5);
/// How long startup waits for the relays of the previous run.
const RESUME_TIMEOUT: Duration = Duration::from_millis(1500);

pub struct Reservations {
    reserver: Reserver,
    kept: Mutex<Vec<Kept>>,
    refused_at: Mutex<HashMap<PeerId, Instant>>,
}

#[derive(Clone)]
struct Reserver {
    local: Arc<Local>,
    dialer: Dialer,
}

/// One of this host's relays. Dropping it ends the reservation.
struct Kept {
    relay: Host,
    /// The circuit address through this relay, which this host advertises.
    circuit: Addr,
    /// When the reservation at this relay was lost, or `None` while the reservation is held.
    lost_at: watch::Receiver<Option<Instant>>,
    _task: JoinSet<()>,
}

impl Reservations {
    pub fn new(local: Arc<Local>, dialer: Dialer) -> Self {
        Self {
            reserver: Reserver { local, dialer },
            kept: Mutex::default(),
            refused_at: Mutex::default(),
        }
    }

    /// The addresses of circuits to this host.
    pub fn addrs(&self) -> Vec<Addr> {
        self.kept.lock().iter().map(|kept| kept.circuit.clone()).collect()
    }

    /// The relays at which this host currently has a reservation.
    pub fn live(&self) -> Vec<Host> {
        let kept = self.kept.lock();
        kept.iter()
            .filter(|kept| kept.lost_at.borrow().is_none())
            .map(|kept| kept.relay.clone())
            .collect()
    }

    pub fn clear(&self) {
        self.kept.lock().clear();
    }

    /// Reserves again at the relays of an earlier run, and keeps retrying any that do not answer.
    pub async fn resume(&self, relays: impl Iterator<Item = Host>) {
        let keep =
            |relay: Host| Kept::new(&self.reserver, relay.clone(), relay.addrs().first()?, None);
        let kept: Vec<_> = relays.filter_map(keep).take(WANTED_RELAYS).collect();
        let mut states: Vec<_> = kept.iter().map(|kept| kept.lost_at.clone()).collect();
        *self.kept.lock() = kept;
        let reserved =
            states.iter_mut().map(|state| async { state.wait_for(Option::is_none).await.is_ok() });
        if timeout(RESUME_TIMEOUT, join_all(reserved)).await.is_err() {
            tracing::debug!("a relay of the last run does not answer yet");
        }
    }

    /// If this host has too few relays or has lost one, reserves at the first of `candidates` that
    /// agree.
    pub async fn fill(&self, mut candidates: Vec<Host>) {
        let vacancies = {
            let mut refused_at = self.refused_at.lock();
            refused_at.retain(|_, at| at.elapsed() < REFUSAL_BACKOFF);
            let kept = self.kept.lock();
            let is_in_use = |candidate: &Host| kept.iter().any(|kept| kept.stands_for(candidate));
            candidates.retain(|host| !refused_at.contains_key(&host.id()) && !is_in_use(host));
            let has_any = kept.iter().any(|kept| kept.lost_at.borrow().is_none());
            WANTED_RELAYS - kept.iter().filter(|kept| has_any && !kept.is_given_up()).count()
        };
        if vacancies == 0 {
            return;
        }
        candidates.truncate(TRIES_AT_ONCE);
        let outcomes = join_all(candidates.iter().map(|relay| self.reserver.reserve(relay))).await;
        let mut added = 0;
        for (relay, outcome) in candidates.into_iter().zip(outcomes) {
            match outcome {
                Ok(connections) if added < vacancies => {
                    added += usize::from(self.add(relay, connections))
                }
                Ok(_) => {}
                Err(error) => {
                    tracing::debug!(peer = %relay.id(), %error, "a member cannot be this host's relay");
                    self.refused_at.lock().insert(relay.id(), Instant::now());
                }
            }
        }
    }

    fn add(&self, relay: Host, connections: [RelayConnection; 2]) -> bool {
        // Prefer a public address of the relay to the one that was dialled. Others must reach the
        // relay too, and this end may have dialled its LAN address.
        let dialled = connections[0].connection.remote.ip();
        let rank = |addr: &&Addr| {
            let is_ipv6 = addr.ip().is_some_and(|ip| ip.is_ipv6());
            (addr.is_private(), !addr.has_tcp(), is_ipv6, addr.ip() != Some(dialled))
        };
        let Some(addr) = relay.direct_addrs().min_by_key(rank).cloned() else { return false };
        let Some(new) = Kept::new(&self.reserver, relay, &addr, Some(connections)) else {
            return false;
        };
        tracing::info!(relay = %new.relay.id(), %addr, "has a new relay");
        let mut kept = self.kept.lock();
        kept.retain(|old| old.relay.id() != new.relay.id());
        kept.push(new);
        kept.sort_by_key(|kept| kept.lost_at.borrow().map(std::cmp::Reverse));
        kept.truncate(WANTED_RELAYS);
        true
    }
}

impl Kept {
    fn new(
        reserver: &Reserver,
        relay: Host,
        addr: &Addr,
        connections: Option<[RelayConnection; 2]>,
    ) -> Option<Self> {
        let circuit = addr.circuit_via(relay.id())?;
        let (state, lost_at) = watch::channel(connections.is_none().then(Instant::now));
        let mut task = JoinSet::new();
        task.spawn(reserver.clone().keep(relay.clone(), connections, state));
        Some(Self { relay, circuit, lost_at, _task: task })
    }

    fn is_given_up(&self) -> bool {
        self.lost_at.borrow().is_some_and(|at| at.elapsed() > REPLACE_AFTER)
    }

    /// Whether `candidate` is this relay, so that trying it would add nothing. A lost relay is
    /// worth trying again if `candidate` has a new address for it.
    fn stands_for(&self, candidate: &Host) -> bool {
        let has_moved = || candidate.direct_addrs().any(|addr| !self.relay.addrs().contains(addr));
        candidate.id() == self.relay.id() && (self.lost_at.borrow().is_none() || !has_moved())
    }
}

impl Reserver {
    /// Opens one relay connection for each lane, and makes a reservation on each.
    async fn reserve(&self, relay: &Host) -> io::Result<[RelayConnection; 2]> {
        let [bulk, upkeep] = Lane::ALL.map(|lane| async move {
            let to_relay =
                RelayConnection::open(&self.local, &self.dialer, relay, Purpose::IncomingCircuits)
                    .await?;
            to_relay.request(&Hop::request(HopKind::Reserve, None, lane)).await.map(|_| to_relay)
        });
        try_join(bulk, upkeep).await.map(Into::into)
    }

    async fn keep(
        self,
        relay: Host,
        mut connections: Option<[RelayConnection; 2]>,
        lost_at: watch::Sender<Option<Instant>>,
    ) {
        let mut pause = FIRST_RETRY;
        loop {
            if let Some([bulk, upkeep]) = connections.take() {
                lost_at.send_replace(None);
                tokio::select! {
                    () = bulk.connection.closed() => {}
                    () = upkeep.connection.closed() => {}
                }
                lost_at.send_replace(Some(Instant::now()));
                pause = FIRST_RETRY;
                sleep(pause).await;
            }
            match self.reserve(&relay).await {
                Ok(reserved) => connections = Some(reserved),
                Err(error) => {
                    tracing::debug!(relay = %relay.id(), %error, "cannot reserve at a relay");
                    sleep(pause).await;
                    pause = (pause * 2).min(LONGEST_RETRY);
                }
            }
        }
    }
}
