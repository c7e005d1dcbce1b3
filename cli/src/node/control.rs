//! The node's side of the [control protocol](crate::protocol::control).

use std::{convert::Infallible, io, sync::Arc, time::Duration};

use chordfs_fs_layer::Progress;
use futures::future::OptionFuture;
use serde::Serialize;
use serde_json::Value;
use tokio::{
    io::BufReader,
    net::{UnixListener, UnixStream},
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use super::{roster, running::Running};
use crate::{
    Collected, HandedOver,
    error::{Error, IoContext, Result},
    home::sockets::CONTROL_SOCKET,
    protocol::control::{Reply, Request, Stream, TIMEOUT, read_line, write_line},
    session::save_roster,
    text::report,
    upkeep::maintenance::{self, UnownedLeases},
};

const PROGRESS_EVERY: Duration = Duration::from_millis(100);
/// The pause after a failed accept, which usually means that file descriptors have run out.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub async fn serve(listener: &UnixListener, node: &Arc<Running>) -> Infallible {
    let mut conversations = JoinSet::new();
    loop {
        match listener.accept().await {
            Ok((stream, _)) if is_from_owner(&stream) => {
                let node = node.clone();
                conversations.spawn(async move {
                    if let Err(error) = converse(BufReader::new(stream), &node).await {
                        tracing::trace!(%error, "a client of the control socket went away");
                    }
                });
            }
            Ok(_) => tracing::debug!("refused another user on the control socket"),
            Err(error) => {
                tracing::debug!(%error, "cannot accept on the control socket");
                sleep(ACCEPT_RETRY).await;
            }
        }
        while conversations.try_join_next().is_some() {}
    }
}

fn is_from_owner(stream: &UnixStream) -> bool {
    let owner = rustix::process::geteuid().as_raw();
    stream.peer_cred().is_ok_and(|peer| [owner, 0].contains(&peer.uid()))
}

/// Serves one request. If the client disconnects, writing the next progress line fails, which
/// cancels the work.
async fn converse(mut stream: Stream, node: &Running) -> io::Result<()> {
    let request = timeout(TIMEOUT, read_line(&mut stream)).await??;
    let is_leaving = matches!(request, Request::Leave);
    let _keeps_role = OptionFuture::from(is_leaving.then(|| node.role_lock.read())).await;
    let progress = Progress::default();
    let mut work = std::pin::pin!(carry_out(node, request, &progress));
    let outcome = loop {
        if let Ok(outcome) = timeout(PROGRESS_EVERY, &mut work).await {
            break outcome;
        }
        let so_far = Reply::Progress { done: progress.done(), total: progress.total() };
        write_line(&mut stream, &so_far).await?;
    };
    let has_left = is_leaving && outcome.is_ok();
    let reply = match outcome {
        Ok(value) => Reply::Done(value),
        Err(error) => Reply::Failed { exit: error.kind(), message: report(&error) },
    };
    if has_left
        && let Ok(role) = node.role().await
        && let Some(member) = role.node()
    {
        roster::retire(&node.state).await;
        member.leave().await;
    }
    let written = write_line(&mut stream, &reply).await;
    if has_left {
        node.state.has_left.notify_one();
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
