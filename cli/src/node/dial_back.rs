//! Noticing that an unreachable node has become dialable, for example because its port has been
//! forwarded.

use std::{convert::Infallible, time::Duration};

use chordfs_chord::RingNode;
use futures::future::join_all;
use tokio::time::sleep;

use super::state::NodeState;
use crate::protocol::describe;

const ASK_EVERY: Duration = Duration::from_secs(20);
/// Several hosts are asked to dial back, because a firewall may let a single member through while
/// it blocks the rest of the ring.
const HOSTS_ASKED: usize = 3;

pub async fn run(state: &NodeState, node: &RingNode) -> Infallible {
    loop {
        sleep(ASK_EVERY).await;
        let addrs = state.endpoint.doubted_addrs();
        if addrs.is_empty() {
            continue;
        }
        let mut hosts = node.neighbours();
        hosts.sort_by_key(|host| host.is_relayed());
        let asked = hosts
            .iter()
            .take(HOSTS_ASKED)
            .map(|host| describe::dial_back(node.ring(), host, &addrs));
        let answers: Vec<bool> = join_all(asked).await.into_iter().flatten().collect();
        if !answers.is_empty() && !answers.contains(&false) {
            tracing::info!("other members can dial this node now");
            state.endpoint.note_dialable();
        }
    }
}
