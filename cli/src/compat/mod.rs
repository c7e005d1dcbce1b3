//! Everything that this crate knows about releases 0.1 and 0.2: how to recognise their hosts, and
//! how to read and write the files in a home that those releases also use.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, BufReader, Read},
    num::NonZeroU32,
    path::Path,
};

use chordfs_blockstore::{BlockHash, Lease, Record};
use chordfs_chord::{Addr, Host, PeerId, Ring, group::Roster};
use chordfs_fs_layer::{
    Link, Publication, Retention, as_text,
    publication::{Checksums, file_stem},
};
use serde::{Deserialize, Serialize, Serializer};

/// The version to report for a host that cannot state its own. Release 0.1.0 is the only such
/// release.
pub const FIRST_RELEASE: &str = "0.1.0";

/// Whether `host` answers like a host of release 0.1. Such a host keeps no roster, does not
/// describe itself, and neither relays nor reaches hosts behind NAT.
pub async fn runs_first_release(ring: &Ring, host: &Host) -> bool {
    matches!(ring.about(host).await, Ok(None))
}

/// The hosts of release 0.1 that a ring has had. No roster lists them, so a home must remember them
/// itself in order to notice when they are away.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct FirstReleaseHosts(BTreeSet<String>);

impl FirstReleaseHosts {
    /// Adds each of the `listed` hosts that runs release 0.1.
    pub async fn add_among(&mut self, listed: &[Host], roster: &Roster, ring: &Ring) {
        for host in listed.iter().filter(|host| roster.owner_of(host.id()).is_none()) {
            let id = host.id().to_string();
            if !self.0.contains(&id) && runs_first_release(ring, host).await {
                self.0.insert(id);
            }
        }
    }

    /// Drops the hosts that have been upgraded, and the hosts for which `is_known` returns false.
    pub fn retain(&mut self, roster: &Roster, is_known: impl Fn(PeerId) -> bool) {
        self.0.retain(|id| {
            id.parse().is_ok_and(|peer| roster.owner_of(peer).is_none() && is_known(peer))
        });
    }

    /// The hosts of release 0.1 that should be in the ring. There are none once an epoch has begun,
    /// because an epoch shuts all such hosts out.
    pub fn expected(&self, roster: &Roster) -> impl Iterator<Item = PeerId> {
        self.0.iter().filter_map(|id| id.parse().ok()).filter(|_| !roster.has_epoch())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// For `#[serde(serialize_with)]`: writes addresses as text that release 0.1 can parse. Use it for
/// files that release 0.1 may read if it runs on the same home.
pub fn portable_addrs<S: Serializer>(addrs: &[Addr], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(addrs.iter().map(Addr::to_portable_string))
}

/// A file of `publications/`, in which releases 0.1 and 0.2 noted one thing that they had published.
#[derive(Debug, Deserialize)]
pub struct PublicationFile {
    #[serde(with = "as_text")]
    id: BlockHash,
    #[serde(with = "as_text")]
    link: Link,
    version: Option<u64>,
    bytes: u64,
    lease: Lease,
    keywords: Vec<String>,
    keep: Option<NonZeroU32>,
    #[serde(default)]
    has_parity: bool,
    #[serde(default)]
    is_empty_archive: bool,
    leased_at: Option<u64>,
}

impl From<PublicationFile> for Publication {
    fn from(file: PublicationFile) -> Self {
        let is_encrypted = file.link.key.is_some();
        Self {
            root_key: file.link.key.filter(|_| file.version.is_none()),
            version: file.version,
            keywords: file.keywords,
            keep: file.keep.map(Retention::Newest).unwrap_or_default(),
            has_parity: file.has_parity,
            is_empty_archive: file.is_empty_archive,
            leased_at: file.leased_at,
            checksums: if is_encrypted { Checksums::None } else { Checksums::Unknown },
            ..Self::new(file.id, file.link, file.bytes, file.lease)
        }
    }
}

/// The name in the home of the [`PublicationFile`] of `publication`, if `extension` is `json`. With
/// `records`, it is the file in which release 0.1 kept the publication's records.
pub fn file_of(publication: &Publication, extension: &str) -> String {
    format!(
        "publications/{}.{extension}",
        file_stem(&publication.link.pointer, publication.version)
    )
}

/// Reads the valid records that release 0.1 kept at `path`. Each record is stored as a length (u16,
/// big-endian) followed by its bytes.
pub fn read_records(path: &Path) -> impl Iterator<Item = Record> + use<> {
    let mut file = match File::open(path) {
        Ok(file) => Some(BufReader::new(file)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        Err(error) => {
            tracing::warn!("cannot read {}, so its records lapse: {error}", path.display());
            None
        }
    };
    let next = move || {
        let file = file.as_mut()?;
        let mut len = [0; 2];
        file.read_exact(&mut len).ok()?;
        let mut bytes = vec![0; u16::from_be_bytes(len).into()];
        file.read_exact(&mut bytes).ok()?;
        Some(Record::from_bytes(bytes.into()))
    };
    std::iter::from_fn(next).flatten()
}
