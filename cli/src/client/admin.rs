//! What admins do: expelling members, voiding invites and appointing admins. Also naming the first
//! admin of a ring that was founded by release 0.1.

use std::{collections::BTreeSet, time::Duration};

use chordfs_chord::{
    Host, PeerId,
    group::{DecreeError, Enrolled, Group, MemberId},
};
use chordfs_fs_layer::Printable;
use serde::Serialize;
use tokio::time::sleep;

use super::{
    Client,
    members::{Assembly, MemberEntry, find},
};
use crate::{
    error::{Error, Result},
    home::Home,
    protocol::{
        control,
        describe::{self, Answer},
    },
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

/// Hosts that are treated specially when checking that this home reaches a majority of the ring.
struct HostCensus {
    /// The hosts that count as reached without being asked: this home's own host, and the hosts
    /// that are being expelled.
    certain: BTreeSet<PeerId>,
    forgotten: BTreeSet<PeerId>,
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
        harms.extend(assembly.stranded_copies(&found, &going, &census));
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

impl Assembly {
    /// Describes each harm that starting a new epoch and expelling the `going` hosts would cause.
    async fn harms(&self, going: &[Host], census: &HostCensus, is_forced: bool) -> Vec<String> {
        let (ring, first_admin) = (self.session.ring(), self.group.roster().first_admin());
        let answers = describe::describe_all(ring, &self.hosts).await;
        let named = |is_meant: &dyn Fn(&Answer) -> bool| {
            let meant = self.hosts.iter().zip(&answers).filter(|(_, answer)| is_meant(answer));
            let names: Vec<_> = meant.map(|(host, _)| self.name_of(host)).collect();
            (!names.is_empty()).then(|| names.join(", "))
        };
        let old = named(&|answer| matches!(answer, Answer::FirstRelease)).map(|hosts| {
            format!(
                "hosts that run chordfs 0.1 would be shut out: {hosts}. Have them upgraded first"
            )
        });
        let doubting = named(&|answer| {
            answer.description().is_some_and(|said| said.first_admin != first_admin)
        });
        let doubting = doubting.zip(first_admin).map(|(hosts, admin)| {
            format!("some hosts would not obey: {hosts}. Have their owners run `chordfs trust {admin}` first")
        });
        let is_cut_off =
            !self.hosts.is_empty() && self.hosts.iter().all(Host::is_relayed) && !going.is_empty();
        let cut_off = is_cut_off.then(|| "all the other hosts are behind NAT, and would lose each other. Make one of them reachable first".into());
        let minority = self.lack_of_majority(&answers, census);
        let mut harms: Vec<_> = [old, doubting, minority, cut_off].into_iter().flatten().collect();
        for (host, answer) in self.hosts.iter().zip(&answers) {
            if !matches!(answer, Answer::FirstRelease)
                && self.group.roster().owner_of(host.id()).is_none()
            {
                let name = self.name_of(host);
                harms.push(format!("no member claims {name}, which would be shut out"));
            }
        }
        // Skip the count of last copies when forced, so that a host cannot delay its own expulsion
        // by stalling.
        if !is_forced {
            let all: Vec<PeerId> = going.iter().map(Host::id).collect();
            for host in going {
                let name = self.name_of(host);
                match describe::last_copies(ring, host, all.clone()).await {
                    Ok(0) => {}
                    Ok(count) => harms.push(format!(
                        "{name} holds the last copy of {count} blocks and records. Have its owner run `chordfs leave` first"
                    )),
                    Err(error) => harms.push(format!(
                        "{name} does not tell whether it holds a last copy ({error}). Try again"
                    )),
                }
            }
        }
        harms
    }

    /// Returns a warning if an absent host that is being expelled may hold last copies. An absent
    /// host cannot report what it holds. That matters once at least as many hosts are away as the
    /// ring keeps copies, because a block may then be on no live host.
    fn stranded_copies(
        &self,
        expelled: &[&Enrolled],
        going: &[Host],
        census: &HostCensus,
    ) -> Option<String> {
        let is_away = |host: &&PeerId| {
            !census.forgotten.contains(host)
                && self.hosts.iter().chain(going).all(|live| live.id() != **host)
        };
        let away =
            self.group.roster().members().flat_map(|member| &member.hosts).filter(is_away).count();
        let is_among_them =
            expelled.iter().flat_map(|member| &member.hosts).any(|host| is_away(&host));
        (is_among_them && away >= self.group.ring().charter().replicas.into()).then(|| {
format!("with {away} of the hosts away, those being expelled may hold last copies, and could never bring them back. Wait for them, or run `chordfs forget` on those that are gone for good")
})
    }

    /// Returns a warning unless this home reaches a majority of the hosts that it knows. A new
    /// epoch keeps only the members that this admin knows of. The unreachable hosts may have
    /// admitted other members, and may be the larger part of the ring.
    fn lack_of_majority(&self, answers: &[Answer], census: &HostCensus) -> Option<String> {
        let roster = self.group.roster();
        let listed = roster.members().flat_map(|member| member.hosts.iter().copied());
        let listed = listed.filter(|host| !census.forgotten.contains(host));
        let known: BTreeSet<_> = listed.chain(self.hosts.iter().map(Host::id)).collect();
        let answering =
            self.hosts.iter().zip(answers).filter(|(_, answer)| !matches!(answer, Answer::Silent));
        let answering: BTreeSet<_> = answering.map(|(host, _)| host.id()).collect();
        let reached = known
            .iter()
            .filter(|host| answering.contains(host) || census.certain.contains(host))
            .count();
        (reached * 2 <= known.len() && !known.is_empty()).then(|| format!(
"this home reaches only {reached} of the {} hosts that it knows, even counting any being expelled, so whoever has joined through the others would \
be shut out. Wait for them, or run `chordfs forget` on those that are gone for good",
known.len()
))
    }

    pub(super) fn name_of(&self, host: &Host) -> String {
        let label = self.group.roster().owner_of(host.id()).and_then(|owner| owner.label.clone());
        let place = label.or_else(|| host.addrs().first().map(ToString::to_string));
        format!("{} ({})", host.id(), Printable(place.unwrap_or_default().as_bytes()))
    }
}

/// Returns a warning for each member who was selected by the peer id of one host but runs other
/// hosts too, because expelling a member expels all of its hosts.
fn unnamed_hosts(texts: &[String], found: &[&Enrolled]) -> Vec<String> {
    let named: Vec<Option<PeerId>> = texts.iter().map(|text| text.trim().parse().ok()).collect();
    let harm = |(host, member): (&Option<PeerId>, &&Enrolled)| {
        let others = member.hosts.iter().filter(|other| !named.contains(&Some(**other)));
        let (host, others) = ((*host)?, Vec::from_iter(others.map(PeerId::to_string)));
        (!others.is_empty()).then(|| format!(
"the member who runs {host} also runs {}, which would be expelled too. Give the member's id {} to mean that",
others.join(", "), member.id
))
    };
    named.iter().zip(found).filter_map(harm).collect()
}

fn check_is_admin(group: &Group) -> Result<()> {
    group.roster().first_admin().ok_or(Error::NoAdmin)?;
    Ok(group.may_expel(&BTreeSet::new())?)
}

fn entry_of(id: MemberId, group: &Group) -> Result<MemberEntry> {
    let roster = group.roster();
    Ok(MemberEntry::of(roster.get(id).ok_or(DecreeError::NoSuchMember(id))?, group))
}
