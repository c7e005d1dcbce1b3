//! What a new epoch would cost: content that is lost, and hosts that are shut out by accident.

use std::{collections::BTreeSet, time::Duration};

use chordfs_chord::{Host, PeerId, group::Enrolled};
use chordfs_fs_layer::Printable;
use tokio::time::{Instant, sleep};

use super::members::Assembly;
use crate::protocol::describe::{self, Answer};

/// Covers the ten seconds for which a host that has been alone holds its repair back.
const WAIT_FOR_REPAIR: Duration = Duration::from_secs(20);
/// A host that has just gone may be missing from a survey before its neighbours have noted that.
const WAIT_FOR_NOTICE: Duration = Duration::from_secs(10);
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(1);

/// Hosts that are treated specially when checking that this home reaches a majority of the ring.
pub(super) struct HostCensus {
    /// The hosts that count as reached without being asked: this home's own host, and the hosts
    /// that are being expelled.
    pub certain: BTreeSet<PeerId>,
    pub forgotten: BTreeSet<PeerId>,
}

impl Assembly {
    /// Describes each harm that starting a new epoch and expelling the `going` hosts would cause.
    pub(super) async fn harms(
        &self,
        going: &[Host],
        census: &HostCensus,
        is_forced: bool,
    ) -> Vec<String> {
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
            harms.extend(self.last_copies(going).await);
        }
        harms
    }

    /// Returns a warning for each of the `going` hosts that holds last copies. Right after another
    /// host has joined or been restored, repair is about to copy them, so this waits for that a little.
    async fn last_copies(&self, going: &[Host]) -> Vec<String> {
        let all: Vec<PeerId> = going.iter().map(Host::id).collect();
        // Then some holder of every block stays.
        let can_repair =
            !self.hosts.is_empty() && going.len() < self.group.ring().charter().replicas.into();
        let remedy = match can_repair {
            true => {
                "Try again later, when repair has copied them to a host with room, or have its owner run `chordfs leave` first"
            }
            false => "Have its owner run `chordfs leave` first",
        };
        let (deadline, mut harms) = (Instant::now() + WAIT_FOR_REPAIR, Vec::new());
        for host in going {
            let name = self.name_of(host);
            let count = || describe::last_copies(self.session.ring(), host, all.clone());
            let mut counted = count().await;
            if can_repair && matches!(counted, Ok(1..)) {
                tracing::warn!("{name} holds last copies; waiting for repair to copy them");
            }
            while can_repair && matches!(counted, Ok(1..)) && Instant::now() < deadline {
                sleep(ASK_AGAIN_AFTER).await;
                counted = count().await;
            }
            match counted {
                Ok(0) => {}
                Ok(count) => harms.push(format!(
                    "{name} holds the last copy of {count} blocks and records. {remedy}"
                )),
                Err(error) => harms.push(format!(
                    "{name} does not tell whether it holds a last copy ({error}). Try again"
                )),
            }
        }
        harms
    }

    /// Returns a warning if an absent host that is being expelled may hold last copies, which it
    /// cannot report. It may if at least as many hosts are away as the ring keeps copies, or if it
    /// has run while the live hosts were away.
    pub(super) async fn stranded_copies(
        &self,
        expelled: &[&Enrolled],
        going: &[Host],
        census: &HostCensus,
        is_forced: bool,
    ) -> Option<String> {
        let is_away = |host: &&PeerId| {
            !census.forgotten.contains(host)
                && self.hosts.iter().chain(going).all(|live| live.id() != **host)
        };
        let away =
            self.group.roster().members().flat_map(|member| &member.hosts).filter(is_away).count();
        let absent: Vec<_> =
            expelled.iter().flat_map(|member| &member.hosts).filter(is_away).copied().collect();
        let cause = if absent.is_empty() {
            return None;
        } else if away >= self.group.ring().charter().replicas.into() {
            format!("with {away} of the hosts away")
        } else if !is_forced && !self.has_seen_go(absent).await {
            "no live host has seen the absent hosts go, so they may have run alone. In that case"
                .into()
        } else {
            return None;
        };
        Some(format!(
            "{cause}, those being expelled may hold last copies. Wait for them, or run `chordfs forget` on those that are gone for good"
        ))
    }

    /// Whether each of the `absent` hosts was a neighbour of a live host when it went away.
    async fn has_seen_go(&self, mut absent: Vec<PeerId>) -> bool {
        let deadline = Instant::now() + WAIT_FOR_NOTICE;
        loop {
            let answers = describe::describe_all(self.session.ring(), &self.hosts).await;
            let missed =
                answers.iter().filter_map(Answer::description).flat_map(|said| &said.absent);
            let missed: BTreeSet<_> = missed.map(|(host, _)| host).collect();
            absent.retain(|host| !missed.contains(host));
            if absent.is_empty() || self.hosts.is_empty() || Instant::now() >= deadline {
                return absent.is_empty();
            }
            sleep(ASK_AGAIN_AFTER).await;
        }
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
pub(super) fn unnamed_hosts(texts: &[String], found: &[&Enrolled]) -> Vec<String> {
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
