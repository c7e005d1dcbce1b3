//! Taking a place in the ring, remembering it, and noticing when it must be taken anew.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use chordfs_blockstore::{Client, Server, Settings, offload};
use chordfs_chord::{Addr, Config, Error as RingError, Node, Ring, RingId};
use tokio::time::{Instant, sleep, timeout};

use super::Machine;
use crate::home::Peers;

/// How often the machine's addresses are looked at.
const LOOK_EVERY: Duration = Duration::from_secs(3);
/// Longer than healing takes, so that a host which nobody follows by then cannot be dialled.
const UNFOLLOWED_PATIENCE: Duration = Duration::from_secs(30);
const RETRY_EVERY: Duration = Duration::from_secs(30);

pub enum Place {
    Member(Arc<Node>, Server),
    /// Others cannot dial this host, so it holds nothing for them.
    Client(Client),
}

impl Place {
    /// Joins through `entries` if there are any, and otherwise goes by what the home knows.
    pub async fn first(machine: &Machine, entries: &[Addr]) -> Result<Self> {
        let (home, known) = (&machine.home, machine.home.peers()?);
        let is_new = home.membership()?.as_ref() != Some(&machine.membership);
        let mut taken = None;
        if !entries.is_empty() {
            match Node::join(machine.endpoint.clone(), config(machine), known.memory(), entries)
                .await
            {
                // A restart with the same command line must work while the others are down.
                Err(RingError::Unreachable(_)) if !is_new => {}
                Err(error @ (RingError::Unreachable(_) | RingError::NotMember)) => {
                    return Err(error.into());
                }
                joined => taken = Some(joined),
            }
        }
        if is_new {
            home.set_membership(&machine.membership)?;
        }
        match taken {
            Some(joined) => Self::settle(machine, joined, entries).await,
            None => Self::again(machine).await,
        }
    }

    pub async fn again(machine: &Machine) -> Result<Self> {
        let known = machine.home.peers()?;
        let resumed = Node::resume(machine.endpoint.clone(), config(machine), known.memory()).await;
        Self::settle(machine, resumed, &known.others().collect::<Vec<_>>()).await
    }

    async fn settle(
        machine: &Machine,
        joined: Result<Node, RingError>,
        entries: &[Addr],
    ) -> Result<Self> {
        let mut known = machine.home.peers()?;
        let place = match joined {
            Ok(node) => {
                known = remembered(machine, &node);
                Self::member(machine, node)
            }
            Err(_) => {
                let ring = Ring::connect(machine.endpoint.clone(), entries).await?;
                let mut hosts = ring.locate(RingId::ZERO).await?.hosts();
                hosts.retain(|host| host.id() != ring.transport().local().id());
                known.set_hosts(&hosts);
                (known.addrs, known.local_addrs) = Default::default();
                let port = machine.endpoint.listening().first().map_or(0, Addr::port);
                tracing::warn!(
                    "other members cannot dial this node, so it takes no place in the ring and stores nothing for them. \
                     It can still publish and fetch. To take part, forward TCP and UDP port {port} to this machine, \
                     and start it with --announce PUBLIC_ADDRESS:{port}"
                );
                Self::Client(Client::new(ring, machine.membership.charter().replicas))
            }
        };
        save(machine, known).await;
        Ok(place)
    }

    fn member(machine: &Machine, node: Node) -> Self {
        let (node, mut settings) = (Arc::new(node), Settings::default());
        settings.replicas = machine.membership.charter().replicas;
        if let Some(time) = &machine.settings.repair_after {
            settings.repair_after = time.value.0;
        }
        Self::Member(node.clone(), Server::start(node, machine.store.clone(), settings))
    }

    pub fn client(&self) -> &Client {
        match self {
            Self::Member(_, server) => server.client(),
            Self::Client(client) => client,
        }
    }

    pub fn server(&self) -> Option<&Server> {
        if let Self::Member(_, server) = self { Some(server) } else { None }
    }

    pub fn node(&self) -> Option<&Node> {
        if let Self::Member(node, _) = self { Some(node) } else { None }
    }

    /// Returns when this place no longer fits, with the next one if that has been taken.
    pub async fn keep(&self, machine: &Machine) -> Option<Self> {
        let Some(node) = self.node() else { return Some(Self::wait_to_be_dialable(machine).await) };
        let (mut changes, mut saved, mut followed_at) = (node.changes(), None, Instant::now());
        loop {
            let known = remembered(machine, node);
            if saved.replace(known.clone()).as_ref() != Some(&known) {
                save(machine, known).await;
            }
            // With no positions it has left, and the process is about to end.
            if !timeout(LOOK_EVERY, changes.next()).await.is_ok_and(|change| change.is_some()) {
                if node.ranges().is_empty() {
                    sleep(LOOK_EVERY).await;
                }
                if machine.endpoint.refresh_addrs() {
                    tracing::info!("this machine's addresses have changed; rejoining");
                    return None;
                }
            }
            if !node.is_unfollowed() {
                followed_at = Instant::now();
            } else if followed_at.elapsed() > UNFOLLOWED_PATIENCE {
                return None;
            }
        }
    }

    async fn wait_to_be_dialable(machine: &Machine) -> Self {
        loop {
            sleep(RETRY_EVERY).await;
            machine.endpoint.refresh_addrs();
            let known = machine.home.peers().unwrap_or_default();
            let entries: Vec<_> = known.others().collect();
            if let Ok(node) =
                Node::join(machine.endpoint.clone(), config(machine), known.memory(), &entries)
                    .await
            {
                tracing::info!("other members can dial this node now, and it has taken its place");
                return Self::member(machine, node);
            }
        }
    }
}

fn config(machine: &Machine) -> Config {
    let mut config = Config::default();
    if let Some(weight) = &machine.settings.weight {
        config.positions = weight.value.0;
    }
    config
}

fn remembered(machine: &Machine, node: &Node) -> Peers {
    let memory = node.memory();
    let mut known = Peers {
        addrs: node.host().addrs().to_vec(),
        local_addrs: machine.endpoint.listening().iter().map(Addr::as_seen_locally).collect(),
        positions: memory.positions,
        hosts: Vec::new(),
    };
    known.set_hosts(&memory.hosts);
    known
}

/// A full disk must not stop a node, which can still serve what it has.
async fn save(machine: &Machine, known: Peers) {
    let home = machine.home.clone();
    let save = move || {
        if home.peers().is_ok_and(|saved| saved == known) {
            Ok(())
        } else {
            home.save_peers(&known)
        }
    };
    if let Err(error) = offload(save).await {
        tracing::warn!("{error:#}");
    }
}
