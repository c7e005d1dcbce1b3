//! How a client reaches the ring: through a link, through given peers or through the home. With
//! none of those it serves the home's own store, as a ring of one.

use std::sync::Arc;

use chordfs_blockstore::{self as blockstore, BlockHash, MemoryDisk, Server, Store, offload};
use chordfs_chord::{
    Addr, Charter, Config, Error as RingError, Host, Identity, Membership, Memory, Node, Ring,
    p2p::{Endpoint, Options},
};
use chordfs_fs_layer::{Files, Link};

use crate::{
    control,
    error::{Error, Result},
    home::{Home, Settings},
};

/// A way into a ring, for the length of one operation.
#[derive(Debug)]
pub(crate) struct Connection {
    pub files: Files,
    /// Serves the home's store, if there is no ring to reach.
    offline: Option<Server>,
}

/// Whether an operation may store something. One that only reads creates no store.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Intent {
    Read,
    Write,
}

impl Connection {
    /// For reading, which a stranger may do too.
    pub async fn to_read(home: &Home, peers: &[Addr], link: Option<&Link>) -> Result<Self> {
        let membership = home.run(Home::membership).await?;
        let linked = link.map(|link| &link.addrs[..]).unwrap_or_default();
        let given = [peers, linked].concat();
        let is_stranger = match &membership {
            Some(own) => link.is_some_and(|link| link.ring != own.tag()),
            None => true,
        };
        if is_stranger && !given.is_empty() {
            return match Self::through(None, &given).await {
                Err(error) if peers.is_empty() => Err(blame_private_addrs(error, "link", linked)),
                reached => reached,
            };
        }
        if link.is_some() && membership.is_none() {
            return Err(Error::LinkWithoutMembers);
        }
        if peers.is_empty() {
            return Self::through_home(home, membership, linked, Intent::Read).await;
        }
        match Self::through(membership, &given).await {
            // The peers are of another ring, which may still let strangers read.
            Err(Error::Ring(RingError::NotMember)) => Self::through(None, &given).await,
            reached => reached,
        }
    }

    /// For what only members may do. A home that has no ring and is given no peers founds one.
    pub async fn as_member(home: &Home, peers: &[Addr]) -> Result<(Self, Membership)> {
        if peers.is_empty() {
            let ring = home.run(Home::membership_or_found).await?;
            let connection =
                Self::through_home(home, Some(ring.clone()), &[], Intent::Write).await?;
            return Ok((connection, ring));
        }
        let membership = home.run(Home::membership).await?;
        let connection = Self::through(membership.clone(), peers).await?;
        Ok((connection, membership.ok_or(Error::NotMember)?))
    }

    /// To the ring of whichever of `addrs` answers first.
    pub async fn through(membership: Option<Membership>, addrs: &[Addr]) -> Result<Self> {
        Self::connect(client_options(membership)?, addrs).await
    }

    async fn through_home(
        home: &Home,
        membership: Option<Membership>,
        linked: &[Addr],
        intent: Intent,
    ) -> Result<Self> {
        let has_node = control::is_running(home).await;
        let known = home.run(Home::peers).await?;
        if !has_node && known.hosts.is_empty() {
            let server = serve_offline(home, intent).await?;
            return Ok(Self { files: Files::new(server.client().clone()), offline: Some(server) });
        }
        let mut options = client_options(membership)?;
        let mut addrs = Vec::new();
        if has_node {
            let node = home.run(Home::node_identity).await?.peer_id();
            options.shortcut = Some((node, home.path().join(control::BLOCK_SOCKET)));
            addrs.clone_from(&known.local_addrs);
        }
        addrs.extend(linked.iter().cloned().chain(known.others()));
        Self::connect(options, &addrs).await
    }

    async fn connect(options: Options, addrs: &[Addr]) -> Result<Self> {
        let replicas = charter(options.membership.as_ref()).replicas;
        let ring = Ring::connect(Endpoint::start(options).await?, addrs).await?;
        Ok(Self { files: Files::new(blockstore::Client::new(ring, replicas)), offline: None })
    }

    pub fn ring(&self) -> &Ring {
        self.files.client().ring()
    }

    /// Whether it reaches only the home's own store.
    pub fn is_offline(&self) -> bool {
        self.offline.is_some()
    }

    /// The hosts that a link to `id` should send its readers to: those of its root block.
    pub async fn hosts_for(&self, home: &Home, id: BlockHash) -> Result<Vec<Host>> {
        if self.is_offline() {
            let addrs = home.run(Home::peers).await?.addrs;
            return Ok(vec![Host::new(self.ring().transport().local().id(), addrs)]);
        }
        let mut hosts = self.ring().locate(id.position()).await?.hosts();
        hosts.sort_by_key(|host| self.ring().is_suspect(host.id()));
        Ok(hosts)
    }

    pub async fn close(self) {
        if let Some(server) = self.offline {
            flush(server.store()).await;
        }
    }
}

/// Serves the home's store as a ring of one, which listens nowhere.
pub(crate) async fn serve_offline(home: &Home, intent: Intent) -> Result<Server> {
    let quota = home.run(|home| home.settings(&Settings::default())).await?.quota();
    let (store, identity) = if intent == Intent::Write || home.run(Home::has_store).await {
        (home.open_store(quota).await?, home.run(Home::node_identity).await?)
    } else {
        let empty = Store::in_memory(MemoryDisk::default(), quota);
        (empty.map_err(blockstore::Error::from)?, Identity::generate().map_err(Error::Randomness)?)
    };
    let membership = home.run(Home::membership).await?;
    let mut settings = blockstore::Settings::default();
    settings.replicas = charter(membership.as_ref()).replicas;
    let endpoint = Endpoint::start(Options::new(identity, membership)).await?;
    let node = Node::found(endpoint, Config::default(), Memory::default());
    Ok(Server::start(Arc::new(node), store, settings))
}

/// Writes out the index of `store`, which saves its next opening from reading the latest segments.
pub(crate) async fn flush(store: &Store) {
    let store = store.clone();
    if let Err(error) = offload(move || store.flush()).await {
        tracing::warn!(%error, "the next start will have to catch up with the segments");
    }
}

/// Says why nobody answered, if all the `addrs` of an invite or a link are private.
pub(crate) fn blame_private_addrs(error: Error, word: &'static str, addrs: &[Addr]) -> Error {
    let are_private = !addrs.is_empty() && addrs.iter().all(Addr::is_private);
    match error {
        Error::Ring(cause @ RingError::Unreachable(_)) if are_private => {
            Error::OnlyPrivateAddrs { word, cause }
        }
        other => other,
    }
}

/// Each client takes a new peer id, so that it is never mistaken for the home's node.
pub(crate) fn client_options(membership: Option<Membership>) -> Result<Options> {
    Ok(Options::new(Identity::generate().map_err(Error::Randomness)?, membership))
}

fn charter(membership: Option<&Membership>) -> Charter {
    membership.map(Membership::charter).unwrap_or_default()
}
