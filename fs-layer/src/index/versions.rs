//! Mutable names. The publisher signs each version of a name, as CFS signs its root blocks.
//!
//! Each version is stored as two records with the same value: one under the name, which the next
//! version replaces, and one under the name and the version number, which stays. A version with
//! parity also has *spares*: copies of both records under other topics, which are read only when
//! the originals are lost.
//!
//! The record under the name is its *head*. A value may be followed by a [tail](super::tail).

use chordfs_blockstore::{BlockHash, Identity, Item, ItemId, Lease, Record, Topic, encode};
use futures::{StreamExt, TryStreamExt, future::try_join_all, stream};
use serde::{Deserialize, Serialize};

use super::tail::{Details, Fields, Tail};
use crate::{Error, Files, Key, Label, Name, Root, Secret, parity::COPIES};

/// How many version numbers a publish tries when concurrent publishes take them first.
pub(crate) const MAX_RACES: usize = 8;
pub(crate) const NUMBERS_TAKEN: Error =
    Error::Contested("a new version: other publishes of this name keep coming first");
/// The most versions that a history lists.
const MAX_HISTORY: u64 = 10_000;
const LOOKUPS_AT_ONCE: usize = 16;

/// What a name is to lead to next.
#[derive(Clone, Copy, Debug)]
pub enum NextVersion<'a> {
    /// Content whose key is known.
    New(Root),
    /// The content of a version that the name has had before.
    Again {
        /// That version.
        earlier: &'a Version,
        /// The version that the name has now.
        newest: &'a Version,
    },
}

/// The two records of a version, before they are stored.
pub(crate) struct Signed {
    pub version: Version,
    pub numbered: Record,
}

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
    /// The records that make `root` the first version of this name, for a sender to serve.
    #[doc(hidden)]
    pub fn first_version(&self, publisher: &Identity, root: Root) -> Vec<Record> {
        let Signed { version, numbered } = self.sign(publisher, 1, NextVersion::New(root), None);
        vec![version.record, numbered]
    }

    /// Signs `next` as version `number`, with `fields` in its tail.
    pub(crate) fn sign(
        &self,
        publisher: &Identity,
        number: u64,
        next: NextVersion<'_>,
        fields: Option<&Fields>,
    ) -> Signed {
        let value = match next {
            NextVersion::New(root) => {
                let wrap = |key| {
                    wrapping_key(self.key(&Secret::of(publisher)), &root.id).seal(&encode(&key))
                };
                Value { id: root.id, sealed_key: root.key.map(wrap) }
            }
            // An encrypted name stays encrypted even if the earlier content is not. An empty sealed
            // key marks the version as encrypted but yields no root key, so every release reads the
            // content as unencrypted.
            NextVersion::Again { earlier, newest } => {
                let Value { id, sealed_key } = earlier.value.clone();
                Value { id, sealed_key: sealed_key.or(newest.is_encrypted().then(Vec::new)) }
            }
        };
        let bytes = match fields {
            Some(fields) => {
                let key = value.sealed_key.as_ref().map(|_| self.key(&Secret::of(publisher)));
                encode(&(&value, Tail::new(fields, key)))
            }
            None => encode(&value),
        };
        let [record, numbered] = [None, Some(number)].map(|topic| {
            Record::new(publisher, self.topic(topic), [0; 32], number, bytes.clone().into())
        });
        Signed { version: Version { record, value }, numbered }
    }

    /// Names the head for a renewal, whichever version it is at.
    pub(crate) fn head_id(&self, publisher: &Identity) -> ItemId {
        ItemId::from(&Record::new(publisher, self.topic(None), [0; 32], 0, Default::default()))
            .slot()
    }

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

    /// The serial number of its entry in the publisher's catalogue. `None` if an earlier release
    /// signed it.
    pub(crate) fn serial(&self) -> Option<u32> {
        self.tail().serial()
    }

    /// When it was published, how large it is, and its message. `None` if release 0.1 or 0.2 signed it, or if
    /// it is encrypted and `name_key` is not its key.
    pub fn details(&self, name_key: Option<Key>) -> Option<Details> {
        Some(self.open_tail(name_key)?.0)
    }

    /// The root of its times and modes, if they were kept. Its key is recovered as that of the [root](Self::root).
    pub fn times(&self, name_key: Option<Key>) -> Option<Root> {
        Some(Root {
            id: self.tail().times_id()?,
            key: self.open_tail(name_key).and_then(|(_, key)| key),
        })
    }

    fn open_tail(&self, name_key: Option<Key>) -> Option<(Details, Option<Key>)> {
        self.tail().details(if self.is_encrypted() { Some(name_key?) } else { None })
    }

    fn tail(&self) -> Tail {
        postcard::from_bytes::<(Value, Tail)>(self.record.value())
            .map(|(_, tail)| tail)
            .unwrap_or_default()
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
        self.last_version(name, seen).await?.ok_or_else(|| Error::NotFound(format!("name {name}")))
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
        let mut last = self.last_version(&name, seen).await?.map_or(0, |last| last.number());
        for _ in 0..MAX_RACES {
            last = last.saturating_add(1);
            let signed = name.sign(publisher, last, NextVersion::New(root), None);
            if self.put_numbered(&name, &signed, lease).await? {
                self.put_head(&signed, lease).await?;
                let records = [signed.version.record.clone(), signed.numbered];
                return Ok((signed.version, records));
            }
        }
        Err(NUMBERS_TAKEN)
    }

    /// Like [`newest_version`](Self::newest_version), but a name that has no version is no error.
    pub(crate) async fn last_version(
        &self,
        name: &Name,
        seen: Option<Version>,
    ) -> Result<Option<Version>, Error> {
        Ok(newest(self.head_of(name).await?.into_iter().chain(seen)))
    }

    /// Stores the numbered record, and returns false if the number is taken. It goes before the head,
    /// so that a refusal for lack of room leaves the name unchanged.
    pub(crate) async fn put_numbered(
        &self,
        name: &Name,
        signed: &Signed,
        lease: Lease,
    ) -> Result<bool, Error> {
        let number = signed.version.number();
        if self.version_at(name.topic(Some(number))).await?.is_some() {
            return Ok(false);
        }
        self.client.put(vec![signed.numbered.clone().into()], lease).await?;
        Ok(self.version(name, number).await?.value == signed.version.value)
    }

    /// Stores the head, and returns once a new reader would get that version or a later one.
    pub(crate) async fn put_head(&self, signed: &Signed, lease: Lease) -> Result<(), Error> {
        self.client.put(vec![signed.version.record.clone().into()], lease).await?;
        Ok(self.client.confirm(&signed.version.record, lease).await?)
    }

    /// The records that the ring has of version `number` and of the head, perhaps with their spares.
    #[doc(hidden)]
    pub async fn version_records(
        &self,
        name: &Name,
        number: u64,
        with_spares: bool,
    ) -> Result<Vec<Record>, Error> {
        let mut topics = Vec::new();
        for number in [Some(number), None] {
            topics.push(name.topic(number));
            topics.extend(name.spare_topics(number).filter(|_| with_spares));
        }
        let found = try_join_all(topics.into_iter().map(|topic| self.version_at(topic))).await?;
        Ok(found.into_iter().flatten().map(|version| version.record).collect())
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
