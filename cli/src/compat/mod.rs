//! Everything that this crate knows about releases 0.1 and 0.2: how to recognise their hosts, and
//! how to read and write the files in a home that those releases also use.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, BufReader, Read},
    path::Path,
};

use chordfs_blockstore::Record;
use chordfs_chord::{Addr, Host, PeerId, Ring, group::Roster};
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

/// The file of a home in which release 0.1 kept the records of the publication `key`. Later
/// releases move them into the ledger.
pub fn records_file(key: &str) -> String {
    format!("publications/{key}.records")
}

/// Reads the valid records of a [`records_file`]. Each record is stored as a length (u16,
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
