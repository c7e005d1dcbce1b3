//! The app in the browser, and the long-running process behind it.
//!
//! An [`App`] runs a home's node and its transfers, and serves the app's pages and its JSON API on loopback. It opens
//! that port only when someone asks for an [`entrance`].

mod access;
mod api;
mod jobs;
mod keeper;
pub mod service;
mod socket;
mod uploads;

use std::{convert::Infallible, fs::File, net::Ipv4Addr, sync::Arc, time::Duration};

use chordfs_platform::ipc::LocalListener;
use tokio::{
    net::TcpListener,
    sync::{Notify, OnceCell, watch},
    time::sleep,
};

pub use self::socket::{Entrance, Standing, entrance, pause, resume, set, standing, stop};
use self::{
    access::Access,
    jobs::Jobs,
    keeper::{Keeper, KeeperHandle, Purpose},
};
use crate::{
    Error, Home, Node, Result,
    error::IoContext,
    home::sockets::{self, APP_SOCKET},
    http::connections,
    text::report,
};

const CLAIM_EVERY: Duration = Duration::from_secs(3);
const LOCK: &str = "app.lock";

/// Runs a home's node, its gateway, its transfers and its app.
pub struct App {
    keeper: Keeper,
    shared: Arc<Shared>,
    claim: Option<Claim>,
}

/// What the requests of the API work on.
struct Shared {
    home: Home,
    node: KeeperHandle,
    jobs: Jobs,
    access: Access,
    listener: OnceCell<Arc<TcpListener>>,
    is_service: bool,
    must_stop: Notify,
    /// Gets the listener once it is bound.
    bound: watch::Sender<Option<Arc<TcpListener>>>,
}

/// Only one process runs a home's transfers and its app: the one with this lock.
struct Claim {
    socket: LocalListener,
    _lock: File,
}

impl std::fmt::Debug for App {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("App").field("home", &self.shared.home).finish_non_exhaustive()
    }
}

impl App {
    /// The app of `home`, which may be empty. It starts the home's node if the home has a ring and no node runs.
    ///
    /// # Errors
    /// [`Error::AlreadyRunning`] if another process runs the home's app.
    pub async fn new(home: &Home) -> Result<Self> {
        let claim = Claim::take(home).await?;
        Self::of(home, None, Some(claim), Purpose::App)
    }

    /// Like [`new`](Self::new), for a process that nobody watches. It starts the node whenever the home has a ring and
    /// no node runs, and keeps trying if that fails. It never founds a ring.
    ///
    /// # Errors
    /// Those of `new`.
    pub async fn as_service(home: &Home) -> Result<Self> {
        let claim = Claim::take(home).await?;
        Self::of(home, None, Some(claim), Purpose::Service)
    }

    /// The app around a `node` that has started. It ends when the node does. While another process runs the home's
    /// app, this one only runs the node.
    pub async fn around(node: Node) -> Result<Self> {
        let home = node.monitor().home().clone();
        let claim = Claim::take(&home).await;
        let claim = claim
            .inspect_err(|error| tracing::debug!(error = report(error), "not serving the app"));
        Self::of(&home, Some(node), claim.ok(), Purpose::Node)
    }

    fn of(home: &Home, node: Option<Node>, claim: Option<Claim>, purpose: Purpose) -> Result<Self> {
        let (keeper, node) = Keeper::new(home, node, purpose);
        let shared = Shared {
            home: home.clone(),
            jobs: Jobs::new(home, &node),
            node,
            access: Access::new()?,
            listener: OnceCell::new(),
            is_service: purpose == Purpose::Service,
            must_stop: Notify::new(),
            bound: watch::Sender::new(None),
        };
        Ok(Self { keeper, shared: shared.into(), claim })
    }

    /// Serves until this future is dropped, until someone calls [`stop`], or until the node of an app that was made
    /// [`around`](Self::around) it stops by itself.
    ///
    /// # Errors
    /// Those of [`Node::stopped`], and for a service [`Error::HomeReplaced`].
    pub async fn run(&mut self) -> Result<()> {
        tokio::select! {
            ended = self.keeper.run() => ended,
            () = self.shared.must_stop.notified() => Ok(()),
            () = until_replaced(&self.shared.home), if self.shared.is_service => Err(Error::HomeReplaced),
            never = serve(&self.shared, &mut self.claim) => match never {},
        }
    }

    /// Stops the transfers, which the next app resumes, and then the node.
    pub async fn stop(self) {
        self.shared.jobs.halt().await;
        self.keeper.stop().await;
    }
}

/// Returns once the app's socket has been deleted or overwritten. No command could then stop the process.
async fn until_replaced(home: &Home) {
    let stamp = |home: &Home| {
        let path = home.path().join(APP_SOCKET);
        chordfs_platform::fs::id_at(&path)
            .zip(path.metadata().and_then(|status| status.modified()).ok())
    };
    let own = home.run(stamp).await;
    while own.is_some() && home.run(stamp).await == own {
        sleep(CLAIM_EVERY).await;
    }
}

async fn serve(shared: &Arc<Shared>, claim: &mut Option<Claim>) -> Infallible {
    let Claim { socket, .. } = loop {
        if let Some(claim) = claim {
            break claim;
        }
        sleep(CLAIM_EVERY).await;
        *claim = Claim::take(&shared.home).await.ok();
    };
    shared.jobs.load().await;
    let pages = async {
        let mut bound = shared.bound.subscribe();
        match bound.wait_for(Option::is_some).await.ok().and_then(|listener| listener.clone()) {
            Some(listener) => connections::serve(&listener, api::routes(shared)).await,
            None => std::future::pending().await,
        }
    };
    tokio::join!(socket::serve(socket, shared), pages).0
}

impl Claim {
    async fn take(home: &Home) -> Result<Self> {
        let _lock = home.run(|home| home.lock_file(LOCK)).await?;
        Ok(Self { socket: sockets::listen(home, APP_SOCKET).await?, _lock })
    }
}

impl Shared {
    /// The app's port, which the first call opens. It is a new one for each process, so that a tab that was left open
    /// holds nothing of value for a program that takes the port later.
    async fn port(&self) -> Result<u16, Error> {
        let bind = async || {
            let listener = Arc::new(TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?);
            self.bound.send_replace(Some(listener.clone()));
            Ok(listener)
        };
        let addr =
            self.listener.get_or_try_init(bind).await.and_then(|listener| listener.local_addr());
        Ok(addr.cannot("open a port on loopback for", self.home.path())?.port())
    }
}
