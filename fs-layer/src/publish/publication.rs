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
    /// Its link, which also contains its name if it has one.
    #[serde(with = "as_text")]
    pub link: Link,
    /// Its number, if it is a version of a name.
    pub version: Option<u64>,
    /// The size of its files.
    pub bytes: u64,
    /// How long each renewal lasts.
    pub lease: Lease,
    /// The keywords that it is indexed under.
    pub keywords: Vec<String>,
    /// How many versions of its name are kept. `None` keeps all versions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep: Option<NonZeroU32>,
    /// Whether it was published with parity.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_parity: bool,
    /// Whether the content is an archive with nothing in it, although its size is not zero.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_empty_archive: bool,
    /// When its lease was taken, in Unix seconds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub leased_at: Option<u64>,
}

impl Publication {
    /// A key that identifies this publication within the home, and is the stem of its file names.
    pub fn key(&self) -> String {
        file_stem(&self.link.pointer, self.version)
    }

    /// The name that it is a version of.
    pub fn name(&self) -> Option<&Name> {
        name_in(&self.link)
    }

    /// Whether the content is empty, like the output of a command that failed.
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

/// The name that `link` points to, or `None` if it points to an id.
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

/// The ledger series for a publication. The versions of a name form one series. Unnamed
/// publications are grouped by file name, because those with the same file name are likely to share
/// the most blocks.
pub fn series_of(name: Option<&Name>, file_name: &[u8]) -> String {
    name.map_or_else(|| format!("file {}", BlockHash::of(file_name)), |name| format!("name {name}"))
}

/// Whether `series` holds publications that have no name.
pub fn is_unnamed_series(series: &str) -> bool {
    series.starts_with("file ")
}

/// A title for messages: the name in `link` with its `version`. A link without a name gives its
/// file name, or the start of its id if it has no file name either.
pub fn title_of(link: &Link, version: Option<u64>) -> String {
    match (&link.pointer, version) {
        (Pointer::Name(name), Some(version)) => format!("{}@{version}", name.label.as_str()),
        (Pointer::Name(name), None) => name.label.as_str().into(),
        (Pointer::Id(id), _) if link.file_name.is_empty() => format!("{id:.12}"),
        (Pointer::Id(_), _) => Printable(&link.file_name).to_string(),
    }
}

/// Returns the `versions` of a name, given oldest first, that the newest version's `keep` setting
/// does not retain.
///
/// With a `keep` of N, the newest N versions stay, and so do the newest N different contents that
/// are not empty. A job that publishes the same content again, or fails and publishes nothing but
/// an empty file, therefore pushes no real history out.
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
