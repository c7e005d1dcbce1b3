//! Running a home's app in the background, and at every login.
//!
//! These functions start the calling program again, as `PROGRAM --home HOME service run`. So they suit only the
//! `chordfs` command, and programs that take the same arguments.

use std::{io, time::Duration};

use chordfs_blockstore::BlockHash;
use chordfs_platform::service::Service;
use tokio::time::{Instant, sleep};

use super::{Standing, resume, standing};
use crate::{Error, Home, Result};

const START_TIMEOUT: Duration = Duration::from_secs(20);
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// Has the system start the app of `home` whenever this user logs in. Returns where the system records that.
///
/// # Errors
/// [`Error::Service`] if the system has no service manager for this user, or refuses.
pub async fn install(home: &Home) -> Result<String> {
    home.run(|home| service_of(home)?.install()).await.map_err(failed("install"))
}

/// Undoes [`install`], and leaves a running app as it is. False if the service was not installed.
///
/// # Errors
/// [`Error::Service`] if the system refuses.
pub async fn remove(home: &Home) -> Result<bool> {
    let was_installed = is_installed(home).await;
    if was_installed {
        home.run(|home| service_of(home)?.remove()).await.map_err(failed("remove"))?;
    }
    Ok(was_installed)
}

/// Whether the app of `home` starts at login.
pub async fn is_installed(home: &Home) -> bool {
    home.run(|home| service_of(home).is_ok_and(|service| service.is_installed())).await
}

/// Starts the app of `home` in the background, unless a process runs it. This waits a while for the node to start too.
///
/// # Errors
/// [`Error::Service`] if the program cannot be started, or does not answer.
pub async fn start(home: &Home) -> Result<Standing> {
    if standing(home).await?.is_none() {
        // The new process could not report that it is unable to write its log.
        home.run(Home::open_log).await?;
        home.run(|home| service_of(home)?.start()).await.map_err(failed("start"))?;
    }
    let deadline = Instant::now() + START_TIMEOUT;
    loop {
        let is_late = Instant::now() > deadline;
        match standing(home).await? {
            // The service has yet to notice the ring. Its standing then tells of a failure.
            Some(Standing { is_service: true, has_ring: false, .. })
                if !is_late && home.run(Home::membership).await?.is_some() =>
            {
                drop(resume(home).await);
            }
            Some(standing) if !standing.is_starting || is_late => return Ok(standing),
            None if is_late => {
                let problem = format!("it does not answer; see {}", home.log_path().display());
                return Err(failed("start")(io::Error::other(problem)));
            }
            _ => sleep(LOOK_EVERY).await,
        }
    }
}

fn service_of(home: &Home) -> io::Result<Service> {
    let path = home.path().components().collect::<std::path::PathBuf>();
    let path =
        path.to_str().ok_or_else(|| io::Error::other("the home's path is not Unicode text"))?;
    let name = match home.profile() {
        Some(profile) => format!("chordfs-{profile}"),
        None if home.is_default() => "chordfs".into(),
        None => format!("chordfs-{}", &BlockHash::of(path.as_bytes()).to_string()[..8]),
    };
    let arguments = ["--home", path, "service"].map(Into::into).into();
    Ok(Service { name, program: std::env::current_exe()?, arguments })
}

fn failed(action: &'static str) -> impl Fn(io::Error) -> Error {
    move |source| Error::Service { action, source }
}
