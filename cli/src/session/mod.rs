//! How a client reaches the ring: through a link, through given peers or through the home. With
//! none of those it serves the home's own store, as a ring of one.

pub(crate) mod directory;
pub(crate) mod joining;
mod outage;
pub(crate) mod resolve;
pub(crate) mod search;
pub(crate) mod sharing;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use chordfs_blockstore as blockstore;
use chordfs_blockstore::{BlockHash, MemoryDisk, Prefetch, Server, Store, offload};
use chordfs_chord::{
    Addr, Charter, Config, Host, Identity, Membership, Memory, Ring, RingId, RingNode,
    group::Group,
    p2p::{Endpoint, Options, RateLimits},
};
use chordfs_fs_layer::{Files, Link, Subject, Target};

use self::{
    joining::{check_has_room, check_is_admitted, explain_refusal, explain_silence},
    outage::Patience,
    search::Search,
};
use crate::{
    error::{Error, ErrorKind, Result},
    home::{Home, Pass, Peers, Settings, sockets},
    text::report,
};

const ENOUGH_HOSTS: usize = 3;

/// A connection to a ring. A command opens a session for each operation. A node keeps one session
/// for as long as it runs, and shares it with its HTTP server and its
/// [own clients](crate::Monitor::client).
#[derive(Debug)]
pub(crate) struct Session {
    pub files: Files,
    /// `None` for a stranger.
    pub group: Option<Arc<Group>>,
    /// Serves the home's store, if there is no ring to reach.
    offline: Option<Server>,
    /// `None` unless the session has an endpoint to itself.
    limits: Option<RateLimits>,
}

/// Whether an operation may store something. An operation that only reads does not create a store.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Intent {
    Read,
    Write,
}

impl Session {
    /// The session of a running node, which reaches its ring through `files`.
    pub fn of_node(files: Files, group: Arc<Group>) -> Self {
        Self { files, group: Some(group), offline: None, limits: None }
    }

    /// A session on the same connection, for one operation. It has its own record of full and
    /// failing hosts, so that one operation's failures do not affect the next operation.
    pub fn for_operation(&self) -> Self {
        Self {
            files: Files::new(self.files.client().afresh()),
            group: self.group.clone(),
            offline: None,
            limits: None,
        }
    }

    /// Opens a session for reading. The home does not have to be a member of the ring.
    pub async fn to_read(home: &Home, peers: &[Addr], target: Option<&Target>) -> Result<Self> {
        let link = target.and_then(|target| target.link.as_ref());
        if let Some(sender) = link.and_then(Link::sender) {
            return Self::with_sender(sender, peers).await;
        }
        let membership = home.run(Home::membership).await?;
        let linked = link.map(|link| &link.addrs[..]).unwrap_or_default();
        let given = [peers, linked].concat();
        let is_stranger = match &membership {
            Some(own) => link.is_some_and(|link| link.ring != own.tag()),
            None => true,
        };
        if is_stranger && !given.is_empty() {
            let search = match link.zip(target).filter(|_| peers.is_empty()) {
                Some((link, target)) => {
                    Search::new(home, link.ring, linked, target.rendezvous.clone()).await
                }
                None => None,
            };
            let endpoint = Endpoint::start(client_options(None)?).await?;
            // A link's first hosts held the root when the link was made.
            let prefetch = match target.map(|target| &target.subject) {
                Some(Subject::Id(id)) => Some(Prefetch::start(endpoint.clone(), &given, *id)),
                _ => None,
            };
            let reached = Self::enter(endpoint, charter(None).replicas, &[], &given, search).await;
            if let (Ok(session), Some(prefetch)) = (&reached, prefetch) {
                session.files.client().expect(prefetch);
            }
            return match reached {
                Err(error) if peers.is_empty() => Err(explain_silence(error, "link", linked)),
                reached => reached,
            };
        }
        if link.is_some() && membership.is_none() {
            return Err(Error::LinkWithoutMembers);
        }
        let is_public = !charter(membership.as_ref()).private;
        let pass = home.run(|home| membership.map(|ring| home.pass_to_read(ring)).transpose());
        let reached = match (pass.await?, peers) {
            (pass, []) => Self::through_home(home, pass, target, Intent::Read).await,
            (pass, _) => Self::through_peers(home, pass, &given).await,
        };
        match reached {
            // The hosts refused this member, because the given peers belong to another ring or the
            // home has lost its membership. Retry as a stranger, who may still be allowed to read.
            Err(refusal)
                if refusal.kind() == ErrorKind::Refused && (is_public || !peers.is_empty()) =>
            {
                let known =
                    if peers.is_empty() { home.run(Home::peers).await? } else { Peers::default() };
                let addrs: Vec<_> = given.into_iter().chain(known.others()).collect();
                Self::through(None, &addrs).await.or(Err(refusal))
            }
            reached => reached,
        }
    }

