//! The backup kit: one word, in a file of its own, from which a new machine becomes a home again.

use std::{fmt, fs::File, io::Read, path::Path, str::FromStr};

use chordfs_blockstore::BlockHash;
use chordfs_chord::{Identity, group::MemberId, word};
use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, IoContext, Result},
    home::{
        HomeKeys,
        secret_words::{KIT, KIT_START, MAX_LEN, holds_secret, is_secret_file, text_of},
    },
    text::invalid,
};

/// A home's keys, and perhaps the recovery key that can put a lost machine out of the ring.
///
/// It holds no list of publications, because that list is in the ring. It therefore stays good for
/// later publications.
#[derive(Clone)]
pub struct Kit(pub(super) Contents);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Contents {
    pub keys: HomeKeys,
    /// The member's first key, and how often it had moved to a new key when the kit was made.
    pub origin: (MemberId, u8),
    pub recovery: Option<[u8; 32]>,
}

impl Kit {
    /// Reads the kit in the file at `path`. Blocks on disk I/O.
    ///
    /// # Errors
    /// [`Error::SecretWord`] if the file is damaged or is no kit.
    pub fn read(path: &Path) -> Result<Self> {
        Self::read_from(File::open(path).cannot("read", path)?).cannot("read", path)?
    }

    /// Like [`read`](Self::read), from a stream. The outer error is that of the stream.
    pub fn read_from(stream: impl Read) -> std::io::Result<Result<Self>> {
        let text = text_of(stream)?;
        if text.to_ascii_lowercase().matches(KIT_START).count() > 1 {
            return Ok(Err(invalid(
                "this holds several kits; put the one that you mean into a file of its own",
            )));
        }
        Ok(text.parse())
    }

    /// The kit in the file at `path`, if the file holds nothing else and so may be replaced.
    pub(super) fn alone_in(path: &Path) -> Option<Self> {
        let text = small_file(path)?;
        let kit: Self = text.parse().ok()?;
        kit.reveal()
            .eq_ignore_ascii_case(&String::from_iter(text.split_whitespace()))
            .then_some(kit)
    }

    pub(super) fn reveal(&self) -> String {
        word::encode(KIT, &self.0)
    }

    pub(super) fn recovery_key(&self) -> Option<Identity> {
        self.0.recovery.map(Identity::from_secret)
    }

    /// The member's key after `moves` moves. Later keys are derived from the recovery key, so that the
    /// kit still restores the member after it has been used to move it.
    pub(super) fn member_key(&self, moves: u8) -> Identity {
        match self.0.recovery.filter(|_| moves > self.0.origin.1) {
            Some(recovery) => {
                let seed = [b"chordfs successor key v1", &recovery[..], &[moves]].concat();
                Identity::from_secret(*BlockHash::of(&seed).as_bytes())
            }
            None => self.0.keys.member(),
        }
    }

    /// Whether `key` is, was or will be the key of the kit's member.
    pub(super) fn is_of(&self, key: &Identity) -> bool {
        MemberId::of(key) == self.0.origin.0
            || (0..=u8::MAX).any(|moves| self.member_key(moves).secret() == key.secret())
    }
}

impl fmt::Debug for Kit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Kit").field("label", &self.0.keys.label).finish_non_exhaustive()
    }
}

impl FromStr for Kit {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        word::decode_pasted(KIT, text).map(Self).map_err(Error::SecretWord)
    }
}

/// Whether `path` is a small file that holds a key, a kit or a token, or a file that a folder would be published without.
pub(super) fn is_secret(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().as_encoded_bytes();
    match small_file(path) {
        Some(text) => text.parse::<Kit>().is_ok() || holds_secret(&text),
        None => path.is_file() && File::open(path).is_ok_and(|file| is_secret_file(name, &file)),
    }
}

fn small_file(path: &Path) -> Option<String> {
    path.metadata().ok().filter(|status| status.is_file() && status.len() < MAX_LEN)?;
    text_of(File::open(path).ok()?).ok()
}
