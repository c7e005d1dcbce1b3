//! Finds the problems that keep a home from working properly in its ring, and suggests a fix for
//! each.

use chordfs_chord::{About, Addr, Host, Ring, group::Group};
use chordfs_fs_layer::{Printable, Progress};
use futures::{StreamExt, stream};
use serde::Serialize;

use super::Client;
use crate::{
    error::{Error, ErrorKind, Result},
    home::Home,
    protocol::control::{self, Request},
    report::{
        health::{Assessor, ProblemKind, Verdict},
        status::{Role, Status},
    },
    text::{report, size, some_of},
};

const CLOCK_TOLERANCE_SECONDS: u64 = 600;
const HOSTS_AT_ONCE: usize = 16;

const LOW_DISK: u64 = 256 << 20;

/// Something that [`Client::diagnose`] found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// The category of the problem.
    pub kind: ProblemKind,
    /// What is wrong.
    pub message: String,
    /// What to do.
    pub advice: String,
}

/// All that [`Client::examine`] found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Diagnosis {
    /// The verdict on health, based on a fresh count of every copy.
    pub health: Verdict,
    /// The verdict's reasons, and then the faults of the machine and of the ring's setup.
    pub problems: Vec<Problem>,
    /// The verdict's hints, and other advice that does not indicate a fault.
    pub hints: Vec<String>,
}

struct Findings {
    problems: Vec<Problem>,
    hints: Vec<String>,
    /// The port of this home's node, for the advice.
    port: u16,
}

impl Client {
    /// The problems that [`examine`](Self::examine) finds. An empty list means that all is well.
    pub async fn diagnose(&self) -> Result<Vec<Problem>> {
        Ok(self.examine().await?.problems)
    }

    /// Checks the home's node, its disk, the ring's members and the copies of all that the home
    /// keeps alive.
    pub async fn examine(&self) -> Result<Diagnosis> {
        let mut status = self.status().await?;
        let mut found = Findings {
            problems: Vec::new(),
            hints: Vec::new(),
            port: self.home.run(Home::port).await?,
        };
        found.in_port_map(&status);
        let free = self.home.run(|home| chordfs_platform::fs::free_bytes(home.path())).await;
        found.in_disk(&status, free.ok());
        let mut is_alone = false;
        if self.home.run(Home::membership).await?.is_some() {
            match self.examine_ring(&mut status, &mut found).await {
                Err(error)
                    if matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Refused) =>
                {
                    let advice = "Check the network, and ask whether the other members' nodes run";
                    found.add(ProblemKind::Ring, report(&error), advice);
                }
                examined => is_alone = examined?,
            }
        }
        let (health, others) = (status.health, std::mem::take(&mut found.problems));
        for reason in &health.reasons {
            found.add(reason.kind, &reason.message, &reason.advice);
        }
        found.problems.extend(others);
        let mut hints = health.hints.clone();
        if is_alone && status.role == Role::Member {
            hints.push("Nobody else has joined, so nothing shows yet that this node can be reached from outside. The first \
friend's `chordfs node --join` will.".into());
        }
        hints.extend(found.hints);
        hints.extend(self.home.run(hint_to_back_up).await?);
        hints.extend(self.home.run(hint_at_rendezvous).await?);
        Ok(Diagnosis { health, problems: found.problems, hints })
    }

    /// Checks the ring's hosts and refreshes the verdict in `status`. Returns whether this home is
    /// the only member that the ring has had.
    async fn examine_ring(&self, status: &mut Status, found: &mut Findings) -> Result<bool> {
        let session = self.session_to_read(None).await?;
        if !session.is_offline() {
            let survey = session.ring().survey().await?;
            if let Some(first) = survey.problems.first() {
                let advice =
                    "Ask again in a minute. If it lasts, some members cannot reach each other";
                found.add(ProblemKind::Ring, format!("the ring is still healing: {first}"), advice);
            }
            let hosts: Vec<_> = survey.shares().into_iter().map(|share| share.host).collect();
            if let Some(group) = &session.group {
                group.catch_up(&**session.ring().transport(), &hosts).await;
            }
            found.in_addresses(&hosts);
            found.in_hosts(session.ring(), hosts, status).await;
        }
        let Some(group) = &session.group else {
            let message = "the ring lets this home read, but does not take it for a member";
            found.add(ProblemKind::Ring, message, "`chordfs members` tells why");
            return Ok(false);
        };
        found.in_lost_machines(group);
        status.health = match control::ask(&self.home, &Request::Health, &Progress::default()).await
        {
            Ok(Some(verdict)) => verdict,
            // Assess the health here if no node is running, or if the node is of an earlier
            // release, which closes the connection on this request.
            Ok(None) | Err(Error::NodeStopped(_)) => {
                Assessor::once(&self.home, status.clone(), &session.files, group).await?
            }
            Err(error) => return Err(error),
        };
        Ok(group.roster().members().count() <= 1
            && self.home.run(Home::peers).await?.hosts.is_empty())
    }
}

