//! The node's side of [discovery](crate::discovery): being found, and looking for the hosts that it misses.

use std::{collections::BTreeSet, convert::Infallible, time::Duration};

use chordfs_chord::{Addr, Host, PeerId, RingNode, Transport};
use futures::{StreamExt, stream};
use tokio::time::{Instant, sleep};

use super::state::NodeState;
use crate::{
    discovery::{lan, rendezvous},
    report::health::words,
};

const LOOK_EVERY: Duration = Duration::from_secs(3);
/// How often the name on the LAN changes, so that it does not follow a laptop from one network to the next.
const RENAME_EVERY: Duration = Duration::from_secs(3600);
const REPUBLISH_EVERY: Duration = Duration::from_secs(1800);
const RETRY_PUBLISHING_AFTER: Duration = Duration::from_secs(30);
/// The pause between searches doubles up to the longest, while the same hosts stay missing.
const FIRST_PAUSE: Duration = Duration::from_secs(4);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
const DHT_PATIENCE: Duration = Duration::from_secs(20);
const MET_AT_ONCE: usize = 8;

pub async fn run(state: &NodeState, node: &RingNode) -> Infallible {
    tokio::join!(
        be_on_the_lan(state),
        be_at_the_rendezvous(state),
        look_for_the_missing(state, node)
    )
    .0
}

fn lan_sockets(state: &NodeState) -> Vec<std::net::SocketAddr> {
    if state.settings().uses_lan() {
        lan::sockets_of(state.endpoint.listening())
    } else {
        Vec::new()
    }
}

async fn be_on_the_lan(state: &NodeState) -> Infallible {
    loop {
        let (sockets, since) = (lan_sockets(state), Instant::now());
        let announcement = lan::Announcement::start(state.membership.tag(), &sockets);
        loop {
            sleep(LOOK_EVERY).await;
            let is_flooded = match &announcement {
                Some(own) => own.is_flooded().await,
                None => false,
            };
            if is_flooded || lan_sockets(state) != sockets || since.elapsed() > RENAME_EVERY {
                break;
            }
        }
    }
}

async fn be_at_the_rendezvous(state: &NodeState) -> Infallible {
    const SOURCE: &str = "rendezvous";
    let public_addrs = || {
        let host = state.endpoint.local();
        let is_wanted = state.settings().is_at_rendezvous() && !host.is_relayed();
        Vec::from_iter(host.addrs().iter().filter(|addr| is_wanted && !addr.is_private()).cloned())
    };
    loop {
        let (addrs, is_on) = (public_addrs(), state.settings().is_at_rendezvous());
        // A host that has lost its public address for a while stays listed, because it may get another.
        if !is_on || !addrs.is_empty() {
            state.group.set_at_rendezvous(is_on);
        }
        let failure = match addrs[..] {
            [] => is_on.then(|| "this node has no public address".into()),
            _ => rendezvous::publish(&state.identity, state.membership.tag(), &addrs)
                .await
                .err()
                .map(|error| {
                    tracing::debug!(%error, "cannot store the record");
                    "the DHT does not answer. Check that this machine's firewall lets UDP out"
                        .to_owned()
                }),
        };
        let until = Instant::now()
            + if failure.is_some() { RETRY_PUBLISHING_AFTER } else { REPUBLISH_EVERY };
        if failure.is_none() && is_on {
            tracing::info!("this node's addresses are stored at the rendezvous");
        }
        state.health.set_concern(SOURCE, failure.as_deref().map(words::not_at_rendezvous));
        while Instant::now() < until
            && public_addrs() == addrs
            && state.settings().is_at_rendezvous() == is_on
        {
            sleep(LOOK_EVERY).await;
        }
    }
}

async fn look_for_the_missing(state: &NodeState, node: &RingNode) -> Infallible {
    // A node's own move is as good a reason to search at once as another host's absence.
    let situation = || (not_neighbours(state, node), node.current_host());
    let mut pause = FIRST_PAUSE;
    loop {
        let before = situation();
        search(state, node, before.0.clone()).await;
        let until = Instant::now() + pause;
        pause = (pause * 2).min(LONGEST_PAUSE);
        while Instant::now() < until {
            sleep(LOOK_EVERY).await;
            if situation() != before {
                pause = FIRST_PAUSE;
                break;
            }
        }
    }
}

fn not_neighbours(state: &NodeState, node: &RingNode) -> BTreeSet<PeerId> {
    let roster = state.group.roster();
    let listed = roster.members().flat_map(|member| member.hosts.iter().copied());
    let known = BTreeSet::from_iter(listed.chain(node.memory().hosts.iter().map(Host::id)));
    &known - &BTreeSet::from_iter(node.neighbours().iter().chain([node.host()]).map(Host::id))
}

async fn search(state: &NodeState, node: &RingNode, mut missing: BTreeSet<PeerId>) {
    let (ring, own) = (state.membership.tag(), lan_sockets(state));
    let roster = state.group.roster();
    let mut at_rendezvous = roster.hosts_at_rendezvous();
    // A node that is cut off cannot have heard who has turned the setting on since, so with it on, it asks for all.
    if state.settings().is_at_rendezvous() {
        let is_unlisted =
            |host: &&PeerId| !at_rendezvous.contains(host) && roster.owner_of(**host).is_some();
        let unlisted = Vec::from_iter(missing.iter().filter(is_unlisted).copied());
        at_rendezvous.extend(unlisted);
    }
    drop(roster);
    at_rendezvous.retain(|host| missing.contains(host) && state.settings().asks_at_rendezvous());
    if missing.is_empty() || (own.is_empty() && at_rendezvous.is_empty()) {
        return;
    }
    // In a large ring, most hosts are not neighbours.
    for host in state.ring().hosts().await.unwrap_or_default() {
        missing.remove(&host.id());
    }
    if missing.is_empty() {
        return;
    }
    at_rendezvous.retain(|host| missing.contains(host));
    let on_lan = lan::search(ring, &Vec::from_iter(own.iter().map(|socket| socket.ip())));
    let present = Vec::from_iter(
        node.neighbours()
            .iter()
            .flat_map(Host::addrs)
            .cloned()
            .chain(own.iter().copied().map(Addr::from)),
    );
    let found = stream::select(on_lan, rendezvous::look_up(at_rendezvous, ring, DHT_PATIENCE));
    let meet = |addr: Addr| async move {
        let Some(host) = node.member_at(&addr).await else { return };
        tracing::info!(peer = %host.id(), %addr, "has found a host of the ring again");
        // A host behind NAT can be dialled back only once it has that host as its relay again.
        state.endpoint.choose_relays(std::slice::from_ref(&host)).await;
        node.meet(&host).await;
    };
    found
        .filter(|addr| std::future::ready(!present.contains(addr)))
        .for_each_concurrent(MET_AT_ONCE, meet)
        .await;
}
