//! Settings, health and backups.

use std::path::PathBuf;

use axum::{Json, extract::State};
use serde::Deserialize;
use serde_json::json;

use super::{Answer, Api, answer, disk};
use crate::{Client, Home, Kit, Result, UnownedLeases};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Change {
    name: String,
    values: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Backup {
    folder: PathBuf,
    /// The text of an earlier kit, whose recovery key the new one takes over.
    earlier: Option<String>,
}

pub async fn settings(State(cx): Api) -> Answer {
    let has_kit = |home: &Home| {
        let Some(ring) = home.membership()? else { return Ok(false) };
        let roster = home.roster(&ring)?;
        Result::<_>::Ok(roster.recovery_key_of(roster.origin_of(home.member_id()?).0).is_some())
    };
    answer(json!({
        "settings": Client::new(&cx.home).settings().await?.as_written(),
        "has_kit": cx.home.run(has_kit).await?,
        "home": cx.home.path().to_string_lossy(),
    }))
}

pub async fn set(State(cx): Api, Json(Change { name, values }): Json<Change>) -> Answer {
    answer(json!({ "effect": cx.node.set(name, values).await? }))
}

pub async fn doctor(State(cx): Api) -> Answer {
    answer(Box::pin(cx.node.client().await.examine()).await?)
}

pub async fn collect_garbage(State(cx): Api) -> Answer {
    answer(Box::pin(cx.node.client().await.collect_garbage(UnownedLeases::Keep)).await?)
}

pub async fn backup(State(cx): Api, Json(given): Json<Backup>) -> Answer {
    let earlier = given.earlier.map(|text| text.parse::<Kit>()).transpose()?;
    // Several members can keep their kits in one folder.
    let member = cx.home.run(Home::member_id).await?.to_string();
    let path = disk::absolute(&given.folder)?.join(format!("chordfs-{member:.8}.kit"));
    let mut fields = json!(Box::pin(cx.node.client().await.backup(&path, earlier)).await?);
    fields["path"] = path.to_string_lossy().into();
    answer(fields)
}
