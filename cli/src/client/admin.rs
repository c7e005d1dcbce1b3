//! What admins do: expelling members, voiding invites and appointing admins. Also naming the first
//! admin of a ring that was founded by release 0.1.

use std::{collections::BTreeSet, time::Duration};

use chordfs_chord::{
    Host,
    group::{DecreeError, Enrolled, Group, MemberId},
};
use serde::Serialize;
use tokio::time::sleep;

use super::{
    Client,
    epoch_harms::{HostCensus, unnamed_hosts},
    members::{Assembly, MemberEntry, find},
};
use crate::{
    error::{Error, Result},
    home::Home,
    protocol::control,
    text::invalid,
};

/// How many times a changed roster is sent to a host. A host that still has not received it learns
/// of the change by gossip.
const TELL_TRIES: usize = 3;
const TELL_AGAIN_AFTER: Duration = Duration::from_millis(500);

/// How to expel, or to void the invites.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct EpochOptions {
    /// Also ends the leases of the expelled members, so that hosts can free what only they wanted.
    pub release: bool,
    /// Proceeds even if the change may shut out or disconnect hosts that were not named, would be
    /// ignored by hosts that trust another admin, or would lose the last copy of some blocks.
    pub force: bool,
}

/// The result of expelling members, or of voiding the invites.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Epoch {
    /// The members who were expelled.
    pub expelled: Vec<MemberEntry>,
    /// The members who remain. Some of them may have been invited by an expelled member.
    pub remaining: Vec<MemberEntry>,
    /// The live hosts that could not be told. They will learn of the change from the other hosts.
    pub untold_hosts: Vec<String>,
    /// The remaining members who hold the publisher key of an expelled member. What was published
    /// with that key keeps its leases.
    pub sharing_publisher_key: Vec<MemberEntry>,
}

impl Client {
    /// Expels `members`, each given by its id or label, and voids every invite. If `members` is
    /// empty, it only voids the invites.
    ///
    /// # Errors
    /// [`Error::Decree`] unless this home is an admin who outranks all of `members`, and
    /// [`Error::EpochWouldHarm`] in the cases that [`EpochOptions::force`] overrides.
    pub async fn expel(&self, members: &[String], options: EpochOptions) -> Result<Epoch> {
        let mut assembly = self.assemble().await?;
        let group = assembly.group.clone();
        check_is_admin(&group)?;
        let roster = group.roster();
        let found = members.iter().map(|text| find(&roster, text)).collect::<Result<Vec<_>>>()?;
        let ids: BTreeSet<_> = found.iter().map(|member| member.id).collect();
        if ids.contains(&group.member_id()) {
            return Err(invalid("an admin cannot expel itself; `chordfs leave` stops its node"));
        }
        group.may_expel(&ids)?;
        let is_going =
            |host: &mut Host| found.iter().any(|member| member.hosts.contains(&host.id()));
        let going: Vec<_> = assembly.hosts.extract_if(.., is_going).collect();
        let own = self.home.run(Home::node_id).await?;
        let forgotten = self.home.run(Home::forgotten_hosts).await;
        let expelled_hosts = found.iter().flat_map(|member| member.hosts.iter().copied());
        let census = HostCensus { certain: expelled_hosts.chain(own).collect(), forgotten };
        let mut harms = unnamed_hosts(members, &found);
        harms.extend(assembly.harms(&going, &census, options.force).await);
        harms.extend(assembly.stranded_copies(&found, &going, &census, options.force).await);
        for harm in harms {
            if !options.force {
                return Err(Error::EpochWouldHarm(harm));
            }
            tracing::warn!("{harm}");
        }
        for host in found.iter().flat_map(|member| &member.hosts) {
            if going.iter().all(|live| live.id() != *host) {
                tracing::warn!("{host} is away, and cannot tell whether it holds a last copy");
            }
        }
        let expelled = roster.members().filter(|member| ids.contains(&member.id));
        let expelled = expelled.map(|member| MemberEntry::of(member, &group)).collect();
        if !going.is_empty() && !options.force {
            // Sync the roster again, because counting last copies can take minutes, and the new
            // epoch would shut out any member who joined in that time.
            assembly.sync_with(assembly.hosts.clone()).await;
        }
        let roster = group.roster();
        let shares_key = |member: &&Enrolled| {
            !ids.contains(&member.id)
                && found.iter().any(|gone| !gone.lease_keys.is_disjoint(&member.lease_keys))
        };
        let sharing_publisher_key = roster
            .members()
            .filter(shares_key)
            .map(|member| MemberEntry::of(member, &group))
            .collect();
        group.begin_epoch(ids, options.release)?;
        let untold = self.proclaim(assembly).await?;
        Ok(Epoch {
            expelled,
            sharing_publisher_key,
            remaining: MemberEntry::all_in(&group),
            untold_hosts: untold.iter().map(|host| host.id().to_string()).collect(),
        })
    }

