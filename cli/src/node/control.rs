//! The node's side of the [control protocol](crate::protocol::control).

use std::{convert::Infallible, io, sync::Arc};

use chordfs_fs_layer::Progress;
use chordfs_platform::ipc::LocalListener;
use futures::future::OptionFuture;
use serde::Serialize;
use serde_json::Value;
use tokio::time::{Instant, timeout};

use super::{roster, running::Running};
use crate::{
    Collected, HandedOver,
    error::{Error, IoContext, Result},
    home::sockets::CONTROL_SOCKET,
    protocol::control::{self, Reply, Request, Stream, TIMEOUT, read_line, write_line},
    session::save_roster,
    upkeep::maintenance::{self, UnownedLeases},
};

pub async fn serve(listener: &LocalListener, node: &Arc<Running>) -> Infallible {
    let converse = |stream| {
        let node = node.clone();
        async move { converse(stream, &node).await }
    };
    control::serve(listener, converse).await
}

/// Serves one request.
async fn converse(mut stream: Stream, node: &Running) -> io::Result<()> {
    let request = timeout(TIMEOUT, read_line(&mut stream)).await??;
    let is_leaving = matches!(request, Request::Leave);
    let is_stopping = matches!(request, Request::Stop);
    let _keeps_role = OptionFuture::from(is_leaving.then(|| node.role_lock.read())).await;
    let progress = Progress::default();
    let reply = control::track(&mut stream, &progress, carry_out(node, request, &progress)).await?;
    let has_left = is_leaving && matches!(reply, Reply::Done(_));
    if has_left
        && let Ok(role) = node.role().await
        && let Some(member) = role.node()
    {
        roster::retire(&node.state).await;
        member.leave().await;
    }
    let written = write_line(&mut stream, &reply).await;
    if has_left || is_stopping {
        node.state.must_stop.notify_one();
    }
    written
}

async fn carry_out(node: &Running, request: Request, progress: &Progress) -> Result<Value> {
    let home = &node.state.home;
    let answer = match request {
        Request::Status => json(node.status().await?),
        Request::Health => {
            node.state.health.look(node, true).await?;
            json(node.state.health.verdict())
        }
        Request::Gc => json(collect_garbage(node, UnownedLeases::Keep).await?),
        Request::GcUnowned(unowned) => json(collect_garbage(node, unowned).await?),
        Request::Fsck => json(
            node.with_server(async |server| maintenance::verify(&server, progress).await).await?,
        ),
        Request::Leave => json(hand_over(node, progress).await?),
        Request::Mirror(mirror) => {
            let role = node.role().await?;
            let mirrors = &role.hosting().ok_or(Error::NoPosition)?.mirrors;
            json(mirrors.start(*mirror, progress).await?)
        }
        Request::MirrorAll(order) => {
            let role = node.role().await?;
            json(role.hosting().ok_or(Error::NoPosition)?.mirrors.start_all(*order).await?)
        }
        Request::StopMirror { key } => {
            match node.role().await?.hosting() {
                Some(hosting) => hosting.mirrors.stop(key).await?,
                None => home.run(move |home| home.remove_mirror(&key)).await?,
            }
            Ok(Value::Null)
        }
        // The node stops once this answer is written.
        Request::Stop => Ok(Value::Null),
        Request::Ping => Ok(Value::Null),
        Request::Reload => json(node.reload().await?),
        Request::Refresh => {
            save_roster(home, &node.state.group).await;
            node.state.renewals.wake();
            node.state.watches_have_changed.notify_one();
            node.state.health.wake();
            Ok(Value::Null)
        }
    };
    answer.cannot("answer on", &home.path().join(CONTROL_SOCKET))
}

async fn collect_garbage(node: &Running, unowned: UnownedLeases) -> Result<Collected> {
    let home = &node.state.home;
    node.with_server(async |server| {
        maintenance::collect_garbage(home, &server, unowned, false).await
    })
    .await
}

/// Hands the store's contents over to other hosts. An incomplete handover is repeated if a change
/// of this node's address may have caused it.
async fn hand_over(node: &Running, progress: &Progress) -> Result<HandedOver> {
    let mut sent_bytes = 0;
    loop {
        let started = Instant::now();
        let outcome =
            node.with_server(async |server| maintenance::hand_over(&server, progress).await).await;
        sent_bytes += outcome.as_ref().map_or(0, |done| done.sent_bytes);
        let is_whole = outcome.as_ref().is_ok_and(|done| done.short_of_copies == 0);
        if is_whole || !node.reconnection.may_have_broken(started).await {
            return outcome.map(|done| HandedOver { sent_bytes, ..done });
        }
    }
}

fn json(value: impl Serialize) -> serde_json::Result<Value> {
    serde_json::to_value(value)
}
