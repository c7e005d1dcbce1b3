//! Listing what a home keeps alive.

use std::time::Duration;

use tokio::time::timeout;

use super::Client;
use crate::{
    error::Result,
    home::{Home, entry_points::LinkHosts},
    report::{conflicts, status::ListEntry},
};

/// How long `list` waits for a host to answer, and for the whole catalogue.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const SYNC_TIMEOUT: Duration = Duration::from_secs(30);

impl Client {
    /// Lists what this home mirrors, and what any home has published with its publisher key. Each link
    /// is updated to name current hosts. If the ring cannot be reached, it lists what the home last
    /// knew, and logs a warning.
    pub async fn list(&self) -> Result<Vec<ListEntry>> {
        self.refresh_lists().await?;
        let is_running = self.home.has_running_node().await;
        let read = move |home: &Home| {
            Result::<_>::Ok((
                ListEntry::all_in(home)?,
                LinkHosts::of(home, is_running)?,
                home.view()?,
            ))
        };
        let (mut entries, hosts, view) = self.home.run(read).await?;
        entries.iter_mut().for_each(|entry| entry.point_at(&hosts));
        conflicts::describe(view.conflicts())
            .iter()
            .for_each(|conflict| tracing::warn!("{conflict}"));
        Ok(entries)
    }

    /// Brings the catalogue and the list of known hosts up to date, as far as the ring answers soon.
    async fn refresh_lists(&self) -> Result<()> {
        let read = |home: &Home| {
            Result::<_>::Ok((
                home.membership()?,
                home.publisher_if_any()?.is_some(),
                home.peers()?,
                home.mirrors()?,
            ))
        };
        let (ring, is_publisher, known, mirrors) = self.home.run(read).await?;
        let has_company =
            !known.hosts.is_empty() || !self.peers.is_empty() || self.home.has_running_node().await;
        let Some(ring) = ring.filter(|_| is_publisher && has_company) else {
            if !mirrors.is_empty() {
                self.refresh_hosts().await;
            }
            return Ok(());
        };
        let sync = async {
            let session = timeout(CONNECT_TIMEOUT, self.session_to_read(None)).await.ok()?.ok()?;
            let catalogue = self.home.run(|home| home.catalogue(ring)).await.ok()?;
            catalogue.sync(&session.files, false).await.ok()
        };
        if !matches!(timeout(SYNC_TIMEOUT, sync).await, Ok(Some(_))) {
            tracing::warn!(
                "the ring does not answer, so the list may lack what other machines have published or withdrawn"
            );
        }
        Ok(())
    }
}
