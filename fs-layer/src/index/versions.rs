//! Mutable names. The publisher signs each version of a name, as CFS signs its root blocks.
//!
//! Each version is stored as two records with the same value: one under the name, which the next
//! version replaces, and one under the name and the version number, which stays. A version with
//! parity also has *spares*: copies of both records under other topics, which are read only when
//! the originals are lost.

use chordfs_blockstore::{BlockHash, Identity, Item, Lease, Record, Topic, encode};
use futures::{StreamExt, TryStreamExt, future::try_join_all, stream};
use serde::{Deserialize, Serialize};

use crate::{Error, Files, Key, Label, Name, Root, Secret, parity::COPIES};

/// How many version numbers a publish tries when concurrent publishes take them first.
const MAX_RACES: usize = 8;
/// The most versions that a history lists.
const MAX_HISTORY: u64 = 10_000;
const LOOKUPS_AT_ONCE: usize = 16;

/// One version of a name, as its publisher signed it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version {
    record: Record,
    value: Value,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Value {
    id: BlockHash,
    /// The root's key, encrypted so that holders of the name's key can read it.
    sealed_key: Option<Vec<u8>>,
}

impl Name {
    fn topic(&self, number: Option<u64>) -> Topic {
        Topic::owned(
            self.publisher,
            blake3::derive_key("chordfs name topic v1", &encode(&(&self.label, number))),
        )
    }

    fn has_topic_of(&self, version: &Version) -> bool {
        let topics = |number| self.spare_topics(number).chain([self.topic(number)]);
        topics(None)
            .chain(topics(Some(version.number())))
            .any(|topic| topic == version.record.topic())
    }

    fn spare_topics(&self, number: Option<u64>) -> impl Iterator<Item = Topic> {
        let key = move |salt: usize| {
            blake3::derive_key("chordfs spare name topic v1", &encode(&(&self.label, number, salt)))
        };
        (1..COPIES).map(move |salt| Topic::owned(self.publisher, key(salt)))
    }
}

impl Version {
    /// Restores a version that was seen earlier from its [`record`](Self::record). Returns `None`
    /// if the record is not a version of `name`.
    pub fn from_record(name: &Name, record: Record) -> Option<Self> {
        Self::decode(record).filter(|version| name.has_topic_of(version))
    }

    /// The signed record.
    pub fn record(&self) -> &Record {
        &self.record
    }

    /// Its number. The first is 1.
    pub fn number(&self) -> u64 {
        self.record.sequence()
    }

    /// Whether the name was encrypted at this version. If so, the content is encrypted too, unless
    /// this version restored the content of an unencrypted version.
    pub fn is_encrypted(&self) -> bool {
        self.value.sealed_key.is_some()
    }

    /// The root that this version points at. If the version is encrypted, `name_key` is needed to
    /// recover the root's key.
    pub fn root(&self, name_key: Option<Key>) -> Root {
        let Value { id, sealed_key } = &self.value;
        let opened = name_key
            .zip(sealed_key.as_ref())
            .and_then(|(key, sealed)| wrapping_key(key, id).open(sealed).ok());
        Root { id: *id, key: opened.and_then(|bytes| postcard::from_bytes(&bytes).ok()) }
    }

    fn decode(record: Record) -> Option<Self> {
        Some(Self { value: postcard::from_bytes(record.value()).ok()?, record })
    }
}

/// The key that encrypts a root's key. It differs for each root, so, like a block's key, it only
/// ever encrypts one message.
fn wrapping_key(name_key: Key, id: &BlockHash) -> Key {
    name_key.derive("chordfs root key wrapping v1", id.as_bytes())
}

fn newest(versions: impl IntoIterator<Item = Version>) -> Option<Version> {
    versions
        .into_iter()
        .reduce(|best, next| if next.record.supersedes(&best.record) { next } else { best })
}

impl Files {
    /// Returns the highest version among `seen` and what the name's holders return. `seen` prevents
    /// a holder that replays an old version from rolling the reader back.
    pub async fn newest_version(
        &self,
        name: &Name,
        seen: Option<Version>,
    ) -> Result<Version, Error> {
        let found = self.head_of(name).await?;
        newest(found.into_iter().chain(seen)).ok_or_else(|| Error::NotFound(format!("name {name}")))
    }

    /// One version of `name`.
    pub async fn version(&self, name: &Name, number: u64) -> Result<Version, Error> {
        let found = match self.version_at(name.topic(Some(number))).await? {
            None => newest(self.spares(name, Some(number)).await?),
            found => found,
        };
        found
            .filter(|version| version.number() == number)
            .ok_or_else(|| Error::NotFound(format!("version {number} of {name}")))
    }

    /// The last 10,000 versions up to `newest`, oldest first. Those that have expired are left out.
    pub async fn history(&self, name: &Name, newest: Version) -> Result<Vec<Version>, Error> {
        let earlier = newest.number().saturating_sub(MAX_HISTORY) + 1..newest.number();
        let found = stream::iter(earlier).map(|number| self.version_at(name.topic(Some(number))));
        let found: Vec<_> = found.buffered(LOOKUPS_AT_ONCE).try_collect().await?;
        Ok(found.into_iter().flatten().chain([newest]).collect())
    }

