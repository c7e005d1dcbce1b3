//! From what a user typed to the content that it means.

use std::{collections::HashMap, sync::Arc};

use anyhow::Result;
use chordfs_blockstore::{BlockHash, Identity, PeerId, Record, offload};
use chordfs_fs_layer::{
    Error as FileError, Files, Key, Label, Name, Node, Root, Secret, Subject, Target, Version,
};
use parking_lot::Mutex;

use crate::{failure::Exit, home::Home};

/// The most names whose versions are remembered in memory.
const MAX_REMEMBERED: usize = 4096;

#[derive(Clone)]
pub struct Resolver {
    pub files: Files,
    home: Home,
    audience: Audience,
}

#[derive(Clone)]
enum Audience {
    /// The home's owner, who may use its keys. The versions seen are kept in the home.
    Owner,
    /// Anyone. They get no keys, and cannot make the home grow.
    Visitors(Arc<Mutex<HashMap<String, Version>>>),
}

/// The top of what a target means.
pub enum Top {
    Published(Node),
    /// It can only be a checksum, which takes reading the whole file to confirm.
    Checksummed,
}

impl Resolver {
    pub fn for_owner(files: &Files, home: &Home) -> Self {
        Self { files: files.clone(), home: home.clone(), audience: Audience::Owner }
    }

    pub fn for_visitors(files: &Files, home: &Home) -> Self {
        Self { audience: Audience::Visitors(Arc::default()), ..Self::for_owner(files, home) }
    }

    /// The file or folder that `target` means, or a symlink if it is one that leads to neither.
    pub async fn open(&self, target: &Target) -> Result<Node> {
        self.inside(self.confirmed_top(target).await?, &target.path).await
    }

    /// Like [`open`](Self::open), but such a symlink is an error that says why.
    pub async fn follow(&self, target: &Target) -> Result<Node> {
        Ok(self.files.follow(self.confirmed_top(target).await?, &target.path).await?.node)
    }

    /// As [`open`](Self::open), from a top that is known.
    pub async fn inside(&self, top: Node, path: &[Vec<u8>]) -> Result<Node> {
        let node = self.files.descend(top.clone(), path).await?;
        let Node::Symlink(_) = node else { return Ok(node) };
        match self.files.follow(top, path).await {
            Err(FileError::NotFound(_)) => Ok(node),
            reached => Ok(reached?.node),
        }
    }

    async fn confirmed_top(&self, target: &Target) -> Result<Node> {
        match self.top(target).await? {
            Top::Published(node) => Ok(node),
            Top::Checksummed => self.by_checksum(target).await,
        }
    }

    pub async fn top(&self, target: &Target) -> Result<Top> {
        let Some(root) = self.root(target).await? else { return Ok(Top::Checksummed) };
        let mut node = match self.files.open(root).await {
            Err(FileError::NotFound(_)) if matches!(target.subject, Subject::Hex(_)) => {
                return Ok(Top::Checksummed);
            }
            opened => opened?,
        };
        if let (Node::File(file), Some(link)) = (&mut node, &target.link) {
            file.is_executable = link.is_executable;
        }
        Ok(Top::Published(node))
    }

    pub async fn by_checksum(&self, target: &Target) -> Result<Node> {
        let found = self.files.find_by_checksum(&target.subject.checksums()).await;
        Ok(Node::File(found.map_err(|error| naming_both(target, error))?))
    }

    /// The root that `target` names. `None` for a checksum.
    pub async fn root(&self, target: &Target) -> Result<Option<Root>> {
        let key = target.link.as_ref().and_then(|link| link.key);
        Ok(match &target.subject {
            Subject::Id(id) | Subject::Hex(id) => Some(Root { id: *id, key }),
            Subject::Checksum(_) => None,
            Subject::Name { publisher, label, version } => {
                let name = full_name(&self.home, *publisher, label)?;
                let key = key.or(self.own_key(&name)?);
                Some(self.version(&name, *version).await?.root(key))
            }
        })
    }

    /// Version `number` of `name`, or else the newest, which is never below one seen before.
    pub async fn version(&self, name: &Name, number: Option<u64>) -> Result<Version> {
        if let Some(number) = number {
            return Ok(self.files.version(name, number).await?);
        }
        let seen = self.seen(name);
        let newest = self.files.newest_version(name, seen.clone()).await?;
        if seen.as_ref() != Some(&newest) {
            self.remember(name, &newest).await;
        }
        Ok(newest)
    }

    pub fn seen(&self, name: &Name) -> Option<Version> {
        match &self.audience {
            Audience::Visitors(seen) => seen.lock().get(&name.to_string()).cloned(),
            Audience::Owner => {
                let bytes = self.home.read(&seen_file(name)).ok()??;
                Version::from_record(name, Record::from_bytes(bytes.into())?)
            }
        }
    }

    pub async fn remember(&self, name: &Name, version: &Version) {
        if self.seen(name).is_some_and(|seen| !version.record().supersedes(seen.record())) {
            return;
        }
        if let Audience::Visitors(seen) = &self.audience {
            let mut seen = seen.lock();
            if seen.len() >= MAX_REMEMBERED {
                seen.clear();
            }
            return drop(seen.insert(name.to_string(), version.clone()));
        }
        let (home, file, bytes) =
            (self.home.clone(), seen_file(name), version.record().as_bytes().clone());
        if let Err(error) = offload(move || home.write(&file, &bytes)).await {
            tracing::warn!("cannot remember the newest version of the name: {error:#}");
        }
    }

    /// The key to `name`, if it is this home's own and its owner is asking.
    pub fn own_key(&self, name: &Name) -> Result<Option<Key>> {
        if let Audience::Visitors(_) = self.audience {
            return Ok(None);
        }
        let own = self.home.publisher_if_any()?.filter(|own| own.peer_id() == name.publisher);
        Ok(own.map(|own| name.key(&Secret::of(&own))))
    }
}

/// The name `label` of `publisher`, or else of this home.
pub fn full_name(home: &Home, publisher: Option<PeerId>, label: &Label) -> Result<Name> {
    let publisher = match publisher {
        Some(publisher) => publisher,
        None => home.publisher_if_any()?.as_ref().map(Identity::peer_id).ok_or_else(|| {
            let label = label.as_str();
            Exit::NotFound.because(format!(
                "this home has published no name `{label}`; someone else's is written PUBLISHER:NAME"
            ))
        })?,
    };
    Ok(Name { publisher, label: label.clone() })
}

/// What the file or folder that `target` means is called, if anything says.
pub fn file_name(target: &Target) -> Option<&[u8]> {
    let linked = target.link.as_ref().and_then(|link| link.safe_file_name());
    let label = match &target.subject {
        Subject::Name { label, .. } => Some(label.as_str().as_bytes()),
        _ => None,
    };
    target.path.last().map(Vec::as_slice).or(linked).or(label).or(target.listed_name.as_deref())
}

/// Bare hex that is found as no checksum was tried as an id too, and the message should say so.
pub fn naming_both(target: &Target, error: FileError) -> FileError {
    match (&target.subject, error) {
        (Subject::Hex(hex), FileError::NotFound(_)) => {
            FileError::NotFound(format!("file or folder with the id or checksum {hex}"))
        }
        (_, error) => error,
    }
}

fn seen_file(name: &Name) -> String {
    format!("seen/{:.32}", BlockHash::of(name.to_string().as_bytes()))
}