/// Advises the rendezvous if the ring's only way in is one host's public IP address.
fn hint_at_rendezvous(home: &Home) -> Result<Option<String>> {
    let (Some(ring), known) = (home.membership()?, home.peers()?) else { return Ok(None) };
    let own = home.node_id()?.map(|own| Host::new(own, known.addrs.clone()));
    let is_reachable =
        |host: &Host| !host.is_relayed() && !host.addrs().iter().all(Addr::is_private);
    let [only] = &Vec::from_iter(known.hosts().into_iter().chain(own).filter(is_reachable))[..]
    else {
        return Ok(None);
    };
    let roster = home.roster(&ring)?;
    let can_be_found = only.addrs().iter().any(|addr| addr.ip().is_none())
        || roster.hosts_at_rendezvous().contains(&only.id());
    let is_declined = !home.settings(&crate::Settings::default())?.asks_at_rendezvous();
    Ok((!can_be_found && !is_declined).then(|| {
        let name = crate::report::health::words::host_name(only.id(), &roster);
        format!("The ring and its links hang on the address of the host {name}. If that address can change, run `chordfs set rendezvous on` there. If it has changed already, run that here too.")
    }))
}

/// Advises a backup if the home holds keys that nobody could replace, and has made no kit.
fn hint_to_back_up(home: &Home) -> Result<Option<String>> {
    let Some(ring) = home.membership()?.filter(|_| !home.is_from_token()) else { return Ok(None) };
    let (roster, member) = (home.roster(&ring)?, home.member_id()?);
    let loss = match (roster.first_admin() == Some(member), !home.publications()?.is_empty()) {
        _ if roster.recovery_key_of(member).is_some() => return Ok(None),
        (false, false) => return Ok(None),
        (true, false) => "the ring's first admin",
        (false, true) => "your names and the list of what you have published",
        (true, true) => {
            "the ring's first admin, your names and the list of what you have published"
        }
    };
    Ok(Some(format!(
        "This home has no backup kit, so losing this machine would lose {loss}. Run `chordfs backup -o FILE`, and keep the file elsewhere."
    )))
}

impl Findings {
    fn add(&mut self, kind: ProblemKind, message: impl Into<String>, advice: impl Into<String>) {
        self.problems.push(Problem { kind, message: message.into(), advice: advice.into() });
    }

    /// A machine that was reported lost can use the ring's secret until the first epoch. That is a
    /// problem for an admin, who can end it, and a hint for the other members.
    fn in_lost_machines(&mut self, group: &Group) {
        let roster = group.roster();
        let Some(own) = roster.get(group.member_id()).filter(|_| !roster.has_epoch()) else {
            return;
        };
        for member in roster.members().filter(|member| roster.origin_of(member.id).1 > 0) {
            let name = member.label.clone().unwrap_or_else(|| member.id.to_string());
            let message = format!(
                "whoever has the lost machine of {} can still read from the ring, and can join as a new member",
                Printable(name.as_bytes())
            );
            match own.is_admin {
                true => self.add(ProblemKind::Ring, message, "Run `chordfs invite --reset`"),
                false => self
                    .hints
                    .push(format!("Until an admin runs `chordfs invite --reset`, {message}.")),
            }
        }
    }

