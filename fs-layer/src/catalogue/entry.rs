//! One entry of the catalogue, and the encrypted record that holds it.

use chordfs_blockstore::{Record, encode};
use serde::{Deserialize, Serialize};

use super::publication::Publication;
use crate::{Secret, format::seal::TAG_LEN};

const SALT_LEN: usize = 16;
/// An entry is padded to a multiple of this length, so that its length tells hosts little.
const PADDING: usize = 384;
const MAX_LEN: usize = (Record::MAX_VALUE_LEN - SALT_LEN - TAG_LEN) / PADDING * PADDING;
const KEY_PURPOSE: &str = "chordfs catalogue entry key v1";

/// One publish, and what has become of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CatalogueEntry {
    /// Random. It tells this entry from one that another home made at the same moment.
    pub(super) nonce: u64,
    /// Its place in its series, from 1. Two entries share a number only if their homes could not
    /// see each other's entry.
    pub(crate) serial: u32,
    /// The page of its shard that holds its record.
    pub(super) page: u8,
    /// Whether it was published with another publisher key. If so, its link's key stays in this
    /// home, because the other holders of the present key were never meant to have it.
    pub(super) is_inherited: bool,
    /// What has become of it.
    pub state: EntryState,
    /// What was published.
    pub publication: Publication,
}

/// The state of a [`CatalogueEntry`]. Of two copies of an entry, the later state wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum EntryState {
    /// A publish has reserved the numbers, and is still running or was killed. Releases spare its
    /// blocks, and nobody renews them.
    Claimed,
    /// The publish has failed, or has gone on under other numbers.
    Abandoned,
    /// It is published, and every node with the key renews it.
    Live,
    /// It is unpublished. Releases spare its blocks until their leases run out.
    Lapsing {
        /// When it was unpublished, in Unix seconds.
        since: u32,
    },
    /// It is unpublished, and its leases are to be ended.
    Ending,
    /// A home has ended its leases.
    Ended,
}

impl EntryState {
    /// The sequence number of the entry's record, which makes hosts keep the later state too.
    pub(super) fn sequence(self) -> u64 {
        let (rank, since) = match self {
            Self::Claimed => (0, 0),
            Self::Abandoned => (1, 0),
            Self::Live => (2, 0),
            Self::Lapsing { since } => (3, since),
            Self::Ending => (4, 0),
            Self::Ended => (5, 0),
        };
        rank << 32 | u64::from(since)
    }
}

impl CatalogueEntry {
    /// The series that it belongs to.
    pub fn series(&self) -> String {
        self.publication.series()
    }

    /// Whether its publish was completed, whatever has become of it since.
    pub fn was_published(&self) -> bool {
        self.state >= EntryState::Live
    }

    /// Whether a release must leave its blocks alone at the Unix time `now`.
    pub(super) fn is_spared(&self, now: u64) -> bool {
        match self.state {
            EntryState::Claimed | EntryState::Live => true,
            EntryState::Lapsing { since } => {
                now < u64::from(since) + self.publication.lease.duration().as_secs()
            }
            EntryState::Abandoned | EntryState::Ending | EntryState::Ended => false,
        }
    }

    pub(super) fn id(&self) -> (u32, u64) {
        (self.serial, self.nonce)
    }

    pub(super) fn slot(&self, secret: &Secret) -> [u8; 32] {
        secret.digest("chordfs catalogue slot v1", &encode(&self.id()))
    }

    /// The value of its record. The key is derived from the entry itself, so each key encrypts one
    /// message, and two homes that store the same entry store the same bytes.
    pub(super) fn seal(&self, secret: &Secret) -> Vec<u8> {
        let mut entry = self.clone();
        let Publication { link, root_key, times, .. } = &mut entry.publication;
        if self.is_inherited {
            (link.key, *root_key) = (None, None);
            times.iter_mut().for_each(|times| times.key = None);
        }
        if encode(&entry).len() > MAX_LEN {
            entry.publication.keywords.clear();
            entry.publication.link.addrs.clear();
        }
        let mut plain = encode(&entry);
        plain.resize(plain.len().next_multiple_of(PADDING), 0);
        let salt = &secret.digest("chordfs catalogue salt v1", &plain)[..SALT_LEN];
        [salt, &secret.derive(KEY_PURPOSE, salt).seal(&plain)].concat()
    }

    pub(super) fn open(secret: &Secret, value: &[u8]) -> Option<Self> {
        let (salt, sealed) = value.split_at_checked(SALT_LEN)?;
        postcard::from_bytes(&secret.derive(KEY_PURPOSE, salt).open(sealed).ok()?).ok()
    }
}
