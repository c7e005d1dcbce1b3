//! Noticing another running node with this node's key, as in a cloned machine or a copied home.
//! The ring would take the two for one host, and each would pass for the other's copies.

use std::{convert::Infallible, time::Duration};

use anyhow::{Result, bail};
use chordfs_chord::{
    Addr, CallError, Identity, Message, Node, Position, Service, Transport,
    p2p::{Endpoint, Options},
};
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use super::{Daemon, Machine};

const PROBE_PATIENCE: Duration = Duration::from_secs(2);
const FIRST_LOOK_AFTER: Duration = Duration::from_secs(4);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const POSITIONS_LOOKED_AT: usize = 4;
/// Nobody serves it, so any node answers it with a refusal.
const UNUSED_SERVICE: Service = Service(u8::MAX);

impl Machine {
    /// Fails if a node with this key still runs where this home's node last did.
    pub(super) async fn check_is_only_one(&self) -> Result<()> {
        let (own, mut last) = (self.endpoint.local(), self.home.peers()?.addrs);
        // An announced address is copied with the home, and still leads to the original.
        last.retain(|addr| !own.addrs().contains(addr) || !self.settings.announce().is_empty());
        match self.find_twin(&last).await {
            Some(addr) => bail!("{}", self.twin_advice(&addr)),
            None => Ok(()),
        }
    }

    async fn find_twin(&self, addrs: &[Addr]) -> Option<Addr> {
        (!addrs.is_empty()).then_some(())?;
        // libp2p will not connect to its own peer id, so a stranger asks.
        let probe = &Endpoint::start(Options::new(
            Identity::generate().ok()?,
            Some(self.membership.clone()),
        ))
        .await
        .ok()?;
        let answers = async |addr: &Addr| {
            let host = probe
                .discover(addr)
                .await
                .ok()
                .filter(|host| host.id() == self.endpoint.local().id())?;
            let reply = probe.call(&host, UNUSED_SERVICE, Message::new(&()), PROBE_PATIENCE).await;
            matches!(reply, Err(CallError::Rejected(_))).then(|| addr.clone())
        };
        let found = join_all(addrs.iter().map(|addr| timeout(PROBE_PATIENCE, answers(addr)))).await;
        // An old address may still lead here.
        found
            .into_iter()
            .flatten()
            .flatten()
            .next()
            .filter(|_| !self.endpoint.is_dialled_by(probe.local().id()))
    }

    fn twin_advice(&self, addr: &Addr) -> String {
        format!(
            "another node with the same key is running at {addr}, so one of the two homes is a copy. \
             In the copy, stop the node and delete {}; it gets a key of its own at its next start",
            self.home.path().join("node.key").display()
        )
    }
}

impl Daemon {
    /// For a twin that was not running when this node started. The ring then lists its addresses
    /// for this node's positions some of the time.
    pub(super) async fn watch_for_twin(&self) -> Infallible {
        let mut pause = FIRST_LOOK_AFTER;
        while let Some(node) = self.place.node() {
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
            let mut listed = self.listed_addrs(node).await.unwrap_or_default();
            listed.retain(|addr| !node.host().addrs().contains(addr));
            if let Some(addr) = self.machine.find_twin(&listed).await {
                tracing::warn!("{}", self.machine.twin_advice(&addr));
                break;
            }
        }
        std::future::pending().await
    }

    /// The addresses that other hosts have for this node's key.
    async fn listed_addrs(&self, node: &Node) -> Option<Vec<Addr>> {
        let (me, mut addrs) = (node.host().id(), Vec::new());
        for range in node.ranges().into_iter().take(POSITIONS_LOOKED_AT) {
            let before = node.ring().find_successor(range.after).await.ok()?;
            let own = before.positions().map(Position::host).filter(|host| host.id() == me);
            addrs.extend(own.flat_map(|host| host.addrs().to_vec()));
        }
        addrs.sort();
        addrs.dedup();
        Some(addrs)
    }
}
