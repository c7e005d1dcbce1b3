//! The commands about the ring itself: `ring` and `lookup`.

use std::ffi::OsStr;

use anyhow::{Result, bail};
use chordfs::{
    Addr, Away, Member, Reach,
    chord::RingId,
    text::{date, size},
};
use serde_json::json;

use super::Context;
use crate::output::{count, table};

pub async fn walk(cx: &Context) -> Result<()> {
    let ring = cx.client.overview().await?;
    let heading = ["PEER", " SHARE", "STORED", "VERSION", "REACH", "LABEL"].map(String::from);
    let rows = ring.members.iter().map(row_of_live).chain(ring.away.iter().map(row_of_away));
    let printed = cx.out.result(&ring, table([heading].into_iter().chain(rows)));
    if let Some(first) = ring.problems.first() {
        bail!("the ring is still healing: {first}");
    }
    let hosts = count(ring.members.len() as u64, "host", "hosts");
    let room = ring
        .room_bytes
        .map(|room| format!(", with room for about {} more in large files", size(room)));
    cx.out.hint(format!("{hosts} in one consistent ring{}.", room.unwrap_or_default()));
    printed
}

fn row_of_live(host: &Member) -> [String; 6] {
    let stored = host.stored_bytes.zip(host.quota);
    let addrs: Vec<_> = host.addrs.iter().map(Addr::to_string).collect();
    [
        host.peer_id.clone(),
        format!("{:5.1}%", host.share * 100.0),
        stored.map_or("-".into(), |(stored, quota)| format!("{} of {}", size(stored), size(quota))),
        host.version.clone().unwrap_or("-".into()),
        if host.reach == Reach::Relayed { "relayed".into() } else { addrs.join(" ") },
        host.label.clone().unwrap_or_default(),
    ]
}

fn row_of_away(host: &Away) -> [String; 6] {
    let since = host.since.map(|since| format!(" since {}", date(since)));
    let none = || "-".to_owned();
    let away = format!("away{}", since.unwrap_or_default());
    [
        host.peer_id.clone(),
        format!("{:>6}", "-"),
        none(),
        none(),
        away,
        host.label.clone().unwrap_or_default(),
    ]
}

pub async fn lookup(cx: &Context, key: &OsStr) -> Result<()> {
    let found = cx.client.lookup(key.as_encoded_bytes()).await?;
    let position = RingId::of_key(key.as_encoded_bytes()).to_string();
    let rpcs = found.cost().path + found.cost().timeouts;
    let peer_id = found.owner().host().id().to_string();
    let successor = found.owner().id().to_string();
    let fields =
        json!({ "position": position, "successor": successor, "peer_id": peer_id, "rpcs": rpcs });
    let rows = [
        ("position", position),
        ("successor", successor),
        ("peer", peer_id),
        ("requests", rpcs.to_string()),
    ];
    cx.out.result(&fields, table(rows.map(|(name, value)| [name.into(), value])))
}