    fn in_port_map(&mut self, status: &Status) {
        if let Some(error) = &status.port_map_error {
            let advice = format!(
                "Turn on UPnP or NAT-PMP in the router. If that does not help, forward TCP and UDP port {0} by hand, and start \
                 the node with --port-map off --announce PUBLIC_ADDRESS:{0}",
                self.port
            );
            self.add(ProblemKind::Reach, format!("--port-map has no effect: {error}"), advice);
        }
    }

    fn in_disk(&mut self, status: &Status, free: Option<u64>) {
        let unused = status.quota.saturating_sub(status.disk_bytes);
        if unused < status.quota / 20 {
            let message = format!(
                "the store takes {} of its quota of {}",
                size(status.disk_bytes),
                size(status.quota)
            );
            self.add(ProblemKind::Disk, message, "Run `chordfs gc`, or raise --quota");
        } else if let Some(free) = free.filter(|free| *free < unused.min(LOW_DISK)) {
            let message = format!("the disk has only {} free", size(free));
            self.add(
                ProblemKind::Disk,
                message,
                "Make room on it, or move the home to a larger one",
            );
        }
        if status.damaged_items > 0 {
            let message = format!("{} blocks and records were found damaged", status.damaged_items);
            self.add(
                ProblemKind::Disk,
                message,
                "Run `chordfs fsck`, and check the health of the disk",
            );
        }
    }

    fn in_addresses(&mut self, hosts: &[Host]) {
        let mut addrs = hosts.iter().flat_map(Host::addrs);
        if addrs.clone().all(Addr::is_private) && !addrs.all(Addr::is_loopback) {
            let message = "no member has a public address, so invites and links work only within this network";
            let advice = format!(
                "On one member, run `chordfs node --port-map`, or forward TCP and UDP port {0} and give \
                 --announce PUBLIC_ADDRESS:{0}, or add a member on a server",
                self.port
            );
            self.add(ProblemKind::Reach, message, advice);
        }
    }

    async fn in_hosts(&mut self, ring: &Ring, hosts: Vec<Host>, status: &Status) {
        let ask = |host: Host| async move { (host.id(), ring.about(&host).await, About::here()) };
        let answers: Vec<_> = stream::iter(hosts).map(ask).buffered(HOSTS_AT_ONCE).collect().await;
        let mut old = Vec::new();
        let mut off = Vec::new();
        for (peer, about, here) in answers {
            match about {
                Ok(None) => old.push(peer.to_string()),
                Ok(Some(about))
                    if about.unix_seconds.abs_diff(here.unix_seconds) > CLOCK_TOLERANCE_SECONDS =>
                {
                    off.push(peer.to_string());
                }
                Ok(Some(_)) => {}
                // Not added as a finding, because the ring survey has already reported this host.
                Err(error) => tracing::debug!(%peer, %error, "a host does not tell about itself"),
            }
        }
        if !old.is_empty() {
            let dormant = match status.dormant_positions {
                0 => String::new(),
                count => format!(", so {count} of this node's positions wait"),
            };
            let message = format!(
                "hosts that run chordfs 0.1 neither relay nor reach hosts behind NAT{dormant}: {}",
                some_of(&old)
            );
            self.add(ProblemKind::Versions, message, "Ask their owners to upgrade");
        }
        if !off.is_empty() {
            let message =
                format!("this machine's clock is over ten minutes from that of {}", some_of(&off));
            self.add(
                ProblemKind::Clock,
                message,
                "Turn on NTP where the clock is wrong. Invites that expire depend on it",
            );
        }
    }
}
