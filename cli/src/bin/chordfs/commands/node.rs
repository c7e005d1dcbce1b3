//! `node`.

use anyhow::Result;
use chordfs::{Addr, Monitor, Node, NodeOptions, app::App, chord::Host};
use serde_json::json;

use super::{
    Context,
    members::{confirm_spreading, parse_invite},
};
use crate::{args::NodeArgs, interrupt::stop_signal};

pub async fn run(cx: &Context, peers: Vec<Addr>, args: NodeArgs) -> Result<()> {
    if cx.idle_app.as_ref().is_some_and(|app| app.is_paused) {
        return Err(chordfs::Error::Paused.into());
    }
    let mut options = NodeOptions::default();
    options.invite = args.join.as_deref().map(parse_invite).transpose()?;
    if let Some(invitation) = &options.invite {
        confirm_spreading(cx, invitation).await?;
    }
    let mut stop = std::pin::pin!(stop_signal()?);
    options.peers = peers;
    options.replicas = args.replicas;
    options.private = args.private;
    options.settings = args.settings.to_settings()?;
    options.binds_http = true;
    let node = tokio::select! {
        node = Node::start(cx.client.home(), options) => node?,
        () = &mut stop => return Ok(()),
    };
    let (host, monitor, is_alone) =
        (node.host().clone(), node.monitor().clone(), node.started_alone());
    let mut app = App::around(node).await?;
    announce(cx, &host, &monitor, is_alone);
    let ended = tokio::select! {
        ended = app.run() => ended,
        () = stop => Ok(()),
    };
    app.stop().await;
    Ok(ended?)
}

fn announce(cx: &Context, host: &Host, monitor: &Monitor, is_alone: bool) {
    let peer_id = host.id().to_string();
    let addrs: Vec<_> = host.addrs().iter().map(Addr::to_string).collect();
    let http = monitor.http_url();
    let also = http.map(|url| format!(", and on {url}")).unwrap_or_default();
    let line = format!("{peer_id} is serving on {}{also}", addrs.join(" "));
    let fields = json!({ "peer_id": peer_id, "addrs": addrs, "http": http });
    if let Err(error) = cx.out.result(&fields, line) {
        tracing::debug!(%error, "serving all the same");
    }
    monitor.settings().readings().into_iter().for_each(|reading| cx.out.hint(reading));
    if is_alone {
        cx.out.hint("It is the ring's only member. `chordfs invite` lets others join.");
    }
}
