//! Links. A link is a single word that holds everything a stranger needs to fetch some content.

use std::{fmt, str::FromStr};

use chordfs_blockstore::{
    Addr, BlockHash, Host, PeerId, RingTag, encode,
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
    /// Hosts of the ring whose present addresses can be looked up in the Mainline DHT.
    pub rendezvous: Vec<PeerId>,
}

/// The tag of the field behind a link that holds the root of its times.
const TIMES_TAG: u8 = 1;
const RENDEZVOUS_TAG: u8 = 2;
/// Each host makes a link 52 characters longer.
const MAX_AT_RENDEZVOUS: usize = 2;

impl FullLink {
    /// Adds `times` to `link`, unless that leads to a name.
    pub fn new(link: Link, times: Option<Root>) -> Self {
        Self {
            times: times.filter(|_| matches!(link.pointer, Pointer::Id(_))),
            link,
            rendezvous: Vec::new(),
        }
    }

    /// Adds a few of the `hosts` that are at the rendezvous, first those that the link names anyway.
    #[must_use]
    pub fn with_rendezvous(mut self, hosts: &[PeerId]) -> Self {
        self.rendezvous = hosts.into();
        self.rendezvous.sort_by_key(|host| !self.link.addrs.iter().any(|addr| addr.names(*host)));
        self.rendezvous.truncate(MAX_AT_RENDEZVOUS);
        self
    }
}

impl fmt::Display for FullLink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { link, times, rendezvous } = self;
        let rendezvous = (!rendezvous.is_empty()).then(|| (RENDEZVOUS_TAG, encode(rendezvous)));
        let fields =
            Vec::from_iter(times.iter().map(|times| (TIMES_TAG, encode(times))).chain(rendezvous));
        match fields[..] {
            [] => link.fmt(f),
            _ => f.write_str(&word::encode_with_fields("link", link, &link.addrs, &fields)),
        }
    }
}

impl FromStr for FullLink {
    type Err = WordError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let field = |tag| word::field::<Link>("link", text, tag).unwrap_or_default();
        let hosts: Vec<_> = postcard::from_bytes(&field(RENDEZVOUS_TAG)).unwrap_or_default();
        Ok(Self::new(text.parse()?, postcard::from_bytes(&field(TIMES_TAG)).ok())
            .with_rendezvous(&hosts))
    }
}
