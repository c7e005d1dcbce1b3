//! The node process: its start, its stop, and what it runs in between.

pub mod chores;
pub mod control;
mod folder;
pub mod mirrors;
mod place;
pub mod renewal;
mod spreading;
pub mod status;
mod twin;

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use anyhow::{Context, Result};
use chordfs_blockstore::{Server, Store, offload};
use chordfs_chord::{
    Addr, Charter, Invite, Membership, Transport,
    p2p::{Endpoint, Options},
};
use chordfs_fs_layer::Files;
use serde_json::json;
use tokio::{
    net::{TcpListener, UnixListener},
    sync::Notify,
};

use self::{mirrors::Mirrors, place::Place, renewal::Renewals};
use crate::{
    access::blame_private_addrs,
    args::NodeArgs,
    failure::Exit,
    home::{DEFAULT_CHARTER, Home, Settings},
    http,
    interrupt::stop_signal,
    output::Output,
};

const DEFAULT_PORT: u16 = 7440;
const REJOIN_PAUSE: Duration = Duration::from_secs(5);

/// What lasts for as long as the process.
pub struct Machine {
    pub home: Home,
    pub settings: Settings,
    pub membership: Membership,
    endpoint: Arc<Endpoint>,
    store: Store,
    http: Option<TcpListener>,
    /// Signalled once `leave` has handed everything over.
    has_left: Notify,
}

/// The node in one place. A change of address starts another.
pub struct Daemon {
    pub machine: Arc<Machine>,
    pub files: Files,
    place: Place,
    pub renewals: Renewals,
    mirrors: Mirrors,
    /// What a node without a place has yet to get into the ring.
    unspread_items: AtomicU64,
}

pub async fn run(home: &Home, peers: &[Addr], args: NodeArgs, out: Output) -> Result<()> {
    let mut stop = std::pin::pin!(stop_signal()?);
    let invite = args.join.as_deref().map(|text| read_invite(home, text)).transpose()?;
    let _lock = home.lock()?;
    let membership = choose_ring(home, &args, invite.as_ref())?;
    let machine = tokio::select! {
        started = Machine::start(home, &args.settings, membership) => Arc::new(started?),
        () = &mut stop => {
            home.excuse_opening_store();
            return Ok(());
        }
    };
    let entries = [peers.to_vec(), invite.map(|invite| invite.addrs).unwrap_or_default()].concat();
    let outcome = tokio::select! {
        outcome = serve(&machine, &entries, args.settings, out) => outcome,
        () = stop => Ok(()),
        () = machine.has_left.notified() => Ok(()),
    };
    let store = machine.store.clone();
    if let Err(error) = offload(move || store.flush()).await {
        tracing::warn!(%error, "the next start will have to catch up with the segments");
    }
    outcome
}

async fn serve(
    machine: &Arc<Machine>,
    entries: &[Addr],
    flags: Settings,
    out: Output,
) -> Result<()> {
    machine.check_is_only_one().await?;
    let mut place = Place::first(machine, entries)
        .await
        .map_err(|error| blame_private_addrs(error, "invite", entries))?;
    machine.remember(flags)?;
    let control = control::listen(&machine.home, control::SOCKET)?;
    let (host, http) = (machine.endpoint.local(), machine.http_url());
    let addrs: Vec<_> = host.addrs().iter().map(Addr::to_string).collect();
    let also = http.as_ref().map(|url| format!(", and on {url}")).unwrap_or_default();
    let line = format!("{} is serving on {}{also}", host.id(), addrs.join(" "));
    // It serves whether or not anyone reads this.
    let _ = out
        .result(&json!({ "peer_id": host.id().to_string(), "addrs": addrs, "http": http }), line);
    if machine.home.peers()?.hosts.is_empty() {
        out.hint("It is the ring's only member. `chordfs invite` lets others join.");
    }
    loop {
        let mut next = Daemon::serve(machine, place, &control).await;
        place = loop {
            if let Some(place) = next {
                break place;
            }
            match Place::again(machine).await {
                Ok(place) => next = Some(place),
                Err(error) => {
                    tracing::warn!("cannot rejoin yet: {error:#}");
                    tokio::time::sleep(REJOIN_PAUSE).await;
                }
            }
        };
    }
}

/// Parsed here and not by clap, which would repeat a mistyped secret in its message.
pub fn read_invite(home: &Home, text: &str) -> Result<Invite> {
    let invite = text.parse::<Invite>().map_err(|error| Exit::Usage.because(error.to_string()))?;
    home.check_may_join(&invite.membership).map(|()| invite)
}

