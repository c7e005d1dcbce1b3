//! The commands that start and end the node's process: `service`, `stop`, `pause` and `resume`.

use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow, bail};
use chordfs::{
    Error, Home, Progress,
    app::{self, App, Standing, service},
    files::Printable,
    text::report,
};
use serde_json::json;
use tokio::time::timeout;

use super::Context;
use crate::{
    args::ServiceCommand,
    failure::usage,
    interrupt::stop_signal,
    output::{length_of, note_pause},
};

/// An app that is slower to answer only costs the command a better piece of advice.
const ADVICE_TIMEOUT: Duration = Duration::from_secs(1);

/// The standing of the home's app, if that runs without a node.
pub async fn idle_app(home: &Home) -> Option<Standing> {
    if home.has_running_node().await {
        return None;
    }
    let standing = timeout(ADVICE_TIMEOUT, app::standing(home)).await.ok()?.ok()??;
    if standing.is_paused {
        note_pause();
    }
    Some(standing)
}

/// Does `work` while the home's service, if it has one, keeps its node off. Also returns whether there is such a service.
pub async fn without_node<T>(
    cx: &Context,
    work: impl Future<Output = chordfs::Result<T>>,
) -> Result<(T, bool)> {
    let home = cx.client.home();
    if !app::standing(home).await?.is_some_and(|app| app.is_service && !app.is_paused) {
        return Ok((work.await?, false));
    }
    // The pause has an end, in case this command is killed.
    app::pause(home, Some(Duration::from_secs(600))).await?;
    let outcome = work.await;
    if let Err(error) = app::resume(home).await {
        tracing::warn!("the service cannot start the node: {}", report(&error));
    }
    Ok((outcome?, true))
}

pub async fn service(cx: &Context, command: ServiceCommand) -> Result<()> {
    match command {
        ServiceCommand::Install => install(cx).await,
        ServiceCommand::Remove => remove(cx).await,
        ServiceCommand::Start => {
            let standing = start(cx).await?;
            cx.out.result(&json!({ "running": standing.is_running }), "")?;
            tell(cx, &standing)
        }
        // Nobody reads a service's stderr.
        ServiceCommand::Run => {
            serve(cx).await.inspect_err(|error| tracing::error!("{}", report(&**error)))
        }
    }
}

/// Starts the service, unless some process runs the home's app.
pub async fn start(cx: &Context) -> Result<Standing> {
    let home = cx.client.home();
    check_is_own(home)?;
    Ok(cx.out.track("starting", &Progress::default(), service::start(home)).await?)
}

async fn install(cx: &Context) -> Result<()> {
    let home = cx.client.home();
    check_is_own(home)?;
    let entry = service::install(home).await?;
    let standing = start(cx).await?;
    cx.out.result(
        &json!({ "installed": true, "entry": entry, "running": standing.is_running }),
        format!("chordfs now starts whenever you log in ({}).", Printable(entry.as_bytes())),
    )?;
    if cfg!(target_os = "linux") {
        cx.out.hint("It stops when you log out. After `loginctl enable-linger`, it runs from the machine's start.");
    }
    tell(cx, &standing)
}

/// Under `sudo`, the service would be root's.
fn check_is_own(home: &Home) -> Result<()> {
    match home.belongs_to_another_user() {
        true => Err(usage("a service is one user's own, so run this as the owner of the home")),
        false => Ok(()),
    }
}

fn tell(cx: &Context, standing: &Standing) -> Result<()> {
    let log = cx.client.home().log_path();
    let log = Printable::path(&log);
    cx.out.hint(match standing {
        Standing { problem: Some(problem), is_service: true, .. } => {
            bail!("the service runs, but its node does not: {problem}")
        }
        Standing { is_service: false, .. } => {
            "chordfs is running in a terminal already, and ends with it. To move it to the background, run `chordfs stop` and \
             then `chordfs service start`."
                .into()
        }
        Standing { is_paused: true, .. } => "It is running, but paused. `chordfs resume` ends the pause.".into(),
        Standing { is_running: true, .. } => format!("It is running in the background, and logs to {log}."),
        Standing { is_starting: true, .. } => format!("Its node is still starting. It logs to {log}."),
        Standing { has_ring: true, .. } => "It is running in the background, but its node has left the group. `chordfs resume` joins again.".into(),
        _ => "It is running in the background, and has no node until this home has a group. `chordfs ui` lets you join or found one.".into(),
    });
    Ok(())
}