    /// Opens a session with a `sender`, who may also be at the `given` addresses.
    async fn with_sender(sender: Host, given: &[Addr]) -> Result<Self> {
        let (addrs, mut options) = ([given, sender.addrs()].concat(), client_options(None)?);
        options.sole_host = Some(Host::new(sender.id(), addrs.clone()));
        Self::connect(options, &[], &addrs[..addrs.len().min(1)], None).await.map_err(|error| {
            match error.kind() {
                ErrorKind::Unreachable => {
                    Error::SenderGone { is_only_local: addrs.iter().all(Addr::is_private) }
                }
                _ => error,
            }
        })
    }

    /// Opens a session for operations that only members may perform. A home that has no ring and is
    /// given no peers founds a new ring.
    pub async fn as_member(home: &Home, peers: &[Addr]) -> Result<(Self, Arc<Group>)> {
        let session = if peers.is_empty() {
            let pass = home.run(|home| home.pass(home.membership_or_found()?)).await?;
            Self::through_home(home, Some(pass), None, Intent::Write).await?
        } else {
            let pass = home.run(|home| home.membership()?.map(|ring| home.pass(ring)).transpose());
            let session = Self::through_peers(home, pass.await?, peers).await?;
            if session.group.is_some() && !home.has_running_node().await {
                session.enrol().await?;
            }
            session
        };
        let group = session.group.clone().ok_or(Error::NotMember)?;
        save_roster(home, &group).await;
        Ok((session, group))
    }

    /// Connects to the ring of whichever of `addrs` answers first.
    pub async fn through(pass: Option<Pass>, addrs: &[Addr]) -> Result<Self> {
        Self::connect(client_options(pass)?, &[], addrs, None).await
    }

    /// Like [`through`](Self::through), but first learns the roster from `hosts`.
    pub async fn informed_by(pass: Pass, hosts: &[Host]) -> Result<Self> {
        let addrs: Vec<_> = hosts.iter().flat_map(|host| host.addrs().to_vec()).collect();
        Self::connect(client_options(Some(pass))?, hosts, &addrs, None).await
    }

    /// Registers this member with the hosts that one lookup finds, and returns those hosts.
    pub async fn enrol(&self) -> Result<Vec<Host>> {
        let hosts = self.ring().locate(RingId::ZERO).await?.hosts();
        if let Some(group) = &self.group {
            check_has_room(group, self.ring(), &hosts).await?;
            group.enrol();
            group.catch_up(&**self.ring().transport(), &hosts).await;
            check_is_admitted(group)?;
        }
        Ok(hosts)
    }

    async fn through_peers(home: &Home, pass: Option<Pass>, addrs: &[Addr]) -> Result<Self> {
        let session = Self::through(pass, addrs).await?;
        if session.group.is_some() && !home.has_running_node().await {
            session.remember_hosts(home).await;
        }
        Ok(session)
    }

    /// Saves the current hosts in a home that has no running node to do so. Otherwise the home
    /// could not reach the ring once the hosts that it joined through had retired.
    async fn remember_hosts(&self, home: &Home) {
        let Some(roster) = self.group.as_ref().map(|group| group.roster()) else { return };
        let mut live = self.ring().greeted_hosts();
        let save = move |home: &Home| {
            let own = home.node_id()?;
            live.retain(|host| Some(host.id()) != own && !roster.has_expelled_host(host.id()));
            // A host that no member claims in the roster has left the ring. Keep such a host anyway
            // while few live hosts are known, because it is still worth trying.
            let is_gone = |peer| {
                roster.has_expelled_host(peer)
                    || (live.len() >= ENOUGH_HOSTS && roster.owner_of(peer).is_none())
            };
            home.edit_peers(|known| known.learn(&live, is_gone))
        };
        if let Err(error) = home.run(save).await {
            tracing::debug!(error = report(&error), "cannot remember the ring's hosts");
        }
    }

    async fn through_home(
        home: &Home,
        pass: Option<Pass>,
        target: Option<&Target>,
        intent: Intent,
    ) -> Result<Self> {
        let mut has_node = home.has_running_node().await;
        if !has_node && home.run(Home::peers).await?.hosts.is_empty() {
            match serve_offline(home, intent).await {
                Err(Error::StoreInUse(_)) if home.has_running_node().await => has_node = true,
                opened => return Ok(Self::offline(opened?, pass)),
            }
        }
        let known = home.run(Home::peers).await?;
        let mut options = client_options(pass)?;
        let (mut addrs, mut informants) = (Vec::new(), Vec::new());
        if has_node {
            let node = home.run(Home::node_identity).await?.peer_id();
            options.shortcut = Some((node, home.path().join(sockets::BLOCK_SOCKET)));
            addrs.clone_from(&known.local_addrs);
        } else if intent == Intent::Write {
            informants = known.hosts();
        }
        let linked = target.iter().flat_map(|target| &target.link).flat_map(|link| &link.addrs);
        for addr in linked.cloned().chain(known.others()) {
            if !addrs.contains(&addr) {
                addrs.push(addr);
            }
        }
        let search = match options.group.as_ref().filter(|_| !has_node) {
            Some(group) => {
                // The link may be newer than the home's roster.
                let mut hosts = target.map(|target| target.rendezvous.clone()).unwrap_or_default();
                let roster = group.roster();
                hosts.extend(roster.hosts_at_rendezvous());
                let mut seen = BTreeSet::new();
                hosts.retain(|host| seen.insert(*host) && !roster.has_expelled_host(*host));
                Search::new(home, group.ring().tag(), &addrs, hosts).await
            }
            None => None,
        };
        let session = Self::connect(options, &informants, &addrs, search).await?;
        if !has_node {
            session.remember_hosts(home).await;
        }
        Ok(session)
    }

