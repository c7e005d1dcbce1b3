//! Descriptions of a node and of what a home keeps alive. They serialize to
//! the JSON that commands and the dashboard print.

use std::collections::BTreeMap;

use chordfs_blockstore::{Store, offload};
use chordfs_chord::{Addr, PeerId, group::MemberId};
use chordfs_fs_layer::{FullLink, Link, Name, Pointer, Printable, Publication, Root, as_text};
use serde::{Deserialize, Serialize};

use super::health::Verdict;
use crate::{
    error::Result,
    home::{Home, Mirror},
};

/// The role of a home's node in the ring.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// It has positions in the ring, and stores a share.
    Member,
    /// It is running, but others cannot reach it.
    Client,
    /// It is not running.
    #[default]
    Stopped,
}

/// How other members reach a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Reach {
    /// At an address of its own.
    Direct,
    /// Through a relay, and then directly if a hole punch works.
    Relayed,
    /// Not at all: it has lost its relays, has no position, or is not running.
    #[default]
    None,
}

/// The state of a node and its store. Counts of traffic and damage begin at the node's start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// The node's id.
    pub peer_id: String,
    /// The home's permanent id among the members.
    pub member_id: String,
    /// How safe the ring and this home's content are.
    pub health: Verdict,
    /// The node's role in the ring.
    pub role: Role,
    /// How other members reach the node.
    pub reach: Reach,
    /// The addresses at which other members dial the node.
    pub addrs: Vec<Addr>,
    /// The ids of the relays at which it has a reservation.
    pub relays: Vec<String>,
    /// How many members have a reservation at this node.
    pub relayed_hosts: u64,
    /// The bytes that this node has relayed for other members. They are included in both
    /// `sent_bytes` and `received_bytes`.
    pub relayed_bytes: u64,
    /// How many of the node's positions are out of the ring because a neighbour cannot reach the
    /// node.
    pub dormant_positions: u64,
    /// Why the router forwards no port, if port mapping is on and has failed.
    pub port_map_error: Option<String>,
    /// The URL of its dashboard.
    pub http: Option<String>,
    /// The number of other hosts among the node's predecessors and successors.
    pub neighbours: u64,
    /// The number of blocks in the store.
    pub blocks: u64,
    /// The number of signed records in the store.
    pub records: u64,
    /// The total size of the blocks.
    pub stored_bytes: u64,
    /// The disk space that the store takes.
    pub disk_bytes: u64,
    /// The limit on `disk_bytes`.
    pub quota: u64,
    /// All bytes that the node has sent to peers.
    pub sent_bytes: u64,
    /// All bytes that the node has received from peers.
    pub received_bytes: u64,
    /// The bytes of blocks that the node has sent to readers.
    pub served_bytes: u64,
    /// The bytes that repair has sent to hosts that lacked them.
    pub repaired_bytes: u64,
    /// Blocks and records that are short of copies, and wait for a host or a sender.
    pub pending_repairs: u64,
    /// Blocks and records that are short of copies for lack of room.
    pub unplaced_items: u64,
    /// For how long repair has made no progress. Zero until that time exceeds a minute.
    pub repair_stalled_seconds: u64,
    /// Absent hosts that repair is waiting for.
    pub awaited_hosts: u64,
    /// Blocks and records that were found damaged in its store.
    pub damaged_items: u64,
}

/// Why a home keeps something alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ListKind {
    /// The home published it.
    Published,
    /// The home's node keeps a full copy.
    Mirrored,
}

/// A publication or a mirror.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ListEntry {
    /// Whether this entry is a publication or a mirror.
    pub kind: ListKind,
    #[serde(skip)]
    pub(crate) series: String,
    /// Its label or file name, safe to print.
    pub title: String,
    /// Its id. A mirror has none until it has fetched a version.
    pub id: Option<String>,
    /// Its name, as `PUBLISHER:LABEL`.
    pub name: Option<String>,
    /// The number of the version, if the entry has a name.
    pub version: Option<u64>,
    /// The size of its files, unless they are encrypted with a key that the home lacks.
    pub bytes: Option<u64>,
    /// Its link, which includes the decryption key if the home has the key.
    #[serde(with = "as_text")]
    pub link: Link,
    /// The plain folder of a mirror.
    pub to: Option<String>,
    /// The path of the mirrored part within the content, if only a part is mirrored.
    pub part: Option<String>,
    /// Whether another publication has the same name and version number. The link then leads to this
    /// one by its id.
    pub is_in_conflict: bool,
    /// When a publication was published, in Unix seconds.
    pub time: Option<u64>,
    /// Whether members are shown its name. Only the newest version of a name says so.
    pub is_listed: bool,
    /// The folder that the home's node publishes under its name. Only the newest version has one.
    pub watched: Option<String>,
    #[serde(skip)]
    times: Option<Root>,
    #[serde(skip)]
    pub(crate) rendezvous: Vec<PeerId>,
    /// Whether its name has a newer version, or its mirror stays at this one.
    #[serde(skip)]
    pub(crate) is_superseded: bool,
}

