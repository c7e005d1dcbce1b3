//! Listing the members, and finding the one that a user means.

use std::sync::Arc;

use chordfs_blockstore::MemberTag;
use chordfs_chord::{
    Host,
    group::{Enrolled, Group, MemberId, Roster},
};
use futures::{StreamExt, stream};
use serde::Serialize;

use super::Client;
use crate::{
    error::{Error, Result},
    home::Home,
    protocol::describe::{self, LeasedBytes, Request},
    session::{Session, joining::check_is_admitted, save_roster},
    text::invalid,
};

const HOSTS_AT_ONCE: usize = 16;
/// The shortest prefix that selects a member by id. Shorter text is more likely a mistyped label.
const MIN_ID_PREFIX: usize = 6;

/// A member of the ring, whether or not it runs a node.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct MemberEntry {
    /// The member's permanent id.
    pub member_id: String,
    /// The name that the member chose. It may be any text, and need not be unique.
    pub label: Option<String>,
    /// Whether the member may expel others and reset the invites.
    pub is_admin: bool,
    /// Whether the member is this home.
    pub is_this_home: bool,
    /// The peer ids of the member's nodes, running or not.
    pub hosts: Vec<String>,
    /// The id of the member who invited this one. Known only for members who joined after the
    /// latest epoch began.
    pub invited_by: Option<String>,
    /// The size of all copies that the member leases on the live hosts. What a shared
    /// publisher key leases counts for each of its holders. Only [`Client::members`] fills this in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leased_bytes: Option<u64>,
}

/// All members of the ring, and how much storage each of them uses.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Members {
    /// The members, sorted by label. Members that run release 0.1 are not listed, because the
    /// roster does not know them.
    pub members: Vec<MemberEntry>,
    /// The size of all copies under a lease that has no owner, such as the leases of release 0.1.
    pub unowned_bytes: u64,
}

/// A member's session, the list of all live hosts, and a roster that has been synced with them.
pub(super) struct Assembly {
    pub session: Session,
    pub group: Arc<Group>,
    pub hosts: Vec<Host>,
}

impl Client {
    /// Lists the members.
    ///
    /// # Errors
    /// [`Error::NotMember`] for a stranger.
    pub async fn members(&self) -> Result<Members> {
        let Assembly { session, group, hosts } = self.assemble().await?;
        let counts: Vec<Option<LeasedBytes>> =
            describe::count_at_all(session.ring(), &hosts, &Request::LeasedBytes).await;
        let total = |owner: Option<MemberTag>| {
            counts
                .iter()
                .flatten()
                .filter_map(|sums| sums.get(&owner))
                .fold(0u64, |sum, more| sum.saturating_add(*more))
        };
        let (mut members, roster) = (MemberEntry::all_in(&group), group.roster());
        for member in members.iter_mut().filter(|_| !hosts.is_empty()) {
            let enrolled = member.member_id.parse().ok().and_then(|id| roster.get(id));
            let keys = enrolled.into_iter().flat_map(|own| own.lease_keys.iter().chain([&own.id]));
            member.leased_bytes =
                Some(keys.map(|key| total(Some((*key).into()))).fold(0, u64::saturating_add));
        }
        Ok(Members { members, unowned_bytes: total(None) })
    }

    pub(super) async fn assemble(&self) -> Result<Assembly> {
        self.home.run(Home::membership).await?.ok_or(Error::NotMember)?;
        let (session, group) = self.member_session().await?;
        let assembly = Assembly::of(session, group).await?;
        save_roster(&self.home, &assembly.group).await;
        check_is_admitted(&assembly.group)?;
        Ok(assembly)
    }
}

impl Assembly {
    pub async fn of(session: Session, group: Arc<Group>) -> Result<Self> {
        let mut hosts = Vec::new();
        if !session.is_offline() {
            hosts.extend(
                session.ring().survey().await?.shares().into_iter().map(|share| share.host),
            );
        }
        let assembly = Self { session, group, hosts };
        assembly.sync_with(assembly.hosts.clone()).await;
        Ok(assembly)
    }

    /// Syncs the roster with each of `hosts`. Returns the hosts for which the sync failed.
    pub async fn sync_with(&self, hosts: Vec<Host>) -> Vec<Host> {
        let transport = &**self.session.ring().transport();
        let sync = |host: Host| async move {
            self.group.sync_with(transport, &host).await.is_err().then_some(host)
        };
        let failed = stream::iter(hosts).map(sync).buffered(HOSTS_AT_ONCE);
        failed.filter_map(std::future::ready).collect().await
    }
}

impl MemberEntry {
    pub(super) fn of(member: &Enrolled, group: &Group) -> Self {
        Self {
            member_id: member.id.to_string(),
            label: member.label.clone(),
            is_admin: member.is_admin,
            is_this_home: member.id == group.member_id(),
            hosts: member.hosts.iter().map(ToString::to_string).collect(),
            invited_by: member.invited_by.map(|id| id.to_string()),
            leased_bytes: None,
        }
    }

    pub(super) fn all_in(group: &Group) -> Vec<Self> {
        let mut all: Vec<_> =
            group.roster().members().map(|member| Self::of(member, group)).collect();
        all.sort_by(|a, b| (a.label.is_none(), &a.label).cmp(&(b.label.is_none(), &b.label)));
        all
    }
}

/// Finds the member that `text` identifies: by member id, by the peer id of one of its hosts, by
/// label or by id prefix. A full id takes precedence, so that nobody can impersonate another member
/// by using that member's id as a label.
pub(super) fn find<'a>(roster: &'a Roster, text: &str) -> Result<&'a Enrolled> {
    let text = text.trim();
    if let Ok(id) = text.parse::<MemberId>() {
        return only_one(text, roster.get(id).into_iter());
    }
    if let Ok(host) = text.parse() {
        return only_one(text, roster.members().filter(|member| member.hosts.contains(&host)));
    }
    let folded = text.to_lowercase();
    let is_meant = |member: &&Enrolled| {
        member.label.as_ref().is_some_and(|label| label.trim().to_lowercase() == folded)
            || (text.len() >= MIN_ID_PREFIX && member.id.to_string().starts_with(text))
    };
    only_one(text, roster.members().filter(is_meant).filter(|_| !text.is_empty()))
}

fn only_one<'a>(text: &str, found: impl Iterator<Item = &'a Enrolled>) -> Result<&'a Enrolled> {
    match found.collect::<Vec<_>>()[..] {
        [] => Err(Error::NoSuchMember(text.into())),
        [member] => Ok(member),
        ref several => {
            let ids: Vec<_> = several.iter().map(|member| member.id.to_string()).collect();
            Err(invalid(format!(
                "`{text}` is ambiguous; give one of these ids: {}",
                ids.join(", ")
            )))
        }
    }
}
