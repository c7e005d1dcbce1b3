//! How a command reaches the ring: through a link, `--peer` or the home, or else in the
//! home's own store, which is a ring of one.

use std::sync::Arc;

use anyhow::Result;
use chordfs_blockstore::{BlockHash, Client, MemoryDisk, Server, Settings, Store, offload};
use chordfs_chord::{
    Addr, Config, Error as RingError, Host, Identity, Membership, Memory, Node, Ring,
    p2p::{Endpoint, Options},
};
use chordfs_fs_layer::{Files, Link, SearchKey};

use crate::{
    failure::Exit,
    home::{self, DEFAULT_CHARTER, Home},
    node::control,
};

/// How many members a link or an invite names, and how many addresses of each.
const MEMBERS_NAMED: usize = 4;
const ADDRS_NAMED: usize = 2;

/// A way into a ring, for the length of one command.
pub struct Access {
    pub files: Files,
    /// Serves the home's store, if no node does.
    own: Option<Server>,
}

impl Access {
    /// For reading, which a stranger may do too.
    pub async fn to_read(home: &Home, peers: &[Addr], link: Option<&Link>) -> Result<Self> {
        let membership = home.membership()?;
        let linked = link.map(|link| &link.addrs[..]).unwrap_or_default();
        let given = [peers, linked].concat();
        let is_foreign = |link: &Link| membership.as_ref().is_none_or(|own| own.tag() != link.ring);
        if !given.is_empty() && (membership.is_none() || link.is_some_and(is_foreign)) {
            let reached = Self::through(None, &given).await;
            return reached.map_err(|error| {
                if peers.is_empty() { blame_private_addrs(error, "link", linked) } else { error }
            });
        }
        if link.is_some() && membership.is_none() {
            return Err(Exit::Unreachable.because(
                "this link names no member, because no node was running when it was made; \
                 ask for a new one, or give --peer ADDR",
            ));
        }
        if peers.is_empty() {
            return Self::through_home(home, membership, linked, false).await;
        }
        match Self::through(membership, &given).await {
            Err(error) if matches!(error.downcast_ref(), Some(RingError::NotMember)) => {
                Self::through(None, &given).await
            }
            reached => reached,
        }
    }

    /// For what only members may do.
    pub async fn as_member(home: &Home, peers: &[Addr]) -> Result<(Self, Membership)> {
        if peers.is_empty() {
            let ring = home.membership_or_found()?;
            return Ok((Self::through_home(home, Some(ring.clone()), &[], true).await?, ring));
        }
        let membership = home.membership()?;
        let access = Self::through(membership.clone(), peers).await?;
        let refusal = || {
            Exit::Refused
                .because("this home is not one of its members; `chordfs join INVITE` makes it one")
        };
        Ok((access, membership.ok_or_else(refusal)?))
    }

    /// The home's store by itself, whatever other members there are.
    pub async fn own_store(home: &Home, will_write: bool) -> Result<Self> {
        let quota = home.settings(&home::Settings::default())?.quota();
        let store = match will_write || home.has_store() {
            true => home.open_store(quota).await?,
            false => Store::in_memory(MemoryDisk::default(), quota)?,
        };
        let membership = home.membership()?;
        let mut settings = Settings::default();
        settings.replicas = replicas(membership.as_ref());
        let identity = if home.has_store() { home.node_identity()? } else { Identity::generate()? };
        let endpoint = Endpoint::start(Options::new(identity, membership)).await?;
        let node = Node::found(endpoint, Config::default(), Memory::default());
        let server = Server::start(Arc::new(node), store, settings);
        Ok(Self { files: Files::new(server.client().clone()), own: Some(server) })
    }

    pub async fn through(membership: Option<Membership>, addrs: &[Addr]) -> Result<Self> {
        Self::connect(membership, addrs, None).await
    }

    async fn connect(
        membership: Option<Membership>,
        addrs: &[Addr],
        own_node: Option<&Home>,
    ) -> Result<Self> {
        let replicas = replicas(membership.as_ref());
        // A new identity, so that a command is never mistaken for the home's node.
        let mut options = Options::new(Identity::generate()?, membership);
        if let Some(home) = own_node {
            options.shortcut =
                Some((home.node_identity()?.peer_id(), home.path().join(control::BLOCK_SOCKET)));
        }
        let ring = Ring::connect(Endpoint::start(options).await?, addrs).await?;
        Ok(Self { files: Files::new(Client::new(ring, replicas)), own: None })
    }

    async fn through_home(
        home: &Home,
        membership: Option<Membership>,
        linked: &[Addr],
        will_write: bool,
    ) -> Result<Self> {
        let has_node = control::is_running(home).await;
        let known = home.peers()?;
        if !has_node && known.hosts.is_empty() {
            return Self::own_store(home, will_write).await;
        }
        let own = known.local_addrs.iter().filter(|_| has_node).cloned();
        let addrs: Vec<_> = own.chain(linked.iter().cloned()).chain(known.others()).collect();
        Self::connect(membership, &addrs, has_node.then_some(home)).await
    }

    pub fn ring(&self) -> &Ring {
        self.files.client().ring()
    }

    /// The server of the home's own store, if that is all there is.
    pub fn own_server(&self) -> Option<&Server> {
        self.own.as_ref()
    }

    /// Where a link to `id` should send its readers.
    pub async fn addrs_for(&self, home: &Home, id: BlockHash) -> Result<Vec<Addr>> {
        match self.own {
            Some(_) => Ok(home.peers()?.addrs),
            None => addrs_near(self.ring(), id).await,
        }
    }

    /// Saves the next command from catching up with what this one wrote.
    pub async fn close(self) {
        if let Some(store) = self.own.as_ref().map(|server| server.store().clone()) {
            let _ = offload(move || store.flush()).await;
        }
    }
}

/// Says why nobody answered, if all the `addrs` of an invite or a link are private.
pub fn blame_private_addrs(error: anyhow::Error, word: &str, addrs: &[Addr]) -> anyhow::Error {
    let is_unreachable = matches!(error.downcast_ref(), Some(RingError::Unreachable(_)));
    if !is_unreachable || addrs.is_empty() || !addrs.iter().all(Addr::is_private) {
        return error;
    }
    Exit::Unreachable.because(format!(
        "{error}. This {word} holds only private addresses, which work only within its maker's own network. \
         To be reached from outside, a member forwards its port, runs `chordfs node --announce PUBLIC_ADDRESS:PORT`, \
         and makes a new {word}"
    ))
}

/// The addresses of the members that follow `id`.
pub async fn addrs_near(ring: &Ring, id: BlockHash) -> Result<Vec<Addr>> {
    let mut hosts = ring.locate(id.position()).await?.hosts();
    hosts.sort_by_key(|host| ring.is_suspect(host.id()));
    Ok(first_addrs(hosts.iter().map(Host::addrs)))
}

/// The best addresses of the first few of `members`.
pub fn first_addrs<'a>(members: impl Iterator<Item = &'a [Addr]>) -> Vec<Addr> {
    let members = members.filter(|addrs| !addrs.is_empty()).take(MEMBERS_NAMED);
    members.flat_map(|addrs| addrs.iter().take(ADDRS_NAMED)).cloned().collect()
}

pub fn search_key(ring: &Membership) -> SearchKey {
    SearchKey(ring.derive_key("chordfs search key v1"))
}

fn replicas(membership: Option<&Membership>) -> u8 {
    membership.map_or(DEFAULT_CHARTER, Membership::charter).replicas
}
