//! The node's side of the [control protocol](crate::protocol::control).

use std::{convert::Infallible, io, sync::Arc, time::Duration};

use chordfs_fs_layer::Progress;
use serde::Serialize;
use serde_json::Value;
use tokio::{
    io::BufReader,
    net::{UnixListener, UnixStream},
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{incarnation::Incarnation, roster};
use crate::{
    error::{Error, IoContext, Result},
    protocol::control::{Reply, Request, SOCKET, Stream, TIMEOUT, read_line, write_line},
    session::save_roster,
    text::report,
    upkeep::maintenance::{self, UnownedLeases},
};

const PROGRESS_EVERY: Duration = Duration::from_millis(100);
/// The pause after a failed accept, which mostly means that descriptors have run out.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub async fn serve(listener: &UnixListener, node: &Arc<Incarnation>) -> Infallible {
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

/// A client that hangs up ends its work, at the next line of progress.
async fn converse(mut stream: Stream, node: &Incarnation) -> io::Result<()> {
    let request = timeout(TIMEOUT, read_line(&mut stream)).await??;
    let is_leaving = matches!(request, Request::Leave);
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
    if has_left && let Some(member) = node.role.node() {
        roster::retire(&node.state).await;
        member.leave().await;
    }
    let written = write_line(&mut stream, &reply).await;
    if has_left {
        node.state.has_left.notify_one();
    }
    written
}

async fn carry_out(node: &Incarnation, request: Request, progress: &Progress) -> Result<Value> {
    let home = &node.state.home;
    let answer = match request {
        Request::Status => json(node.status().await),
        Request::Health => {
            node.state.health.look(node, true).await?;
            json(node.state.health.verdict())
        }
        Request::Gc => json(node.collect_garbage(UnownedLeases::Keep).await?),
        Request::GcUnowned(unowned) => json(node.collect_garbage(unowned).await?),
        Request::Fsck => json(maintenance::verify(node.server()?, progress).await?),
        Request::Leave => json(maintenance::hand_over(node.server()?, progress).await?),
        Request::Mirror(mirror) => {
            let mirrors = node.mirrors.as_ref().ok_or(Error::NoPosition)?;
            json(mirrors.start(*mirror, progress).await?)
        }
        Request::StopMirror { key } => {
            match &node.mirrors {
                Some(mirrors) => mirrors.stop(key).await?,
                None => home.run(move |home| home.remove_mirror(&key)).await?,
            }
            Ok(Value::Null)
        }
        Request::Refresh => {
            save_roster(home, &node.state.group).await;
            node.renewals.wake();
            node.state.health.wake();
            Ok(Value::Null)
        }
    };
    answer.cannot("answer on", &home.path().join(SOCKET))
}

fn json(value: impl Serialize) -> serde_json::Result<Value> {
    serde_json::to_value(value)
}