fn choose_ring(home: &Home, args: &NodeArgs, invite: Option<&Invite>) -> Result<Membership> {
    let present = invite.map(|invite| invite.membership.clone()).or(home.membership()?);
    let charter = present.as_ref().map_or(DEFAULT_CHARTER, Membership::charter);
    let wanted = Charter {
        replicas: args.replicas.unwrap_or(charter.replicas),
        private: args.private || charter.private,
    };
    let known = home.peers()?;
    let is_founded = invite.is_some() || !known.positions.is_empty() || !known.hosts.is_empty();
    match present {
        Some(ring) if wanted == charter => Ok(ring),
        Some(_) if is_founded => Err(Exit::Usage.because(format!(
            "--replicas and --private are settled when a ring is founded, and this is a {} one with --replicas {}",
            if charter.private { "private" } else { "public" },
            charter.replicas,
        ))),
        _ => Ok(Membership::generate(wanted)?),
    }
}

fn default_listen() -> Vec<Addr> {
    let has_ipv6 = UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok();
    let ipv6 = has_ipv6.then(|| SocketAddr::from((Ipv6Addr::UNSPECIFIED, DEFAULT_PORT)));
    [SocketAddr::from((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT))]
        .into_iter()
        .chain(ipv6)
        .map(Addr::from)
        .collect()
}

impl Machine {
    async fn start(home: &Home, flags: &Settings, membership: Membership) -> Result<Self> {
        let settings = home.settings(flags)?;
        let mut options = Options::new(home.node_identity()?, Some(membership.clone()));
        options.listen =
            if settings.listen.is_empty() { default_listen() } else { settings.listen.clone() };
        options.announce = settings.announce();
        options.shortcuts_in = control::listen(home, control::BLOCK_SOCKET).ok();
        [options.limit_up, options.limit_down] = settings.limits();
        let endpoint = Endpoint::start(options).await?;
        let mut http = None;
        if let Some(addr) = settings.http() {
            let bound = TcpListener::bind(addr.to_string()).await;
            http = Some(bound.with_context(|| format!("cannot serve HTTP on {addr}"))?);
        }
        let store = home.open_store(settings.quota()).await?;
        Ok(Self {
            home: home.clone(),
            settings,
            membership,
            endpoint,
            store,
            http,
            has_left: Notify::new(),
        })
    }

    /// Saves `flags` once they have worked, with the ports that it got, so that links stay valid.
    fn remember(&self, mut flags: Settings) -> Result<()> {
        if self.settings.listen.iter().any(|addr| addr.port() == 0) {
            flags.listen = self.endpoint.listening().to_vec();
        }
        if let Some(listener) = &self.http
            && self.settings.http().is_some_and(|addr| addr.port() == 0)
        {
            flags.http = listener.local_addr()?.to_string().parse().ok();
        }
        self.home.save_settings(&flags)
    }

    fn http_url(&self) -> Option<String> {
        let addr = Addr::from(self.http.as_ref()?.local_addr().ok()?);
        Some(format!("http://{}/", addr.as_seen_locally()))
    }
}

impl Daemon {
    /// Serves until `place` no longer fits. Returns the next one, if it has been taken.
    async fn serve(machine: &Arc<Machine>, place: Place, control: &UnixListener) -> Option<Place> {
        let daemon = Arc::new(Self {
            machine: machine.clone(),
            files: Files::new(place.client().clone()),
            place,
            renewals: Renewals::default(),
            mirrors: Mirrors::default(),
            unspread_items: AtomicU64::new(0),
        });
        let http = async {
            match &machine.http {
                Some(listener) => http::serve(listener, &daemon).await,
                None => std::future::pending().await,
            }
        };
        let next = tokio::select! {
            next = daemon.place.keep(machine) => next,
            never = control::serve(control, &daemon) => match never {},
            never = daemon.keep_renewed() => match never {},
            never = daemon.keep_mirrors() => match never {},
            never = daemon.spread_store() => match never {},
            never = daemon.watch_for_twin() => match never {},
            never = http => match never {},
        };
        daemon.mirrors.abort_all();
        next
    }

    fn server(&self) -> Result<&Server> {
        self.place
            .server()
            .context("this node has no place in the ring, because other members cannot dial it")
    }
}