    fn offline(server: Server, pass: Option<Pass>) -> Self {
        let files = Files::new(server.client().clone());
        let group =
            pass.map(|pass| pass.into_group(files.client().ring().transport().local().id()));
        group.iter().for_each(|group| group.enrol());
        Self { files, group, offline: Some(server), limits: None }
    }

    /// Connects to the ring through `addrs`. It first syncs the roster with `informants`, so that
    /// the session does not store anything on a host that has been expelled.
    async fn connect(
        options: Options,
        informants: &[Host],
        addrs: &[Addr],
        search: Option<Search>,
    ) -> Result<Self> {
        let replicas = charter(options.membership.as_ref()).replicas;
        Self::enter(Endpoint::start(options).await?, replicas, informants, addrs, search).await
    }

    /// Like [`connect`](Self::connect), for an endpoint that has been started.
    async fn enter(
        endpoint: Arc<Endpoint>,
        replicas: u8,
        informants: &[Host],
        addrs: &[Addr],
        search: Option<Search>,
    ) -> Result<Self> {
        let (group, limits) = (endpoint.group().cloned(), Some(endpoint.rate_limits()));
        if let Some(group) = group.as_ref().filter(|_| !informants.is_empty()) {
            group.enrol();
            group.catch_up(&*endpoint, informants).await;
            check_is_admitted(group)?;
        }
        let ring = match search {
            Some(search) => Box::pin(search.connect(endpoint, addrs)).await,
            None => Ring::connect(endpoint, addrs).await,
        };
        let ring = ring.map_err(|error| match &group {
            Some(group) => explain_refusal(error.into(), group),
            None => error.into(),
        })?;
        let mut client = blockstore::BlockClient::new(ring, replicas);
        if let Some(group) = &group {
            client = client.sure_of_replicas();
            // The informants were silent if the ring has moved.
            let hosts = client.ring().greeted_hosts();
            if !informants.is_empty() && !hosts.iter().any(|host| informants.contains(host)) {
                group.catch_up(&**client.ring().transport(), &hosts).await;
                check_is_admitted(group)?;
            }
        }
        Ok(Self { files: Files::new(client), group, offline: None, limits })
    }

    /// Makes the session's transfers wait up to `limit` each time the network is lost.
    pub async fn with_patience(mut self, home: &Home, limit: Duration) -> Result<Self> {
        if !limit.is_zero()
            && let Some(patience) =
                Patience::new(self.ring(), home.run(Home::node_id).await?, limit)
        {
            self.files = Files::new(self.files.client().with_retries(Arc::new(patience)));
        }
        Ok(self)
    }

    /// Applies the rate limits of `settings`. A node's session keeps the node's limits.
    pub fn limited_by(self, settings: &Settings) -> Self {
        if let Some(limits) = &self.limits {
            limits.set(settings.limit_up(), settings.limit_down());
            self.files.client().note_limit_down(settings.limit_down());
        }
        self
    }

    pub fn ring(&self) -> &Ring {
        self.files.client().ring()
    }

    /// Whether the session reaches only the home's own store.
    pub fn is_offline(&self) -> bool {
        self.offline.is_some()
    }

    /// The hosts that a link to `id` should name, which are the holders of its root block.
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
    let node = RingNode::found(endpoint, Config::default(), Memory::default());
    Ok(Server::start(Arc::new(node), store, settings))
}

/// Writes out the index of `store`, so that the next open does not have to read the latest
/// segments.
pub(crate) async fn flush(store: &Store) {
    let store = store.clone();
    if let Err(error) = offload(move || store.flush()).await {
        tracing::warn!(%error, "the next start will have to catch up with the segments");
    }
}

/// Saves the roster in the home. A failure is only a warning, because the home can get the same
/// roster from the other members again.
pub(crate) async fn save_roster(home: &Home, group: &Arc<Group>) {
    let group = group.clone();
    if let Err(error) = home.run(move |home| home.save_roster(&group)).await {
        tracing::warn!("{}", report(&error));
    }
}

/// Each client takes a new peer id, so that it is never mistaken for the home's node.
pub(crate) fn client_options(pass: Option<Pass>) -> Result<Options> {
    Ok(options_of(Identity::generate().map_err(Error::Randomness)?, pass))
}

pub(crate) fn options_of(identity: Identity, pass: Option<Pass>) -> Options {
    let group = pass.map(|pass| pass.into_group(identity.peer_id()));
    let mut options = Options::new(identity, group.as_ref().map(|group| group.ring().clone()));
    options.group = group;
    options
}

fn charter(membership: Option<&Membership>) -> Charter {
    membership.map(Membership::charter).unwrap_or_default()
}
