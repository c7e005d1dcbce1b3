//! Saying what is wrong, and what to do about it.

use std::time::Duration;

use chordfs_blockstore::BlockHash;
use chordfs_chord::{PeerId, group::Roster};
use chordfs_fs_layer::{Level, Printable, Trouble};

use super::{Concern, ProblemKind, Reason};
use crate::{
    report::status::{Reach, Role, Status},
    text::roughly,
};

/// Names a host by its owner's label and its peer id. The label alone is not enough, because any
/// member can choose any label.
pub fn host_name(host: PeerId, roster: &Roster) -> String {
    match roster.owner_of(host).and_then(|owner| owner.label.as_ref()) {
        Some(label) => format!("`{}` ({host})", Printable(label.as_bytes())),
        None => host.to_string(),
    }
}

pub fn away(level: Level, host: PeerId, name: String, live: usize, expected: u8) -> Reason {
    let forget = format!("If it is gone for good, run `chordfs forget {host}`");
    let (effect, advice) = match (level, live) {
        (Level::Ok, _) => ("repair has replaced its copies".into(), forget),
        (_, 1) => (
            "only one host is left".into(),
            format!("Check this machine's network, and have that node started. {forget}"),
        ),
        _ if expected == 1 => (
            "this ring keeps no second copy of what it held".into(),
            format!("Have that node started. {forget}"),
        ),
        _ if live < expected.into() => (
            format!("the {live} hosts that are left cannot keep {expected} copies"),
            format!("Have that node started, or add a host. {forget}"),
        ),
        _ => (
            "its copies have not all been replaced yet".into(),
            "Repair replaces them by itself unless the host returns first".into(),
        ),
    };
    let message = format!("the host {name} is away, and {effect}");
    Reason::new(level, ProblemKind::Hosts, name, message, advice)
}

pub fn discards(host: PeerId, roster: &Roster) -> Concern {
    let name = host_name(host, roster);
    let message = format!(
        "the host {name} claims blocks that it cannot show, so its copies no longer count and are made anew elsewhere"
    );
    let advice = "Ask its owner to check that machine. If it cannot be trusted, have an admin expel that member";
    Concern::Problem(Reason::new(Level::Degraded, ProblemKind::Trust, name, message, advice))
}

pub fn with_one_member(title: &str, count: usize) -> String {
    let others = if count > 1 { format!(" and of {} more", count - 1) } else { String::new() };
    format!(
        "All copies of parts of `{title}`{others} lie on the machines of one member, so that member could lose them alone. Hosts of more members make that rarer."
    )
}

pub fn few_copies(expected: u8, replicas: u8) -> String {
    match (expected, replicas) {
        (_, 1) => "This ring was founded to keep one copy, so a host that fails takes content with it.".into(),
        (1, _) => "This node is the ring's only host, so there is one copy of everything. `chordfs invite` lets others join.".into(),
        _ => format!("The ring has {expected} hosts in all, so it can keep only {expected} of the {replicas} copies that it wants."),
    }
}

pub fn content(level: Level, title: &str, id: BlockHash, trouble: Trouble) -> Reason {
    let (kind, message, advice) = match trouble {
        Trouble::Missing => (
            ProblemKind::Copies,
            format!("parts of `{title}` are on no live host"),
            format!("Bring back the hosts that are away, or publish it again. `chordfs check {id}` names the files"),
        ),
        Trouble::Rebuildable => (
            ProblemKind::Copies,
            format!("parts of `{title}` are on no live host, and only its parity still has them"),
            format!("A running node rebuilds them, and `chordfs check {id} --repair` does so now"),
        ),
        Trouble::Short { copies, expected } => (
            ProblemKind::Copies,
            format!("some blocks of `{title}` have {copies} of {expected} copies"),
            format!("Repair adds the rest by itself, as long as there are {expected} live hosts with room. `chordfs check {id}` names the files"),
        ),
        Trouble::LostRecords => (
            ProblemKind::Copies,
            format!("`{title}` cannot be found by all of its names, checksums and keywords"),
            "A running node puts them back, and so does publishing it again".into(),
        ),
        Trouble::LeaseEnding(left) => (
            ProblemKind::Lease,
            match left {
                Duration::ZERO => format!("the lease of `{title}` is over, so hosts may drop it"),
                left => format!("the lease of `{title}` ends in {}", roughly(left)),
            },
            "Start `chordfs node`, which renews it, or publish it again. If it is no longer wanted, unpublish it".into(),
        ),
    };
    Reason::new(level, kind, title, message, advice)
}

/// One reason that summarizes `count` further reasons like `last`, which are too many to list.
pub fn more_like(last: &Reason, count: usize) -> Reason {
    let message = format!("the same goes for {count} more");
    Reason::new(
        last.level,
        last.kind,
        "others",
        message,
        "`chordfs list` and `chordfs ring` show them all",
    )
}

pub fn ring_silent(cause: &str) -> Reason {
    let message = format!("the copies cannot be counted: {}", Printable(cause.as_bytes()));
    let advice = "Check the network, and ask whether the other members' nodes run";
    Reason::new(Level::Unknown, ProblemKind::Ring, "the ring", message, advice)
}

