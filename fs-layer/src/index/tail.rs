//! The *tail* of a version's record: tagged fields behind its value, which earlier releases ignore.

use chordfs_blockstore::{BlockHash, encode};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{Key, Root};

/// The version's serial number in the catalogue.
const SERIAL_TAG: u8 = 1;
/// The id of its times tree. It is never encrypted, so that a mirror without the key keeps the times too.
const TIMES_TAG: u8 = 2;
/// Its [`Details`], and the key to its times tree. They are encrypted if the name is.
const DETAILS_TAG: u8 = 3;
const KEY_PURPOSE: &str = "chordfs version details key v1";

/// What a publisher says about a version.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Details {
    /// When it was published by the publisher's clock, in Unix seconds.
    pub time: u64,
    /// The size of its files.
    pub bytes: u64,
    /// The publisher's message. It may be any text.
    pub message: Option<String>,
}

impl Details {
    /// The longest message, in bytes.
    pub const MAX_MESSAGE_LEN: usize = 1000;
}

/// What goes into a tail.
pub(crate) struct Fields {
    pub serial: u32,
    pub times: Option<Root>,
    pub details: Details,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Tail(Vec<(u8, Vec<u8>)>);

impl Tail {
    /// `name_key` is given if the name is encrypted.
    pub fn new(Fields { serial, times, details }: &Fields, name_key: Option<Key>) -> Self {
        let plain = encode(&(details, times.and_then(|root| root.key)));
        let details = name_key.map(|key| key.seal_salted(KEY_PURPOSE, &plain)).unwrap_or(plain);
        let times = times.map(|root| (TIMES_TAG, encode(&root.id)));
        Self(
            [(SERIAL_TAG, encode(serial)), (DETAILS_TAG, details)]
                .into_iter()
                .chain(times)
                .collect(),
        )
    }

    pub fn serial(&self) -> Option<u32> {
        self.decode(SERIAL_TAG)
    }

    pub fn times_id(&self) -> Option<BlockHash> {
        self.decode(TIMES_TAG)
    }

    /// The details and the key to the times. `name_key` is given if the name is encrypted.
    pub fn details(&self, name_key: Option<Key>) -> Option<(Details, Option<Key>)> {
        let Some(key) = name_key else { return self.decode(DETAILS_TAG) };
        postcard::from_bytes(&key.open_salted(KEY_PURPOSE, self.get(DETAILS_TAG)?)?).ok()
    }

    fn decode<T: DeserializeOwned>(&self, tag: u8) -> Option<T> {
        postcard::from_bytes(self.get(tag)?).ok()
    }

    fn get(&self, tag: u8) -> Option<&[u8]> {
        Some(&self.0.iter().find(|(own, _)| *own == tag)?.1)
    }
}
