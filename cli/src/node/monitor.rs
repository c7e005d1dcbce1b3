//! A read-only view of a running node.

use std::sync::{Arc, Weak};

use chordfs_chord::{Charter, group::Group};
use chordfs_fs_layer::Files;
use serde::Serialize;
use tokio::sync::watch;

use super::{incarnation::Incarnation, state::NodeState};
use crate::{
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
    current: watch::Receiver<Weak<Incarnation>>,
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
    pub(super) fn new(state: &NodeState, current: watch::Receiver<Weak<Incarnation>>) -> Self {
        Self {
            home: state.home.clone(),
            settings: Arc::new(state.settings.clone()),
            group: state.group.clone(),
            http_url: state.http_url(),
            current,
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
        Ok(self.incarnation().await?.status().await)
    }

    /// Reads from its ring. Ask again for each request, since a rejoin replaces it.
    pub async fn files(&self) -> Result<Files> {
        Ok(self.incarnation().await?.files.for_one_reader())
    }

    /// The copies of `entry`. `None` until they are counted, and while a host may have lost some since.
    pub fn copies(&self, entry: &ListEntry) -> Option<Copies> {
        let incarnation = self.current.borrow().upgrade()?;
        let min_copies =
            incarnation.state.health.copies(&entry.series, entry.id.as_ref()?.parse().ok()?)?;
        Some(Copies { min_copies, wanted_copies: self.charter().replicas })
    }

    pub(super) async fn stopped(&self) {
        let mut current = self.current.clone();
        while current.changed().await.is_ok() {}
    }

    async fn incarnation(&self) -> Result<Arc<Incarnation>> {
        let mut current = self.current.clone();
        loop {
            if let Some(incarnation) = current.borrow_and_update().upgrade() {
                return Ok(incarnation);
            }
            current.changed().await.or(Err(Error::NotRunning))?;
        }
    }
}
