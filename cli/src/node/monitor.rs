//! A read-only view of a running node.

use std::sync::{Arc, Weak};

use chordfs_chord::{Charter, group::Group};
use chordfs_fs_layer::Files;
use serde::Serialize;
use tokio::sync::watch;

use super::running::Running;
use crate::{
    Client,
    error::{Error, Result},
    home::{Home, Settings},
    report::status::{ListEntry, Status},
};

/// What a dashboard or a gateway needs of a [`Node`](crate::Node). Cheap to clone, and it does not
/// keep the node running.
///
/// Its `async` methods wait while the node rejoins the ring, and fail with [`Error::NotRunning`]
/// once the node has stopped.
#[derive(Clone, Debug)]
pub struct Monitor {
    home: Home,
    settings: Arc<Settings>,
    latest_settings: watch::Receiver<Arc<Settings>>,
    group: Arc<Group>,
    http_url: Option<String>,
    running: Weak<Running>,
    alive: watch::Receiver<()>,
}

/// How well the ring holds a publication or a mirror.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Copies {
    /// The number of live hosts that hold its least replicated block.
    pub min_copies: u8,
    /// The number of copies that the ring aims to keep.
    pub wanted_copies: u8,
}

impl Monitor {
    pub(super) fn new(running: &Arc<Running>, alive: watch::Receiver<()>) -> Self {
        let state = &running.state;
        Self {
            home: state.home.clone(),
            settings: state.settings(),
            latest_settings: state.settings.subscribe(),
            group: state.group.clone(),
            http_url: state.http_url(),
            running: Arc::downgrade(running),
            alive,
        }
    }

    /// The node's home.
    pub fn home(&self) -> &Home {
        &self.home
    }

    /// The settings that the node has started with.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The settings after every [change](Client::set) so far.
    pub fn latest_settings(&self) -> Arc<Settings> {
        self.latest_settings.borrow().clone()
    }

    /// The rules of the node's ring.
    pub fn charter(&self) -> Charter {
        self.group.ring().charter()
    }

    pub(crate) fn group(&self) -> &Arc<Group> {
        &self.group
    }

    /// The URL of the node's HTTP port, if that port is bound.
    pub fn http_url(&self) -> Option<&str> {
        self.http_url.as_deref()
    }

    /// The state of the node and its store.
    pub async fn status(&self) -> Result<Status> {
        self.running()?.status().await
    }

    /// A handle for reading from the ring over the node's own connection.
    pub async fn files(&self) -> Result<Files> {
        let running = self.running()?;
        running.role().await?;
        Ok(running.session.files.for_one_reader())
    }

    /// A client of the node's home that uses the node's own connection, so it need not dial any
    /// host first. The node's rate limits apply to it. Once the node has stopped, the client
    /// reaches the ring as any other client does.
    pub fn client(&self) -> Client {
        let session = self.running.upgrade().map(|running| Arc::downgrade(&running.session));
        Client::new(&self.home).over(session.unwrap_or_default())
    }

    /// How many copies `entry` has. `None` until the copies are counted, and while the count is in
    /// doubt because a host may have lost blocks since.
    pub fn copies(&self, entry: &ListEntry) -> Option<Copies> {
        let running = self.running.upgrade()?;
        let min_copies =
            running.state.health.copies(&entry.series, entry.id.as_ref()?.parse().ok()?)?;
        Some(Copies { min_copies, wanted_copies: self.charter().replicas })
    }

    pub(super) async fn stopped(&self) {
        let mut alive = self.alive.clone();
        while alive.changed().await.is_ok() {}
    }

    fn running(&self) -> Result<Arc<Running>> {
        self.running.upgrade().ok_or(Error::NotRunning)
    }
}
