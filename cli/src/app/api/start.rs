//! Giving a home its ring, and starting its node.

use axum::{Json, extract::State, http::StatusCode};
use serde::Deserialize;
use serde_json::json;

use super::{Answer, Api, Context, Failure, answer};
use crate::{
    Client, Error, Home, Invitation, Kit, NodeOptions, RestoreOptions, Result,
    app::keeper::Phase,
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
    let client = Client::new(&cx.home).with_peers(peers);
    answer(cx.node.without_node(Box::pin(client.restore(&kit, options))).await?)
}

pub async fn start_over(State(cx): Api) -> Answer {
    let has_company = |home: &Home| {
        let ring = home.membership()?.ok_or(Error::NotMember)?;
        Result::<_>::Ok(home.roster(&ring)?.members().count() > 1)
    };
    if cx.home.run(has_company).await? && !matches!(cx.node.phase(), Phase::Stopped(Some(_))) {
        let refusal = "this machine is in a group with others, and may hold their files; `chordfs leave` hands them over first";
        return Err(Failure::new(StatusCode::CONFLICT, refusal));
    }
    if cx.jobs.list().iter().any(|job| job["state"] == "running" || job["state"] == "waiting") {
        return Err(Failure::new(StatusCode::CONFLICT, "finish or cancel the transfers first"));
    }
    let earlier = cx.node.without_node(cx.home.run(Home::start_over)).await?;
    answer(json!({ "earlier": earlier.to_string_lossy() }))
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
