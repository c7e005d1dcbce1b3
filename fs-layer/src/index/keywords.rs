//! The keyword index of the Chord paper: each word is a topic, and a search is a lookup of each.
//!
//! A record lists all of its publication's words, so one word's list is enough to answer a
//! search for several. A search is therefore cut short only when all of its words are common.

use std::{collections::BTreeMap, fmt};

use chordfs_blockstore::{BlockHash, Identity, Item, Lease, Membership, Record, Topic, encode};
use futures::future::try_join_all;
use serde::{Deserialize, Serialize};

use super::words::parts;
use crate::{Error, Files, Name, Words, format::tree_node::Part};

/// How many parts (n-grams) of a word are looked up. The list of any one part can answer a search,
/// but several lists are read in case some are full.
const PARTS_LOOKED_UP: usize = 4;
/// How many records are taken for one publication under one word. Several members may have listed
/// the same content.
const MAX_LISTERS: usize = 4;
const TOPICS_PER_RECORD: usize = 60;
/// Limits how many topics a mirror follows for one publication, because any member can add topics
/// to the list and could otherwise keep the mirror busy.
const MAX_TOPICS_FOLLOWED: usize = 512;
const MAX_FILE_NAME_LEN: usize = 255;

/// The key with which words are hashed into topics. Only members have it, so a stranger cannot
/// search by guessing words.
#[derive(Clone, Copy)]
pub struct SearchKey(pub [u8; 32]);

/// What a search tells about a publication.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    /// Its id.
    pub id: BlockHash,
    /// The name of the file or folder.
    pub file_name: Vec<u8>,
    /// The name and version that it was published under, if any.
    pub version: Option<(Name, u64)>,
    /// The bytes in its files.
    pub size: u64,
    /// Whether the publication is a single executable file.
    pub is_executable: bool,
}

/// What a search found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Found {
    /// The publications that have all of the words, in order of file name.
    pub listings: Vec<Listing>,
    /// Whether every word's list is full, in which case there may be more matches than were found.
    pub is_cut: bool,
}

#[derive(Serialize, Deserialize)]
struct Value {
    listing: Listing,
    words: Vec<[u8; 8]>,
}

/// Wraps `bytes` in a value that hosts take for an [entry](SearchKey::is_entry), and so show only to members.
pub(super) fn for_members(bytes: Vec<u8>) -> Vec<u8> {
    let listing = Listing {
        id: BlockHash::of(&[]),
        file_name: bytes,
        version: None,
        size: 0,
        is_executable: false,
    };
    encode(&Value { listing, words: Vec::new() })
}

/// The bytes that [`for_members`] has wrapped.
pub(super) fn unwrapped(value: &[u8]) -> Option<Vec<u8>> {
    Some(postcard::from_bytes::<Value>(value).ok()?.listing.file_name)
}

impl fmt::Debug for SearchKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SearchKey").finish_non_exhaustive()
    }
}

impl SearchKey {
    /// The key that every member of `ring` derives from its secret.
    pub fn of(ring: &Membership) -> Self {
        Self(ring.derive_key("chordfs search key v1"))
    }

    /// Whether `record` is an entry of the keyword index. Hosts show such records only to members,
    /// because an expelled member still has the search key.
    #[doc(hidden)]
    pub fn is_entry(record: &Record) -> bool {
        let bytes = record.value();
        // Checksum records also use shared topics. Exclude them, because anyone may read them.
        record.topic().owner().is_none()
            && matches!(postcard::take_from_bytes::<Value>(bytes), Ok((_, [])))
            && !matches!(postcard::take_from_bytes::<Part>(bytes), Ok((_, [])))
    }

    fn topic(&self, term: &str) -> Topic {
        Topic::shared(self.hash(0, term))
    }

    /// The topic that lists the keyword topics of `id`, so that mirrors can find its keyword
    /// records.
    fn topic_of_topics(&self, id: BlockHash) -> Topic {
        Topic::shared(self.hash(2, &id.to_string()))
    }

    /// The short hash that stands for `term` in a record's list of words.
    fn tag(&self, term: &str) -> [u8; 8] {
        let hash = self.hash(1, term);
        std::array::from_fn(|at| hash[at])
    }

    pub(super) fn hash(&self, purpose: u8, term: &str) -> [u8; 32] {
        blake3::Hasher::new_keyed(&self.0)
            .update(&[purpose])
            .update(term.as_bytes())
            .finalize()
            .into()
    }
}