async fn remove(cx: &Context) -> Result<()> {
    let home = cx.client.home();
    let is_running = app::standing(home).await?.is_some_and(|standing| standing.is_service);
    if is_running {
        cx.out.track("stopping", &Progress::default(), app::stop(home)).await?;
    }
    let was_installed = service::remove(home).await?;
    let text = match (was_installed, is_running) {
        (true, true) => "chordfs has stopped, and no longer starts at login.",
        (true, false) => "chordfs no longer starts at login.",
        (false, true) => "chordfs has stopped. It was not set to start at login.",
        (false, false) => "chordfs was not set to start at login.",
    };
    cx.out.result(&json!({ "removed": was_installed, "stopped": is_running }), text)?;
    if was_installed {
        cx.out.hint(format!(
            "The keys and blocks are still in {}. What this home has published is renewed only while its node runs.",
            Printable::path(home.path())
        ));
    }
    Ok(())
}

async fn serve(cx: &Context) -> Result<()> {
    let stop = stop_signal()?;
    let mut app = match App::as_service(cx.client.home()).await {
        Err(Error::AlreadyRunning(_)) => {
            tracing::info!("another process runs this home already");
            return Ok(());
        }
        app => app?,
    };
    tracing::info!("chordfs {} has started", env!("CARGO_PKG_VERSION"));
    let ended = tokio::select! {
        ended = app.run() => ended,
        () = stop => Ok(()),
    };
    app.stop().await;
    tracing::info!("stopped");
    Ok(ended?)
}

pub async fn stop(cx: &Context) -> Result<()> {
    let home = cx.client.home();
    let was_running = cx.out.track("stopping", &Progress::default(), app::stop(home)).await?;
    let text = match was_running {
        true => "Stopped.".into(),
        false => format!("No node is running on the home {}.", Printable::path(home.path())),
    };
    cx.out.result(&json!({ "stopped": was_running }), text)?;
    if service::is_installed(home).await {
        cx.out.hint("It starts again at your next login, or with `chordfs service start`.");
    }
    Ok(())
}

pub async fn pause(cx: &Context, time: Option<Duration>) -> Result<()> {
    if time.is_some_and(|time| time.is_zero()) {
        return Err(usage("--for needs a time above zero, such as 2h"));
    }
    let home = cx.client.home();
    cx.out.track("pausing", &Progress::default(), app::pause(home, time)).await?;
    let text = time.map_or("Paused.".into(), |time| format!("Paused for {}.", length_of(time)));
    cx.out.result(&json!({ "paused": true, "seconds": time.map(|time| time.as_secs()) }), text)?;
    cx.out.hint(
        "Meanwhile this machine serves and renews nothing, and the other hosts count it as absent. `chordfs resume` or a \
         restart ends the pause.",
    );
    Ok(())
}

pub async fn resume(cx: &Context) -> Result<()> {
    let home = cx.client.home();
    let was_paused = app::standing(home).await?.is_some_and(|standing| standing.is_paused);
    match cx.out.track("resuming", &Progress::default(), app::resume(home)).await {
        Err(Error::NotRunning) => Err(anyhow!(
            "no node is running, so none is paused; `chordfs service start` starts one"
        )),
        resumed => {
            resumed?;
            let text = match &cx.idle_app {
                _ if was_paused => "Resumed.",
                Some(Standing { has_ring: true, .. }) => "The node was off, and is running again.",
                _ => "It was not paused.",
            };
            cx.out.result(&json!({ "paused": false, "was_paused": was_paused }), text)
        }
    }
}

/// What `status` says of a node that does not answer, if the process that should run it knows more.
pub fn why_not_running(standing: &Standing) -> Option<String> {
    let left = standing.paused_until.and_then(|end| end.duration_since(SystemTime::now()).ok());
    match (standing, left) {
        (Standing { is_paused: true, .. }, Some(left)) => {
            Some(format!("paused for another {}", length_of(left)))
        }
        (Standing { is_paused: true, .. }, None) => Some("paused until `chordfs resume`".into()),
        (Standing { is_starting: true, .. }, _) => Some("starting".into()),
        (Standing { has_ring: false, .. }, _) => {
            Some("waiting for a group; `chordfs ui` lets you join or found one".into())
        }
        (Standing { problem, .. }, _) => {
            problem.as_ref().map(|problem| format!("not running: {problem}"))
        }
    }
}
