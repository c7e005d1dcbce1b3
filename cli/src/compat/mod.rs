//! Everything that this crate knows about releases 0.1 and 0.2: how to recognise their hosts, and how
//! to read and write the files of a home that they use too.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, BufReader, Read},
    path::Path,
};

use chordfs_blockstore::Record;
use chordfs_chord::{Addr, Host, PeerId, Ring, group::Roster};
use serde::{Deserialize, Serialize, Serializer};

/// The version of a host that cannot tell its version. Only this one was released.
pub const FIRST_RELEASE: &str = "0.1.0";

/// Whether `host` answers as one of release 0.1 does. Such a host keeps no roster, does not describe
/// itself, and neither relays nor reaches hosts behind NAT.
pub async fn runs_first_release(ring: &Ring, host: &Host) -> bool {
    matches!(ring.about(host).await, Ok(None))
}

/// The hosts of release 0.1 that a ring has had. No roster lists them, so a home that wants to miss
/// them when they are away must remember them itself.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct FirstReleaseHosts(BTreeSet<String>);

impl FirstReleaseHosts {
    /// Adds those of the `listed` hosts that run release 0.1.
    pub async fn add_among(&mut self, listed: &[Host], roster: &Roster, ring: &Ring) {
        for host in listed.iter().filter(|host| roster.owner_of(host.id()).is_none()) {
            let id = host.id().to_string();
            if !self.0.contains(&id) && runs_first_release(ring, host).await {
                self.0.insert(id);
            }
        }
    }

    /// Drops the hosts that have been upgraded, and those that are no longer `is_known`.
    pub fn retain(&mut self, roster: &Roster, is_known: impl Fn(PeerId) -> bool) {
        self.0.retain(|id| {
            id.parse().is_ok_and(|peer| roster.owner_of(peer).is_none() && is_known(peer))
        });
    }

    /// Those that should be in the ring. An epoch shuts them all out.
    pub fn expected(&self, roster: &Roster) -> impl Iterator<Item = PeerId> {
        self.0.iter().filter_map(|id| id.parse().ok()).filter(|_| !roster.has_epoch())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// For `#[serde(serialize_with)]`: addresses as text that release 0.1 can parse, for a file that it
/// may open on the same home.
pub fn portable_addrs<S: Serializer>(addrs: &[Addr], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(addrs.iter().map(Addr::to_portable_string))
}

/// The file of a home in which release 0.1 kept the records of the publication `key`. Later releases
/// move them into the ledger.
pub fn records_file(key: &str) -> String {
    format!("publications/{key}.records")
}

/// The sound records of a [`records_file`]. Each is a length (u16, big-endian) and its bytes.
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