impl Files {
    /// Lists a publication under `words`. Returns the records that were stored, and the words that
    /// are so common that their topics had no room for another record.
    pub async fn index(
        &self,
        author: &Identity,
        key: &SearchKey,
        mut listing: Listing,
        words: &Words,
        lease: Lease,
    ) -> Result<(Vec<Record>, Vec<String>), Error> {
        listing.file_name.truncate(MAX_FILE_NAME_LEN);
        // All versions of a name share one slot, so that a new version replaces the previous one.
        let (slot, sequence) = match &listing.version {
            Some((name, number)) => (blake3::hash(&encode(name)).into(), *number),
            None => (blake3::hash(&encode(&(&listing, &words.0))).into(), 0),
        };
        let (terms, id) = (words.terms(), listing.id);
        let tags = terms.iter().map(|term| key.tag(term)).collect();
        let value = bytes::Bytes::from(encode(&Value { listing, words: tags }));
        let records: Vec<_> = terms
            .iter()
            .map(|term| Record::new(author, key.topic(term), slot, sequence, value.clone()))
            .collect();
        let list = |topics: &[Record]| {
            let value = encode(&topics.iter().map(Record::topic).collect::<Vec<_>>());
            Record::new(
                author,
                key.topic_of_topics(id),
                blake3::hash(&value).into(),
                0,
                value.into(),
            )
        };
        let lists: Vec<_> = records.chunks(TOPICS_PER_RECORD).map(list).collect();
        let items = records.iter().chain(&lists).cloned().map(Item::from).collect();
        let refused = self.client.put(items, lease).await?.crowded_out;
        let (common, stored): (Vec<_>, Vec<_>) =
            records.into_iter().zip(terms).enumerate().partition(|(at, _)| refused.contains(at));
        Ok((
            stored.into_iter().map(|(_, (record, _))| record).chain(lists).collect(),
            common
                .into_iter()
                .map(|(_, (_, term))| term)
                .filter(|term| words.0.contains(term))
                .collect(),
        ))
    }

    /// The records that list `id` under its keywords. A publication made by release 0.1 has no list
    /// of its topics, so for such a publication only the `likely` words are looked up.
    #[doc(hidden)]
    pub async fn keyword_records(
        &self,
        key: &SearchKey,
        id: BlockHash,
        likely: Option<Words>,
    ) -> Result<Vec<Record>, Error> {
        let mut records = self.client.records(key.topic_of_topics(id)).await?.records;
        let listed =
            records.iter().flat_map(|list| postcard::from_bytes::<Vec<Topic>>(list.value()));
        let mut topics: Vec<_> = listed.flatten().take(MAX_TOPICS_FOLLOWED).collect();
        if topics.is_empty() {
            topics.extend(likely.iter().flat_map(Words::terms).map(|term| key.topic(&term)));
        }
        let lists_it = |record: &Record| {
            postcard::from_bytes::<Value>(record.value()).is_ok_and(|value| value.listing.id == id)
        };
        for topic in topics {
            records.extend(
                self.client
                    .records(topic)
                    .await?
                    .records
                    .into_iter()
                    .filter(lists_it)
                    .take(MAX_LISTERS),
            );
        }
        Ok(records)
    }

    /// Finds the publications that are listed under all of `words`.
    pub async fn search(&self, key: &SearchKey, words: &Words) -> Result<Found, Error> {
        let (mut topics, mut wanted) = (Vec::new(), Vec::new());
        for word in &words.0 {
            let parts = parts(word);
            let others = parts.iter().filter(|part| *part != word).take(PARTS_LOOKED_UP);
            topics.extend([word].into_iter().chain(others).map(|term| key.topic(term)));
            wanted.push((key.tag(word), Vec::from_iter(parts.iter().map(|part| key.tag(part)))));
        }
        let (mut listings, mut is_cut) = (BTreeMap::new(), true);
        for topics in topics.chunks(4) {
            for found in
                try_join_all(topics.iter().map(|topic| self.client.records(*topic))).await?
            {
                is_cut &= found.is_full;
                for record in found.records {
                    let Ok(Value { listing, words }) = postcard::from_bytes(record.value()) else {
                        continue;
                    };
                    let is_own = listing
                        .version
                        .as_ref()
                        .is_none_or(|(name, _)| name.publisher == record.author());
                    let has_word = |(whole, parts): &(_, Vec<_>)| {
                        words.contains(whole)
                            || (!parts.is_empty() && parts.iter().all(|part| words.contains(part)))
                    };
                    if is_own && wanted.iter().all(has_word) {
                        listings.insert(
                            (listing.file_name.clone(), listing.id, encode(&listing.version)),
                            listing,
                        );
                    }
                }
            }
        }
        Ok(Found { listings: listings.into_values().collect(), is_cut })
    }
}
