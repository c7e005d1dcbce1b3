//! The members and their hosts.

use axum::{
    Json,
    extract::{Query, State},
};
use serde::Deserialize;
use serde_json::json;

use super::{Answer, Api, Window, answer};
use crate::{Audience, EpochOptions, http::dashboard::with_positions, text::parse_time};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Inviting {
    expires: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Expelling {
    members: Vec<String>,
    #[serde(default)]
    release: bool,
    #[serde(default)]
    force: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Who {
    member: String,
}

pub async fn ring(State(cx): Api) -> Answer {
    answer(with_positions(&Box::pin(cx.node.client().await.overview()).await?))
}

pub async fn members(State(cx): Api, Query(window): Query<Window>) -> Answer {
    let members = Box::pin(cx.node.client().await.members()).await?.members;
    let mut fields = window.of(members.iter(), |member| json!(member));
    fields["is_admin"] = members.iter().any(|member| member.is_this_home && member.is_admin).into();
    answer(fields)
}

pub async fn invite(State(cx): Api, Json(given): Json<Inviting>) -> Answer {
    let lasts = given.expires.as_deref().map(parse_time).transpose()?;
    let invite = Box::pin(cx.node.client().await.invite(lasts)).await?;
    answer(json!({ "invite": invite.to_string(), "audience": Audience::of(invite.addrs()) }))
}

pub async fn expel(
    State(cx): Api,
    Json(Expelling { members, release, force }): Json<Expelling>,
) -> Answer {
    answer(Box::pin(cx.node.client().await.expel(&members, EpochOptions { release, force })).await?)
}

pub async fn appoint(State(cx): Api, Json(Who { member }): Json<Who>) -> Answer {
    answer(Box::pin(cx.node.client().await.add_admin(&member)).await?)
}

pub async fn forget(State(cx): Api, Json(Who { member }): Json<Who>) -> Answer {
    let hosts = Box::pin(cx.node.client().await.forget(&[member])).await?;
    answer(json!({ "forgotten": Vec::from_iter(hosts.iter().map(ToString::to_string)) }))
}
