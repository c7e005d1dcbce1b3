//! Detecting another running node with this node's key, as in a cloned machine or a copied home.
//! The ring would treat the two nodes as one host, and would count the copies on one node as being
//! on the other too.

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
/// No node implements this service, so any live node answers a call to it with a rejection.
const UNUSED_SERVICE: Service = Service(u8::MAX);

/// Fails if a node with this key is still running at the addresses that this home's node last had.
pub async fn check_at_start(state: &NodeState) -> Result<()> {
    let mut last = state.home.run(Home::peers).await?.addrs;
    // Skip this node's own addresses, unless they come from `announce`. That setting is copied with
    // the home, so its addresses still lead to the original node.
    if state.settings().announce().is_empty() {
        let own = state.endpoint.local();
        last.retain(|addr| !own.addrs().contains(addr));
    }
    check(state, &last).await
}

/// Watches for a duplicate that was not running when this node started, and returns after warning
/// about it. Such a duplicate can be found because the ring sometimes lists the duplicate's
/// addresses for this node's positions.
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

/// Fails with [`Error::DuplicateNode`] if another node with this node's key answers at any of
/// `addrs`.
async fn check(state: &NodeState, addrs: &[Addr]) -> Result<()> {
    // Skip circuit addresses, because they lead to the relay. A host behind NAT is still probed at
    // its LAN address.
    let addrs: Vec<_> = addrs.iter().filter(|addr| addr.relay().is_none()).collect();
    if addrs.is_empty() {
        return Ok(());
    }
    // Probe from a fresh identity, because libp2p refuses to connect to its own peer id.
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
    // An old address may still lead to this node itself, which is not a duplicate.
    let has_reached_itself = state.endpoint.is_dialled_by(probe.local().id());
    match found {
        Some(addr) if !has_reached_itself => {
            Err(Error::DuplicateNode { addr, key_file: state.home.path().join("node.key") })
        }
        _ => Ok(()),
    }
}

/// The addresses that other hosts list for this node's peer id, but that this node does not have.
async fn foreign_addrs(node: &RingNode) -> Result<Vec<Addr>> {
    let me = node.current_host();
    let mut addrs = Vec::new();
    for range in node.ranges().into_iter().take(POSITIONS_CHECKED) {
        let before = node.ring().find_successor_as_told(range.after).await?;
        let own = before.positions().map(Position::host).filter(|host| host.id() == me.id());
        addrs.extend(own.flat_map(|host| host.addrs().to_vec()));
    }
    addrs.retain(|addr| !me.addrs().contains(addr));
    addrs.sort();
    addrs.dedup();
    Ok(addrs)
}
