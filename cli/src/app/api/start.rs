//! Giving a home its ring, and starting its node.

use axum::{Json, extract::State, http::StatusCode};
use serde::Deserialize;
use serde_json::json;

use super::{Answer, Api, Context, Failure, answer};
use crate::{
    Error, Home, Invitation, Kit, NodeOptions, RestoreOptions,
    text::{invalid, parse_peer_addr},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Founding {
    label: Option<String>,
    #[serde(default)]
    private: bool,
    replicas: Option<u8>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Joining {
    invite: String,
    label: Option<String>,
    #[serde(default)]
    force: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Restoring {
    kit: String,
    #[serde(default)]
    lost: bool,
    peer: Option<String>,
    #[serde(default)]
    force: bool,
}

pub async fn found(State(cx): Api, Json(given): Json<Founding>) -> Answer {
    if cx.home.run(Home::membership).await?.is_some() {
        return Err(Failure::new(StatusCode::CONFLICT, "this home has a group already"));
    }
    let options =
        NodeOptions { private: given.private, replicas: given.replicas, ..NodeOptions::default() };
    run(&cx, options, given.label).await
}

pub async fn join(State(cx): Api, Json(given): Json<Joining>) -> Answer {
    let invite = given.invite.parse::<Invitation>().map_err(|error| invalid(error.to_string()))?;
    let warning = cx.node.client().await.warning_before_joining(&invite).await?;
    if let Some(warning) = warning.filter(|_| !given.force) {
        return Err(Failure::unless_forced(warning));
    }
    run(&cx, NodeOptions::default().join(invite), given.label).await
}

pub async fn restore(State(cx): Api, Json(given): Json<Restoring>) -> Answer {
    let kit =
        Kit::read_from(given.kit.as_bytes()).map_err(|error| invalid(error.to_string()))??;
    let peers = Vec::from_iter(given.peer.as_deref().map(parse_peer_addr).transpose()?);
    let options = RestoreOptions { is_lost: given.lost, force: given.force };
    let client = cx.node.client().await.with_peers(peers);
    let recovered = Box::pin(client.restore(&kit, options)).await?;
    match cx.node.start(NodeOptions::default()).await {
        // The restore has worked all the same, and the state tells why the node has not started.
        Ok(()) | Err(Error::Network(_) | Error::HttpPort { .. }) => answer(recovered),
        Err(error) => Err(error.into()),
    }
}

pub async fn start(State(cx): Api) -> Answer {
    cx.home.run(Home::membership).await?.ok_or(Error::NotMember)?;
    match cx.home.has_running_node().await {
        true => answer(json!({})),
        false => run(&cx, NodeOptions::default(), None).await,
    }
}

async fn run(cx: &Context, mut options: NodeOptions, label: Option<String>) -> Answer {
    if let Some(label) = label.filter(|label| !label.trim().is_empty()) {
        options.settings.set("label", &label)?;
    }
    cx.node.start(options).await?;
    answer(json!({}))
}
