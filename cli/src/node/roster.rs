//! The node's part in the roster: saying who it is, passing news on, and stopping when it is out.

use std::{convert::Infallible, time::Duration};

use chordfs_chord::{Host, RingNode};
use tokio::time::{sleep, timeout};

use super::{role::RingRole, state::NodeState};
use crate::{home::Home, session::save_roster};

/// Statements arrive in parts, so a newcomer may hear of an epoch before it hears of its own admission.
const UNLISTED_GRACE: Duration = Duration::from_secs(5);
/// A node with no position has no neighbours to bring it news.
const CLIENT_SYNC_EVERY: Duration = Duration::from_secs(60);

/// Lists the node under its label, and tells some hosts.
pub async fn announce(state: &NodeState, role: &RingRole) {
    let (group, hosts) = (&state.group, known_hosts(state).await);
    if group.roster().get(group.member_id()).is_none() {
        // A home that has lost its roster must outdate what the hosts still have from it.
        group.catch_up(&*state.endpoint, &hosts).await;
    }
    let before = group.roster();
    group.set_label(state.settings.label());
    if role.node().is_some() {
        group.add_host(&state.identity);
    }
    if group.roster() != before {
        group.catch_up(&*state.endpoint, &hosts).await;
    }
    save_roster(&state.home, group).await;
}

/// Takes the node off its member's list, so that it does not show as away for ever.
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

/// Saves every change and applies it to the leases, and returns once this home is no member any more.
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
