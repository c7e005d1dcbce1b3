//! How commands reach the process that runs the app. The lines are those of the
//! [control protocol](crate::protocol::control).

use std::{
    convert::Infallible,
    io,
    sync::Arc,
    time::{Duration, SystemTime},
};

use chordfs_fs_layer::Progress;
use chordfs_platform::ipc::LocalListener;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use super::{LOCK, Shared, access::Bearer, keeper::Phase};
use crate::{
    Client, Effect, Error, Home, Result,
    home::{NODE_LOCK, sockets::APP_SOCKET},
    protocol::control::{self, Stream, TIMEOUT, read_line, write_line},
};

const STOP_TIMEOUT: Duration = Duration::from_secs(60);
const LOOK_EVERY: Duration = Duration::from_millis(50);

#[derive(Serialize, Deserialize)]
enum Request {
    Enter,
    Set { name: String, values: Vec<String> },
    Standing,
    Pause(Option<Duration>),
    Resume,
    Stop,
}

/// Two addresses that lead into the app. Each works once, and for ten minutes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entrance {
    /// The address to show to the user.
    pub url: String,
    /// The address to start a browser with. Other users can see a program's arguments, so on Linux this one works only
    /// for the home's owner.
    pub launch_url: String,
}

/// What the process that runs a home's app is doing.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Standing {
    /// Whether it runs [as a service](super::App::as_service).
    pub is_service: bool,
    /// Whether it has found that the home belongs to a ring.
    pub has_ring: bool,
    /// Whether the node is about to run.
    pub is_starting: bool,
    /// Whether the node runs, in that process or in another.
    pub is_running: bool,
    /// Whether [`pause`] is in force.
    pub is_paused: bool,
    /// When the pause ends by itself.
    pub paused_until: Option<SystemTime>,
    /// Why the node has stopped, or could not start.
    pub problem: Option<String>,
}

/// A way into the app of `home`. `None` if no process runs an [`App`](super::App) there.
pub async fn entrance(home: &Home) -> Result<Option<Entrance>> {
    control::ask_at(home, APP_SOCKET, &Request::Enter, &Progress::default()).await
}

/// Like [`Client::set`], but a node that an [`App`](super::App) runs also takes up the settings for which it must open
/// its ports or take its positions anew.
///
/// # Errors
/// Those of `Client::set`. If the node cannot run with the new value, it goes on with the earlier one, and this fails.
pub async fn set(home: &Home, name: &str, values: &[String]) -> Result<Effect> {
    let request = Request::Set { name: name.into(), values: values.into() };
    match control::ask_at(home, APP_SOCKET, &request, &Progress::default()).await? {
        Some(effect) => Ok(effect),
        None => Client::new(home).set(name, values).await,
    }
}

/// What the app of `home` is doing. `None` if no process runs it.
pub async fn standing(home: &Home) -> Result<Option<Standing>> {
    control::ask_at(home, APP_SOCKET, &Request::Standing, &Progress::default()).await
}

/// Takes the home's node off the network and holds the app's transfers back. That lasts for `time`, until [`resume`],
/// or until the process is started again. To the ring, a paused host is an absent one.
///
/// # Errors
/// [`Error::NotRunning`], or [`Error::CannotPause`] if the node does not run inside an [`App`](super::App).
pub async fn pause(home: &Home, time: Option<Duration>) -> Result<()> {
    match control::ask_at(home, APP_SOCKET, &Request::Pause(time), &Progress::default()).await? {
        Some(()) => Ok(()),
        None if home.has_running_node().await => {
            control::check_node_is_current(home).await.and(Err(Error::CannotPause))
        }
        None => Err(Error::NotRunning),
    }
}

/// Ends a [`pause`], and returns once the node is serving. A node that runs is left as it is.
///
/// # Errors
/// [`Error::NotRunning`] if no process runs the home's app or node, and the cause if the node cannot start.
pub async fn resume(home: &Home) -> Result<()> {
    match control::ask_at(home, APP_SOCKET, &Request::Resume, &Progress::default()).await? {
        Some(()) => Ok(()),
        None => home.has_running_node().await.then_some(()).ok_or(Error::NotRunning),
    }
}

/// Ends the app and the node of `home`, and returns once they can be started again. False if neither was running.
///
/// # Errors
/// [`Error::CannotStop`] for a node of an earlier release, and [`Error::NodeSilent`] if the process does not end.
pub async fn stop(home: &Home) -> Result<bool> {
    let (deadline, progress) = (Instant::now() + STOP_TIMEOUT, Progress::default());
    let mut has_obeyed = false;
    // The locks tell whether a process is there, because one that is starting or ending answers on no socket.
    while home.run(|home| home.is_locked(LOCK) || home.is_locked(NODE_LOCK)).await {
        // The app is first, because a service would start the node again.
        let app = control::ask_at::<()>(home, APP_SOCKET, &Request::Stop, &progress).await;
        let node = control::ask::<()>(home, &control::Request::Stop, &progress).await;
        has_obeyed |= matches!(app, Ok(Some(()))) || matches!(node, Ok(Some(())));
        let has_hung_up = matches!(node, Err(Error::NodeStopped(_)));
        if !has_obeyed && has_hung_up && home.has_running_node().await {
            return Err(Error::CannotStop);
        }
        if Instant::now() > deadline {
            return Err(Error::NodeSilent);
        }
        sleep(LOOK_EVERY).await;
    }
    Ok(has_obeyed)
}

pub(super) async fn serve(listener: &LocalListener, shared: &Arc<Shared>) -> Infallible {
    control::serve(listener, |stream| converse(stream, shared.clone())).await
}

async fn converse(mut stream: Stream, shared: Arc<Shared>) -> io::Result<()> {
    let request = timeout(TIMEOUT, read_line(&mut stream)).await??;
    let is_stopping = matches!(request, Request::Stop);
    let work = async {
        Ok(match request {
            Request::Enter => {
                let port = shared.port().await?;
                let url = |bearer| {
                    Result::<_>::Ok(format!(
                        "http://127.0.0.1:{port}/#token={}",
                        shared.access.new_token(bearer)?
                    ))
                };
                json!(Entrance { url: url(Bearer::Anyone)?, launch_url: url(Bearer::Owner)? })
            }
            Request::Set { name, values } => json!(shared.node.set(name, values).await?),
            Request::Standing => json!(Standing::of(&shared)),
            Request::Pause(time) => json!(shared.node.pause(time).await?),
            Request::Resume => json!(shared.node.resume().await?),
            Request::Stop => json!(null),
        })
    };
    let reply = control::track(&mut stream, &Progress::default(), work).await?;
    let written = write_line(&mut stream, &reply).await;
    if is_stopping {
        shared.must_stop.notify_one();
    }
    written
}

impl Standing {
    pub(super) fn of(shared: &Shared) -> Self {
        let phase = shared.node.phase();
        Self {
            is_service: shared.is_service,
            has_ring: !matches!(phase, Phase::New),
            is_starting: matches!(phase, Phase::Starting),
            is_running: matches!(phase, Phase::Running(_) | Phase::Elsewhere),
            is_paused: matches!(phase, Phase::Paused(_)),
            paused_until: if let Phase::Paused(until) = phase { until } else { None },
            problem: if let Phase::Stopped(cause) = phase { cause } else { None },
        }
    }
}
