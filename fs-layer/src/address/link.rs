//! Links. A link is a single word that holds everything a stranger needs to fetch some content.

use std::{fmt, str::FromStr};

use chordfs_blockstore::{
    Addr, BlockHash, Host, RingTag, encode,
    word::{self, WordError},
};
use serde::{Deserialize, Serialize};

use crate::{Key, Name, Root, format::manifest::is_valid_name};

/// What a link leads to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Pointer {
    /// Content that never changes.
    Id(BlockHash),
    /// The newest version of a name.
    Name(Name),
}

/// What to fetch, what to call it and where to ask. It never holds the ring's secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    /// What to fetch.
    pub pointer: Pointer,
    /// The key to the root or to the name, if the content is encrypted.
    pub key: Option<Key>,
    /// What the file or folder was called. Use it through [`safe_file_name`](Self::safe_file_name).
    pub file_name: Vec<u8>,
    /// Whether the content is a single executable file.
    pub is_executable: bool,
    /// The ring that holds the content.
    pub ring: RingTag,
    /// Where some members of that ring listen.
    pub addrs: Vec<Addr>,
}

impl Link {
    /// The file name, unless there is none or it would lead out of a folder.
    pub fn safe_file_name(&self) -> Option<&[u8]> {
        Some(&self.file_name[..]).filter(|name| is_valid_name(name))
    }

    /// The sender, if the link leads straight to one and not into a ring.
    #[doc(hidden)]
    pub fn sender(&self) -> Option<Host> {
        let Pointer::Name(name) = &self.pointer else { return None };
        (self.ring == RingTag::SENDER).then(|| Host::new(name.publisher, self.addrs.clone()))
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&word::encode_with_peers("link", self, &self.addrs))
    }
}

impl FromStr for Link {
    type Err = WordError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        word::decode_with_peers("link", text, |link: &mut Self| &mut link.addrs)
    }
}

/// A [`Link`] with what later releases have added behind it. Earlier releases read it as the plain link.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FullLink {
    /// The part that every release reads.
    pub link: Link,
    /// The root of the content's times and modes. A link to a name has none, because each version has its own.
    pub times: Option<Root>,
}

/// The tag of the field behind a link that holds the root of its times.
const TIMES_TAG: u8 = 1;

impl FullLink {
    /// Adds `times` to `link`, unless that leads to a name.
    pub fn new(link: Link, times: Option<Root>) -> Self {
        Self { times: times.filter(|_| matches!(link.pointer, Pointer::Id(_))), link }
    }
}

impl fmt::Display for FullLink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { link, times: Some(times) } = self else { return self.link.fmt(f) };
        f.write_str(&word::encode_with_fields(
            "link",
            link,
            &link.addrs,
            &[(TIMES_TAG, encode(times))],
        ))
    }
}

impl FromStr for FullLink {
    type Err = WordError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let times = word::field::<Link>("link", text, TIMES_TAG);
        Ok(Self::new(text.parse()?, times.and_then(|bytes| postcard::from_bytes(&bytes).ok())))
    }
}
