//! Entering the ring, remembering whom the node knows there, and noticing when it must enter anew.

use std::{sync::Arc, time::Duration};

use chordfs_blockstore::{BlockClient, Server, Settings};
use chordfs_chord::{Addr, Config, Error as RingError, Host, Ring, RingId, RingNode};
use chordfs_fs_layer::SearchKey;
use tokio::time::{Instant, sleep, timeout};

use super::state::NodeState;
use crate::{
    error::Result,
    home::{Home, Peers},
    session::joining::{check_has_room, check_is_admitted},
    text::report,
};

const CHECK_ADDRS_EVERY: Duration = Duration::from_secs(3);
/// Longer than healing takes, so that a host which is nobody's successor by then cannot be dialled.
const UNFOLLOWED_TIMEOUT: Duration = Duration::from_secs(30);
const FIRST_RELAY_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_JOIN_EVERY: Duration = Duration::from_secs(30);

pub enum RingRole {
    Member(Arc<RingNode>, Arc<Server>),
    /// Others cannot reach this host, even through a relay, so it holds nothing for them.
    Client(BlockClient),
}

impl RingRole {
    /// Joins through `entries` if there are any, and otherwise goes by what the home knows.
    pub async fn first(state: &NodeState, entries: &[Addr]) -> Result<Self> {
        let known = state.home.run(Home::peers).await?;
        let is_new_ring =
            state.home.run(Home::membership).await?.as_ref() != Some(&state.membership);
        // Before anything is said to a host that may have been expelled meanwhile.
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
                // A restart with the same command line must work while the others are down.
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
    pub async fn resume(state: &NodeState) -> Result<Self> {
        let known = state.home.run(Home::peers).await?;
        let resume = || RingNode::resume(state.endpoint.clone(), config(state), known.memory());
        let resumed = with_relays(state, &known.hosts(), resume).await;
        Self::after_joining(state, resumed, &known.others().collect::<Vec<_>>()).await
    }

    /// A member if the join worked, and otherwise a client of `entries`.
    async fn after_joining(
        state: &NodeState,
        joined: Result<RingNode, RingError>,
        entries: &[Addr],
    ) -> Result<Self> {
        match joined {
            Ok(node) => {
                save(state, peers_of(state, &node)).await;
                Ok(Self::member(state, node))
            }
            Err(error) => {
                tracing::debug!(%error, "cannot join");
                Self::client_of(state, entries).await
            }
        }
    }

    fn member(state: &NodeState, node: RingNode) -> Self {
        let mut settings = Settings::default();
        settings.replicas = state.membership.charter().replicas;
        settings.is_for_members = SearchKey::is_entry;
        if let Some(time) = state.settings.repair_after() {
            settings.repair_after = time;
        }
        let node = Arc::new(node);
        Self::Member(node.clone(), Arc::new(Server::start(node, state.store.clone(), settings)))
    }

    async fn client_of(state: &NodeState, entries: &[Addr]) -> Result<Self> {
        let ring = Ring::connect(state.endpoint.clone(), entries).await?;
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
        Ok(Self::Client(BlockClient::new(ring, state.membership.charter().replicas)))
    }

    pub fn client(&self) -> &BlockClient {
        match self {
            Self::Member(_, server) => server.client(),
            Self::Client(client) => client,
        }
    }

    pub fn server(&self) -> Option<&Arc<Server>> {
        if let Self::Member(_, server) = self { Some(server) } else { None }
    }

    pub fn node(&self) -> Option<&RingNode> {
        if let Self::Member(node, _) = self { Some(node) } else { None }
    }

    /// Keeps the home's list of peers up to date, and returns when this role no longer fits: with
    /// the next one, or with `None` if the node has to [`resume`](Self::resume).
    pub async fn until_outdated(&self, state: &NodeState) -> Option<Self> {
        let Some(node) = self.node() else { return Some(Self::wait_to_be_dialable(state).await) };
        let mut changes = node.changes();
        let mut saved = None;
        let mut followed_at = Instant::now();
        loop {
            state.absentees.note(&state.home, &state.group, &node.neighbours()).await;
            let known = peers_of(state, node);
            if saved.as_ref() != Some(&known) {
                state.health.wake();
                saved = Some(known.clone());
                save(state, known).await;
            }
            let has_changed =
                matches!(timeout(CHECK_ADDRS_EVERY, changes.next()).await, Ok(Some(_)));
            if !has_changed {
                // With no positions it has left and is about to stop, and `changes` no longer waits.
                if node.ranges().is_empty() {
                    sleep(CHECK_ADDRS_EVERY).await;
                }
                state.endpoint.choose_relays(&node.neighbours()).await;
                if state.endpoint.refresh_addrs() {
                    tracing::info!("this machine's addresses or relays have changed; rejoining");
                    return None;
                }
            }
            if !node.is_unfollowed() {
                followed_at = Instant::now();
            } else if followed_at.elapsed() > UNFOLLOWED_TIMEOUT {
                tracing::info!("no host has this one as its successor; rejoining");
                return None;
            }
        }
    }

    async fn wait_to_be_dialable(state: &NodeState) -> Self {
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
                    return Self::member(state, node);
                }
                Err(error) => tracing::debug!(error = report(&error), "still cannot join"),
            }
        }
    }
}

async fn join(state: &NodeState, known: &Peers, entries: &[Addr]) -> Result<RingNode, RingError> {
    // A first look at the ring, for relays. The join uses the same connection.
    let ring = Ring::connect(state.endpoint.clone(), entries).await?;
    let members = ring.locate(RingId::ZERO).await?.hosts();
    let join = || RingNode::join(state.endpoint.clone(), config(state), known.memory(), entries);
    with_relays(state, &members, join).await
}

/// Enters the ring by `enter`, with relays among `members` if the machine's addresses call for them.
/// Addresses that look public may still be behind a firewall, which shows only in a failed attempt.
async fn with_relays<F: Future<Output = Result<RingNode, RingError>>>(
    state: &NodeState,
    members: &[Host],
    enter: impl Fn() -> F,
) -> Result<RingNode, RingError> {
    let endpoint = &state.endpoint;
    // The members that a home remembers may all be down, and must not hold up its start.
    if timeout(FIRST_RELAY_TIMEOUT, endpoint.choose_relays(members)).await.is_err() {
        tracing::debug!("entering the ring before all relays have answered");
    }
    endpoint.refresh_addrs();
    let entered = enter().await;
    if !matches!(entered, Err(RingError::Undialable)) {
        return entered;
    }
    endpoint.note_undialable();
    endpoint.choose_relays(members).await;
    if endpoint.refresh_addrs() { enter().await } else { entered }
}

fn config(state: &NodeState) -> Config {
    let mut config = Config::default();
    if let Some(positions) = state.settings.positions() {
        config.positions = positions;
    }
    config
}

fn peers_of(state: &NodeState, node: &RingNode) -> Peers {
    let memory = node.memory();
    let mut known = Peers {
        addrs: node.host().addrs().to_vec(),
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

/// Only warns if it fails: a node with a full disk can still serve what it has.
async fn save(state: &NodeState, known: Peers) {
    if let Err(error) = state.home.run(|home| home.edit_peers(|saved| *saved = known)).await {
        tracing::warn!("{}", report(&error));
    }
}
