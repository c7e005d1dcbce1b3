//! The commands about this home's store: `status`, `gc`, `fsck` and `leave`. They ask the
//! running node, and all but `leave` also work without one.

use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use chordfs_blockstore::Server;
use chordfs_fs_layer::Progress;
use serde::de::DeserializeOwned;

use super::Context;
use crate::{
    access::Access,
    node::{
        chores::{self, Collected, Left, Verified},
        control::{self, Request},
        status::{Role, Status},
    },
    output::{count, size, table},
};

/// Has the node do `request`, or with no node, does `chore` on the store.
async fn on_store<T: DeserializeOwned>(
    cx: &Context,
    doing: &'static str,
    request: Request,
    chore: impl AsyncFnOnce(&Server, &Progress) -> Result<T>,
) -> Result<T> {
    let progress = Progress::default();
    let work = async {
        if let Some(done) = control::ask(&cx.home, &request, &progress).await? {
            return Ok(done);
        }
        let access = Access::own_store(&cx.home, false).await?;
        let done = chore(access.own_server().context("the store is not open")?, &progress).await;
        access.close().await;
        done
    };
    cx.out.track(doing, &progress, work).await
}

pub async fn status(cx: &Context) -> Result<()> {
    let stopped = async |server: &Server, _: &Progress| {
        Ok(Status::of_store(cx.home.node_identity()?.peer_id(), server.store()).await)
    };
    let status = on_store(cx, "asking", Request::Status, stopped).await?;
    let state = match status.role {
        Role::Member => {
            format!("running, with {}", count(status.neighbours, "neighbour", "neighbours"))
        }
        Role::Client => {
            "running, but with no place in the ring: other members cannot dial it".into()
        }
        Role::Stopped => "not running".into(),
    };
    let mut rows = vec![
        ("node", state),
        ("peer id", status.peer_id.clone()),
        ("home", cx.home.path().display().to_string()),
        ("blocks", format!("{} ({})", status.blocks, size(status.stored_bytes))),
        ("disk", format!("{} of {}", size(status.disk_bytes), size(status.quota))),
    ];
    if status.role != Role::Stopped {
        rows.extend(status.addrs.iter().map(|addr| ("address", addr.to_string())));
        rows.extend(status.http.clone().map(|url| ("http", url)));
        rows.push((
            "traffic",
            format!("{} sent, {} received", size(status.sent_bytes), size(status.received_bytes)),
        ));
        let awaited = count(status.awaited_hosts, "absent host", "absent hosts");
        rows.push((
            "repairs",
            format!("{} pending, waiting for {awaited}", status.pending_repairs),
        ));
        if status.repair_stalled_seconds > 0 {
            let time =
                humantime::format_duration(Duration::from_secs(status.repair_stalled_seconds));
            rows.push((
                "stalled",
                format!("repair has made no progress for {time}; the log says why"),
            ));
        }
        if status.unplaced_items > 0 {
            let items = status.unplaced_items;
            rows.push((
                "no room",
                format!(
                    "{items} blocks and records are short of copies; add a host, or raise a quota"
                ),
            ));
        }
    }
    cx.out.result(&status, table(rows.into_iter().map(|(name, value)| [name.into(), value])))
}

pub async fn gc(cx: &Context) -> Result<()> {
    let collect =
        async |server: &Server, _: &Progress| chores::collect_garbage(&cx.home, server).await;
    let done: Collected = on_store(cx, "collecting", Request::Gc, collect).await?;
    let (freed, expired, surplus) = (size(done.freed_bytes), done.expired, done.surplus);
    cx.out.result(
        &done,
        format!("Freed {freed}: {expired} expired and {surplus} surplus blocks and records."),
    )
}

pub async fn fsck(cx: &Context) -> Result<()> {
    let done: Verified = on_store(cx, "verifying", Request::Fsck, chores::verify).await?;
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
    let asking = control::ask::<Left>(&cx.home, &Request::Leave, &progress);
    let left =
        cx.out.track("handing over", &progress, asking).await?.ok_or_else(control::not_running)?;
    if left.short_of_copies > 0 {
        tracing::warn!(
            "the hosts that remain cannot keep every copy of {} blocks and records",
            left.short_of_copies
        );
    }
    control::wait_until_stopped(&cx.home).await;
    cx.out.result(
        &left,
        format!("Left the ring, after sending {} to other hosts.", size(left.sent_bytes)),
    )
}
