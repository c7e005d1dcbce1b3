//! The commands about this home's store: `status`, `gc`, `fsck` and `leave`.

use anyhow::{Result, bail};
use chordfs::{
    AtRisk, Collected, Progress, Reach, Role, UnownedLeases, Verified, app::service, text::size,
};
use serde_json::json;

use super::{Context, doctor::describe_reason, running::why_not_running};
use crate::output::{count, fitted, table};

pub async fn status(cx: &Context) -> Result<()> {
    let status = cx.out.track("asking", &Progress::default(), cx.client.status()).await?;
    let standing = cx.idle_app.as_ref().filter(|_| status.role == Role::Stopped);
    let is_paused = standing.is_some_and(|standing| standing.is_paused);
    let state = match status.role {
        Role::Member => {
            format!("running, with {}", count(status.neighbours, "neighbour", "neighbours"))
        }
        Role::Client => {
            "running, but with no place in the ring: other members cannot reach it".into()
        }
        _ => standing.and_then(why_not_running).unwrap_or("not running".into()),
    };
    let mut rows = vec![
        ("health", status.health.level.to_string()),
        ("node", state),
        ("peer id", status.peer_id.clone()),
        ("member id", status.member_id.clone()),
        ("home", cx.client.home().path().display().to_string()),
        ("blocks", format!("{} ({})", status.blocks, size(status.stored_bytes))),
        ("disk", format!("{} of {}", size(status.disk_bytes), size(status.quota))),
    ];
    if status.role != Role::Stopped {
        let reach = match status.reach {
            Reach::Direct => "direct".into(),
            Reach::Relayed => format!(
                "through {}, then by hole punching",
                count(status.relays.len() as u64, "relay", "relays")
            ),
            _ => "none; `chordfs doctor` tells why".into(),
        };
        rows.push(("reach", reach));
        rows.extend(status.addrs.iter().map(|addr| ("address", addr.to_string())));
        rows.extend(status.http.clone().map(|url| ("http", url)));
        rows.push((
            "traffic",
            format!("{} sent, {} received", size(status.sent_bytes), size(status.received_bytes)),
        ));
        if status.relayed_hosts > 0 || status.relayed_bytes > 0 {
            let hosts = count(status.relayed_hosts, "member", "members");
            rows.push(("relaying", format!("for {hosts}, {} so far", size(status.relayed_bytes))));
        }
        let awaited = count(status.awaited_hosts, "absent host", "absent hosts");
        rows.push((
            "repairs",
            format!("{} pending, waiting for {awaited}", status.pending_repairs),
        ));
    }
    let mut text = table(rows.into_iter().map(|(name, value)| [name.into(), value]));
    if !status.health.reasons.is_empty() {
        text = format!(
            "{text}\n\n{}",
            Vec::from_iter(status.health.reasons.iter().map(describe_reason)).join("\n")
        );
    }
    let mut fields = json!(status);
    fields["paused"] = is_paused.into();
    let printed = cx.out.result(&fields, fitted(&text));
    status.health.hints.iter().filter(|_| !cx.out.is_json).for_each(|hint| cx.out.hint(hint));
    printed
}

pub async fn gc(cx: &Context, is_for_unowned: bool, is_forced: bool) -> Result<()> {
    let unowned = match (is_for_unowned, is_forced) {
        (false, _) => UnownedLeases::Keep,
        (true, false) => UnownedLeases::Count,
        (true, true) => UnownedLeases::End,
    };
    let done = cx
        .out
        .track("collecting", &Progress::default(), cx.client.collect_garbage(unowned))
        .await?;
    if let Some(AtRisk { items, bytes, last_copies, .. }) = done.unowned {
        let what = format!(
            "{items} blocks and records ({}) with only leases that are nobody's. No other live host has {last_copies} of them",
            size(bytes)
        );
        match is_forced {
            true => tracing::warn!("gave up {what}. For a year repair brings no such items here"),
            false => cx.out.hint(format!(
                "This host keeps {what}. They may have been published with chordfs 0.1, and may still be wanted. \
                 --force drops them here. That loses the last copies, and loses the rest too if every host does the same."
            )),
        }
    }
    let Collected { expired, surplus, .. } = done;
    let freed = size(done.freed_bytes);
    cx.out.result(
        &done,
        format!("Freed {freed}: {expired} expired and {surplus} surplus blocks and records."),
    )
}

pub async fn fsck(cx: &Context) -> Result<()> {
    let progress = Progress::default();
    let done = cx.out.track("verifying", &progress, cx.client.verify(&progress)).await?;
    let Verified { items, damaged, replaced, .. } = done;
    let text = format!(
        "Verified {items} blocks and records ({}): {damaged} damaged, {replaced} replaced.",
        size(done.bytes)
    );
    let printed = cx.out.result(&done, text);
    if replaced < damaged {
        bail!(
            "some data is damaged or unreadable, and no other host could replace it now; a running node keeps asking"
        );
    }
    printed
}

pub async fn leave(cx: &Context) -> Result<()> {
    let progress = Progress::default();
    let left = cx.out.track("handing over", &progress, cx.client.leave(&progress)).await?;
    if left.short_of_copies > 0 {
        tracing::warn!(
            "the hosts that remain cannot keep every copy of {} blocks and records",
            left.short_of_copies
        );
    }
    if service::is_installed(cx.client.home()).await {
        tracing::warn!(
            "this node joins again at your next login, unless you run `chordfs service remove`"
        );
    }
    cx.out.result(
        &left,
        format!("Left the ring, after sending {} to other hosts.", size(left.sent_bytes)),
    )
}
