//! The app in the browser, and the long-running process behind it.
//!
//! An [`App`] runs a home's node and its transfers, and serves the app's pages and its JSON API on loopback. It opens
//! that port only when someone asks for an [`entrance`].

mod access;
mod api;
mod jobs;
mod keeper;
mod socket;
mod uploads;

use std::{convert::Infallible, fs::File, net::Ipv4Addr, sync::Arc, time::Duration};

use tokio::{
    net::{TcpListener, UnixListener},
    sync::{OnceCell, watch},
    time::sleep,
};

pub use self::socket::{Entrance, entrance, set};
use self::{
    access::Access,
    jobs::Jobs,
    keeper::{Keeper, KeeperHandle},
};
use crate::{
    Error, Home, Node, Result,
    error::IoContext,
    home::sockets::{self, APP_SOCKET},
    http::connections,
    text::report,
};

const CLAIM_EVERY: Duration = Duration::from_secs(3);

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
    /// Gets the listener once it is bound.
    bound: watch::Sender<Option<Arc<TcpListener>>>,
}

/// Only one process runs a home's transfers and its app: the one with this lock.
struct Claim {
    socket: UnixListener,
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
        Self::of(home, None, Some(claim))
    }

    /// The app around a `node` that has started. It ends when the node does. While another process runs the home's
    /// app, this one only runs the node.
    pub async fn around(node: Node) -> Result<Self> {
        let home = node.monitor().home().clone();
        let claim = Claim::take(&home).await;
        let claim = claim
            .inspect_err(|error| tracing::debug!(error = report(error), "not serving the app"));
        Self::of(&home, Some(node), claim.ok())
    }

    fn of(home: &Home, node: Option<Node>, claim: Option<Claim>) -> Result<Self> {
        let (keeper, node) = Keeper::new(home, node);
        let shared = Shared {
            home: home.clone(),
            jobs: Jobs::new(home, &node),
            node,
            access: Access::new()?,
            listener: OnceCell::new(),
            bound: watch::Sender::new(None),
        };
        Ok(Self { keeper, shared: shared.into(), claim })
    }

    /// Serves until this future is dropped, or until the node of an app that was made [`around`](Self::around) it
    /// stops by itself.
    ///
    /// # Errors
    /// Those of [`Node::stopped`].
    pub async fn run(&mut self) -> Result<()> {
        tokio::select! {
            ended = self.keeper.run() => ended,
            never = serve(&self.shared, &mut self.claim) => match never {},
        }
    }

    /// Stops the transfers, which the next app resumes, and then the node.
    pub async fn stop(self) {
        self.shared.jobs.halt().await;
        self.keeper.stop().await;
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
        let _lock = home.run(|home| home.lock_file("app.lock")).await?;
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
