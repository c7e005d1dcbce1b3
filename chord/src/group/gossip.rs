//! Spreading the roster through a ring, and catching up with it after a time away.

use std::{collections::BTreeMap, convert::Infallible, sync::Arc, time::Duration};

use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use tokio::time::{Instant, timeout, timeout_at};

use super::{Group, Roster};
use crate::{CallError, Host, PeerId, Rejection, RingNode, Transport};

/// How often to check for new neighbours and to retry failed syncs.
const LOOK_EVERY: Duration = Duration::from_secs(2);
/// How often to compare rosters with one neighbour (anti-entropy), to pick up changes that gossip
/// did not bring to this host.
const COMPARE_EVERY: Duration = Duration::from_secs(20);
const CATCH_UP_HOSTS: usize = 8;
const CATCH_UP_WITHIN: Duration = Duration::from_secs(2);

impl Group {
    /// Syncs with several of `hosts` at once, because any single host may have been expelled in the
    /// meantime. Waits until a majority of them have synced and admit this member, or for at most
    /// two seconds. Returns whether any of them admits this member.
    pub async fn catch_up(&self, transport: &dyn Transport, hosts: &[Host]) -> bool {
        let (deadline, roster) = (Instant::now() + CATCH_UP_WITHIN, self.roster());
        let hosts = hosts
            .iter()
            .filter(|host| host.id() != self.me && !roster.has_expelled_host(host.id()));
        let mut syncs: FuturesUnordered<_> =
            hosts.take(CATCH_UP_HOSTS).map(|host| self.sync_with(transport, host)).collect();
        let (majority, mut in_step) = (syncs.len() / 2 + 1, 0);
        while in_step < majority
            && let Ok(Some(outcome)) = timeout_at(deadline, syncs.next()).await
        {
            in_step += usize::from(outcome == Ok(true));
        }
        in_step > 0
    }

    /// Sends every change of the roster to the hosts adjacent to `node`, to which the node is
    /// connected anyway. Also makes the node forget the hosts of expelled members.
    pub async fn gossip(&self, node: &RingNode) -> Infallible {
        let transport = &**node.ring().transport();
        let mut changes = self.subscribe();
        // For each host: the roster that was last offered to it, and whether the host keeps no
        // roster at all.
        let mut told = BTreeMap::<PeerId, (Arc<Roster>, bool)>::new();
        let (mut compared_at, mut turn) = (Instant::now(), 0);
        loop {
            let roster = changes.borrow_and_update().clone();
            node.forget_hosts(|peer| roster.has_expelled_host(peer));
            // A host that keeps no roster does not pass changes on. If there is such a host, tell
            // all neighbours instead of only the adjacent hosts.
            let has_gaps = told.values().any(|(_, is_gap)| *is_gap);
            let hosts = if has_gaps { node.neighbours() } else { node.adjacent_hosts() };
            told.retain(|peer, _| hosts.iter().any(|host| host.id() == *peer));
            if compared_at.elapsed() >= COMPARE_EVERY {
                (compared_at, turn) = (Instant::now(), turn + 1);
                match hosts.get(turn % hosts.len().max(1)) {
                    Some(host) => drop(told.remove(&host.id())),
                    None => _ = self.catch_up(transport, &node.memory().hosts).await,
                }
            }
            let is_due =
                |host: &&Host| told.get(&host.id()).is_none_or(|(last, _)| *last != roster);
            let tell = async |host: &Host| (host.id(), self.sync_with(transport, host).await);
            for (peer, outcome) in join_all(hosts.iter().filter(is_due).map(tell)).await {
                match outcome {
                    Ok(_) => drop(told.insert(peer, (roster.clone(), false))),
                    Err(CallError::Rejected(why)) => {
                        told.insert(peer, (roster.clone(), why == Rejection::Unavailable));
                    }
                    Err(error) => tracing::debug!(%peer, %error, "cannot compare rosters"),
                }
            }
            let _either_will_do = timeout(LOOK_EVERY, changes.changed()).await;
        }
    }
}
