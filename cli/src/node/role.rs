//! A node's role in its ring (host or client), the work of each role, and noticing when the node
//! has to change its role.

use std::{sync::Arc, time::Duration};

use chordfs_blockstore::{Server, Settings};
use chordfs_chord::{Handler, RingNode, Transport};
use chordfs_fs_layer::SearchKey;
use tokio::time::{Instant, sleep, timeout};

use super::{
    describe::DescribeService,
    dial_back, discovery, duplicate,
    entering::{peers_of, save, with_relays},
    mirror::Mirrors,
    reconnect::Reconnection,
    roster,
    spreading::Spreader,
    state::NodeState,
};

const CHECK_ADDRS_EVERY: Duration = Duration::from_secs(3);
/// How long a host may be no other host's successor before it rejoins. This is longer than a ring
/// takes to heal, so the cause must be that other hosts cannot dial it.
const UNFOLLOWED_TIMEOUT: Duration = Duration::from_secs(30);

pub enum RingRole {
    /// The node has positions, and stores a share.
    Host(Hosting),
    /// Others cannot reach the node, even through a relay, so it holds nothing for them.
    Client(Spreader),
}

/// The parts of a node that exist only while it has positions.
pub struct Hosting {
    pub node: Arc<RingNode>,
    pub server: Arc<Server>,
    pub mirrors: Mirrors,
    _describe_service: Arc<dyn Handler>,
}

impl RingRole {
    /// Starts serving the store at the positions of `node`.
    pub fn host(state: &Arc<NodeState>, node: RingNode) -> Self {
        let mut settings = Settings::default();
        settings.replicas = state.membership.charter().replicas;
        settings.is_for_members = SearchKey::is_entry;
        settings.beneath = chordfs_fs_layer::beneath_root;
        if let Some(time) = state.settings().repair_after() {
            settings.repair_after = time;
        }
        let (node, client) = (Arc::new(node), state.files.client().clone());
        let server =
            Arc::new(Server::start_with(client, node.clone(), state.store.clone(), settings));
        let (mirrors, _describe_service) =
            (Mirrors::new(state, &server), DescribeService::serve(state, &server));
        Self::Host(Hosting { node, server, mirrors, _describe_service })
    }

    pub fn hosting(&self) -> Option<&Hosting> {
        if let Self::Host(hosting) = self { Some(hosting) } else { None }
    }

    pub fn node(&self) -> Option<&RingNode> {
        self.hosting().map(|hosting| &*hosting.node)
    }

    /// For a client, the number of items in its store that are still short of copies in the ring.
    pub fn unspread_items(&self) -> u64 {
        if let Self::Client(spreader) = self { spreader.pending_items() } else { 0 }
    }

    /// Does the work of this role until the node has to change its role. Returns the next role, or
    /// `None` if the node must [`end`](Self::end) this role and [`resume`](Self::resume).
    pub async fn run(&self, state: &Arc<NodeState>, reconnection: &Reconnection) -> Option<Self> {
        let gossip = roster::gossip(state, self.node());
        match self {
            Self::Host(Hosting { node, mirrors, .. }) => {
                let workers = async {
                    tokio::join!(
                        gossip,
                        mirrors.run(),
                        duplicate::watch(state, node),
                        dial_back::run(state, node),
                        discovery::run(state, node)
                    )
                    .0
                };
                tokio::select! {
                    () = keep_positions(state, node, reconnection) => None,
                    never = workers => match never {},
                }
            }
            Self::Client(spreader) => {
                let workers = async {
                    tokio::join!(gossip, spreader.run(state.files.client(), &state.store)).0
                };
                tokio::select! {
                    next = Self::wait_to_be_dialable(state) => Some(next),
                    never = workers => match never {},
                }
            }
        }
    }

    /// Stops the tasks that [`run`](Self::run) has left behind, and gives up the positions.
    pub async fn end(&self) {
        if let Self::Host(Hosting { node, mirrors, .. }) = self {
            mirrors.close().await;
            node.stop().await;
        }
    }
}

/// Tells the ring when this node's addresses change, and saves the known hosts in the home when
/// they change. Returns once other hosts cannot reach the node.
async fn keep_positions(state: &NodeState, node: &RingNode, reconnection: &Reconnection) {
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
        let has_changed = matches!(timeout(CHECK_ADDRS_EVERY, changes.next()).await, Ok(Some(_)));
        if !has_changed {
            // A node with no positions has left the ring and is about to stop. `changes` then
            // returns at once, so sleep to avoid a busy loop.
            if node.ranges().is_empty() {
                sleep(CHECK_ADDRS_EVERY).await;
            }
            state.endpoint.choose_relays(&node.neighbours()).await;
            reconnection.check_addrs();
        }
        if state.endpoint.local() != node.current_host() {
            tracing::info!("this machine's addresses or relays have changed; telling the ring");
            if with_relays(state, &node.memory().hosts, || node.update_addrs()).await.is_err() {
                return tracing::info!("no host can dial the new addresses; rejoining");
            }
            reconnection.check_addrs();
            followed_at = Instant::now();
        }
        if !node.is_unfollowed() {
            followed_at = Instant::now();
            if !node.neighbours().is_empty() || node.memory().hosts.is_empty() {
                reconnection.end();
            }
        } else if followed_at.elapsed() > UNFOLLOWED_TIMEOUT {
            return tracing::info!("no host has this one as its successor; rejoining");
        }
    }
}