pub fn uncounted(count: usize) -> Reason {
    let message =
        format!("the copies of {count} of this home's publications and mirrors are being counted");
    Reason::new(Level::Unknown, ProblemKind::Copies, "this home", message, "Ask again in a minute")
}

pub fn damaged_file(cause: &str) -> Reason {
    let message = format!("a publication or a mirror is no longer renewed: {cause}");
    let advice =
        "Restore that file from a backup, or delete it and publish or mirror the content again";
    Reason::new(Level::AtRisk, ProblemKind::Disk, cause, message, advice)
}

pub fn mirror_behind(title: &str, cause: &str) -> Reason {
    let message = format!("the mirror of `{title}` is behind: {cause}");
    let advice = "Remove that cause, and the node catches up by itself. `chordfs mirror --stop` gives the mirror up";
    Reason::new(Level::Degraded, ProblemKind::Mirror, title, message, advice)
}

pub fn listed_name_unmirrored(title: &str, cause: &str) -> Concern {
    let title = Printable(title.as_bytes()).to_string();
    let message = format!("the listed name `{title}` is not mirrored: {cause}");
    let advice = "Remove that cause, and the node starts the mirror by itself";
    Concern::Problem(Reason::new(Level::Degraded, ProblemKind::Mirror, title, message, advice))
}

pub fn hook_failed(title: &str, cause: &str) -> Concern {
    let title = Printable(title.as_bytes()).to_string();
    let message = format!("the command that follows an update of `{title}` has failed: {cause}");
    let advice = "The node's log has its output. It runs again at the next version, and when the node starts";
    Concern::Problem(Reason::new(
        Level::Degraded,
        ProblemKind::Mirror,
        format!("{title}'s command"),
        message,
        advice,
    ))
}

pub fn watch_paused(label: &str, cause: &str) -> Concern {
    let label = Printable(label.as_bytes()).to_string();
    let message = format!("changes to `{label}` are not being published: {cause}");
    let advice = format!(
        "Its last version is still kept. Remove that cause, and the node goes on by itself. `chordfs unwatch {label}` ends the watch"
    );
    Concern::Problem(Reason::new(Level::Degraded, ProblemKind::Watch, label, message, advice))
}

pub fn held_back(label: &str, first: &[u8], count: usize) -> Concern {
    let others = if count > 1 { format!(" and {} more files", count - 1) } else { String::new() };
    Concern::Hint(format!(
        "The newest version of `{}` lacks the latest changes to {}{others}. A file is published once it has come to rest.",
        Printable(label.as_bytes()),
        Printable(first)
    ))
}

pub fn watch_slowed(label: &str) -> Concern {
    Concern::Hint(format!(
        "`{}` has changed very often, so its latest changes wait for up to 15 minutes.",
        Printable(label.as_bytes())
    ))
}

pub fn not_at_rendezvous(cause: &str) -> Concern {
    Concern::Hint(format!(
        "The setting `rendezvous` is on, but has no effect now: {}.",
        Printable(cause.as_bytes())
    ))
}

/// Why a home's node gives no verdict.
pub fn no_verdict(role: Role) -> Reason {
    let (message, advice) = match role {
        Role::Stopped => (
            "this home's node is not running, so nothing watches or renews what it published",
            "Start `chordfs node`. `chordfs doctor` counts the copies once",
        ),
        _ => (
            "this home's node runs an earlier release, which gives no verdict",
            "Restart `chordfs node`",
        ),
    };
    Reason::of_node(Level::Unknown, ProblemKind::Node, message, advice)
}

/// The problems that keep a running node from doing its share of the ring's work.
pub fn of_node(status: &Status) -> Vec<Reason> {
    let degraded =
        |kind, message: &str, advice| Reason::of_node(Level::Degraded, kind, message, advice);
    let reach = match (status.role, status.reach) {
        (Role::Client, _) => Some(degraded(
            ProblemKind::Reach,
            "other members cannot reach this node, and none can relay for it, so it stores and mirrors nothing",
            "Have a reachable member upgrade or drop --relay off, or start this node with --port-map",
        )),
        (Role::Member, Reach::None) => Some(degraded(
            ProblemKind::Relays,
            "this node has lost its relays, so no new connection can reach it",
            "It keeps trying. Check this machine's network, and whether those members' nodes run",
        )),
        _ => None,
    };
    let stalled = (status.repair_stalled_seconds > 0).then(|| {
        let time = roughly(Duration::from_secs(status.repair_stalled_seconds));
        let reason = degraded(
            ProblemKind::Copies,
            &format!("repair has made no progress for {time}"),
            "The node's log says why",
        );
        Reason { subject: "repair".into(), ..reason }
    });
    let unplaced = (status.unplaced_items > 0).then(|| {
        let message = format!(
            "the hosts have no room for more copies of {} blocks and records",
            status.unplaced_items
        );
        degraded(ProblemKind::Copies, &message, "Add a host, or raise a --quota")
    });
    [reach, stalled, unplaced].into_iter().flatten().collect()
}
