//! Inviting, joining, and asking about the ring itself.

use std::time::{Duration, SystemTime};

use chordfs_chord::{Host, Lookup, Transport, group::Invitation, p2p::Endpoint};

use tokio::time::timeout;

use super::Client;
use crate::{
    error::{Error, Result},
    home::{Home, Settings, entry_points::addrs_to_name},
    report::overview::Overview,
    session::{
        Session, client_options,
        joining::{self, blame_invite, check_is_admitted},
        save_roster,
    },
    text::invalid,
};

const REFRESH_TIMEOUT: Duration = Duration::from_secs(2);

impl Client {
    /// Creates an invite: one word that lets anyone who holds it join the ring. It is valid until
    /// an admin expels a member or resets the invites, and for no longer than `lasts`.
    ///
    /// # Errors
    /// [`Error::NoKnownMember`] if this home has neither joined a ring nor run a node.
    pub async fn invite(&self, lasts: Option<Duration>) -> Result<Invitation> {
        let end_of = |time: Duration| {
            let end = SystemTime::now().checked_add(time).filter(|_| time.as_secs() > 0);
            end.ok_or_else(|| invalid("an invite lasts at least a second, and not for ever"))
        };
        let expires = lasts.map(end_of).transpose()?;
        self.refresh_hosts().await;
        let known = self.home.run(Home::peers).await?;
        let ring = self.home.run(Home::membership).await?.ok_or(Error::NoKnownMember)?;
        let pass = self.home.run(|home| home.pass(ring)).await?;
        let endpoint = Endpoint::start(client_options(Some(pass))?).await?;
        let group = endpoint.group().ok_or(Error::NotMember)?;
        if !self.home.has_running_node().await {
            // No node keeps the roster current, so sync it first. The invite would be void if it
            // were made in an epoch that has ended, or by a member that no host knows.
            group.enrol();
            let is_known = group.catch_up(&*endpoint, &known.hosts()).await;
            save_roster(&self.home, group).await;
            if expires.is_some() && !is_known && known.addrs.is_empty() {
                return Err(Error::NoRedeemer);
            }
        }
        check_is_admitted(group)?;
        let mut members = known.hosts();
        members.retain(|host| !endpoint.is_expelled(host.id()));
        if !known.addrs.is_empty() {
            let node = self.home.run(Home::node_identity).await?.peer_id();
            members.insert(0, Host::new(node, known.addrs));
        }
        let addrs = addrs_to_name(&members, |addrs| group.invite(expires, addrs).to_string().len());
        if addrs.is_empty() { Err(Error::NoKnownMember) } else { Ok(group.invite(expires, addrs)) }
    }

    /// Whether the home's node is running, as a member of the ring of `invitation`.
    ///
    /// # Errors
    /// [`Error::DamagedKey`] if the home's own membership cannot be read.
    pub async fn is_serving(&self, invitation: &Invitation) -> Result<bool> {
        let own = self.home.run(Home::membership).await?;
        Ok(own.is_some_and(|own| own.tag() == invitation.ring())
            && self.home.has_running_node().await)
    }

    /// Returns a warning for the home's owner if joining by `invitation` would spread content that
    /// this home has so far published only to its own store. Joining logs the same warning.
    pub async fn warning_before_joining(&self, invitation: &Invitation) -> Result<Option<String>> {
        let ring = invitation.ring();
        let warn = move |home: &Home| {
            home.check_may_join_tag(ring).and_then(|()| joining::warning_of_spreading(home, ring))
        };
        self.home.run(warn).await
    }

    /// Updates the list of known hosts in a home whose node is not running. The list stays as it is
    /// if no host answers within `REFRESH_TIMEOUT`.
    pub(super) async fn refresh_hosts(&self) {
        let knows_hosts =
            self.home.run(Home::peers).await.is_ok_and(|known| !known.hosts.is_empty());
        if knows_hosts && !self.home.has_running_node().await {
            let connect = timeout(REFRESH_TIMEOUT, self.session_to_read(None));
            if !matches!(connect.await, Ok(Ok(_))) {
                tracing::debug!("going by the hosts that the home last saw");
            }
        }
    }

    /// Makes this home a member that can publish without running a node, under `label` or else
    /// one that [`set`](Self::set) has saved. Returns how many hosts the home knows after joining.
    ///
    /// # Errors
    /// [`Error::OtherRing`] if the home belongs to another ring already, and [`Error::Invitation`]
    /// if the invite has expired or is void.
    pub async fn join(&self, invitation: &Invitation, label: Option<&str>) -> Result<usize> {
        let mut settings = Settings::default();
        label.map(|label| settings.set("label", label)).transpose()?;
        let entries = [&self.peers[..], invitation.addrs()].concat();
        let entries = joining::entries(&self.home, invitation, entries).await;
        let accepted = joining::accept(&self.home, invitation, &entries).await?;
        let is_serving = self.is_serving(invitation).await?;
        let _lock = if is_serving { None } else { Some(self.home.run(Home::lock).await?) };
        let ring = accepted.ring.clone();
        let pass = self.home.run(|home| home.pass(ring)).await?;
        let session = match is_serving {
            true => Session::as_member(&self.home, &[]).await.map(|(session, _)| session),
            false => Session::through(Some(pass), &entries).await,
        };
        let session = session.map_err(|error| blame_invite(error, &entries))?;
        let group = session.group.clone().ok_or(Error::NotMember)?;
        accepted.pass_on_trust(&group);
        let mut hosts = session.enrol().await.map_err(|error| blame_invite(error, &entries))?;
        let chosen = settings.clone();
        let in_force = self.home.run(move |home| home.settings(&chosen)).await?;
        if label.is_some() || self.home.has_new_label() {
            // The label is set only after syncing with the hosts, so that the new profile
            // supersedes any profile that they already had for this member.
            group.set_label(in_force.label());
            hosts = session.enrol().await?;
            joining::warn_if_label_is_taken(&group);
        }
        let save = move |home: &Home| {
            if !is_serving {
                home.set_membership(group.ring())?;
                home.edit_peers(|known| known.set_hosts(&hosts))?;
            }
            let known = home.peers()?;
            home.save_roster(&group)?;
            home.save_settings(&settings)?;
            home.mark_label_as_new(false)?;
            if known.positions.is_empty() && home.has_store() && !is_serving {
                tracing::warn!(
                    "what this home published by itself reaches the ring only once `chordfs node` runs here, or it is published again"
                );
            }
            Ok(known.hosts.len())
        };
        self.home.run(save).await
    }

    /// Walks once round the ring, and asks each host about itself.
    pub async fn overview(&self) -> Result<Overview> {
        let session = self.session_to_read(None).await?;
        let group = session.group.as_deref().filter(|_| !session.is_offline());
        Overview::of(session.ring(), group, &self.home).await
    }

    /// Finds the host that is responsible for `key`. The key's position in the ring is its SHA-1.
    pub async fn lookup(&self, key: &[u8]) -> Result<Lookup> {
        let session = self.session_to_read(None).await?;
        Ok(session.ring().lookup(key).await?)
    }
}