    /// Signs `root` as the next version of `label`. Returns the version and its two records, once
    /// the ring would give that version even to a reader who has seen no version before.
    pub async fn publish_version(
        &self,
        publisher: &Identity,
        label: &Label,
        root: Root,
        seen: Option<Version>,
        lease: Lease,
    ) -> Result<(Version, [Record; 2]), Error> {
        let name = Name { publisher: publisher.peer_id(), label: label.clone() };
        let sealed_key = root.key.map(|key| {
            wrapping_key(name.key(&Secret::of(publisher)), &root.id).seal(&encode(&key))
        });
        self.sign_next(publisher, name, Value { id: root.id, sealed_key }, seen, lease).await
    }

    /// Like [`publish_version`](Self::publish_version), but republishes the content of an `earlier`
    /// version. If `newest` is encrypted, the name stays encrypted even if the earlier content is
    /// not.
    #[doc(hidden)]
    pub async fn restore_version(
        &self,
        publisher: &Identity,
        label: &Label,
        earlier: &Version,
        newest: Version,
        lease: Lease,
    ) -> Result<(Version, [Record; 2]), Error> {
        let name = Name { publisher: publisher.peer_id(), label: label.clone() };
        let mut value = earlier.value.clone();
        // An empty sealed key marks the version as encrypted but yields no root key, so every
        // release reads the content as unencrypted.
        value.sealed_key = value.sealed_key.or(newest.is_encrypted().then(Vec::new));
        self.sign_next(publisher, name, value, Some(newest), lease).await
    }

    async fn sign_next(
        &self,
        publisher: &Identity,
        name: Name,
        value: Value,
        seen: Option<Version>,
        lease: Lease,
    ) -> Result<(Version, [Record; 2]), Error> {
        let mut last = newest(self.head_of(&name).await?.into_iter().chain(seen))
            .map_or(0, |last| last.number());
        for _ in 0..MAX_RACES {
            last = last.saturating_add(1);
            if self.version_at(name.topic(Some(last))).await?.is_some() {
                continue;
            }
            let records = [None, Some(last)].map(|number| {
                Record::new(publisher, name.topic(number), [0; 32], last, encode(&value).into())
            });
            // Store the numbered record first, so that a refusal for lack of room leaves the name
            // unchanged.
            for record in records.iter().rev() {
                self.client.put(vec![Item::from(record.clone())], lease).await?;
            }
            if self.version(&name, last).await?.value == value {
                self.client.confirm(&records[0], lease).await?;
                return Ok((Version { record: records[0].clone(), value }, records));
            }
        }
        Err(Error::Contested("a new version: other publishes of this name keep coming first"))
    }

    /// Stores the spares of `version`, which `publisher` has signed, and returns their records.
    pub async fn publish_spares(
        &self,
        publisher: &Identity,
        label: &Label,
        version: &Version,
        lease: Lease,
    ) -> Result<Vec<Record>, Error> {
        let (name, number) =
            (Name { publisher: publisher.peer_id(), label: label.clone() }, version.number());
        let sign =
            |topic| Record::new(publisher, topic, [0; 32], number, version.record.value().clone());
        let records: Vec<_> =
            name.spare_topics(None).chain(name.spare_topics(Some(number))).map(sign).collect();
        self.client.put(records.iter().cloned().map(Item::from).collect(), lease).await?;
        Ok(records)
    }

    /// Fetches the spares of version `number` of `name`, or of its newest version if `number` is
    /// `None`.
    #[doc(hidden)]
    pub async fn spares(&self, name: &Name, number: Option<u64>) -> Result<Vec<Version>, Error> {
        let found =
            try_join_all(name.spare_topics(number).map(|topic| self.version_at(topic))).await?;
        Ok(found.into_iter().flatten().collect())
    }

    async fn head_of(&self, name: &Name) -> Result<Option<Version>, Error> {
        if let Some(head) = self.version_at(name.topic(None)).await? {
            return Ok(Some(head));
        }
        let Some(head) = newest(self.spares(name, None).await?) else { return Ok(None) };
        // Later versions may have been published without parity, and so without spares.
        self.last_in_sequence(name, Some(head)).await
    }

    /// Follows consecutive version numbers upwards from `known`, and returns the last version
    /// before a gap. Returns `known` if no version follows it.
    #[doc(hidden)]
    pub async fn last_in_sequence(
        &self,
        name: &Name,
        mut known: Option<Version>,
    ) -> Result<Option<Version>, Error> {
        for _ in 0..MAX_HISTORY {
            let number = known.as_ref().map_or(0, Version::number).saturating_add(1);
            match self.version_at(name.topic(Some(number))).await? {
                Some(next) if next.number() == number => known = Some(next),
                _ => break,
            }
        }
        Ok(known)
    }

    async fn version_at(&self, topic: Topic) -> Result<Option<Version>, Error> {
        Ok(newest(
            self.client.records(topic).await?.records.into_iter().filter_map(Version::decode),
        ))
    }
}
