//! Noticing another running node with this node's key, as in a cloned machine or a copied home.
//! The ring would take the two for one host, and each would pass for the other's copies.

use std::time::Duration;

use chordfs_chord::{
    Addr, CallError, Message, Position, RingNode, Service, Transport, p2p::Endpoint,
};
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::state::NodeState;
use crate::{
    error::{Error, Result},
    home::Home,
    session::client_options,
    text::report,
};

const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_CHECK_AFTER: Duration = Duration::from_secs(4);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const POSITIONS_CHECKED: usize = 4;
/// Nobody serves it, so any node answers it with a refusal.
const UNUSED_SERVICE: Service = Service(u8::MAX);

/// Fails if a node with this key still runs where this home's node last did.
pub async fn check_at_start(state: &NodeState) -> Result<()> {
    let mut last = state.home.run(Home::peers).await?.addrs;
    // An announced address is copied with the home, and still leads to the original.
    if state.settings.announce().is_empty() {
        let own = state.endpoint.local();
        last.retain(|addr| !own.addrs().contains(addr));
    }
    check(state, &last).await
}

/// Warns of a duplicate that was not running when this node started, and then returns. The ring
/// lists its addresses for this node's positions some of the time.
pub async fn watch(state: &NodeState, node: &RingNode) {
    let mut pause = FIRST_CHECK_AFTER;
    loop {
        sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
        match async { check(state, &foreign_addrs(node).await?).await }.await {
            Ok(()) => {}
            Err(found @ Error::DuplicateNode { .. }) => return tracing::warn!("{found}"),
            Err(error) => tracing::debug!(error = report(&error), "cannot look for a duplicate"),
        }
    }
}

/// Fails with [`Error::DuplicateNode`] if one answers at any of `addrs`.
async fn check(state: &NodeState, addrs: &[Addr]) -> Result<()> {
    // A circuit's address leads to the relay. The LAN address of a host behind NAT is left.
    let addrs: Vec<_> = addrs.iter().filter(|addr| addr.relay().is_none()).collect();
    if addrs.is_empty() {
        return Ok(());
    }
    // libp2p will not connect to its own peer id, so a new identity asks.
    let ring = state.membership.clone();
    let pass = state.home.run(|home| home.pass(ring)).await?;
    let probe = &Endpoint::start(client_options(Some(pass))?).await?;
    let me = state.endpoint.local().id();
    let has_my_key = |addr: Addr| async move {
        let host = probe.discover(&addr).await.ok().filter(|host| host.id() == me)?;
        let reply = probe.call(&host, UNUSED_SERVICE, Message::new(&()), PROBE_TIMEOUT).await;
        matches!(reply, Err(CallError::Rejected(_))).then_some(addr)
    };
    let probes = addrs.into_iter().cloned().map(|addr| timeout(PROBE_TIMEOUT, has_my_key(addr)));
    let found = join_all(probes).await.into_iter().find_map(|answer| answer.ok()?);
    // An old address may still lead to this very node.
    let has_reached_itself = state.endpoint.is_dialled_by(probe.local().id());
    match found {
        Some(addr) if !has_reached_itself => {
            Err(Error::DuplicateNode { addr, key_file: state.home.path().join("node.key") })
        }
        _ => Ok(()),
    }
}

/// The addresses that other hosts have for this node's key, and that are not its own.
async fn foreign_addrs(node: &RingNode) -> Result<Vec<Addr>> {
    let me = node.current_host();
    let mut addrs = Vec::new();
    for range in node.ranges().into_iter().take(POSITIONS_CHECKED) {
        let before = node.ring().find_successor(range.after).await?;
        let own = before.positions().map(Position::host).filter(|host| host.id() == me.id());
        addrs.extend(own.flat_map(|host| host.addrs().to_vec()));
    }
    addrs.retain(|addr| !me.addrs().contains(addr));
    addrs.sort();
    addrs.dedup();
    Ok(addrs)
}
