//! The control protocol, by which a client asks the home's running node to do something.
//!
//! The client sends one line of JSON to a local socket in the home. The node answers with progress
//! lines, which also serve as a heartbeat, and then one line with the outcome. `node/control.rs` is
//! the node's side.

use std::{convert::Infallible, io, time::Duration};

use chordfs_blockstore::BlockHash;
use chordfs_fs_layer::{Progress, as_text};
use chordfs_platform::ipc::{self, LocalListener, LocalStream};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{
    error::{Error, ErrorKind, IoContext, Result},
    home::{Home, Mirror, MirrorAll, sockets},
    text::report,
    upkeep::maintenance::UnownedLeases,
};

/// How long either side may stay silent.
pub const TIMEOUT: Duration = Duration::from_secs(20);
/// The timeout for notifying the node of a change. It is short because the node would notice the
/// change by itself later.
const NOTIFY_TIMEOUT: Duration = Duration::from_secs(1);
const PROGRESS_EVERY: Duration = Duration::from_millis(100);
/// The pause after a failed accept, which usually means that file descriptors have run out.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
const MAX_LINE_LEN: u64 = 1 << 20;

pub type Stream = BufReader<LocalStream>;

#[derive(Serialize, Deserialize)]
pub enum Request {
    Status,
    /// Does nothing. Releases 0.1 and 0.2 close the connection on it.
    Ping,
    /// Answered by a [`Verdict`](crate::Verdict) that is based on a fresh count of everything.
    Health,
    Gc,
    /// Garbage collection with any choice other than [`UnownedLeases::Keep`].
    GcUnowned(UnownedLeases),
    Fsck,
    Leave,
    Stop,
    /// The home's publications, its watches, its roster or the hosts that it has forgotten have changed.
    Refresh,
    /// The home's settings have changed.
    Reload,
    /// Answered by [`Synced`].
    Mirror(Box<Mirror>),
    StopMirror {
        key: String,
    },
    /// Answered by the title of each listed name that cannot be mirrored, with the cause.
    MirrorAll(Box<MirrorAll>),
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Progress { done: u64, total: u64 },
    Done(Value),
    Failed { exit: ErrorKind, message: String },
}

/// What a mirror holds after it has synced.
#[derive(Serialize, Deserialize)]
pub struct Synced {
    #[serde(with = "as_text")]
    pub id: BlockHash,
    pub version: Option<u64>,
    pub fetched_bytes: u64,
}

/// Has the node carry out `request`. `None` if no node is running.
pub async fn ask<T: DeserializeOwned>(
    home: &Home,
    request: &Request,
    progress: &Progress,
) -> Result<Option<T>> {
    ask_at(home, sockets::CONTROL_SOCKET, request, progress).await
}

/// Like [`ask`], for whichever process serves `socket`.
pub async fn ask_at<T: DeserializeOwned>(
    home: &Home,
    socket: &'static str,
    request: &impl Serialize,
    progress: &Progress,
) -> Result<Option<T>> {
    let Some(mut stream) = sockets::connect(home, socket).await.map(BufReader::new) else {
        return Ok(None);
    };
    write_line(&mut stream, request).await.map_err(Error::NodeStopped)?;
    loop {
        let reply = timeout(TIMEOUT, read_line(&mut stream)).await.or(Err(Error::NodeSilent))?;
        match reply.map_err(Error::NodeStopped)? {
            Reply::Progress { done, total } => {
                progress.set_total(total);
                progress.set_done(done);
            }
            Reply::Done(value) => {
                let socket = home.path().join(socket);
                return serde_json::from_value(value)
                    .map(Some)
                    .cannot("read the answer on", &socket);
            }
            Reply::Failed { exit, message } => return Err(Error::InNode { kind: exit, message }),
        }
    }
}

/// Fails if the home's node runs release 0.1 or 0.2, which would ignore what it does not know of a request or of the home.
pub async fn check_node_is_current(home: &Home) -> Result<()> {
    match ask::<()>(home, &Request::Ping, &Progress::default()).await {
        Err(Error::NodeStopped(_)) if home.has_running_node().await => Err(Error::EarlierNode),
        _ => Ok(()),
    }
}

/// Tells the node, if there is one, that the home's publications or its roster have changed.
pub async fn notify_of_change(home: &Home) {
    let progress = Progress::default();
    let told = timeout(NOTIFY_TIMEOUT, ask::<()>(home, &Request::Refresh, &progress)).await;
    if let Err(error) = told.unwrap_or(Err(Error::NodeSilent)) {
        tracing::debug!(error = report(&error), "the node will notice at its next renewal");
    }
}

/// Accepts the connections of the home's owner, and has `converse` serve each.
pub async fn serve<F>(listener: &LocalListener, converse: impl Fn(Stream) -> F) -> Infallible
where
    F: Future<Output = io::Result<()>> + Send + 'static,
{
    let mut conversations = JoinSet::new();
    loop {
        match ipc::accept(listener).await {
            Ok(stream) => {
                let conversation = converse(BufReader::new(stream));
                conversations.spawn(async move {
                    if let Err(error) = conversation.await {
                        tracing::trace!(%error, "a client of the control socket went away");
                    }
                });
            }
            Err(error) => {
                tracing::debug!(%error, "cannot accept on the control socket");
                sleep(ACCEPT_RETRY).await;
            }
        }
        while conversations.try_join_next().is_some() {}
    }
}

/// Does `work`, writes its `progress` meanwhile, and returns the last line to write. If the client disconnects, writing
/// the next progress line fails, which cancels the work.
pub async fn track(
    stream: &mut Stream,
    progress: &Progress,
    work: impl Future<Output = Result<Value>>,
) -> io::Result<Reply> {
    let mut work = std::pin::pin!(work);
    loop {
        match timeout(PROGRESS_EVERY, &mut work).await {
            Ok(Ok(value)) => return Ok(Reply::Done(value)),
            Ok(Err(error)) => {
                return Ok(Reply::Failed { exit: error.kind(), message: report(&error) });
            }
            Err(_) => {
                write_line(
                    stream,
                    &Reply::Progress { done: progress.done(), total: progress.total() },
                )
                .await?
            }
        }
    }
}

pub async fn write_line(stream: &mut Stream, value: &impl Serialize) -> io::Result<()> {
    let line = serde_json::to_string(value)? + "\n";
    stream.write_all(line.as_bytes()).await
}

pub async fn read_line<T: DeserializeOwned>(stream: &mut Stream) -> io::Result<T> {
    let mut line = Vec::new();
    if stream.take(MAX_LINE_LEN).read_until(b'\n', &mut line).await? == 0 {
        return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection closed"));
    }
    Ok(serde_json::from_slice(&line)?)
}
