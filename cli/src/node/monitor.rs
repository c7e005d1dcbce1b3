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
/// once it has stopped.
#[derive(Clone, Debug)]
pub struct Monitor {
    home: Home,
    settings: Arc<Settings>,
    group: Arc<Group>,
    http_url: Option<String>,
    running: Weak<Running>,
    alive: watch::Receiver<()>,
}

/// How well the ring holds a publication or a mirror.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Copies {
    /// The fewest live hosts that have any one of its blocks.
    pub min_copies: u8,
    /// How many the ring wants.
    pub wanted_copies: u8,
}

impl Monitor {
    pub(super) fn new(running: &Arc<Running>, alive: watch::Receiver<()>) -> Self {
        let state = &running.state;
        Self {
            home: state.home.clone(),
            settings: Arc::new(state.settings.clone()),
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

    /// The settings that it runs with.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The rules of its ring.
    pub fn charter(&self) -> Charter {
        self.group.ring().charter()
    }

    pub(crate) fn group(&self) -> &Arc<Group> {
        &self.group
    }

    /// The URL of its HTTP port, if that is bound.
    pub fn http_url(&self) -> Option<&str> {
        self.http_url.as_deref()
    }

    /// Its state and that of its store.
    pub async fn status(&self) -> Result<Status> {
        self.running()?.status().await
    }

    /// Reads from its ring, over the node's own connection.
    pub async fn files(&self) -> Result<Files> {
        let running = self.running()?;
        running.role().await?;
        Ok(running.session.files.for_one_reader())
    }

    /// A client of its home that works over the node's own connection, and so dials nobody first. The
    /// node's rate limits apply to it. Once the node has stopped, it reaches the ring as any client does.
    pub fn client(&self) -> Client {
        let session = self.running.upgrade().map(|running| Arc::downgrade(&running.session));
        Client::new(&self.home).over(session.unwrap_or_default())
    }

    /// The copies of `entry`. `None` until they are counted, and while a host may have lost some since.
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
