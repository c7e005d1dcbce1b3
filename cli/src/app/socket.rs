//! How commands reach the process that runs the app. The lines are those of the
//! [control protocol](crate::protocol::control).

use std::{convert::Infallible, io, sync::Arc};

use chordfs_fs_layer::Progress;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::{net::UnixListener, time::timeout};

use super::{Shared, access::Bearer};
use crate::{
    Client, Effect, Home, Result,
    home::sockets::APP_SOCKET,
    protocol::control::{self, Stream, TIMEOUT, read_line, write_line},
};

#[derive(Serialize, Deserialize)]
enum Request {
    Enter,
    Set { name: String, values: Vec<String> },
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

pub(super) async fn serve(listener: &UnixListener, shared: &Arc<Shared>) -> Infallible {
    control::serve(listener, |stream| converse(stream, shared.clone())).await
}

async fn converse(mut stream: Stream, shared: Arc<Shared>) -> io::Result<()> {
    let request = timeout(TIMEOUT, read_line(&mut stream)).await??;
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
        })
    };
    let reply = control::track(&mut stream, &Progress::default(), work).await?;
    write_line(&mut stream, &reply).await
}
