//! What a node tells about itself, to `status`, `list`, the dashboard and the metrics.

use std::sync::atomic::Ordering;

use anyhow::Result;
use chordfs_blockstore::{Server, Store, offload};
use chordfs_chord::{Addr, PeerId, Survey, Transport};
use chordfs_fs_layer::{Link, Name, Printable};
use serde::{Deserialize, Serialize};

use super::Daemon;
use crate::{home::Home, values::as_text};

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Member,
    /// Running, but others cannot dial it.
    Client,
    #[default]
    Stopped,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub peer_id: String,
    pub role: Role,
    pub addrs: Vec<Addr>,
    pub http: Option<String>,
    pub neighbours: u64,
    pub blocks: u64,
    pub records: u64,
    pub stored_bytes: u64,
    pub disk_bytes: u64,
    pub quota: u64,
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub served_bytes: u64,
    pub repaired_bytes: u64,
    pub pending_repairs: u64,
    pub unplaced_items: u64,
    pub repair_stalled_seconds: u64,
    pub awaited_hosts: u64,
    pub damaged_items: u64,
}

#[derive(Clone, Serialize)]
pub struct Member {
    pub peer_id: String,
    /// Its fraction of all keys.
    pub share: f64,
    pub positions: usize,
    pub addrs: Vec<Addr>,
}

/// A publication or a mirror.
#[derive(Serialize)]
pub struct Kept {
    pub kind: &'static str,
    /// What its health is filed under.
    #[serde(skip)]
    pub key: String,
    pub title: String,
    pub id: Option<String>,
    pub name: Option<String>,
    pub version: Option<u64>,
    pub bytes: Option<u64>,
    #[serde(with = "as_text")]
    pub link: Link,
    pub to: Option<String>,
    /// The path inside, for a mirror of one part.
    pub part: Option<String>,
}

impl Status {
    /// That of a node which is not running.
    pub async fn of_store(peer: PeerId, store: &Store) -> Self {
        let store = store.clone();
        let usage = offload(move || store.usage()).await;
        Self {
            peer_id: peer.to_string(),
            blocks: usage.blocks,
            records: usage.records,
            stored_bytes: usage.stored_bytes,
            disk_bytes: usage.disk_bytes,
            quota: usage.quota,
            ..Self::default()
        }
    }
}

impl Daemon {
    pub async fn status(&self) -> Status {
        let (endpoint, node) = (&self.machine.endpoint, self.place.node());
        let (host, activity) =
            (endpoint.local(), self.place.server().map(Server::activity).unwrap_or_default());
        Status {
            role: if node.is_some() { Role::Member } else { Role::Client },
            addrs: host.addrs().to_vec(),
            http: self.machine.http_url(),
            neighbours: node.map_or(0, |node| node.neighbours().len() as u64),
            sent_bytes: endpoint.sent_bytes(),
            received_bytes: endpoint.received_bytes(),
            served_bytes: activity.served_bytes,
            repaired_bytes: activity.repaired_bytes,
            pending_repairs: activity.pending_repairs + self.unspread_items.load(Ordering::Relaxed),
            unplaced_items: activity.unplaced_items,
            repair_stalled_seconds: activity.stalled_for.as_secs(),
            awaited_hosts: activity.awaited_hosts,
            damaged_items: activity.damaged_items,
            ..Status::of_store(host.id(), &self.machine.store).await
        }
    }
}

impl Member {
    pub fn all_in(survey: &Survey) -> Vec<Self> {
        let members = survey.shares().into_iter().map(|share| Self {
            peer_id: share.host.id().to_string(),
            share: share.fraction,
            positions: share.positions,
            addrs: share.host.addrs().to_vec(),
        });
        members.collect()
    }
}

impl Kept {
    pub fn all_in(home: &Home) -> Result<Vec<Self>> {
        let mut all = Vec::new();
        for own in home.publications()? {
            let (id, bytes) = (Some(own.id.to_string()), Some(own.bytes));
            all.push(Self {
                id,
                bytes,
                version: own.version,
                ..Self::new("published", own.key(), own.name(), &own.link)
            });
        }
        for mirror in home.mirrors()? {
            all.push(Self {
                id: mirror.held.map(|held| held.id.to_string()),
                version: mirror.held.and_then(|held| held.version),
                bytes: mirror.held.and_then(|held| held.bytes),
                to: mirror.to.as_ref().map(|to| to.to_string_lossy().into()),
                part: (!mirror.part.is_empty())
                    .then(|| Printable(&mirror.part.join(&b'/')).to_string()),
                ..Self::new("mirrored", mirror.health_key(), mirror.name(), &mirror.link)
            });
        }
        all.sort_by(|a, b| (b.kind, &a.title, a.version).cmp(&(a.kind, &b.title, b.version)));
        Ok(all)
    }

    fn new(kind: &'static str, key: String, name: Option<&Name>, link: &Link) -> Self {
        let title =
            Printable(name.map_or(&link.file_name[..], |name| name.label.as_str().as_bytes()))
                .to_string();
        let name = name.map(Name::to_string);
        Self {
            kind,
            key,
            title,
            id: None,
            name,
            version: None,
            bytes: None,
            link: link.clone(),
            to: None,
            part: None,
        }
    }
}
