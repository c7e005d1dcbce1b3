//! Keeping the node's port forwarded by its router, through lost packets and changes of network.

mod mapping;

use std::{convert::Infallible, time::Duration};

use chordfs_blockstore::offload;
use chordfs_chord::{Addr, Identity, p2p::Endpoint};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use self::mapping::{Failure, Mapping, Network, Request};
use crate::text::report;

/// The mapping is renewed often enough to notice that the router has restarted or has a new public
/// address.
const RENEW_EVERY: Duration = Duration::from_secs(60);
/// How often to check whether the network has changed, and how soon to retry a failed renewal.
const LOOK_EVERY: Duration = Duration::from_secs(4);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);
const REMOVE_TIMEOUT: Duration = Duration::from_secs(3);

pub struct PortMapper {
    identity: Identity,
    state: tokio::sync::Mutex<State>,
    error: Mutex<Option<String>>,
    /// Whether a failure is logged as a warning.
    warns: bool,
}

impl std::fmt::Debug for PortMapper {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("PortMapper").finish_non_exhaustive()
    }
}

#[derive(Default)]
struct State {
    network: Option<Network>,
    /// The current mapping, and the time at which it expires on the router.
    granted: Option<(Mapping, Instant)>,
    due: Option<Instant>,
}

impl PortMapper {
    pub fn new(identity: Identity) -> Self {
        Self { identity, state: Default::default(), error: Mutex::default(), warns: true }
    }

    /// A mapper whose owner reports its [`error`](Self::error).
    pub fn silent(self) -> Self {
        Self { warns: false, ..self }
    }

    /// Why there is no mapping, if there is none.
    pub fn error(&self) -> Option<String> {
        self.error.lock().clone()
    }

    /// Keeps the port mapped whenever `is_wanted` says so.
    pub async fn run_while(&self, endpoint: &Endpoint, is_wanted: impl Fn() -> bool) -> Infallible {
        loop {
            sleep(LOOK_EVERY).await;
            if is_wanted() {
                self.update(endpoint).await;
            }
        }
    }

    /// Removes the mapping and forgets it, so that it can be made anew.
    pub async fn turn_off(&self, endpoint: &Endpoint) {
        self.remove().await;
        *self.state.lock().await = State::default();
        *self.error.lock() = None;
        endpoint.set_mapped_addrs(Vec::new());
    }

    /// Makes or renews the mapping if that is due, and tells `endpoint` its public addresses.
    pub async fn update(&self, endpoint: &Endpoint) {
        let (state, network) = (&mut *self.state.lock().await, offload(Network::find).await);
        if !Network::is_same(&mut state.network, network.as_ref()) {
            // The network has changed. The old router is out of reach, and its public address does
            // not lead to this machine.
            *state = State { network, ..State::default() };
            endpoint.set_mapped_addrs(Vec::new());
        }
        if state.due.is_some_and(|due| due > Instant::now()) {
            return;
        }
        let outcome = match self.renew_or_map(state, endpoint).await {
            // Keep the mapped addresses, because a mapping holds for its whole lifetime however
            // many renewals are lost (RFC 6887, 11.2.1).
            Err(error)
                if state.granted.as_ref().is_some_and(|(_, until)| *until > Instant::now()) =>
            {
                return tracing::debug!(error = report(&*error), "the router will be asked again");
            }
            outcome => outcome.and_then(refuse_private),
        };
        let lifetime = state.granted.as_ref().map(|(mapping, _)| mapping.lifetime());
        state.due =
            Some(Instant::now() + lifetime.map_or(RENEW_EVERY, |time| RENEW_EVERY.min(time / 2)));
        match outcome {
            Ok(addrs) => {
                tracing::debug!(?addrs, "the router forwards the port");
                endpoint.set_mapped_addrs(addrs);
                *self.error.lock() = None;
            }
            Err(error) => {
                let error = report(&*error);
                if self.error.lock().replace(error.clone()).is_none() && self.warns {
                    tracing::warn!(
                        "--port-map has no effect: {error}. It is remembered until --port-map off"
                    );
                }
                endpoint.set_mapped_addrs(Vec::new());
            }
        }
    }

    /// Asks the router to remove the mapping.
    pub async fn remove(&self) {
        let Some((mapping, _)) = self.state.lock().await.granted.take() else { return };
        let removed = timeout(REMOVE_TIMEOUT, mapping.remove()).await;
        if let Err(error) = removed.unwrap_or_else(|late| Err(late.into())) {
            tracing::debug!(error = report(&*error), "the mapping stays until it expires");
        }
    }

    async fn renew_or_map(
        &self,
        state: &mut State,
        endpoint: &Endpoint,
    ) -> Result<Vec<Addr>, Failure> {
        let network = state.network.as_ref().ok_or("this machine has no IPv4 router")?;
        let asked_at = Instant::now();
        state.granted.take_if(|(_, until)| *until <= asked_at);
        if let Some((mapping, until)) = &mut state.granted {
            match in_time(async {
                mapping.renew().await?;
                mapping.addrs().await
            })
            .await
            {
                Ok(addrs) => {
                    *until = asked_at + mapping.lifetime();
                    return Ok(addrs);
                }
                // Fall back to a new mapping, because a router that has restarted may have to be
                // discovered again.
                Err(error) => tracing::debug!(error = report(&*error), "asking the router afresh"),
            }
        }
        let request =
            Request::new(network, endpoint.listening(), &self.identity, state.granted.is_some())?;
        let mapping = in_time(Mapping::new(&request)).await?;
        let (addrs, until) = (in_time(mapping.addrs()).await, asked_at + mapping.lifetime());
        if addrs.is_err() && state.granted.is_none() {
            return in_time(mapping.remove()).await.and(addrs);
        }
        state.granted = Some((mapping, until));
        addrs
    }
}

async fn in_time<T>(attempt: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    timeout(ATTEMPT_TIMEOUT, attempt)
        .await
        .unwrap_or_else(|_| Err("the router does not answer".into()))
}

fn refuse_private(addrs: Vec<Addr>) -> Result<Vec<Addr>, Failure> {
    match addrs.iter().find(|addr| addr.is_private() || addr.is_wildcard()) {
        Some(addr) => Err(format!("the router is itself behind NAT, at {addr}").into()),
        None => Ok(addrs),
    }
}
