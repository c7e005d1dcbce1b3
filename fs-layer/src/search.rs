//! The keyword index of the Chord paper: each word is a topic, and a search is a lookup of each.
//!
//! A record lists all of its publication's words, so one word's list is enough to answer a
//! search for several. A search is therefore cut short only when all of its words are common.

use std::collections::{BTreeMap, BTreeSet};

use chordfs_blockstore::{BlockHash, Identity, Item, Lease, Record, Topic};
use futures::future::try_join_all;
use serde::{Deserialize, Serialize};
use unicode_normalization::{UnicodeNormalization, char::is_combining_mark};

use crate::{Error, Files, Name, ParseError, manifest::encode};

const MAX_WORDS: usize = 64;
const MAX_FILE_NAME_LEN: usize = 255;

/// What words are hashed with. Only members have it, so a stranger cannot search by guessing.
#[derive(Clone, Copy)]
pub struct SearchKey(pub [u8; 32]);

/// Words, with case and Unicode form taken out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Words(BTreeSet<String>);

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
    /// Whether it is one executable file.
    pub is_executable: bool,
}

/// What a search found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Found {
    /// The publications that have all of the words, in order of file name.
    pub listings: Vec<Listing>,
    /// Whether every word's list is full, so that there may be more.
    pub is_cut: bool,
}

#[derive(Serialize, Deserialize)]
struct Value {
    listing: Listing,
    words: Vec<[u8; 8]>,
}

impl Words {
    /// The runs of letters and digits in `texts`. There must be from 1 to 64.
    pub fn new(texts: &[impl AsRef<str>]) -> Result<Self, ParseError> {
        let mut words = BTreeSet::new();
        for text in texts {
            let folded = caseless::default_case_fold_str(&text.as_ref().nfkd().collect::<String>());
            let folded: String = folded.nfkc().collect();
            let runs = folded
                .split(|letter: char| !letter.is_alphanumeric() && !is_combining_mark(letter));
            words.extend(runs.filter(|word| !word.is_empty()).map(String::from));
        }
        match words.len() {
            1..=MAX_WORDS => Ok(Self(words)),
            count => Err(ParseError(format!(
                "expected 1 to {MAX_WORDS} words of letters or digits, and found {count}"
            ))),
        }
    }

    /// For each word its topic, and a tag by which other words' records list it.
    fn hashed(&self, SearchKey(key): &SearchKey) -> (Vec<Topic>, Vec<[u8; 8]>) {
        let hash = |purpose: u8, word: &str| {
            *blake3::Hasher::new_keyed(key)
                .update(&[purpose])
                .update(word.as_bytes())
                .finalize()
                .as_bytes()
        };
        let both = |word: &String| {
            let tag = hash(1, word);
            (Topic::shared(hash(0, word)), std::array::from_fn(|at| tag[at]))
        };
        self.0.iter().map(both).unzip()
    }
}

impl Files {
    /// Lists a publication under `words`. Returns the records that were stored, and the
    /// words that are too common to take another.
    pub async fn index(
        &self,
        author: &Identity,
        key: &SearchKey,
        mut listing: Listing,
        words: &Words,
        lease: Lease,
    ) -> Result<(Vec<Record>, Vec<String>), Error> {
        listing.file_name.truncate(MAX_FILE_NAME_LEN);
        // A name's new version takes the place of its last.
        let (slot, sequence) = match &listing.version {
            Some((name, number)) => (blake3::hash(&encode(name)).into(), *number),
            None => (blake3::hash(&encode(&(&listing, &words.0))).into(), 0),
        };
        let (topics, tags) = words.hashed(key);
        let value = bytes::Bytes::from(encode(&Value { listing, words: tags }));
        let records: Vec<_> = topics
            .into_iter()
            .map(|topic| Record::new(author, topic, slot, sequence, value.clone()))
            .collect();
        let refused = self
            .client
            .put(records.iter().cloned().map(Item::from).collect(), lease)
            .await?
            .crowded_out;
        let (common, stored): (Vec<_>, Vec<_>) =
            records.into_iter().zip(&words.0).enumerate().partition(|(at, _)| refused.contains(at));
        Ok((
            stored.into_iter().map(|(_, (record, _))| record).collect(),
            common.into_iter().map(|(_, (_, word))| word.clone()).collect(),
        ))
    }

    /// Finds the publications that are listed under all of `words`.
    pub async fn search(&self, key: &SearchKey, words: &Words) -> Result<Found, Error> {
        let (topics, tags) = words.hashed(key);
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
                    if is_own && tags.iter().all(|tag| words.contains(tag)) {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_form_and_punctuation_do_not_matter() {
        let plain = Words::new(&["überwald strasse file 2 σίσυφος"]).unwrap();
        assert_eq!(Words::new(&["U\u{308}BERWALD,Straße", "ﬁle-２", "ΣΊΣΥΦΟΣ"]).unwrap(), plain);
        assert_ne!(Words::new(&["uberwald"]).unwrap(), Words::new(&["überwald"]).unwrap());
        assert!(Words::new(&["--"]).is_err());
    }
}
