//! Operations on the home's store. The running node performs them. All except `leave` also work
//! without a node, by opening the store directly.

use std::time::Duration;

use chordfs_blockstore::Server;
use chordfs_fs_layer::Progress;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep};

use super::Client;
use crate::{
    error::{Error, Result},
    home::Home,
    protocol::control::{self, Request},
    report::{health::Assessor, status::Status},
    session::{Intent, flush, serve_offline},
    upkeep::maintenance::{self, Collected, HandedOver, UnownedLeases, Verified},
};

const POLL_LOCK_EVERY: Duration = Duration::from_millis(20);

impl Client {
    /// The state of the home's node and store.
    ///
    /// # Errors
    /// [`Error::StoreInUse`] if no node runs and another client keeps the store open.
    pub async fn status(&self) -> Result<Status> {
        let offline = async |server: &Server| {
            let peer = self.home.run(Home::node_identity).await?.peer_id();
            let member = self.home.run(Home::member_id).await?;
            Ok(Status::of_store(peer, member, server.store()).await)
        };
        let mut status = self.on_store(Request::Status, &Progress::default(), offline).await?;
        // The status has no health verdict if no node is running or if the node is of an earlier
        // release, so assess the health here.
        if status.health.checked_at.is_none() && status.health.reasons.is_empty() {
            status.health = Assessor::without_ring(&self.home, status.role).await?;
        }
        Ok(status)
    }

    /// Frees the space of expired blocks and surplus copies.
    pub async fn collect_garbage(&self, unowned: UnownedLeases) -> Result<Collected> {
        let offline = async |server: &Server| {
            maintenance::collect_garbage(&self.home, server, unowned, true).await
        };
        let request =
            if unowned == UnownedLeases::Keep { Request::Gc } else { Request::GcUnowned(unowned) };
        self.on_store(request, &Progress::default(), offline).await
    }

    /// Reads the whole store, and replaces what is damaged from other hosts.
    pub async fn verify(&self, progress: &Progress) -> Result<Verified> {
        let offline = async |server: &Server| maintenance::verify(server, progress).await;
        self.on_store(Request::Fsck, progress, offline).await
    }

    /// Makes the home's node hand its blocks over, leave the ring and stop.
    ///
    /// # Errors
    /// [`Error::NotRunning`] without a node. A kind of `Refused` if the node holds a last copy that
    /// no other host can take, in which case the node keeps serving.
    pub async fn leave(&self, progress: &Progress) -> Result<HandedOver> {
        let done = control::ask(&self.home, &Request::Leave, progress).await?;
        let done = done.ok_or(Error::NotRunning)?;
        // Wait for the node to release the home's lock, so that the caller can start another node
        // on the home at once.
        let deadline = Instant::now() + control::TIMEOUT;
        while self.home.run(Home::lock).await.is_err() && Instant::now() < deadline {
            sleep(POLL_LOCK_EVERY).await;
        }
        Ok(done)
    }

    /// Sends `request` to the running node. If no node is running, opens the store and runs
    /// `offline`.
    async fn on_store<T: DeserializeOwned>(
        &self,
        request: Request,
        progress: &Progress,
        offline: impl AsyncFnOnce(&Server) -> Result<T>,
    ) -> Result<T> {
        if let Some(done) = control::ask(&self.home, &request, progress).await? {
            return Ok(done);
        }
        let server = match serve_offline(&self.home, Intent::Read).await {
            Err(in_use @ Error::StoreInUse(_)) => {
                return control::ask(&self.home, &request, progress).await?.ok_or(in_use);
            }
            opened => opened?,
        };
        let done = offline(&server).await;
        flush(server.store()).await;
        done
    }
}
