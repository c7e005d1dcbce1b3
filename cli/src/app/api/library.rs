//! What the home has published and mirrors, what the group lists, and their versions and web addresses.

use std::{cmp::Reverse, collections::HashMap, sync::Arc, time::Duration};

use axum::{
    Json,
    extract::{Query, State},
};
use chordfs_fs_layer::{Label, Pointer, Printable, Target};
use qrcode::{Color, EcLevel, QrCode};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{sync::Mutex, time::Instant};

use super::{Answer, Api, Context, Window, answer, components};
use crate::{
    HistoryEntry, ListEntry, ListKind, ListedName, Result, SearchHit, Side,
    app::keeper::Phase,
    home::entry_points::LinkHosts,
    http::content::natural,
    text::{invalid, parse_time},
};

/// For how long the group's names serve further pages and searches.
const NAMES_LAST: Duration = Duration::from_secs(3);
/// A few blocks can describe more differences than anyone could page through.
const MAX_DIFFERENCES: usize = 1_000_000;

#[derive(Default)]
pub struct RecentNames(Mutex<Option<(Instant, Arc<[ListedName]>)>>);

#[derive(Deserialize)]
pub struct Asked {
    shelf: Shelf,
    #[serde(default)]
    find: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Shelf {
    Published,
    Mirrored,
    Listed,
    Keywords,
}

#[derive(Deserialize)]
pub struct Meant {
    target: String,
}

#[derive(Deserialize)]
pub struct Pair {
    older: String,
    newer: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Named {
    name: Label,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Granting {
    target: String,
    #[serde(default)]
    path: String,
    expires: Option<String>,
}

#[derive(Deserialize)]
pub struct OfSubject {
    subject: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Text {
    #[serde(alias = "url")]
    text: String,
}

pub async fn list(
    State(cx): Api,
    Query(asked): Query<Asked>,
    Query(window): Query<Window>,
) -> Answer {
    let words = Vec::from_iter(asked.find.split_whitespace().map(str::to_lowercase));
    let has_words = |text: &str| words.iter().all(|word| text.to_lowercase().contains(word));
    let kind = match asked.shelf {
        Shelf::Published => ListKind::Published,
        Shelf::Mirrored => ListKind::Mirrored,
        Shelf::Listed => {
            let names = cx.listed_names().await?;
            let is_meant = |own: &&ListedName| {
                has_words(&format!(
                    "{} {}",
                    own.label.as_deref().unwrap_or(""),
                    own.name.label.as_str()
                ))
            };
            return answer(
                window
                    .of(Vec::from_iter(names.iter().filter(is_meant)).into_iter(), describe_listed),
            );
        }
        Shelf::Keywords => {
            let found = Box::pin(cx.node.client().await.search(&words)).await?;
            return answer(window.of(found.hits.iter(), describe_hit));
        }
    };
    let kept = cx.kept.of(&cx.home).await?;
    let mut versions = HashMap::<_, usize>::new();
    kept.iter().for_each(|entry| *versions.entry(&entry.series).or_default() += 1);
    let is_newest = |entry: &&ListEntry| kind == ListKind::Mirrored || !entry.is_superseded;
    let mut entries = Vec::from_iter(
        kept.iter().filter(|entry| entry.kind == kind && has_words(&entry.title)).filter(is_newest),
    );
    entries.sort_by(|a, b| {
        Reverse(a.time)
            .cmp(&Reverse(b.time))
            .then_with(|| natural::compare(a.title.as_bytes(), b.title.as_bytes()))
    });
    let show = cx.describer().await?;
    answer(window.of(entries.into_iter(), |entry| {
        let mut fields = show(entry);
        fields["versions"] = json!(entry.name.as_ref().map(|_| versions[&entry.series]));
        fields
    }))
}

/// The newest publication and the mirrors that the home has of `pointer`.
pub(super) async fn kept_as(cx: &Context, pointer: &Pointer) -> Result<Vec<Value>> {
    let (kept, show) = (cx.kept.of(&cx.home).await?, cx.describer().await?);
    let is_meant = |entry: &&ListEntry| {
        entry.link.pointer == *pointer && (entry.kind == ListKind::Mirrored || !entry.is_superseded)
    };
    Ok(kept.iter().filter(is_meant).map(show).collect())
}

impl Context {
    async fn describer(&self) -> Result<impl Fn(&ListEntry) -> Value + use<>> {
        let phase = self.node.phase();
        let is_running = matches!(phase, Phase::Running(_) | Phase::Elsewhere);
        let hosts = self.home.run(move |home| LinkHosts::of(home, is_running)).await?;
        Ok(move |entry: &ListEntry| {
            let mut entry = entry.clone();
            entry.point_at(&hosts);
            let mut fields = json!(entry);
            fields["link"] = entry.version_link().into();
            fields["encrypted"] = entry.link.key.is_some().into();
            fields["health"] =
                json!(if let Phase::Running(node) = &phase { node.copies(&entry) } else { None });
            fields
        })
    }

    async fn listed_names(&self) -> Result<Arc<[ListedName]>> {
        let mut recent = self.listed.0.lock().await;
        if let Some((_, names)) = recent.as_ref().filter(|(asked, _)| asked.elapsed() < NAMES_LAST)
        {
            return Ok(names.clone());
        }
        let names = Box::pin(self.node.client().await.names()).await?;
        Ok(recent.insert((Instant::now(), names.into())).1.clone())
    }
}

fn describe_listed(own: &ListedName) -> Value {
    json!({
        "title": Printable(own.name.label.as_str().as_bytes()).to_string(), "name": own.name.to_string(), "link": own.link.to_string(),
        "member": own.label, "member_id": own.member_id, "standing": own.standing, "version": own.version, "time": own.time,
        "bytes": own.bytes, "encrypted": own.link.key.is_some(),
    })
}

fn describe_hit(SearchHit { listing, link }: &SearchHit) -> Value {
    json!({ "title": Printable(&listing.file_name).to_string(), "link": link.to_string(), "bytes": listing.size })
}

pub async fn history(
    State(cx): Api,
    Query(meant): Query<Meant>,
    Query(window): Query<Window>,
) -> Answer {
    let history = Box::pin(cx.node.client().await.history(&meant.target.parse()?)).await?;
    let mut entries = history.entries;
    entries.sort_by_key(|entry| Reverse(entry.version));
    let mut fields = window.of(entries.into_iter(), |HistoryEntry { version, id, details, is_withdrawn }| {
        let (time, bytes) = details.as_ref().map(|own| (own.time, own.bytes)).unzip();
        let message = details.and_then(|own| own.message);
        json!({ "version": version, "id": id.to_string(), "time": time, "bytes": bytes, "message": message, "withdrawn": is_withdrawn })
    });
    fields["mirrors"] = json!(history.mirrors);
    answer(fields)
}

pub async fn diff(
    State(cx): Api,
    Query(pair): Query<Pair>,
    Query(window): Query<Window>,
) -> Answer {
    let side = |text: &str| text.parse::<Target>().map(|target| Side::Published(target.into()));
    let (older, newer, client) = (side(&pair.older)?, side(&pair.newer)?, cx.node.client().await);
    let (mut differences, mut items) = (Box::pin(client.diff(&older, &newer)).await?, Vec::new());
    for at in 0..window.offset.min(MAX_DIFFERENCES) + window.len() {
        let Some((path, change)) = differences.next().await? else { break };
        items.extend(
            (at >= window.offset)
                .then(|| json!({ "path": Printable(&path).to_string(), "change": change })),
        );
        tokio::task::consume_budget().await;
    }
    answer(json!({ "items": items, "has_more": differences.next().await?.is_some() }))
}

pub async fn revert(State(cx): Api, Json(meant): Json<Meant>) -> Answer {
    let restored = Box::pin(cx.node.client().await.revert(&meant.target.parse()?, None)).await?;
    answer(json!({ "version": restored.version, "unchanged": restored.is_same_content }))
}

pub async fn withdraw(State(cx): Api, Json(meant): Json<Meant>) -> Answer {
    let done = Box::pin(cx.node.client().await.unpublish_now(&meant.target.parse()?)).await?;
    *cx.listed.0.lock().await = None;
    answer(
        json!({ "publications": done.publications, "released_bytes": done.released_bytes, "missed_hosts": done.has_missed_hosts }),
    )
}

pub async fn unmirror(State(cx): Api, Json(meant): Json<Meant>) -> Answer {
    answer(
        json!({ "stopped": Box::pin(cx.node.client().await.stop_mirror(&meant.target.parse()?)).await? }),
    )
}

pub async fn unwatch(State(cx): Api, Json(Named { name }): Json<Named>) -> Answer {
    answer(json!({ "folder": cx.node.client().await.unwatch(&name).await?.to_string_lossy() }))
}

pub async fn urls(
    State(cx): Api,
    Query(OfSubject { subject }): Query<OfSubject>,
    Query(window): Query<Window>,
) -> Answer {
    let mut urls = cx.node.client().await.urls().await?;
    urls.retain(|url| subject.as_ref().is_none_or(|subject| url.subject == *subject));
    answer(window.of(urls.iter().rev(), |url| json!(url)))
}

pub async fn make_url(State(cx): Api, Json(given): Json<Granting>) -> Answer {
    let (mut target, lasts): (Target, _) =
        (given.target.parse()?, given.expires.as_deref().map(parse_time).transpose()?);
    target.path.extend(components(&given.path));
    answer(Box::pin(cx.node.client().await.url(&target, lasts)).await?)
}

pub async fn revoke_url(State(cx): Api, Json(Text { text }): Json<Text>) -> Answer {
    cx.node.client().await.revoke_url(&text).await?;
    answer(json!({}))
}

pub async fn qr_code(Json(Text { text }): Json<Text>) -> Answer {
    let code = QrCode::with_error_correction_level(text, EcLevel::L)
        .map_err(|_| invalid("this is too long for a QR code"))?;
    let row = |row: &[Color]| String::from_iter(row.iter().map(|colour| colour.select('1', '0')));
    answer(json!({ "rows": Vec::from_iter(code.to_colors().chunks(code.width()).map(row)) }))
}
