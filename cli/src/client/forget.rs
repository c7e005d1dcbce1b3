//! Giving up on hosts that are gone for good.

use chordfs_chord::PeerId;

use super::{Client, members::find};
use crate::{error::Result, home::Home, protocol::control, text::invalid};

impl Client {
    /// Stops counting the absent hosts of each of `members` as part of the ring, until those hosts
    /// return. A member is given by its id or label, and a single host by its peer id. Returns the
    /// forgotten hosts.
    ///
    /// This changes only what this home expects of the ring. It expels nobody and drops no data.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`](crate::Error::InvalidArgument) if a member has no absent host.
    pub async fn forget(&self, members: &[String]) -> Result<Vec<PeerId>> {
        let assembly = self.assemble().await?;
        let (roster, known) = (assembly.group.roster(), self.home.run(Home::peers).await?.hosts());
        let mut forgotten = Vec::new();
        for text in members {
            let mut hosts = match text.trim().parse() {
                // Accept any host that the home knows without consulting the roster, because the
                // roster lists no owner for a host of release 0.1.
                Ok(peer) if known.iter().any(|host| host.id() == peer) => vec![peer],
                Ok(peer) => find(&roster, text).map(|_| vec![peer])?,
                Err(_) => find(&roster, text)?.hosts.clone(),
            };
            hosts.retain(|peer| assembly.hosts.iter().all(|live| live.id() != *peer));
            if hosts.is_empty() {
                return Err(invalid(format!(
                    "`{text}` is not away: it has no host that the ring misses"
                )));
            }
            forgotten.extend(hosts);
        }
        let added = forgotten.clone();
        self.home.run(move |home| home.edit_forgotten_hosts(|hosts| hosts.extend(added))).await?;
        control::notify_of_change(&self.home).await;
        assembly.session.close().await;
        Ok(forgotten)
    }
}
