//! What the catalogue says of each thing that has been published.

use chordfs_blockstore::{BlockHash, Identity, Lease, Membership, Record};
use serde::{Deserialize, Serialize};

pub use crate::ledger::former_name;
use crate::{
    Error, Files, FullLink, Key, Link, Listing, Name, Pointer, Printable, Retention, Root,
    SearchKey, Words, ledger::SHARED_PREFIX,
};

/// An id, or one version of a name, that has been published with a publisher key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Publication {
    /// The id of its content.
    pub id: BlockHash,
    /// Its link, which also contains its name if it has one.
    pub link: Link,
    /// Its number, if it is a version of a name.
    pub version: Option<u64>,
    /// The size of its files.
    pub bytes: u64,
    /// How long each renewal lasts.
    pub lease: Lease,
    /// The keywords that it is indexed under.
    pub keywords: Vec<String>,
    /// Which versions of its name are kept.
    pub keep: Retention,
    /// Whether it was published with parity.
    pub has_parity: bool,
    /// Whether the content is an archive with nothing in it, although its size is not zero.
    pub is_empty_archive: bool,
    /// When its lease was taken, in Unix seconds.
    pub leased_at: Option<u64>,
    /// The key to its root, if that is encrypted. Earlier releases did not note it.
    pub root_key: Option<Key>,
    /// Which of its files can be found by their checksums.
    pub checksums: Checksums,
    /// Whether its publisher asked for no parity, whatever a home's own default is.
    pub declines_parity: bool,
    /// Whether the name's earlier settings could not be read, so that `keep` and `lease` are only
    /// defaults.
    pub has_default_settings: bool,
    /// The root of its times and modes.
    pub times: Option<Root>,
    /// Whether its publisher asked for times or for none. `None` leaves that to the home that publishes.
    pub keeps_times: Option<bool>,
    /// Whether the members of the ring are shown its name.
    pub is_listed: bool,
    /// Whether a node has published it because a watched folder had changed.
    pub is_automatic: bool,
}

/// Which files of a publication have records of their checksums.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Checksums {
    /// No file has.
    None,
    /// Its only file has. With the checksums at hand, the records are found without reading it.
    OfOneFile {
        /// Its SHA-256.
        sha256: [u8; 32],
        /// Its BLAKE3.
        blake3: [u8; 32],
    },
    /// Any number of files may have.
    Unknown,
}

impl Publication {
    /// Content with no number, no key and default settings.
    pub fn new(id: BlockHash, link: Link, bytes: u64, lease: Lease) -> Self {
        Self {
            id,
            link,
            version: None,
            bytes,
            lease,
            keywords: Vec::new(),
            keep: Retention::default(),
            has_parity: false,
            is_empty_archive: false,
            leased_at: None,
            root_key: None,
            checksums: Checksums::None,
            declines_parity: false,
            has_default_settings: false,
            times: None,
            keeps_times: None,
            is_listed: false,
            is_automatic: false,
        }
    }

    /// Its link, with the way to its times.
    pub fn full_link(&self) -> FullLink {
        FullLink::new(self.link.clone(), self.times)
    }

    /// Whether `other` is the same version of the same name, or the same plain content.
    pub fn is_same_as(&self, other: &Self) -> bool {
        (self.id, self.version, &self.link.pointer)
            == (other.id, other.version, &other.link.pointer)
    }

    /// Whether both record one and the same publish.
    pub fn is_from_same_publish(&self, other: &Self) -> bool {
        self.is_same_as(other) && self.leased_at == other.leased_at
    }

    /// Its root.
    pub fn root(&self) -> Root {
        Root { id: self.id, key: self.root_key }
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

    /// Its series in the catalogue and in the ledger.
    pub fn series(&self) -> String {
        series_of(self.name(), &self.link.file_name)
    }

    /// Lists this publication under its keywords. Returns the records, and the words that are too
    /// common to take another entry.
    pub(crate) async fn index(
        &self,
        files: &Files,
        author: &Identity,
        ring: &Membership,
    ) -> Result<(Vec<Record>, Vec<String>), Error> {
        if self.keywords.is_empty() {
            return Ok(Default::default());
        }
        let listing = Listing {
            id: self.id,
            file_name: self.link.file_name.clone(),
            version: self.name().cloned().zip(self.version),
            size: self.bytes,
            is_executable: self.link.is_executable,
        };
        let words = Words::new(&self.keywords)
            .map_err(|_| Error::Malformed("its keywords are not valid"))?;
        files.index(author, &SearchKey::of(ring), listing, &words, self.lease).await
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

/// The series of a publication. The versions of a name form one series. Unnamed
/// publications are grouped by file name, because those with the same file name are likely to share
/// the most blocks.
pub fn series_of(name: Option<&Name>, file_name: &[u8]) -> String {
    match name {
        Some(name) => format!("{SHARED_PREFIX}name {name}"),
        None => format!("{SHARED_PREFIX}file {}", BlockHash::of(file_name)),
    }
}

/// Whether `series` holds publications that have no name.
pub fn is_unnamed_series(series: &str) -> bool {
    former_name(series).starts_with("file ")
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
