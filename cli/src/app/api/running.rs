//! Pausing and ending the app, and starting it at login.

use std::time::Duration;

use axum::{Json, extract::State};
use serde::Deserialize;
use serde_json::json;
use tokio::time::sleep;

use super::{Answer, Api, answer};
use crate::app::service;

/// The time that the answer to `quit` has to reach the browser.
const FAREWELL: Duration = Duration::from_millis(300);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pause {
    seconds: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AtLogin {
    starts_at_login: bool,
}

pub async fn pause(State(cx): Api, Json(given): Json<Pause>) -> Answer {
    cx.node.pause(given.seconds.map(|seconds| Duration::from_secs(seconds.into()))).await?;
    answer(json!({}))
}

pub async fn resume(State(cx): Api) -> Answer {
    cx.node.resume().await?;
    answer(json!({}))
}

pub async fn quit(State(cx): Api) -> Answer {
    tokio::spawn(async move {
        sleep(FAREWELL).await;
        cx.must_stop.notify_one();
    });
    answer(json!({}))
}

pub async fn service(State(cx): Api) -> Answer {
    let starts_at_login = service::is_installed(&cx.home).await;
    answer(json!({ "starts_at_login": starts_at_login, "is_in_background": cx.is_service }))
}

pub async fn set_service(State(cx): Api, Json(given): Json<AtLogin>) -> Answer {
    match given.starts_at_login {
        true => drop(service::install(&cx.home).await?),
        false => drop(service::remove(&cx.home).await?),
    }
    service(State(cx)).await
}