impl Status {
    /// The status of a node that is not running, which has only its ids and the figures of its
    /// store.
    pub(crate) async fn of_store(peer: PeerId, member: MemberId, store: &Store) -> Self {
        let store = store.clone();
        let usage = offload(move || store.usage()).await;
        Self {
            peer_id: peer.to_string(),
            member_id: member.to_string(),
            blocks: usage.blocks,
            records: usage.records,
            stored_bytes: usage.stored_bytes,
            disk_bytes: usage.disk_bytes,
            quota: usage.quota,
            ..Self::default()
        }
    }
}

impl ListEntry {
    /// Makes the link lead to `hosts`.
    pub(crate) fn point_at(&mut self, hosts: &crate::home::entry_points::LinkHosts) {
        hosts.point(&mut self.link);
        self.rendezvous.clone_from(&hosts.rendezvous);
    }

    /// Its link, with the way to its times if it has any.
    pub fn full_link(&self) -> FullLink {
        FullLink::new(self.link.clone(), self.times).with_rendezvous(&self.rendezvous)
    }

    /// The link of exactly this version, if a newer version has replaced it. Otherwise its
    /// [full link](Self::full_link), which follows a name's later versions.
    pub fn version_link(&self) -> String {
        match (&self.link.pointer, self.version.filter(|_| self.is_superseded)) {
            (Pointer::Name(_), Some(number)) => format!("{}@{number}", self.full_link()),
            _ => self.full_link().to_string(),
        }
    }

    /// All entries of `home`, with publications before mirrors, and each kind sorted by title and
    /// version. Blocks on disk I/O.
    pub(crate) fn all_in(home: &Home) -> Result<Vec<Self>> {
        let view = home.view()?;
        let conflicts = view.conflicts();
        let (publications, watches) = (home.publications_in(&view)?, home.watches()?);
        let mut newest = BTreeMap::new();
        for own in &publications {
            let version = newest.entry(own.series()).or_default();
            *version = own.version.max(*version);
        }
        let listed = |own: &Publication| {
            let mut entry = Self::of_publication(own);
            entry.is_superseded = newest[&entry.series] != own.version;
            if let Some(name) = own.name().filter(|_| newest[&entry.series] == own.version) {
                let watch = watches.iter().find(|watch| watch.label == name.label);
                entry.watched = watch.map(|watch| watch.folder.to_string_lossy().into());
                entry.is_listed = own.is_listed;
            }
            entry.is_in_conflict = conflicts.iter().any(|other| other.is_same_as(own));
            if view.shares_number(own) {
                (entry.link.pointer, entry.link.key) = (Pointer::Id(own.id), own.root_key);
            }
            entry
        };
        let mut all: Vec<_> = publications.iter().map(listed).collect();
        all.extend(home.mirrors()?.iter().map(Self::of_mirror));
        all.sort_by(|a, b| (a.kind, &a.title, a.version).cmp(&(b.kind, &b.title, b.version)));
        Ok(all)
    }

    fn of_publication(own: &Publication) -> Self {
        Self {
            kind: ListKind::Published,
            series: own.series(),
            title: title(own.name(), &own.link),
            id: Some(own.id.to_string()),
            name: own.name().map(Name::to_string),
            version: own.version,
            bytes: Some(own.bytes),
            link: own.link.clone(),
            to: None,
            part: None,
            is_in_conflict: false,
            time: own.leased_at,
            is_listed: false,
            watched: None,
            times: own.times,
            rendezvous: Vec::new(),
            is_superseded: false,
        }
    }

    fn of_mirror(mirror: &Mirror) -> Self {
        let part = mirror.part.join(&b'/');
        Self {
            kind: ListKind::Mirrored,
            series: mirror.series(),
            title: title(mirror.name(), &mirror.link),
            id: mirror.held.map(|held| held.id.to_string()),
            name: mirror.name().map(Name::to_string),
            version: mirror.held.and_then(|held| held.version),
            bytes: mirror.held.and_then(|held| held.bytes),
            link: mirror.link.clone(),
            to: mirror.to.as_ref().map(|to| to.to_string_lossy().into()),
            part: (!part.is_empty()).then(|| Printable(&part).to_string()),
            is_in_conflict: false,
            time: None,
            is_listed: false,
            watched: None,
            times: mirror.times,
            rendezvous: Vec::new(),
            is_superseded: mirror.stays_at.is_some(),
        }
    }
}

fn title(name: Option<&Name>, link: &Link) -> String {
    Printable(name.map_or(&link.file_name[..], |name| name.label.as_str().as_bytes())).to_string()
}