    /// Makes `member` an admin, who ranks below this home.
    ///
    /// # Errors
    /// [`Error::Decree`] unless this home is an admin.
    pub async fn add_admin(&self, member: &str) -> Result<MemberEntry> {
        let assembly = self.assemble().await?;
        let group = assembly.group.clone();
        check_is_admin(&group)?;
        let id = find(&group.roster(), member)?.id;
        group.appoint(id)?;
        self.proclaim(assembly).await?;
        entry_of(id, &group)
    }

    /// Makes this home accept `member` as the first admin of a ring that was founded by
    /// release 0.1.
    ///
    /// # Errors
    /// [`Error::HasFounder`] if a later release founded the ring, and [`Error::TrustIsSettled`]
    /// once a different first admin has expelled a member or reset the invites.
    pub async fn trust(&self, member: &str) -> Result<MemberEntry> {
        let assembly = self.assemble().await?;
        let (group, roster) = (assembly.group.clone(), assembly.group.roster());
        let id = find(&roster, member)?.id;
        match roster.first_admin().filter(|admin| *admin != id) {
            Some(founder) if roster.founder().is_some() => return Err(Error::HasFounder(founder)),
            Some(admin) if roster.has_epoch() => {
                return Err(Error::TrustIsSettled {
                    admin,
                    roster: self.home.path().join("roster"),
                });
            }
            _ => {}
        }
        let edited = group.clone();
        self.home.run(move |home| home.edit_roster(&edited, |group| group.trust(id))).await?;
        // Sync again to fetch the decrees of the newly trusted admin, which this home has ignored
        // until this point.
        assembly.sync_with(assembly.hosts.clone()).await;
        self.proclaim(assembly).await?;
        entry_of(id, &group)
    }

    /// Saves the roster and sends it to the hosts. Returns the hosts that could not be told.
    pub(super) async fn proclaim(&self, assembly: Assembly) -> Result<Vec<Host>> {
        let group = assembly.group.clone();
        self.home.run(move |home: &Home| home.save_roster(&group)).await?;
        let mut untold = assembly.sync_with(assembly.hosts.clone()).await;
        control::notify_of_change(&self.home).await;
        for _ in 1..TELL_TRIES {
            if !untold.is_empty() {
                sleep(TELL_AGAIN_AFTER).await;
                untold = assembly.sync_with(untold).await;
            }
        }
        assembly.session.close().await;
        Ok(untold)
    }
}

fn check_is_admin(group: &Group) -> Result<()> {
    group.roster().first_admin().ok_or(Error::NoAdmin)?;
    Ok(group.may_expel(&BTreeSet::new())?)
}

fn entry_of(id: MemberId, group: &Group) -> Result<MemberEntry> {
    let roster = group.roster();
    Ok(MemberEntry::of(roster.get(id).ok_or(DecreeError::NoSuchMember(id))?, group))
}
