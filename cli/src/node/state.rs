//! What a node opens when it starts, and keeps until it stops.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    sync::Arc,
};

use chordfs_blockstore::{BlockClient, Store};
use chordfs_chord::{Addr, Config, Identity, Membership, Ring, group::Group, p2p::Endpoint};
use chordfs_fs_layer::Files;
use tokio::{
    net::TcpListener,
    sync::{Notify, watch},
};

use super::{
    absentees::Absentees, health::HealthWatch, options::NodeOptions, port_map::PortMapper,
    renewal::Renewals,
};
use crate::{
    error::{Error, Result},
    home::{Home, Settings, sockets},
    session::{flush, joining::Accepted, options_of},
    text::report,
};

pub struct NodeState {
    pub home: Home,
    pub settings: watch::Sender<Arc<Settings>>,
    pub identity: Identity,
    pub membership: Membership,
    pub group: Arc<Group>,
    pub absentees: Absentees,
    pub endpoint: Arc<Endpoint>,
    pub store: Store,
    /// The node's one connection to its ring. It outlasts every change of address and of role.
    pub files: Files,
    pub renewals: Arc<Renewals>,
    pub port_mapper: PortMapper,
    pub health: Arc<HealthWatch>,
    /// Where the HTTP port was bound.
    http: Option<SocketAddr>,
    /// Signalled by `stop`, and once `leave` has handed everything over.
    pub must_stop: Notify,
    pub watches_have_changed: Notify,
}

impl NodeState {
    /// Binds the ports and opens the store. The caller holds the home's lock.
    pub async fn open(
        home: &Home,
        options: &NodeOptions,
        accepted: Option<Accepted>,
    ) -> Result<(Self, Option<TcpListener>)> {
        let (given, invited) =
            (options.clone(), accepted.as_ref().map(|invite| invite.ring.clone()));
        let read = move |home: &Home| {
            Result::<_>::Ok((
                home.pass(given.choose_ring(home, invited)?)?,
                home.settings(&given.settings)?,
                home.node_identity()?,
                Absentees::load(home),
                HealthWatch::new(home),
            ))
        };
        let (pass, settings, identity, absentees, health) = home.run(read).await?;

        let mut network = options_of(identity.clone(), Some(pass));
        let group = network.group.clone().ok_or(Error::NotMember)?;
        accepted.iter().for_each(|accepted| accepted.pass_on_trust(&group));
        network.listen = if settings.listen.is_empty() {
            every_interface(home.run(Home::default_port).await?)
        } else {
            settings.listen.clone()
        };
        network.announce = settings.announce();
        network.is_relay = settings.relays();
        network.limit_up = settings.limit_up();
        network.limit_down = settings.limit_down();
        match sockets::listen(home, sockets::BLOCK_SOCKET).await {
            Ok(listener) => network.shortcuts_in = Some(listener),
            Err(error) => tracing::debug!(error = report(&error), "clients will use the port"),
        }
        let endpoint = Endpoint::start(network).await?;

        let (listener, http) = match settings.http().filter(|_| options.binds_http) {
            Some(addr) => Some(bind_http(addr).await?).unzip(),
            None => (None, None),
        };
        // Save the new ring right away, because a command that runs while the node is starting
        // would otherwise found a different ring.
        if options.entries().is_empty()
            && accepted.is_none()
            && home.run(Home::membership).await?.is_none()
        {
            let ring = group.ring().clone();
            home.run(move |home| home.set_membership(&ring)).await?;
        }
        let store = home.open_store(settings.quota()).await?;
        let ring = Ring::new(endpoint.clone(), ring_config(&settings));
        let client = BlockClient::of_host(store.clone(), ring, group.ring().charter().replicas);
        client.note_limit_down(settings.limit_down());
        let state = Self {
            files: Files::new(client),
            renewals: Arc::default(),
            home: home.clone(),
            settings: watch::Sender::new(settings.into()),
            port_mapper: PortMapper::new(identity.clone()),
            identity,
            membership: group.ring().clone(),
            group,
            absentees,
            endpoint,
            store,
            health: health.into(),
            http,
            must_stop: Notify::new(),
            watches_have_changed: Notify::new(),
        };
        Ok((state, listener))
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }

    pub fn ring(&self) -> &Ring {
        self.files.client().ring()
    }

    pub async fn close(&self) {
        flush(&self.store).await;
        tokio::join!(self.port_mapper.remove(), self.endpoint.close());
    }

    /// Saves the `given` settings. Port 0 is replaced by the port that the node actually bound, so
    /// that links stay valid after a restart.
    pub async fn save_settings(&self, mut given: Settings) -> Result<()> {
        if self.settings().listen.iter().any(|addr| addr.port() == 0) {
            given.listen = self.endpoint.listening().to_vec();
        }
        if let Some(bound) = self.http
            && self.settings().http().is_some_and(|addr| addr.port() == 0)
        {
            given.set("http", &bound.to_string())?;
        }
        self.home.run(move |home| home.save_settings(&given)).await
    }

    pub fn http_url(&self) -> Option<String> {
        Some(format!("http://{}/", Addr::from(self.http?).as_seen_locally()))
    }
}

async fn bind_http(addr: Addr) -> Result<(TcpListener, SocketAddr)> {
    let bound = TcpListener::bind(addr.to_string()).await;
    let bound = bound.and_then(|listener| listener.local_addr().map(|at| (listener, at)));
    bound.map_err(|source| Error::HttpPort { addr, source })
}

pub(crate) fn every_interface(port: u16) -> Vec<Addr> {
    let mut addrs = vec![SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)).into()];
    if UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok() {
        addrs.push(SocketAddr::from((Ipv6Addr::UNSPECIFIED, port)).into());
    }
    addrs
}

fn ring_config(settings: &Settings) -> Config {
    let mut config = Config::default();
    if let Some(positions) = settings.positions() {
        config.positions = positions;
    }
    config
}
