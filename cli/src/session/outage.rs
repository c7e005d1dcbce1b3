//! Waiting for the network to return, so that a transfer which was under way can carry on.

use std::{io, time::Duration};

use chordfs_blockstore::RetryPolicy;
use chordfs_chord::{Addr, PeerId, Ring};
use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use tokio::{
    net::TcpStream,
    sync::Mutex,
    time::{Instant, sleep, timeout},
};

use crate::text::roughly;

const MAX_ADDRS_PROBED: usize = 16;
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_secs(1);
/// For this long after an outage, failures are still blamed on the outage and retried, because the
/// nodes need time to find each other again.
const SETTLE: Duration = Duration::from_secs(30);
/// A call that got no answer is retried even if the network is up, because a short outage may be
/// over by the time it is noticed. This is the shortest interval between such retries.
const SECOND_TRY_EVERY: Duration = Duration::from_secs(60);

pub struct Patience {
    ring: Ring,
    /// The addresses of hosts on other machines, which are probed to tell whether the network is
    /// up.
    addrs: Vec<Addr>,
    limit: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Failed calls that began before this instant are retried.
    retries_until: Option<Instant>,
    last_seen_up: Option<Instant>,
    has_given_up: bool,
}

impl Patience {
    /// Creates a policy that waits up to `limit` for each outage. Returns `None` if it would never
    /// wait, because `limit` is zero or all known hosts are on this machine.
    pub fn new(ring: &Ring, own_node: Option<PeerId>, limit: Duration) -> Option<Self> {
        let hosts = ring.greeted_hosts();
        let others = hosts.iter().filter(|host| Some(host.id()) != own_node);
        let addrs = others.flat_map(|host| host.addrs()).filter(|addr| !addr.is_loopback());
        let addrs: Vec<_> = addrs.take(MAX_ADDRS_PROBED).cloned().collect();
        (!addrs.is_empty() && !limit.is_zero()).then(|| Self {
            ring: ring.clone(),
            addrs,
            limit,
            state: Mutex::default(),
        })
    }

    async fn decide(&self, started: Instant, met_silence: bool) -> bool {
        let mut state = self.state.lock().await;
        if state.has_given_up || state.retries_until.is_some_and(|until| started < until) {
            return !state.has_given_up;
        }
        let was_up = state.last_seen_up.is_some_and(|at| at.elapsed() < PAUSE);
        if was_up || self.is_up().await {
            state.last_seen_up = state.last_seen_up.filter(|_| was_up).or(Some(Instant::now()));
            let gets_second_try = met_silence
                && state.retries_until.is_none_or(|until| until.elapsed() > SECOND_TRY_EVERY);
            state.retries_until = gets_second_try.then(Instant::now).or(state.retries_until);
            return gets_second_try;
        }
        tracing::warn!(
            "no member of the ring answers; waiting up to {} for the network to return",
            roughly(self.limit)
        );
        let comes_back = async {
            while !self.is_up().await {
                sleep(PAUSE).await;
            }
        };
        state.has_given_up = timeout(self.limit, comes_back).await.is_err();
        if !state.has_given_up {
            tracing::warn!("the network is back; carrying on");
            state.retries_until = Some(Instant::now() + SETTLE);
        }
        !state.has_given_up
    }

    async fn is_up(&self) -> bool {
        let probes: FuturesUnordered<_> =
            self.addrs.iter().map(|addr| self.reaches(addr)).collect();
        timeout(PROBE_TIMEOUT, probes.any(std::future::ready)).await.unwrap_or(false)
    }

    /// Whether the network reaches `addr`. A refused connection counts as reached, because it shows
    /// that the network works and only the host's node has stopped.
    async fn reaches(&self, addr: &Addr) -> bool {
        let is_refused = async {
            let dialled = TcpStream::connect(addr.host_and_port()).await;
            dialled.err().is_none_or(|error| error.kind() == io::ErrorKind::ConnectionRefused)
        };
        let answers = self.ring.answers_at(addr);
        let ways =
            [is_refused.boxed(), answers.boxed()].into_iter().skip(addr.relay().is_some().into());
        FuturesUnordered::from_iter(ways).any(std::future::ready).await
    }
}

impl RetryPolicy for Patience {
    fn should_retry(&self, started: Instant, met_silence: bool) -> BoxFuture<'_, bool> {
        let decided = async move {
            let should_retry = self.decide(started, met_silence).await;
            if should_retry {
                sleep(PAUSE).await;
            }
            should_retry
        };
        decided.boxed()
    }
}
