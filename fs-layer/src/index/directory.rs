//! The *directory*: the names that publishers have listed for the members of their ring.
//!
//! Each name has one record, signed with its publisher key, in one of a few topics that only members can
//! compute. The record is encrypted for members, because it holds the name's key. A name that is no longer
//! listed keeps a record that says so.

use chordfs_blockstore::{Identity, Lease, Record, Topic, encode};
use futures::future::try_join_all;
use serde::{Deserialize, Serialize};

use super::keywords::{for_members, unwrapped};
use crate::{Error, Files, Key, Name, SearchKey};

/// A topic holds 1,000 records, so the directory holds about 4,000 names.
const TOPICS: u8 = 4;
const KEY_PURPOSE: &str = "chordfs directory entry key v1";

/// What the directory says of a name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DirectoryEntry {
    /// The name.
    pub name: Name,
    /// Its key, if it is encrypted.
    pub key: Option<Key>,
    /// What its file or folder is called.
    pub file_name: Vec<u8>,
    /// Whether it is a single executable file.
    pub is_executable: bool,
    /// The number of its newest version.
    pub version: u64,
    /// When that version was published, in Unix seconds.
    pub time: u64,
    /// The size of that version.
    pub bytes: u64,
    /// A member's proof that it stands for the publisher key. The file layer does not read it.
    pub sponsor: Vec<u8>,
}

/// One name's record.
pub(crate) struct Slot {
    sequence: u64,
    name: Name,
    pub entry: Option<DirectoryEntry>,
}

impl SearchKey {
    fn directory_topic(&self, number: u8) -> Topic {
        Topic::shared(self.hash(3, &number.to_string()))
    }

    fn place_of(&self, name: &Name) -> (Topic, [u8; 32]) {
        let slot = self.hash(4, &name.to_string());
        (self.directory_topic(slot[0] % TOPICS), slot)
    }

    fn directory_key(&self) -> Key {
        Key::from_bytes(self.hash(5, ""))
    }

    fn open_slot(&self, record: &Record) -> Option<Slot> {
        let plain = self.directory_key().open_salted(KEY_PURPOSE, &unwrapped(record.value())?)?;
        let (name, entry): (Name, Option<DirectoryEntry>) = postcard::from_bytes(&plain).ok()?;
        let is_sound =
            name.publisher == record.author() && entry.iter().all(|own| own.name == name);
        is_sound.then_some(Slot { sequence: record.sequence(), name, entry })
    }
}

impl Files {
    /// The names that are listed, in order of name.
    #[doc(hidden)]
    pub async fn directory(&self, key: &SearchKey) -> Result<Vec<DirectoryEntry>, Error> {
        let topics = (0..TOPICS).map(|number| self.slots(key, key.directory_topic(number)));
        let mut slots: Vec<_> = try_join_all(topics).await?.into_iter().flatten().collect();
        slots.sort_by_cached_key(|slot| (slot.name.to_string(), std::cmp::Reverse(slot.sequence)));
        slots.dedup_by(|later, first| later.name == first.name);
        Ok(slots.into_iter().filter_map(|slot| slot.entry).collect())
    }

    pub(crate) async fn slot_of(
        &self,
        key: &SearchKey,
        name: &Name,
    ) -> Result<Option<Slot>, Error> {
        let slots = self.slots(key, key.place_of(name).0).await?.into_iter();
        Ok(slots.filter(|slot| slot.name == *name).max_by_key(|slot| slot.sequence))
    }

    /// Replaces `earlier` with `entry`, or with the word that `name` is not listed.
    pub(crate) async fn put_slot(
        &self,
        key: &SearchKey,
        (publisher, name): (&Identity, &Name),
        (earlier, entry): (Option<Slot>, Option<DirectoryEntry>),
        (now, lease): (u64, Lease),
    ) -> Result<(), Error> {
        // The time outranks a record that hosts which are away may still have.
        let sequence = earlier.map_or(0, |slot| slot.sequence.saturating_add(1)).max(now);
        let sealed = key.directory_key().seal_salted(KEY_PURPOSE, &encode(&(name, entry)));
        let (topic, slot) = key.place_of(name);
        let record = Record::new(publisher, topic, slot, sequence, for_members(sealed).into());
        let stored = self.client.with_min_copies(1).put(vec![record.into()], lease).await?;
        match stored.crowded_out[..] {
            [] => Ok(()),
            _ => Err(Error::Contested("another listed name: the ring's list is full")),
        }
    }

    async fn slots(&self, key: &SearchKey, topic: Topic) -> Result<Vec<Slot>, Error> {
        let records = self.client.records(topic).await?.records;
        Ok(records.iter().filter_map(|record| key.open_slot(record)).collect())
    }
}
