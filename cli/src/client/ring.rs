//! Inviting, joining, and asking about the ring itself.

use chordfs_chord::{Host, Invite, Lookup, RingId, Survey};

use super::Client;
use crate::{
    connection::{Connection, blame_private_addrs},
    control,
    entry_points::addrs_to_name,
    error::{Error, Result},
    home::Home,
};

impl Client {
    /// The word that makes its holder a member. It holds the ring's secret.
    ///
    /// # Errors
    /// [`Error::NoKnownMember`] if this home has neither joined a ring nor run a node.
    pub async fn invite(&self) -> Result<Invite> {
        let known = self.home.run(Home::peers).await?;
        let mut members = known.hosts();
        if !known.addrs.is_empty() {
            members.insert(
                0,
                Host::new(self.home.run(Home::node_identity).await?.peer_id(), known.addrs),
            );
        }
        let membership = self.home.run(Home::membership).await?.ok_or(Error::NoKnownMember)?;
        let invite = |addrs| Invite { membership: membership.clone(), addrs };
        let addrs = addrs_to_name(&members, |addrs| invite(addrs).to_string().len());
        if addrs.is_empty() { Err(Error::NoKnownMember) } else { Ok(invite(addrs)) }
    }

    /// Whether the home's node is running, as a member of the ring of `invite`.
    ///
    /// # Errors
    /// [`Error::DamagedKey`] if the home's own membership cannot be read.
    pub async fn is_serving(&self, invite: &Invite) -> Result<bool> {
        let own = self.home.run(Home::membership).await?;
        Ok(own.as_ref() == Some(&invite.membership) && control::is_running(&self.home).await)
    }

    /// Makes this home a member that can publish without running a node. Returns how many other
    /// members it then knows.
    ///
    /// # Errors
    /// [`Error::OtherRing`] if the home belongs to another ring already.
    pub async fn join(&self, invite: &Invite) -> Result<usize> {
        let ring = invite.membership.clone();
        self.home.run(move |home| home.check_may_join(&ring)).await?;
        if self.is_serving(invite).await? {
            return Ok(self.home.run(Home::peers).await?.hosts.len());
        }
        let _lock = self.home.run(Home::lock).await?;
        let (ring, entries) =
            (invite.membership.clone(), [&self.peers[..], &invite.addrs].concat());
        let connection = Connection::through(Some(ring.clone()), &entries).await;
        let connection =
            connection.map_err(|error| blame_private_addrs(error, "invite", &entries))?;
        let hosts = connection.ring().locate(RingId::ZERO).await?.hosts();
        let save = move |home: &Home| {
            let mut known = home.peers()?;
            known.set_hosts(&hosts);
            home.set_membership(&ring)?;
            home.save_peers(&known)?;
            if known.positions.is_empty() && home.has_store() {
                tracing::warn!(
                    "what this home published by itself reaches the ring only once `chordfs node` runs here, or it is published again"
                );
            }
            Ok(hosts.len())
        };
        self.home.run(save).await
    }

    /// Walks once round the ring. [`Member::all_in`](crate::Member::all_in) lists what it found.
    pub async fn survey(&self) -> Result<Survey> {
        let connection = Connection::to_read(&self.home, &self.peers, None).await?;
        Ok(connection.ring().survey().await?)
    }

    /// Finds the host that is responsible for `key`, which sits at its SHA-1.
    pub async fn lookup(&self, key: &[u8]) -> Result<Lookup> {
        let connection = Connection::to_read(&self.home, &self.peers, None).await?;
        Ok(connection.ring().lookup(key).await?)
    }
}
