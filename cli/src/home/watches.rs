//! `watches/`: the folders that this home's node publishes whenever they change.

use std::path::{Path, PathBuf};

use chordfs_blockstore::BlockHash;
use chordfs_fs_layer::{Label, PackOptions, Patterns, Printable, Scan};
use serde::{Deserialize, Serialize};

use super::Home;
use crate::error::{Error, Result};

/// One watched folder, with the options that its name does not remember.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Watch {
    pub label: Label,
    pub folder: PathBuf,
    pub patterns: Patterns,
    pub honours_gitignore: bool,
    pub follows_links: bool,
    pub is_live: bool,
    pub checksums: bool,
    pub keywords: Vec<String>,
    pub min_copies: Option<u8>,
    /// The folder as it was when the watch began.
    pub first: Scanned,
}

/// A state of a folder that has been published.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Scanned {
    pub digest: u64,
    pub files: u64,
    #[serde(default)]
    pub real_files: u64,
    /// The version as which it was published.
    #[serde(default)]
    pub version: Option<u64>,
}

impl From<&Scan> for Scanned {
    fn from(scan: &Scan) -> Self {
        Self { digest: scan.digest, files: scan.files, real_files: scan.real_files, version: None }
    }
}

impl Watch {
    pub fn pack_options(&self, home: &Home) -> PackOptions {
        let mut options = PackOptions::default();
        options.patterns = self.patterns.clone();
        options.honours_gitignore = self.honours_gitignore;
        options.follows_links = self.follows_links;
        options.is_live = self.is_live;
        home.hide_from(&mut options);
        options
    }
}

fn file_of(label: &Label, extension: &str) -> String {
    format!("watches/{:.32}.{extension}", BlockHash::of(label.as_str().as_bytes()))
}

impl Home {
    pub(crate) fn watches(&self) -> Result<Vec<Watch>> {
        self.read_sound("watches")
    }

    pub(crate) fn watch_of(&self, label: &Label) -> Result<Option<Watch>> {
        self.read_json(&file_of(label, "json"))
    }

    pub(crate) fn save_watch(&self, watch: &Watch) -> Result<()> {
        self.write_json(&file_of(&watch.label, "json"), watch)
    }

    /// Returns the folder that was watched, unless there was none or its file was damaged.
    pub(crate) fn remove_watch(&self, label: &Label) -> Result<Option<PathBuf>> {
        let folder = self.watch_of(label).ok().flatten().map(|watch| watch.folder);
        self.remove(&file_of(label, "json"))?;
        self.remove(&file_of(label, "state")).map(|()| folder)
    }

    /// The state in which the folder was last published. The node keeps it in a file of its own, so that it never
    /// writes back a watch that has just been ended.
    pub(crate) fn last_scanned(&self, watch: &Watch) -> Scanned {
        let saved: Option<(Scanned, Scanned)> =
            self.read_json(&file_of(&watch.label, "state")).ok().flatten();
        saved.filter(|(first, _)| *first == watch.first).map_or(watch.first, |(_, last)| last)
    }

    pub(crate) fn note_scanned(&self, watch: &Watch, last: Scanned) -> Result<()> {
        self.write_json(&file_of(&watch.label, "state"), &(watch.first, last))
    }

    /// Fails if a mirror's `folder` would overlap a watched one. Each would keep answering the other's writes.
    pub(crate) fn check_is_unwatched(&self, folder: &Path) -> Result<()> {
        let Some(watch) = self.watches()?.into_iter().find(|watch| overlap(&watch.folder, folder))
        else {
            return Ok(());
        };
        let reason = format!("overlaps the watched folder {}", Printable::path(&watch.folder));
        Err(Error::Destination { path: folder.into(), reason })
    }

    /// The reverse of [`check_is_unwatched`](Self::check_is_unwatched).
    pub(crate) fn check_is_unmirrored(&self, folder: &Path) -> Result<()> {
        let mirrors = self.mirrors()?.into_iter().map(|mirror| mirror.to);
        let mut taken = mirrors.chain(self.mirror_all()?.map(|all| all.to)).flatten();
        let Some(other) = taken.find(|other| overlap(other, folder)) else { return Ok(()) };
        let reason = format!("overlaps {}, which a mirror writes", Printable::path(&other));
        Err(Error::Destination { path: folder.into(), reason })
    }
}

fn overlap(one: &Path, other: &Path) -> bool {
    one.starts_with(other) || other.starts_with(one)
}
