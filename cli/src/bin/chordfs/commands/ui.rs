//! `ui`.

use std::{env, io, process::Stdio, time::Duration};

use anyhow::Result;
use chordfs::{
    Error,
    app::{self, App, Entrance},
};
use serde_json::json;
use tokio::{
    process::Command,
    time::{sleep, timeout},
};

use super::Context;
use crate::interrupt::stop_signal;

/// An opener that is still running after this time is the browser itself.
const OPENER_TIMEOUT: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(50);
const MAX_LOOKS: usize = 200;

pub async fn run(cx: &Context, opens_browser: bool) -> Result<()> {
    let (home, stop) = (cx.client.home(), stop_signal()?);
    let mut app = match App::new(home).await {
        Err(Error::AlreadyRunning(_)) => return enter(cx, opens_browser).await,
        app => app?,
    };
    let announce = async {
        enter(cx, opens_browser).await?;
        cx.out.hint("The app works while this command runs. Ctrl-C ends it.");
        std::future::pending().await
    };
    let ended = tokio::select! {
        ended = app.run() => ended.map_err(Into::into),
        failed = announce => failed,
        () = stop => Ok(()),
    };
    app.stop().await;
    ended
}

pub async fn run_in_background(cx: &Context, opens_browser: bool) -> Result<()> {
    super::running::start(cx).await?;
    enter(cx, opens_browser).await
}

async fn enter(cx: &Context, opens_browser: bool) -> Result<()> {
    let Entrance { url, launch_url, .. } = find_entrance(cx).await?;
    cx.out.result(&json!({ "url": url }), &url)?;
    if opens_browser && let Err(error) = open_browser(&launch_url).await {
        tracing::warn!("cannot start a browser ({error}); open the address yourself");
    }
    cx.out.hint("This address works once, for ten minutes, and gives full control of this home. `chordfs ui` makes another.");
    Ok(())
}

/// Another process may have taken the app's lock, and have yet to listen.
async fn find_entrance(cx: &Context) -> Result<Entrance> {
    for _ in 0..MAX_LOOKS {
        match app::entrance(cx.client.home()).await? {
            Some(entrance) => return Ok(entrance),
            None => sleep(LOOK_EVERY).await,
        }
    }
    Err(Error::NodeSilent.into())
}

async fn open_browser(url: &str) -> io::Result<()> {
    let browsers = env::var_os("BROWSER").unwrap_or_default();
    let chosen = env::split_paths(&browsers).find(|one| !one.as_os_str().is_empty());
    let mut command = Command::from(chordfs_platform::process::url_opener(chosen.as_deref()));
    command.arg(url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    match timeout(OPENER_TIMEOUT, command.spawn()?.wait()).await {
        Ok(Ok(status)) if !status.success() => Err(io::Error::other(status.to_string())),
        _ => Ok(()),
    }
}
