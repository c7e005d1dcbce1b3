//! Looking for what keeps a home from doing its part, and saying what to do about it.

use chordfs_chord::{About, Addr, Host, Ring};
use chordfs_fs_layer::{Root, Scope};
use futures::{StreamExt, stream};
use serde::Serialize;

use super::Client;
use crate::{
    connection::Connection,
    error::{Error, ErrorKind, Result},
    home::Home,
    status::{Reach, Role, Status},
    text::{report, size},
};

const CLOCK_TOLERANCE_SECONDS: u64 = 600;
const HOSTS_AT_ONCE: usize = 16;
const MAX_NAMED: usize = 8;
const LOW_DISK: u64 = 256 << 20;
const OPEN_A_PORT: &str = "On one member, run `chordfs node --port-map`, or forward TCP and UDP port 7440 and give \
    --announce PUBLIC_ADDRESS:7440, or add a member on a server";

/// Something that [`Client::diagnose`] found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// What it is about.
    pub kind: ProblemKind,
    /// What is wrong.
    pub message: String,
    /// What to do.
    pub advice: String,
}

/// What a [`Problem`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ProblemKind {
    /// The home's node does not run.
    Node,
    /// This node, or the whole ring, cannot be reached.
    Reach,
    /// The ring does not answer, or does not agree.
    Ring,
    /// This node or its members depend on a relay that is not there.
    Relays,
    /// The quota or the disk is full, or the store is damaged.
    Disk,
    /// Clocks differ.
    Clock,
    /// Hosts run an older format.
    Versions,
    /// Content is short of copies.
    Copies,
}

#[derive(Default)]
struct Findings(Vec<Problem>);

impl Client {
    /// Checks the home's node, its disk, the ring's members and the copies of all that the home
    /// keeps alive. An empty list means that all is well.
    pub async fn diagnose(&self) -> Result<Vec<Problem>> {
        let mut found = Findings::default();
        let status = self.status().await?;
        found.in_node(&status);
        let free = self.home.run(|home| rustix::fs::statvfs(home.path())).await;
        found.in_disk(&status, free.ok().map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize)));
        if self.home.run(Home::membership).await?.is_some() {
            match self.diagnose_ring(&status, &mut found).await {
                Err(error)
                    if matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Refused) =>
                {
                    found.add(
                        ProblemKind::Ring,
                        report(&error),
                        "Check the network, and ask whether the other members' nodes run",
                    );
                }
                checked => checked?,
            }
        }
        Ok(found.0)
    }

    async fn diagnose_ring(&self, status: &Status, found: &mut Findings) -> Result<()> {
        let connection = Connection::to_read(&self.home, &self.peers, None).await?;
        if connection.group.is_none() {
            let message = "the ring lets this home read, but does not take it for a member";
            found.add(ProblemKind::Ring, message, "`chordfs members` tells why");
        }
        if !connection.is_offline() {
            let survey = connection.ring().survey().await?;
            if let Some(first) = survey.problems.first() {
                let advice =
                    "Ask again in a minute. If it lasts, some members cannot reach each other";
                found.add(ProblemKind::Ring, format!("the ring is still healing: {first}"), advice);
            }
            let hosts: Vec<_> = survey.shares().into_iter().map(|share| share.host).collect();
            found.in_addresses(&hosts);
            found.in_hosts(connection.ring(), hosts, status).await;
        }
        for entry in self.list().await? {
            // The part of a mirror is whole on this node, and the rest is not its concern.
            let Some(id) =
                entry.id.as_ref().filter(|_| entry.part.is_none()).and_then(|id| id.parse().ok())
            else {
                continue;
            };
            let (copies, wanted) = match connection
                .files
                .check(Scope::Whole(Root::plain(id)))
                .await
                .map_err(Error::from)
            {
                Ok(health) => (health.min_copies, health.wanted_copies),
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    (0, connection.files.client().replicas())
                }
                Err(error) => return Err(error),
            };
            if copies < wanted {
                let message =
                    format!("some blocks of `{}` have {copies} of {wanted} copies", entry.title);
                let advice = format!(
                    "Repair adds copies once there are {wanted} live hosts with room. `chordfs check {id}` names the files, and what parity can rebuild"
                );
                found.add(ProblemKind::Copies, message, advice);
            }
        }
        Ok(())
    }
}

impl Findings {
    fn add(&mut self, kind: ProblemKind, message: impl Into<String>, advice: impl Into<String>) {
        self.0.push(Problem { kind, message: message.into(), advice: advice.into() });
    }

    fn in_node(&mut self, status: &Status) {
        match (status.role, status.reach) {
            (Role::Stopped, _) => self.add(
                ProblemKind::Node,
                "this home's node is not running, so nothing renews what it published",
                "Start `chordfs node`",
            ),
            (Role::Client, _) => self.add(
                ProblemKind::Reach,
                "other members cannot reach this node, and none can relay for it",
                "Have a reachable member upgrade or drop --relay off, or start this node with --port-map",
            ),
            (_, Reach::None) => self.add(
                ProblemKind::Relays,
                "this node has lost its relays, so no new connection can reach it",
                "It keeps trying. Check this machine's network, and whether those members' nodes run",
            ),
            _ => {}
        }
        if let Some(error) = &status.port_map_error {
            let advice = "Turn on UPnP or NAT-PMP in the router. If that does not help, forward TCP and UDP port 7440 by hand, and start \
                the node with --port-map off --announce PUBLIC_ADDRESS:7440";
            self.add(ProblemKind::Reach, format!("--port-map has no effect: {error}"), advice);
        }
        if status.repair_stalled_seconds > 0 {
            let message =
                format!("repair has made no progress for {} s", status.repair_stalled_seconds);
            self.add(ProblemKind::Copies, message, "The node's log says why");
        }
        if status.unplaced_items > 0 {
            let message = format!(
                "no host has room for more copies of {} blocks and records",
                status.unplaced_items
            );
            self.add(ProblemKind::Copies, message, "Add a host, or raise a --quota");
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
            self.add(ProblemKind::Reach, message, OPEN_A_PORT);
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
                // The survey has reported it.
                Err(error) => tracing::debug!(%peer, %error, "a host does not tell about itself"),
            }
        }
        if !old.is_empty() {
            let dormant = match status.dormant_positions {
                0 => String::new(),
                count => format!(", so {count} of this node's positions wait"),
            };
            let message = format!(
                "hosts of format 1 neither relay nor reach hosts behind NAT{dormant}: {}",
                named(&old)
            );
            self.add(ProblemKind::Versions, message, "Ask their owners to upgrade");
        }
        if !off.is_empty() {
            let message =
                format!("this machine's clock is over ten minutes from that of {}", named(&off));
            self.add(
                ProblemKind::Clock,
                message,
                "Turn on NTP where the clock is wrong. Invites that expire depend on it",
            );
        }
    }
}

fn named(peers: &[String]) -> String {
    let names = peers[..peers.len().min(MAX_NAMED)].join(", ");
    match peers.len().saturating_sub(MAX_NAMED) {
        0 => names,
        more => format!("{names} and {more} more"),
    }
}
