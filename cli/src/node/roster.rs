//! The node's work on the roster: announcing itself, gossiping changes, and stopping when its home
//! loses its membership.

use std::{convert::Infallible, time::Duration};

use chordfs_chord::{Host, RingNode};
use tokio::time::{sleep, timeout};

use super::{role::RingRole, state::NodeState};
use crate::{
    home::Home,
    session::{joining::warn_if_label_is_taken, save_roster},
};

/// How long the node keeps running while the roster does not list its home. Statements arrive in
/// batches, so a newcomer may hear of a new epoch before it hears of its own admission.
const UNLISTED_GRACE: Duration = Duration::from_secs(5);
/// How often a node without positions polls for roster changes, because it has no neighbours that
/// gossip to it.
const CLIENT_SYNC_EVERY: Duration = Duration::from_secs(60);

/// Puts the member's label and this node in the roster, and sends any change to some hosts.
pub async fn announce(state: &NodeState, role: &RingRole) {
    let (group, hosts) = (&state.group, known_hosts(state).await);
    if group.roster().get(group.member_id()).is_none() {
        // The home may have lost its roster. Fetch the roster first, so that the new profile
        // supersedes the old profile that other hosts still have.
        group.catch_up(&*state.endpoint, &hosts).await;
    }
    let before = group.roster();
    group.set_label(state.settings().label());
    if role.node().is_some() {
        group.add_host(&state.identity);
    }
    if group.roster() != before {
        group.catch_up(&*state.endpoint, &hosts).await;
    }
    save_roster(&state.home, group).await;
    if let Err(error) = state.home.run(|home| home.mark_label_as_new(false)).await {
        tracing::debug!(%error, "cannot note that the label has been announced");
    }
    warn_if_label_is_taken(group);
}

/// Removes the node from its member's list of hosts, so that it does not show as away for ever.
pub async fn retire(state: &NodeState) {
    state.group.remove_host();
    state.group.catch_up(&*state.endpoint, &known_hosts(state).await).await;
    save_roster(&state.home, &state.group).await;
}

pub async fn gossip(state: &NodeState, node: Option<&RingNode>) -> Infallible {
    if let Some(node) = node {
        state.group.add_host(&state.identity);
        return state.group.gossip(node).await;
    }
    loop {
        sleep(CLIENT_SYNC_EVERY).await;
        state.group.catch_up(&*state.endpoint, &known_hosts(state).await).await;
    }
}

/// Saves every change of the roster, and voids the leases of the members whose leases the roster
/// has ended. Returns once this home has ceased to be a member.
pub async fn until_out(state: &NodeState) {
    let (mut changes, member) = (state.group.subscribe(), state.group.member_id());
    loop {
        let roster = changes.borrow_and_update().clone();
        state.store.void_leases_of(roster.released().iter().map(|member| (*member).into()));
        save_roster(&state.home, &state.group).await;
        // The sender lives in `state`, so neither wait can fail.
        if roster.admits(member) {
            let _ = changes.changed().await;
        } else if roster.has_expelled(member)
            || timeout(UNLISTED_GRACE, changes.changed()).await.is_err()
        {
            return;
        }
    }
}

async fn known_hosts(state: &NodeState) -> Vec<Host> {
    state.home.run(Home::peers).await.map(|known| known.hosts()).unwrap_or_default()
}
