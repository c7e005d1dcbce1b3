//! What a home remembers of each thing that it has published.

use std::{collections::BTreeSet, num::NonZeroU32};

use chordfs_blockstore::{BlockHash, Lease};
use serde::{Deserialize, Serialize};

use crate::{Link, Name, Pointer, Printable, as_text};

/// An id, or one version of a name, that this home published.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Publication {
    /// The id of its content.
    #[serde(with = "as_text")]
    pub id: BlockHash,
    /// Its link, which also tells its name.
    #[serde(with = "as_text")]
    pub link: Link,
    /// Its number, if it is a version of a name.
    pub version: Option<u64>,
    /// The size of its files.
    pub bytes: u64,
    /// How long each renewal lasts.
    pub lease: Lease,
    /// Everything that it is indexed under.
    pub keywords: Vec<String>,
    /// How many versions of its name are kept, if not all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep: Option<NonZeroU32>,
    /// Whether it was published with parity.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_parity: bool,
    /// Whether it is an archive with nothing in it, though it has some bytes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_empty_archive: bool,
    /// When its lease was taken, in Unix seconds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub leased_at: Option<u64>,
}

impl Publication {
    /// Identifies it among the home's publications, and names its files.
    pub fn key(&self) -> String {
        file_stem(&self.link.pointer, self.version)
    }

    /// The name that it is a version of.
    pub fn name(&self) -> Option<&Name> {
        name_in(&self.link)
    }

    /// Whether it holds nothing, as the output of a command that failed does.
    pub fn is_empty(&self) -> bool {
        self.bytes == 0 || self.is_empty_archive
    }

    /// What to call it in a message, such as `app@2`.
    pub fn title(&self) -> String {
        title_of(&self.link, self.version)
    }

    /// Its series in the ledger.
    pub fn series(&self) -> String {
        series_of(self.name(), &self.link.file_name)
    }
}

/// The name that `link` leads to, if it does.
pub fn name_in(link: &Link) -> Option<&Name> {
    match &link.pointer {
        Pointer::Name(name) => Some(name),
        Pointer::Id(_) => None,
    }
}

/// A file name, without extension, for what `pointer` leads to.
pub fn file_stem(pointer: &Pointer, version: Option<u64>) -> String {
    let stem = match pointer {
        Pointer::Id(id) => id.to_string(),
        Pointer::Name(name) => format!("name-{:.32}", BlockHash::of(name.to_string().as_bytes())),
    };
    match version {
        Some(version) => format!("{stem}@{version}"),
        None => stem,
    }
}

/// What has no name is likely to share most with what had the same file name.
pub fn series_of(name: Option<&Name>, file_name: &[u8]) -> String {
    name.map_or_else(|| format!("file {}", BlockHash::of(file_name)), |name| format!("name {name}"))
}

/// Whether `series` is that of something which has no name.
pub fn is_unnamed_series(series: &str) -> bool {
    series.starts_with("file ")
}

/// The name and `version` in `link`, or else its file name, or else the start of its id.
pub fn title_of(link: &Link, version: Option<u64>) -> String {
    match (&link.pointer, version) {
        (Pointer::Name(name), Some(version)) => format!("{}@{version}", name.label.as_str()),
        (Pointer::Name(name), None) => name.label.as_str().into(),
        (Pointer::Id(id), _) if link.file_name.is_empty() => format!("{id:.12}"),
        (Pointer::Id(_), _) => Printable(&link.file_name).to_string(),
    }
}

/// Those of a name's `versions`, given oldest first, that its `keep` lets go.
///
/// The newest N versions stay, and so do the newest N different contents that are not empty. A job
/// that repeats itself or fails therefore pushes no real history out.
pub(super) fn no_longer_kept(mut versions: Vec<Publication>) -> Vec<Publication> {
    let Some(keep) = versions.last().and_then(|newest| newest.keep) else { return Vec::new() };
    let (keep, mut contents) = (keep.get() as usize, BTreeSet::new());
    versions.reverse();
    let is_let_go = |(age, own): &(usize, Publication)| {
        let counts = !own.is_empty() && contents.len() < keep && contents.insert(own.id);
        !counts && *age >= keep
    };
    versions.into_iter().enumerate().filter(is_let_go).map(|(_, own)| own).collect()
}
