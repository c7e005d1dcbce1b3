//! Entering the ring, and saving the hosts that the node knows there. The node takes positions only
//! if other hosts can reach it.

use std::{sync::Arc, time::Duration};

use chordfs_chord::{Addr, Error as RingError, Host, Ring, RingId, RingNode, Transport};
use tokio::time::{sleep, timeout};

use super::{role::RingRole, spreading::Spreader, state::NodeState};
use crate::{
    error::Result,
    home::{Home, Peers},
    session::joining::{check_has_room, check_is_admitted},
    text::report,
};

const FIRST_RELAY_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_JOIN_EVERY: Duration = Duration::from_secs(30);

impl RingRole {
    /// The node's role at its start. It joins through `entries` if there are any, and otherwise
    /// through the hosts that the home remembers.
    pub async fn first(state: &Arc<NodeState>, entries: &[Addr]) -> Result<Self> {
        let known = state.home.run(Home::peers).await?;
        let is_new_ring =
            state.home.run(Home::membership).await?.as_ref() != Some(&state.membership);
        // Update the roster first, so that the node does not talk to a host that was expelled while
        // the node was down.
        let informants = known.hosts();
        let caught_up = state.group.catch_up(&*state.endpoint, &informants);
        tokio::join!(caught_up, state.endpoint.resume_relays(&known.addrs));
        if is_new_ring && !entries.is_empty() {
            let ring = Ring::connect(state.endpoint.clone(), entries).await?;
            check_has_room(&state.group, &ring, &ring.greeted_hosts()).await?;
        }
        let mut attempt = None;
        if !entries.is_empty() {
            match join(state, &known, entries).await {
                // Fall back to the remembered hosts, because a restart with the same command line
                // must work while the hosts in `entries` are down.
                Err(error @ RingError::Unreachable(_)) if !is_new_ring => {
                    tracing::debug!(%error, "going by the members that the home knows");
                }
                Err(error @ (RingError::Unreachable(_) | RingError::NotMember)) => {
                    return Err(error.into());
                }
                joined => attempt = Some(joined),
            }
        }
        check_is_admitted(&state.group)?;
        if is_new_ring {
            let ring = state.membership.clone();
            state.home.run(move |home| home.set_membership(&ring)).await?;
        }
        match attempt {
            Some(joined) => Self::after_joining(state, joined, entries).await,
            None => Self::resume(state).await,
        }
    }

    /// Takes the positions that the home remembers, among the hosts that it remembers.
    pub async fn resume(state: &Arc<NodeState>) -> Result<Self> {
        let known = state.home.run(Home::peers).await?;
        let resume = || RingNode::resume_on(state.ring().clone(), known.memory());
        let resumed = with_relays(state, &known.hosts(), resume).await;
        Self::after_joining(state, resumed, &known.others().collect::<Vec<_>>()).await
    }

    /// The role of a host if the join worked, and otherwise the role of a client that connects
    /// through `entries`.
    async fn after_joining(
        state: &Arc<NodeState>,
        joined: Result<RingNode, RingError>,
        entries: &[Addr],
    ) -> Result<Self> {
        match joined {
            Ok(node) => {
                save(state, peers_of(state, &node)).await;
                Ok(Self::host(state, node))
            }
            Err(error) => {
                tracing::debug!(%error, "cannot join");
                Self::client_of(state, entries).await
            }
        }
    }

    async fn client_of(state: &Arc<NodeState>, entries: &[Addr]) -> Result<Self> {
        let ring = state.ring();
        ring.reconnect(entries).await?;
        let mut hosts = ring.locate(RingId::ZERO).await?.hosts();
        hosts.retain(|host| host.id() != ring.transport().local().id());
        let positions = state.home.run(Home::peers).await?.positions;
        let mut known = Peers { positions, ..Peers::default() };
        known.set_hosts(&hosts);
        let port = state.endpoint.listening().first().map_or(0, Addr::port);
        tracing::warn!(
            "other members cannot reach this node, and none can relay for it, so it takes no place in the ring and stores \
             nothing for them. It can still publish and fetch. `chordfs doctor` tells why. To do without a relay, start it \
             with --port-map, or forward TCP and UDP port {port} to this machine and give --announce PUBLIC_ADDRESS:{port}"
        );
        save(state, known).await;
        Ok(Self::Client(Spreader::default()))
    }

    /// Tries to join from time to time, and returns once that has worked.
    pub async fn wait_to_be_dialable(state: &Arc<NodeState>) -> Self {
        loop {
            sleep(RETRY_JOIN_EVERY).await;
            let attempt = async {
                let known = state.home.run(Home::peers).await?;
                Result::<_>::Ok(join(state, &known, &known.others().collect::<Vec<_>>()).await?)
            };
            match attempt.await {
                Ok(node) => {
                    tracing::info!(
                        "other members can dial this node now, and it has taken its place"
                    );
                    return Self::host(state, node);
                }
                Err(error) => tracing::debug!(error = report(&error), "still cannot join"),
            }
        }
    }
}

async fn join(state: &NodeState, known: &Peers, entries: &[Addr]) -> Result<RingNode, RingError> {
    // Look up some members first, as candidates for relays. The join reuses the connection.
    let ring = Ring::connect(state.endpoint.clone(), entries).await?;
    let members = ring.locate(RingId::ZERO).await?.hosts();
    let join = || RingNode::join_on(state.ring().clone(), known.memory(), entries);
    with_relays(state, &members, join).await
}

/// Enters the ring by calling `enter`, first choosing relays among `members` if the machine's
/// addresses call for them. An address that looks public may still be behind a firewall, which only
/// a failed attempt reveals. In that case this chooses relays and tries again.
pub async fn with_relays<T, F: Future<Output = Result<T, RingError>>>(
    state: &NodeState,
    members: &[Host],
    enter: impl Fn() -> F,
) -> Result<T, RingError> {
    let endpoint = &state.endpoint;
    // The members that the home remembers may all be down, and waiting for them must not delay the
    // node's start.
    if timeout(FIRST_RELAY_TIMEOUT, endpoint.choose_relays(members)).await.is_err() {
        tracing::debug!("entering the ring before all relays have answered");
    }
    endpoint.refresh_addrs();
    let (tried, entered) = (endpoint.local(), enter().await);
    if !matches!(entered, Err(RingError::Undialable)) {
        return entered;
    }
    endpoint.note_undialable();
    endpoint.choose_relays(members).await;
    endpoint.refresh_addrs();
    if endpoint.local() != tried { enter().await } else { entered }
}

/// What the home should remember of `node` for its next start.
pub fn peers_of(state: &NodeState, node: &RingNode) -> Peers {
    let memory = node.memory();
    let mut known = Peers {
        addrs: node.current_host().addrs().to_vec(),
        local_addrs: state.endpoint.listening().iter().map(Addr::as_seen_locally).collect(),
        positions: memory.positions,
        ..Peers::default()
    };
    known.set_hosts(&memory.hosts);
    let neighbours = node.neighbours();
    known.present = memory
        .hosts
        .iter()
        .take_while(|host| neighbours.iter().any(|near| near.id() == host.id()))
        .count();
    known
}

/// Saves `known` in `peers.json`. A failure is only logged, because a node with a full disk can
/// still serve what it has.
pub async fn save(state: &NodeState, known: Peers) {
    if let Err(error) = state.home.run(|home| home.edit_peers(|saved| *saved = known)).await {
        tracing::warn!("{}", report(&error));
    }
}
