//! The socket in the home through which its owner's commands reach the node.
//!
//! A command sends one line of JSON. The node answers with lines of progress, which also
//! show that it lives, and then one with the outcome.

use std::{
    convert::Infallible,
    fs::{self, File, Permissions},
    io,
    os::{fd::AsRawFd, unix::fs::PermissionsExt},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use chordfs_fs_layer::Progress;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, to_value};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{Daemon, chores};
use crate::{
    failure::Failure,
    home::{Home, Mirror},
};

pub const SOCKET: &str = "node.sock";
/// Carries the blocks of the owner's commands, faster than the node's port would.
pub const BLOCK_SOCKET: &str = "blocks.sock";
/// The longest path that every system takes for a socket.
const MAX_SOCKET_PATH: usize = 100;
const MAX_LINE_LEN: u64 = 1 << 20;
const PROGRESS_EVERY: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(20);
/// For news that the node would find out by itself later.
const TELLING_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub enum Request {
    Status,
    Gc,
    Fsck,
    Leave,
    /// The home's publications have changed.
    Refresh,
    Mirror(Box<Mirror>),
    StopMirror {
        key: String,
    },
}

#[derive(Serialize, Deserialize)]
enum Reply {
    Progress { done: u64, total: u64 },
    Done(Value),
    Failed(Failure),
}

/// A path to the socket that is short enough, and the open folder that it may lead through.
fn socket_path(home: &Home, name: &str) -> io::Result<(PathBuf, Option<File>)> {
    let path = home.path().join(name);
    if path.as_os_str().len() <= MAX_SOCKET_PATH {
        return Ok((path, None));
    }
    // Linux only.
    let folder = File::open(home.path())?;
    Ok((format!("/proc/self/fd/{}/{name}", folder.as_raw_fd()).into(), Some(folder)))
}

async fn connect(home: &Home) -> Option<UnixStream> {
    let (path, _folder) = socket_path(home, SOCKET).ok()?;
    UnixStream::connect(path).await.ok()
}

pub async fn is_running(home: &Home) -> bool {
    connect(home).await.is_some()
}

pub fn not_running() -> anyhow::Error {
    anyhow!("this needs the home's node, which is not running; start `chordfs node`")
}

/// Returns once the node has let go of the home, or has had ample time to.
pub async fn wait_until_stopped(home: &Home) {
    let stopped = async {
        while home.lock().is_err() {
            sleep(PROGRESS_EVERY / 5).await;
        }
    };
    let _ = timeout(PATIENCE, stopped).await;
}

/// Has the node carry out `request`. `None` if no node is running.
pub async fn ask<T: DeserializeOwned>(
    home: &Home,
    request: &Request,
    progress: &Progress,
) -> Result<Option<T>> {
    let Some(stream) = connect(home).await else { return Ok(None) };
    let mut stream = BufReader::new(stream);
    write_line(&mut stream, request).await.context("the node stopped")?;
    loop {
        let reply = timeout(PATIENCE, read_line(&mut stream)).await;
        match reply
            .context("the node does not answer")?
            .context("the node stopped before it was done")?
        {
            Reply::Progress { done, total } => {
                progress.set_total(total);
                progress.set_done(done);
            }
            Reply::Done(value) => return Ok(Some(serde_json::from_value(value)?)),
            Reply::Failed(failure) => return Err(failure.into()),
        }
    }
}

/// Passes `request` on if there is a node, whatever comes of it.
pub async fn tell(home: &Home, request: &Request) {
    let _ = timeout(TELLING_PATIENCE, ask::<()>(home, request, &Progress::default())).await;
}

/// The caller holds the home's lock, so a socket that is there is a dead node's.
pub(super) fn listen(home: &Home, name: &str) -> Result<UnixListener> {
    let bind = || {
        let (path, _folder) = socket_path(home, name)?;
        let _ = fs::remove_file(&path);
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, Permissions::from_mode(0o600)).map(|()| listener)
    };
    bind().with_context(|| format!("cannot create {}", home.path().join(name).display()))
}

pub(super) async fn serve(listener: &UnixListener, daemon: &Arc<Daemon>) -> Infallible {
    let mut conversations = JoinSet::new();
    let owner = rustix::process::geteuid().as_raw();
    loop {
        match listener.accept().await {
            Ok((stream, _))
                if stream.peer_cred().is_ok_and(|peer| [owner, 0].contains(&peer.uid())) =>
            {
                conversations.spawn(converse(BufReader::new(stream), daemon.clone()));
            }
            Ok(_) => {}
            Err(_) => sleep(PROGRESS_EVERY).await,
        }
        while conversations.try_join_next().is_some() {}
    }
}

/// A command that hangs up ends its work, at the next line of progress.
async fn converse(mut stream: BufReader<UnixStream>, daemon: Arc<Daemon>) -> Result<()> {
    let request = timeout(PATIENCE, read_line(&mut stream)).await??;
    let (is_leaving, progress) = (matches!(request, Request::Leave), Progress::default());
    let mut work = std::pin::pin!(carry_out(&daemon, request, &progress));
    let outcome = loop {
        match timeout(PROGRESS_EVERY, &mut work).await {
            Ok(outcome) => break outcome,
            Err(_) => {
                write_line(
                    &mut stream,
                    &Reply::Progress { done: progress.done(), total: progress.total() },
                )
                .await?
            }
        }
    };
    let has_left = is_leaving && outcome.is_ok();
    let reply = outcome.map_or_else(|error| Reply::Failed(Failure::of(&error)), Reply::Done);
    if has_left && let Some(node) = daemon.place.node() {
        node.leave().await;
    }
    let written = write_line(&mut stream, &reply).await;
    if has_left {
        daemon.machine.has_left.notify_one();
    }
    written
}

async fn carry_out(daemon: &Arc<Daemon>, request: Request, progress: &Progress) -> Result<Value> {
    Ok(match request {
        Request::Status => to_value(daemon.status().await)?,
        Request::Gc => {
            to_value(chores::collect_garbage(&daemon.machine.home, daemon.server()?).await?)?
        }
        Request::Fsck => to_value(chores::verify(daemon.server()?, progress).await?)?,
        Request::Leave => to_value(chores::hand_over(daemon.server()?, progress).await?)?,
        Request::Mirror(mirror) => to_value(daemon.start_mirror(*mirror, progress).await?)?,
        Request::StopMirror { key } => to_value(daemon.stop_mirror(&key).await?)?,
        Request::Refresh => {
            daemon.renewals.wake();
            Value::Null
        }
    })
}

async fn write_line(stream: &mut BufReader<UnixStream>, value: &impl Serialize) -> Result<()> {
    let line = serde_json::to_string(value)? + "\n";
    Ok(stream.write_all(line.as_bytes()).await?)
}

async fn read_line<T: DeserializeOwned>(stream: &mut BufReader<UnixStream>) -> Result<T> {
    let mut line = Vec::new();
    stream.take(MAX_LINE_LEN).read_until(b'\n', &mut line).await?;
    anyhow::ensure!(!line.is_empty(), "the connection closed");
    Ok(serde_json::from_slice(&line)?)
}
